"""Blocks: runs of a stream's entries, packed as Redis packs them in one node.

A block is a `bytearray` that holds a `HEADER` and then the items of Redis's listpack:

    number of names, name..., 0                        the first entry's field names
    flags, ms, sequence, value..., items               an entry that has those names
    flags, ms, sequence, pairs, name, value..., items  any other entry

An entry gives its id relative to the block's first, and ends with the number of its items. A
deleted entry is only flagged. Since a block starts with its first id, blocks sort by their bytes.

Clients can see where Redis's nodes end, because `~` trims whole nodes, so a block fills up exactly
when a node would. `native/_streams.pxi` has a twin of each function that walks a block.
"""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from replnode.native import loops
from replnode.store.stream.ids import MAX_ID_PART, RawId, format_id, pack_id, unpack_id
from replnode.store.stream.items import as_integer, pack_items, trailer, unpack_item

Block = bytearray
Entry = tuple[bytes, list[bytes]]  # as a reply shows it: the id as text, then names and values

# The first and last ids, which stay when their entries are deleted. Then the numbers of live
# entries, of all entries, and of items.
HEADER = struct.Struct("<16s16sIII")
DELETED, SAME_NAMES = 1, 2  # an entry's flags
FRAME_BYTES = 11  # what a listpack adds to the items: its header, two counts, and its end
LARGEST_BYTES = 1 << 30


class Packed(NamedTuple):
    """An entry as it lies in a block."""

    position: int
    flags: int
    id: RawId
    fields: list[bytes]


def append_entry_in_python(
    blocks: list[Block], entry_id: RawId, fields: list[bytes], max_entries: int, max_bytes: int
) -> int:
    """Add an entry to the last block, or to a new one. Returns how many bytes that took.

    A limit of zero is no limit.
    """
    names = pack_items([len(fields) // 2, *fields[::2], 0])
    grown = 0
    if not blocks or not _has_room(blocks[-1], fields, max_entries, max_bytes):
        if blocks:
            blocks[-1] = blocks[-1].copy()  # without the room that it kept for growing
        blocks.append(Block(HEADER.pack(entry_id, entry_id, 0, 0, len(fields) // 2 + 2) + names))
        grown = len(blocks[-1])
    block = blocks[-1]
    first_id, _, live, added, item_count = HEADER.unpack_from(block)
    same = block.startswith(names, HEADER.size)
    items: list[bytes | int] = [SAME_NAMES if same else 0]
    items += map(_signed, map(int.__sub__, unpack_id(entry_id), unpack_id(first_id)))
    items += fields[1::2] if same else [len(fields) // 2, *fields]
    items.append(len(items))
    packed = pack_items(items)
    block += packed
    HEADER.pack_into(block, 0, first_id, entry_id, live + 1, added + 1, item_count + len(items))
    return grown + len(packed)


def read_entries_in_python(
    block: Block,
    low: RawId,
    high: RawId,
    limit: int,
    ids: list[RawId] | None,
    entries: list[Entry] | None,
) -> int:
    """Add the first `limit` entries from `low` to `high`, or the last `-limit`, to the lists.

    Returns how many there were.
    """
    found = list(_between(block, low, high, limit))
    found = found[limit:] if limit < 0 else found
    if ids is not None:
        ids += (each.id for each in found)
    if entries is not None:
        entries += ((format_id(unpack_id(each.id)), each.fields) for each in found)
    return len(found)


def delete_entries_in_python(block: Block, low: RawId, high: RawId, limit: int) -> int:
    """Flag the first `limit` entries from `low` to `high` as deleted. Returns how many."""
    found = list(_between(block, low, high, limit))
    for each in found:
        block[each.position] |= DELETED
    first_id, last_id, live, added, item_count = HEADER.unpack_from(block)
    HEADER.pack_into(block, 0, first_id, last_id, live - len(found), added, item_count)
    return len(found)


def walk(block: Block) -> Iterator[Packed]:
    """Every entry, deleted or not. Raises ValueError or IndexError at anything unsound."""
    position = HEADER.size
    data = bytes(block)

    def take() -> bytes:
        nonlocal position
        item, end = unpack_item(data, position)
        position = end + len(trailer(end - position))
        return item

    def take_number() -> int:
        if (number := as_integer(take())) is None:
            raise ValueError
        return number

    def take_count() -> int:
        if (count := take_number()) < 0:
            raise ValueError
        return count

    first_ms, first_sequence = unpack_id(data)
    names = [take() for _ in range(take_count())]
    if take_count():
        raise ValueError
    while (start := position) < len(data):
        flags = take_count()
        if flags != data[start] or flags > DELETED | SAME_NAMES:
            raise ValueError
        ms, sequence = first_ms + take_number(), first_sequence + take_number()
        if flags & SAME_NAMES:
            fields, item_count = [text for name in names for text in (name, take())], len(names)
        else:
            fields = [take() for _ in range(2 * take_count())]
            item_count = len(fields) + 1
        if take_count() != item_count + 3:
            raise ValueError
        yield Packed(start, flags, pack_id(ms & MAX_ID_PART, sequence & MAX_ID_PART), fields)


def without_deleted(block: Block) -> list[Block]:
    """The live entries, packed afresh. XSETID can put new ids below those of deleted entries."""
    blocks: list[Block] = []
    for entry in walk(block):
        if not entry.flags & DELETED:
            append_entry(blocks, entry.id, entry.fields, 0, 0)
    return blocks


def _between(block: Block, low: RawId, high: RawId, limit: int) -> Iterator[Packed]:
    for entry in walk(block):
        if entry.id > high or not limit:
            return
        if entry.id >= low and not entry.flags & DELETED:
            limit -= 1
            yield entry


def _has_room(block: Block, fields: list[bytes], max_entries: int, max_bytes: int) -> bool:
    if 0 < max_entries <= HEADER.unpack_from(block)[3]:
        return False
    size_bytes = len(block) - HEADER.size + FRAME_BYTES + sum(map(len, fields))
    return size_bytes < min(max_bytes or LARGEST_BYTES, LARGEST_BYTES)


def _signed(number: int) -> int:
    return (number + 2**63 & MAX_ID_PART) - 2**63


append_entry: Callable[[list[Block], RawId, list[bytes], int, int], int] = append_entry_in_python
read_entries: Callable[[Block, RawId, RawId, int, list[RawId] | None, list[Entry] | None], int] = (
    read_entries_in_python
)
delete_entries: Callable[[Block, RawId, RawId, int], int] = delete_entries_in_python
if loops:
    append_entry, read_entries = loops.append_entry, loops.read_entries
    delete_entries = loops.delete_entries
