"""A stream's entries: a sorted list of blocks, and a read-only mapping from ids to fields."""

from bisect import bisect_left
from collections.abc import ItemsView, Iterator, Mapping

from replnode.store.stream.blocks import (
    HEADER,
    Block,
    delete_entries,
    read_entries,
    without_deleted,
)
from replnode.store.stream.blocks import Entry as Entry
from replnode.store.stream.ids import MAX_ID, MIN_ID, RawId, StreamId, pack_id, unpack_id

ALL = (1 << 63) - 1  # as a limit
LOWEST, HIGHEST = pack_id(*MIN_ID), pack_id(*MAX_ID)

# After an id, these bytes sort behind every block that starts with it.
_BEHIND = b"\xff" * (HEADER.size - len(LOWEST))


class Entries(Mapping[StreamId, list[bytes]]):
    __slots__ = ("_first_id", "blocks", "count", "size_bytes")

    def __init__(self, blocks: list[Block] | None = None) -> None:
        # As in Redis, a trim can leave a block that has no live entry.
        self.blocks = blocks or []
        self.count: int = sum(HEADER.unpack_from(block)[2] for block in self.blocks)
        self.size_bytes = sum(map(len, self.blocks))
        self._first_id: StreamId | None = None

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[StreamId]:
        for block in self.blocks:
            yield from map(unpack_id, ids_in(block))

    def __contains__(self, entry_id: object) -> bool:
        if not isinstance(entry_id, tuple):
            return False
        raw_id = pack_id(*entry_id)
        return bool(self._collect(raw_id, raw_id, 1, None, None))

    def __getitem__(self, entry_id: StreamId) -> list[bytes]:
        if (entry := self.find(entry_id)) is None:
            raise KeyError(entry_id)
        return entry[1]

    def items(self) -> ItemsView[StreamId, list[bytes]]:
        return _Items(self)

    def copy(self) -> "Entries":
        return Entries([block.copy() for block in self.blocks])

    @property
    def first_id(self) -> StreamId:
        """The oldest entry's id, or 0-0."""
        if self._first_id is None:
            ids: list[RawId] = []
            if not self._collect(LOWEST, HIGHEST, 1, ids, None):
                return MIN_ID
            self._first_id = unpack_id(ids[0])
        return self._first_id

    @property
    def top_id(self) -> StreamId:
        """The newest entry's id, or 0-0."""
        ids: list[RawId] = []
        for block in reversed(self.blocks):
            if read_entries(block, LOWEST, HIGHEST, -1, ids, None):
                return unpack_id(ids[0])
        return MIN_ID

    @property
    def floor_id(self) -> StreamId:
        """An id that no entry is below, and that everything trimmed in whole blocks is below."""
        return unpack_id(self.blocks[0]) if self.blocks else MAX_ID

    def find(self, entry_id: StreamId) -> Entry | None:
        found = self.between(entry_id, entry_id, 1)
        return found[0] if found else None

    def between(
        self, low: StreamId, high: StreamId, limit: int = ALL, ids: list[RawId] | None = None
    ) -> list[Entry]:
        """The first `limit` entries of a closed interval. Their ids are also added to `ids`."""
        entries: list[Entry] = []
        self._collect(pack_id(*low), pack_id(*high), limit, ids, entries)
        return entries

    def backwards(self, low: StreamId, high: StreamId, limit: int = ALL) -> list[Entry]:
        """The last `limit` entries of a closed interval, newest first."""
        raw_low, raw_high = pack_id(*low), pack_id(*high)
        entries: list[Entry] = []
        for index in range(self._index_of(raw_high), -1, -1):
            block, found = self.blocks[index], list[Entry]()
            limit -= read_entries(block, raw_low, raw_high, -limit, None, found)
            entries += reversed(found)
            if not limit or block < raw_low:
                break
        return entries

    def delete(self, entry_id: StreamId) -> bool:
        raw_id = pack_id(*entry_id)
        index = self._index_of(raw_id)
        if index < 0 or not self.flag(self.blocks[index], raw_id, raw_id, 1):
            return False
        self.drop_if_empty(index)
        return True

    def flag(self, block: Block, low: RawId, high: RawId, limit: int) -> int:
        """Delete the first `limit` entries of an interval from one block, which stays."""
        flagged = delete_entries(block, low, high, limit)
        self.count -= flagged
        self._first_id = None
        return flagged

    def drop_if_empty(self, index: int) -> bool:
        if HEADER.unpack_from(self.blocks[index])[2]:
            return False
        self.size_bytes -= len(self.blocks.pop(index))
        return True

    def trim(self, length: int, below: RawId | None, budget: int | None) -> int:
        """Drop the oldest entries, while more than `length` remain and their ids are `below` one.

        With a `budget` (0 for no limit), only whole blocks go, and no more entries than that.
        Returns how many went. A `length` of -1 lets a block with no live entry go too.
        """
        if self.count <= length:
            return 0
        removed = whole_blocks = 0
        for block in self.blocks:
            surplus = self.count - removed - length
            _, last_id, live, _, _ = HEADER.unpack_from(block)
            if surplus <= 0 or (budget and removed + live > budget):
                break
            if live > surplus or (below is not None and last_id >= below):
                if budget is None:
                    return self._flag_oldest(block, surplus, below) + self._drop(whole_blocks)
                break
            removed += live
            whole_blocks += 1
        return self._drop(whole_blocks) if whole_blocks else 0

    def clear_above(self, entry_id: StreamId) -> None:
        """Make way for any id above this one, which no live entry is."""
        while self.blocks and unpack_id(HEADER.unpack_from(self.blocks[-1])[1]) > entry_id:
            repacked = without_deleted(self.blocks[-1])
            self.size_bytes += sum(map(len, repacked)) - len(self.blocks[-1])
            self.blocks[-1:] = repacked
            if repacked:
                return

    def _drop(self, block_count: int) -> int:
        dropped = Entries(self.blocks[:block_count])
        del self.blocks[:block_count]
        self.count -= dropped.count
        self.size_bytes -= dropped.size_bytes
        self._first_id = None
        return dropped.count

    def _flag_oldest(self, block: Block, limit: int, below: RawId | None) -> int:
        if below is None:
            return self.flag(block, LOWEST, HIGHEST, limit)
        older = read_entries(block, LOWEST, below, ALL, None, None)
        older -= read_entries(block, below, below, 1, None, None)
        return self.flag(block, LOWEST, HIGHEST, min(older, limit))

    def _index_of(self, raw_id: RawId) -> int:
        """The last block that starts at or before an id, or -1."""
        return bisect_left(self.blocks, raw_id + _BEHIND) - 1

    def _collect(
        self,
        low: RawId,
        high: RawId,
        limit: int,
        ids: list[RawId] | None,
        entries: list[Entry] | None,
    ) -> int:
        blocks, found = self.blocks, 0
        index = max(self._index_of(low), 0)
        while found < limit and index < len(blocks) and blocks[index] < high + _BEHIND:
            found += read_entries(blocks[index], low, high, limit - found, ids, entries)
            index += 1
        return found


class _Items(ItemsView[StreamId, list[bytes]]):
    """Unpacks each block once, where the inherited view would search for each id."""

    _mapping: Entries

    def __iter__(self) -> Iterator[tuple[StreamId, list[bytes]]]:
        for block in self._mapping.blocks:
            ids, entries = list[RawId](), list[Entry]()
            read_entries(block, LOWEST, HIGHEST, ALL, ids, entries)
            for raw_id, (_, fields) in zip(ids, entries, strict=True):
                yield unpack_id(raw_id), fields


def ids_in(block: Block) -> list[RawId]:
    """The ids of a block's live entries."""
    ids: list[RawId] = []
    read_entries(block, LOWEST, HIGHEST, ALL, ids, None)
    return ids
