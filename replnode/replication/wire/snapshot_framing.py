"""The framing of a snapshot on the wire, with no I/O.

- From disk: `$<length>\\r\\n`, then that many bytes, with no CRLF after them.
- Diskless: `$EOF:<40 bytes>\\r\\n`, then the RDB, then the same 40 bytes.

Bare newlines may come before either header.
"""

import re

from replnode.replication.wire.errors import LinkError, excerpt
from replnode.replication.wire.reply_lines import take_line

MARK_BYTES = 40
_SIZED = re.compile(rb"\$(\d{1,18})")
_MARKED = b"$EOF:"


def sized_header(size: int) -> bytes:
    return b"$%d\r\n" % size


def marked_header(mark: bytes) -> bytes:
    return _MARKED + mark + b"\r\n"


class PayloadReader:
    """Takes the bytes after `+FULLRESYNC`, and gives back those of the RDB."""

    def __init__(self) -> None:
        self.started = False  # whether the header has arrived
        self.size: int | None = None  # None for a diskless transfer
        self.received_bytes = 0
        self.done = False
        self.leftover = b""  # once done: the start of the stream
        self._header = bytearray()
        self._mark = b""
        self._held = b""  # may be the start of the mark

    def feed(self, data: bytes) -> bytes:
        """Raises `LinkError` for a bad header."""
        if not self.started:
            self._header += data
            line = take_line(self._header)
            if line is None:
                return b""
            self._read_header(line)
            data = bytes(self._header)
            self._header.clear()
        piece = self._up_to_mark(data) if self.size is None else self._up_to_size(data, self.size)
        self.received_bytes += len(piece)
        return piece

    def _read_header(self, line: bytes) -> None:
        if line.startswith(b"-"):
            raise LinkError(f"MASTER aborted replication with an error: {excerpt(line[1:])}")
        if line.startswith(_MARKED) and len(line) == len(_MARKED) + MARK_BYTES:
            self._mark = line.removeprefix(_MARKED)
        elif match := _SIZED.fullmatch(line):
            self.size = int(match[1])
        else:
            raise LinkError(
                f"Bad protocol from MASTER, '{excerpt(line)}' does not start a snapshot. "
                "Are the host and port right?"
            )
        self.started = True

    def _up_to_size(self, data: bytes, size: int) -> bytes:
        left = size - self.received_bytes
        if len(data) >= left:
            self.done, self.leftover = True, data[left:]
        return data[:left]

    def _up_to_mark(self, data: bytes) -> bytes:
        data = self._held + data
        end = data.find(self._mark)
        if end >= 0:
            self.done, self.leftover = True, data[end + MARK_BYTES :]
            return data[:end]
        end = len(data) - self._partial_mark_bytes(data)
        self._held = data[end:]
        return data[:end]

    def _partial_mark_bytes(self, data: bytes) -> int:
        lengths = range(MARK_BYTES - 1, 0, -1)
        return next((length for length in lengths if data.endswith(self._mark[:length])), 0)
