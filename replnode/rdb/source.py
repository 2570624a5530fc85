"""Reads the lengths and strings that an RDB is made of, from input that arrives in pieces.

Each read is a generator that yields when it has used up the current piece, so nothing is parsed
twice and no piece is kept. Memory follows the bytes that have arrived, never a claimed length.
"""

import io
import struct
from collections.abc import Collection, Generator
from typing import TypeVar

import lzf

from replnode.native import loops
from replnode.rdb.checksum import crc64
from replnode.rdb.format import (
    LENGTH_14_BITS,
    LENGTH_32_BITS,
    LENGTH_64_BITS,
    STRING_INT8,
    STRING_INT32,
    STRING_LZF,
    RdbError,
)

T = TypeVar("T")
Reading = Generator[None, None, T]

DOUBLE = struct.Struct("<d")
LZF_MAX_RATIO = 88  # the longest back reference turns 3 bytes into 264
LZF_MAX_BYTES = 2**31 - 2  # the library counts in C ints


class Source:
    def __init__(self, with_checksum: bool = False) -> None:
        self.piece = b""
        self.position = 0
        self._piece_offset = 0
        self._with_checksum = with_checksum
        self._checksum = 0
        self._extending = False

    @property
    def offset(self) -> int:
        return self._piece_offset + self.position

    def refill(self, piece: bytes) -> None:
        """Move on from a piece that is used up, or that `extend` is adding to."""
        if self._extending:
            piece = self.piece[self.position :] + piece
        self._checksum = self.checksum()
        self._piece_offset += self.position
        self.piece, self.position = piece, 0

    def extend(self) -> Reading[None]:
        """Wait for the next piece, and join it to what is left of this one."""
        self._extending = True
        try:
            yield
        finally:
            self._extending = False

    def checksum(self) -> int:
        """Of all that has been read."""
        return crc64(self.piece[: self.position], self._checksum) if self._with_checksum else 0

    def byte(self) -> Reading[int]:
        while self.position == len(self.piece):
            yield
        self.position += 1
        return self.piece[self.position - 1]

    def take(self, size: int) -> Reading[bytes]:
        start = self.position
        if start + size <= len(self.piece):
            self.position += size
            return self.piece[start : self.position]
        gathered = io.BytesIO()  # grows in place, and hands over its buffer without a copy
        while True:
            part = self.piece[self.position : self.position + size]
            self.position += gathered.write(part)
            size -= len(part)
            if not size:
                return gathered.getvalue()
            yield

    def integer(self, size: int) -> Reading[int]:
        """A signed little-endian number, such as a time."""
        return int.from_bytes((yield from self.take(size)), "little", signed=True)

    def length(self) -> Reading[int]:
        return (yield from self._finish_length((yield from self.byte())))

    def string(self) -> Reading[bytes]:
        first = yield from self.byte()
        if first < LENGTH_14_BITS:
            return (yield from self.take(first))
        if first < STRING_INT8:
            return (yield from self.take((yield from self._finish_length(first))))
        if first <= STRING_INT32:
            return b"%d" % (yield from self.integer(1 << (first - STRING_INT8)))
        if first != STRING_LZF:
            raise RdbError(f"Unknown RDB string encoding type {first - STRING_INT8}")
        packed_size = yield from self.length()
        size = yield from self.length()
        return decompress((yield from self.take(packed_size)), size)

    def fill(self, kind: int, items: Collection[bytes], count: int, base_ms: int = 0) -> bool:
        """Let the compiled loop add what it can to a plain value. True while items are missing."""
        if loops:
            missing = count - len(items)
            self.position = loops.fill_value(
                self.piece, self.position, kind, items, missing, base_ms
            )
        return len(items) < count

    def _finish_length(self, first: int) -> Reading[int]:
        if first < LENGTH_14_BITS:
            return first
        if first < LENGTH_32_BITS:
            return (first - LENGTH_14_BITS) << 8 | (yield from self.byte())
        if first > LENGTH_64_BITS:
            raise RdbError(f"Unknown length encoding {first}")
        return int.from_bytes((yield from self.take(4 if first == LENGTH_32_BITS else 8)), "big")


def decompress(packed: bytes, size: int) -> bytes:
    data: bytes | None = None
    if 0 < size <= min(len(packed) * LZF_MAX_RATIO, LZF_MAX_BYTES):
        try:
            data = lzf.decompress(packed, size)
        except ValueError:
            data = None
    if data is None or len(data) != size:
        raise RdbError("Invalid LZF compressed string")
    return data
