"""The `#` lines between an AOF's commands. Redis and Valkey skip those that they do not know.

    #TS:<Unix seconds>
    #REPL:<position>@<file offset>/<checksum>

The commands after a TS line ran at or after that time. Those before a REPL line bring the data to
that replication position. Its checksum is the CRC-32, in eight hexadecimal digits, of the whole
file up to and including the slash. The first release wrote no checksum, and such a line is trusted.
A base of plain commands may end in one whose position is `none`, for the sake of its checksum.
"""

import re
import zlib
from dataclasses import dataclass
from typing import BinaryIO

_POSITION = re.compile(rb"#REPL:([^@]*)@(\d+)(?:/([0-9a-f]{8}))?")
_READ_BYTES = 1 << 20
MAX_LINE_BYTES = 1024


@dataclass(frozen=True, slots=True)
class Annotation:
    text: bytes  # without the line's end
    start: int  # offsets in the file
    end: int

    @property
    def timestamp(self) -> int | None:
        digits = self.text.removeprefix(b"#TS:")
        return int(digits) if digits.isdigit() else None

    @property
    def position(self) -> bytes | None:
        """None also if the line has moved, which means that someone edited what precedes it."""
        match = _POSITION.fullmatch(self.text)
        return match[1] if match and match[2] == b"%d" % self.start else None

    def matches(self, file: BinaryIO) -> bool:
        """For a line with a position: whether the file up to it is still what was written."""
        covered, slash, digits = self.text.rpartition(b"/")
        return not slash or checksum_of(file, self.start + len(covered) + 1) == int(digits, 16)


def encode_timestamp(unix_s: int) -> bytes:
    return b"#TS:%d\r\n" % unix_s


def encode_position(words: bytes, file_offset: int, checksum_so_far: int) -> bytes:
    covered = b"#REPL:%b@%d/" % (words, file_offset)
    return b"%b%08x\r\n" % (covered, zlib.crc32(covered, checksum_so_far))


def encode_seal(file: BinaryIO, size: int) -> bytes:
    """The line that ends a base of plain commands, which has no checksum of its own."""
    return encode_position(b"none", size, checksum_of(file, size))


def checksum_of(file: BinaryIO, size: int) -> int:
    """Of the file's first `size` bytes."""
    file.seek(0)
    checksum = 0
    while piece := file.read(min(_READ_BYTES, size - file.tell())):
        checksum = zlib.crc32(piece, checksum)
    return checksum
