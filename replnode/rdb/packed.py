"""Reads the packed sequences other than the listpack: the intset, the ziplist and the zipmap."""

import itertools
import struct

from replnode.rdb.format import RdbError

INTSET_HEADER = struct.Struct("<II")  # bytes in a member, members
INTSET_FORMATS = {2: "h", 4: "i", 8: "q"}
ZIPLIST_HEADER = struct.Struct("<IIH")  # total bytes, offset of the last item, items
ZIPLIST_INTEGER_SIZES = {0xFE: 1, 0xC0: 2, 0xF0: 3, 0xD0: 4, 0xE0: 8}
WIDE_LENGTH = 254
END = 255


def unpack_intset(blob: bytes) -> list[bytes]:
    width, count = INTSET_HEADER.unpack_from(blob) if len(blob) >= INTSET_HEADER.size else (0, 0)
    if width not in INTSET_FORMATS or len(blob) != INTSET_HEADER.size + width * count:
        raise RdbError("Intset integrity check failed: wrong size")
    numbers = struct.unpack_from(f"<{count}{INTSET_FORMATS[width]}", blob, INTSET_HEADER.size)
    if any(left >= right for left, right in itertools.pairwise(numbers)):
        raise RdbError("Intset integrity check failed: members out of order")
    return [b"%d" % number for number in numbers]


def pack_intset(numbers: list[int]) -> bytes:
    numbers = sorted(numbers)
    largest = max(~numbers[0], numbers[-1])
    width = next(width for width in INTSET_FORMATS if largest.bit_length() < 8 * width)
    return struct.pack(f"<II{len(numbers)}{INTSET_FORMATS[width]}", width, len(numbers), *numbers)


def unpack_ziplist(blob: bytes) -> list[bytes]:
    end = len(blob) - 1
    if end < ZIPLIST_HEADER.size or blob[end] != END:
        raise RdbError("Ziplist integrity check failed: no end mark")
    size, last_offset, count = ZIPLIST_HEADER.unpack_from(blob)
    items = []
    previous = position = ZIPLIST_HEADER.size
    while position < end:
        previous_size, start = _short_or_wide_length(blob, position)
        if previous_size != position - previous or start >= end:
            raise RdbError("Ziplist integrity check failed: wrong item length")
        previous = position
        item, position = _ziplist_item(blob, start)
        items.append(item)
    if (size, position, last_offset) != (len(blob), end, previous):
        raise RdbError("Ziplist integrity check failed: wrong size")
    if count not in (len(items), 0xFFFF):
        raise RdbError("Ziplist integrity check failed: wrong item count")
    return items


def _ziplist_item(blob: bytes, position: int) -> tuple[bytes, int]:
    first = blob[position]
    start = position + 1
    if first < 0x40:
        size = first
    elif first < 0x80:
        size = (first & 0x3F) << 8 | blob[start]
        start += 1
    elif first < 0xC0:
        size = int.from_bytes(blob[start : start + 4], "big")
        start += 4
    elif first in ZIPLIST_INTEGER_SIZES:
        end = start + ZIPLIST_INTEGER_SIZES[first]
        return b"%d" % int.from_bytes(blob[start:end], "little", signed=True), end
    elif 0xF1 <= first <= 0xFD:
        return b"%d" % (first - 0xF1), start
    else:
        raise RdbError("Ziplist integrity check failed: unknown item encoding")
    return blob[start : start + size], start + size


def unpack_zipmap(blob: bytes) -> list[bytes]:
    """Fields and values, alternating."""
    end = len(blob) - 1
    items: list[bytes] = []
    position = 1
    while position < end:
        size, position = _short_or_wide_length(blob, position)
        padding = 0
        if len(items) % 2 and position < end:  # a value may be followed by unused bytes
            padding = blob[position]
            position += 1
        elif len(items) % 2:
            break
        items.append(blob[position : position + size])
        position += size + padding
    if position != end or blob[end] != END or len(items) % 2:
        raise RdbError("Zipmap integrity check failed: wrong size")
    if blob[0] not in (len(items) // 2, WIDE_LENGTH):
        raise RdbError("Zipmap integrity check failed: wrong item count")
    return items


def _short_or_wide_length(blob: bytes, position: int) -> tuple[int, int]:
    if blob[position] == END:
        raise RdbError("Packed value ends before its last byte")
    if blob[position] < WIDE_LENGTH:
        return blob[position], position + 1
    return int.from_bytes(blob[position + 1 : position + 5], "little"), position + 5
