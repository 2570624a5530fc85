"""Holds the bytes that have arrived, and that the tap's consumer has yet to reach."""

import os
import tempfile
from collections import deque
from typing import IO

_MEMORY_BYTES = 4 * 1024 * 1024
_PIECE_BYTES = 64 * 1024


class Spool:
    """A queue of at most `limit_bytes`: the oldest in memory, the rest in a ring in a file."""

    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        self._pieces: deque[bytes] = deque()
        self._memory_bytes = 0
        self._file: IO[bytes] | None = None
        self._written = self._read = 0  # both count on past the end of the ring

    def __len__(self) -> int:
        return self._memory_bytes + self._written - self._read

    @property
    def room_bytes(self) -> int:
        return self._limit_bytes - len(self)

    def put(self, data: bytes) -> None:
        """`data` must fit in `room_bytes`."""
        if self._file is None and self._memory_bytes < _MEMORY_BYTES:
            self._pieces.append(data)
            self._memory_bytes += len(data)
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        while data:
            start = self._written % self._limit_bytes
            count = os.pwrite(self._file.fileno(), data[: self._limit_bytes - start], start)
            self._written += count
            data = data[count:]

    def take(self) -> bytes:
        """The oldest piece, which is empty if there is none."""
        if self._pieces:
            self._memory_bytes -= len(self._pieces[0])
            return self._pieces.popleft()
        if self._file is None:
            return b""
        start = self._read % self._limit_bytes
        size = min(_PIECE_BYTES, self._written - self._read, self._limit_bytes - start)
        data = os.pread(self._file.fileno(), size, start)
        self._read += len(data)
        if self._read == self._written:
            self.clear()
        return data

    def clear(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None
        self._pieces.clear()
        self._memory_bytes = self._written = self._read = 0
