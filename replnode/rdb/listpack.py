"""Reads and writes the listpack, the packed sequence of Redis 7 and of every stream.

Redis and Valkey 9 end an item of one of the `DISPUTED_SIZES` differently, and neither reads the
other's form. We read both, and write Redis's where it cannot be avoided.
"""

import struct
from collections.abc import Sequence

from replnode.native import loops
from replnode.rdb.format import RdbError
from replnode.store.lists import List
from replnode.store.stream.items import DISPUTED_SIZES, pack_items, unpack_item
from replnode.store.stream.items import trailer as item_trailer

HEADER = struct.Struct("<IH")  # total bytes, items
END = 0xFF
UNKNOWN_COUNT = 0xFFFF
LONG_TEXT_HEADER_BYTES = 5


def unpack_listpack(blob: bytes) -> list[bytes]:
    """The items, with numbers as their text."""
    items: list[bytes] | None = loops.unpack_listpack(blob) if loops else None
    return _unpack(blob) if items is None else items


def extend_from_listpack(items: List, blob: bytes) -> None:
    if not (loops and loops.extend_from_listpack(items, blob)):
        items.extend(_unpack(blob))


def _unpack(blob: bytes) -> list[bytes]:
    end = len(blob) - 1
    if end < HEADER.size or blob[end] != END or HEADER.unpack_from(blob)[0] != len(blob):
        raise RdbError("Listpack integrity check failed: wrong size")
    items = []
    position = HEADER.size
    while position < end:
        try:
            item, item_end = unpack_item(blob, position)
        except ValueError as error:
            raise RdbError(f"Listpack integrity check failed: {error}") from None
        trailer = item_trailer(item_end - position)
        if item_end - position in DISPUTED_SIZES and blob[item_end : item_end + 1] != b"\0":
            trailer = b"\x7f" + trailer[2:]
        position = item_end + len(trailer)
        if position > end or blob[item_end:position] != trailer:
            raise RdbError("Listpack integrity check failed: wrong item length")
        items.append(item)
    if HEADER.unpack_from(blob)[1] not in (len(items), UNKNOWN_COUNT):
        raise RdbError("Listpack integrity check failed: wrong item count")
    return items


def pack_listpack(items: Sequence[bytes | int]) -> bytes:
    blob: bytes = loops.pack_listpack(items) if loops else _pack(items)
    return blob


def _pack(items: Sequence[bytes | int]) -> bytes:
    body = pack_items(items) + bytes((END,))
    return HEADER.pack(HEADER.size + len(body), min(len(items), UNKNOWN_COUNT)) + body
