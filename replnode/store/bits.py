"""These functions work on the bits of a string. Bit 0 is the highest bit of the first byte."""

import re
from collections.abc import Callable, Sequence

from replnode.store.values import String

# Long strings are turned into integers a piece at a time, so the extra memory stays small.
_PIECE_BYTES = 1 << 16
_BYTE_WITH = {0: re.compile(rb"[^\xff]"), 1: re.compile(rb"[^\x00]")}
_INVERTED = bytes(range(255, -1, -1))


def read(data: String, offset: int, width: int) -> int:
    """An unsigned field. Bits past the end read as zero."""
    first, stop = offset >> 3, (offset + width + 7) >> 3
    window = int.from_bytes(data[first:stop].ljust(stop - first, b"\0"))
    return (window >> (-(offset + width) & 7)) & ((1 << width) - 1)


def write(data: bytearray, offset: int, width: int, value: int) -> None:
    """Store the low bits of `value` in a field that lies inside `data`."""
    first, stop = offset >> 3, (offset + width + 7) >> 3
    shift = -(offset + width) & 7
    mask = ((1 << width) - 1) << shift
    window = (int.from_bytes(data[first:stop]) & ~mask) | ((value << shift) & mask)
    data[first:stop] = window.to_bytes(stop - first)


def count(data: String, span: range) -> int:
    """The number of set bits in a span of bit offsets."""
    step = _PIECE_BYTES * 8
    return sum(read(data, at, min(step, span.stop - at)).bit_count() for at in span[::step])


def find(data: String, bit: int, span: range) -> int | None:
    """The first offset in a span that holds `bit`."""
    at = span.start
    while at < span.stop:
        width = 8 - (at & 7)
        wanted = read(data, at, width) ^ (0 if bit else (1 << width) - 1)
        if wanted:
            at += width - wanted.bit_length()
            return at if at < span.stop else None
        match = _BYTE_WITH[bit].search(data, (at >> 3) + 1, (span.stop + 7) >> 3)
        if match is None:
            break
        at = match.start() * 8
    return None


def invert(data: String) -> bytearray:
    return bytearray(data).translate(_INVERTED)


def combine(operation: Callable[[list[int]], int], sources: Sequence[String]) -> bytearray:
    """Apply a bitwise operation across strings. The shorter ones are padded with zeros."""
    size = max(map(len, sources))
    result = bytearray()
    for at in range(0, size, _PIECE_BYTES):
        pieces = [int.from_bytes(source[at : at + _PIECE_BYTES], "little") for source in sources]
        result += operation(pieces).to_bytes(min(_PIECE_BYTES, size - at), "little")
    return result
