"""Holds the stream that arrives while a snapshot is still being received or loaded.

The bytes stay in memory up to `replica-full-sync-buffer-limit`, and the rest goes to a file with
no name if this node may write one. When neither has room, the buffer stops reading, and the stream
piles up in the master as it does on one connection.

It goes on reading while it is being emptied, since that may take as long as the load did.
"""

import os
from collections import deque
from dataclasses import dataclass

import trio

from replnode import log
from replnode.config import Config
from replnode.persistence.disk import Disk, File, reason
from replnode.persistence.snapshots import temporary
from replnode.replication.replica.connection import Connection
from replnode.replication.wakeup import Wakeup
from replnode.replication.wire.errors import LinkError

_READ_BYTES = 1024 * 1024
_DEFAULT_MEMORY_BYTES = 256 * 1024 * 1024  # where the limit that it inherits is off
_MAX_FILE_BYTES = 16 * 1024**3


@dataclass(slots=True)
class BufferUse:
    """The figures for INFO, which outlast a buffer."""

    memory_bytes: int = 0
    disk_bytes: int = 0
    peak_bytes: int = 0  # of both together, in the latest sync that had a buffer


class StreamBuffer:
    def __init__(
        self, config: Config, connection: Connection, disk: Disk | None, use: BufferUse
    ) -> None:
        """Without a `disk` it writes no file."""
        self._config, self._connection, self._disk, self._use = config, connection, disk, use
        self._pieces: deque[bytearray | range] = deque()  # a range is a part of the file
        self._file: File | None = None
        self._room = Wakeup()
        self._stopping = self._said_full = False
        self._stopped = trio.Event()
        self.error: LinkError | None = None  # what ended the connection
        use.peak_bytes = 0

    async def fill(self, received: bytes) -> None:
        """Reads the connection until it ends, or `receive` has caught up with it."""
        try:
            self._put(received)
            while not self._stopping:
                if room_bytes := self._room_bytes():
                    self._put(await self._connection.receive(room_bytes))
                else:
                    self._say_full()
                    await self._room.wait()
        except LinkError as error:
            self.error = error
        except MemoryError:
            self.error = LinkError("Out of memory for what the master sends")
        finally:
            self._stopped.set()

    async def receive(self, limit_bytes: int) -> bytes:
        """As `Connection.receive`, beginning with what is buffered."""
        if not self._stopped.is_set() and not (limit_bytes and self._pieces):
            self._stopping = True
            self._room.ring()
            self._connection.interrupt()  # cancelling it instead could lose what it has read
            await self._stopped.wait()
            await trio.lowlevel.checkpoint_if_cancelled()
            return b""
        if limit_bytes and self._pieces:
            await trio.lowlevel.cancel_shielded_checkpoint()
            await trio.lowlevel.checkpoint_if_cancelled()  # a command may have changed our master
            return self._take(limit_bytes)
        if limit_bytes and self.error:
            raise self.error
        return await self._connection.receive(limit_bytes)

    def close(self) -> None:
        self._pieces.clear()
        self._use.memory_bytes = self._use.disk_bytes = 0
        self._close_file()

    def _memory_left_bytes(self) -> int:
        config = self._config
        inherited_bytes = config.client_output_buffer_limit["replica"].hard_bytes
        limit_bytes = config.replica_full_sync_buffer_limit or inherited_bytes
        return max((limit_bytes or _DEFAULT_MEMORY_BYTES) - self._use.memory_bytes, 0)

    def _room_bytes(self) -> int:
        if self._disk and (self._file is None or self._file.size < _MAX_FILE_BYTES):
            return _READ_BYTES
        return min(self._memory_left_bytes(), _READ_BYTES)

    def _put(self, data: bytes) -> None:
        if not data:
            return
        pieces, use = self._pieces, self._use
        # Once there is a file all goes there, so that memory and file do not alternate.
        overflows = self._file is not None or len(data) > self._memory_left_bytes()
        if not (overflows and self._spill(data)):
            if pieces and isinstance(pieces[-1], bytearray) and len(pieces[-1]) < _READ_BYTES:
                pieces[-1] += data
            else:
                pieces.append(bytearray(data))
            use.memory_bytes += len(data)
        use.peak_bytes = max(use.peak_bytes, use.memory_bytes + use.disk_bytes)

    def _spill(self, data: bytes) -> bool:
        if self._disk is None:
            return False
        try:
            if self._file is None:
                self._file = self._disk.create_nameless(temporary.name_for_download())
            start = self._file.size
            self._file.write(data)
        except OSError as error:
            log.warning(f"Can't buffer the master's stream on disk: {reason(error)}")
            self._disk = None
            return False
        if self._pieces and isinstance(last := self._pieces[-1], range):
            start = last.start
            self._pieces.pop()
        self._pieces.append(range(start, self._file.size))
        self._use.disk_bytes += len(data)
        return True

    def _take(self, limit_bytes: int) -> bytes:
        first, use = self._pieces.popleft(), self._use
        if isinstance(first, range):
            data = self._read_back(first[:limit_bytes])
            first = first[len(data) :]
            use.disk_bytes -= len(data)
            if not use.disk_bytes:
                self._close_file()
        else:
            data = bytes(first[:limit_bytes])
            del first[:limit_bytes]
            use.memory_bytes -= len(data)
        if first:
            self._pieces.appendleft(first)
        self._room.ring()
        return data

    def _read_back(self, part: range) -> bytes:
        assert self._file is not None
        try:
            if data := os.pread(self._file.fd, len(part), part.start):
                return data
            raise OSError(0, "the file has shrunk")
        except OSError as error:
            raise LinkError(f"Can't read the buffered stream back: {reason(error)}") from None

    def _close_file(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _say_full(self) -> None:
        self._connection.waiting_since_s = None  # the silence is ours
        if not self._said_full:
            self._said_full = True
            log.notice(
                "Replication buffer limit has been reached (replica-full-sync-buffer-limit), "
                "stopped buffering replication stream. Further accumulation occurs on the master."
            )
