"""The items of a listpack, the packed sequence in which Redis keeps a stream's entries."""

import re
from collections.abc import Iterable

INTEGER_SIZES = {0xF1: 2, 0xF2: 3, 0xF3: 4, 0xF4: 8}
# For an item of these sizes Redis starts the trailer with a needless zero, and Valkey 9 does not.
DISPUTED_SIZES = (2**14 - 1, 2**21 - 1, 2**28 - 1)

_looks_like_integer = re.compile(rb"0|-?[1-9][0-9]{0,18}").fullmatch


def as_integer(text: bytes) -> int | None:
    """The 64-bit number that prints as exactly this text."""
    if _looks_like_integer(text) and -(2**63) <= (number := int(text)) < 2**63:
        return number
    return None


def unpack_item(blob: bytes, position: int) -> tuple[bytes, int]:
    first = blob[position]
    start = position + 1
    if first < 0x80:
        return b"%d" % first, start
    if first < 0xC0:
        size = first & 0x3F
    elif first < 0xE0:
        number = (first & 0x1F) << 8 | blob[start]
        return b"%d" % (number - 8192 if number >= 4096 else number), start + 1
    elif first < 0xF0:
        size = (first & 0x0F) << 8 | blob[start]
        start += 1
    elif first == 0xF0:
        size = int.from_bytes(blob[start : start + 4], "little")
        start += 4
    elif first in INTEGER_SIZES:
        end = start + INTEGER_SIZES[first]
        return b"%d" % int.from_bytes(blob[start:end], "little", signed=True), end
    else:
        raise ValueError("unknown item encoding")
    return blob[start : start + size], start + size


def trailer(size: int) -> bytes:
    """An item's size again, in 7-bit groups that can be read backwards."""
    if size < 128:
        return bytes((size,))
    groups = 2 + sum(size >= limit for limit in DISPUTED_SIZES)
    rest = (size >> 7 * group & 0x7F | 0x80 for group in reversed(range(groups - 1)))
    return bytes((size >> 7 * (groups - 1), *rest))


def pack_items(items: Iterable[bytes | int]) -> bytes:
    body = bytearray()
    for item in items:
        packed = _pack_integer(item) if isinstance(item, int) else _pack_text(item)
        body += packed
        body += trailer(len(packed))
    return bytes(body)


def _pack_text(text: bytes) -> bytes:
    if (number := as_integer(text)) is not None:
        return _pack_integer(number)
    if len(text) < 64:
        return bytes((0x80 | len(text),)) + text
    if len(text) < 4096:
        return (0xE000 | len(text)).to_bytes(2, "big") + text
    return b"\xf0" + len(text).to_bytes(4, "little") + text


def _pack_integer(number: int) -> bytes:
    if 0 <= number < 128:
        return bytes((number,))
    if -4096 <= number < 4096:
        return (0xC000 | number & 0x1FFF).to_bytes(2, "big")
    bits = (~number if number < 0 else number).bit_length()
    first, size = next(entry for entry in INTEGER_SIZES.items() if bits < 8 * entry[1])
    return bytes((first,)) + number.to_bytes(size, "little", signed=True)
