"""The stream itself: its entries, its groups, and the counters that tell how far each has read."""

from dataclasses import dataclass, field, replace

from replnode.store.stream.blocks import HEADER, append_entry
from replnode.store.stream.entries import Entries, Entry, ids_in
from replnode.store.stream.groups import UNKNOWN, Group
from replnode.store.stream.ids import MAX_ID, MIN_ID, RawId, StreamId, pack_id, step_id, unpack_id
from replnode.store.stream.producers import Producers

# What Redis 8.8 spends on each part, besides the entries' own bytes.
_STREAM_BYTES, _GROUP_BYTES, _CONSUMER_BYTES, _PENDING_BYTES, _ITEM_BYTES = 240, 150, 100, 90, 50


@dataclass(slots=True, eq=False)
class Stream:
    entries: Entries = field(default_factory=Entries)
    last_id: StreamId = MIN_ID
    max_deleted_id: StreamId = MIN_ID
    entries_added: int = 0
    groups: dict[bytes, Group] = field(default_factory=dict)
    # None until the stream uses idempotent producers or releases an entry.
    producers: Producers | None = None

    def __len__(self) -> int:
        return self.entries.count

    def copy(self) -> "Stream":
        groups = {name: group.copy() for name, group in self.groups.items()}
        producers = self.producers and self.producers.copy()
        return replace(self, entries=self.entries.copy(), groups=groups, producers=producers)

    @property
    def first_id(self) -> StreamId:
        """The oldest entry's id, or 0-0."""
        return self.entries.first_id

    @property
    def top_id(self) -> StreamId:
        """The newest entry's id, or 0-0. Deletions leave it below `last_id`."""
        return self.entries.top_id

    @property
    def size_bytes(self) -> int:
        """About what MEMORY USAGE reports on Redis. It takes one step for each group."""
        total = _STREAM_BYTES + self.entries.size_bytes
        for group in self.groups.values():
            total += _GROUP_BYTES + _CONSUMER_BYTES * len(group.consumers)
            total += _PENDING_BYTES * len(group.pending)
        return total + (_ITEM_BYTES * self.producers.item_count if self.producers else 0)

    def append(
        self, entry_id: StreamId, fields: list[bytes], max_entries: int = 100, max_bytes: int = 4096
    ) -> None:
        """Add an entry whose id is above all others. The limits are those of one block."""
        entries = self.entries
        raw_id = pack_id(*entry_id)
        entries.size_bytes += append_entry(entries.blocks, raw_id, fields, max_entries, max_bytes)
        entries.count += 1
        self.last_id = entry_id
        self.entries_added += 1

    def delete(self, entry_id: StreamId) -> bool:
        if not self.entries.delete(entry_id):
            return False
        self.max_deleted_id = max(self.max_deleted_id, entry_id)
        return True

    def is_needed(self, entry_id: StreamId) -> bool:
        """Whether some group has yet to read or to acknowledge an entry."""
        groups = self.groups.values()
        return any(group.last_id < entry_id or entry_id in group.pending for group in groups)

    def trim_one_by_one(
        self, length: int, below: StreamId | None, budget: int, spare_needed: bool
    ) -> list[StreamId]:
        """Like `Entries.trim`, but it returns the ids, and can pass over those that are needed.

        As in Redis, it ends with the first block that it could not have dropped whole.
        """
        entries, removed, index = self.entries, list[StreamId](), 0
        read_by_all = min((group.last_id for group in self.groups.values()), default=MAX_ID)
        while index < len(entries.blocks) and len(self) > length:
            block = entries.blocks[index]
            _, last_id, live, _, _ = HEADER.unpack_from(block)
            if budget and len(removed) + live > budget:
                break
            whole = len(self) - live >= length and (below is None or unpack_id(last_id) < below)
            for raw_id in ids_in(block):
                entry_id = unpack_id(raw_id)
                too_new = below is not None and entry_id >= below
                if too_new or len(self) <= length or (spare_needed and entry_id > read_by_all):
                    return removed
                if not (spare_needed and self.is_needed(entry_id)):
                    entries.flag(block, raw_id, raw_id, 1)
                    removed.append(entry_id)
            if not whole:
                break
            index += not entries.drop_if_empty(index)
        return removed

    def read_on(self, group: Group, limit: int, ids: list[RawId]) -> list[Entry]:
        """Move a group past its next entries, and return them. Their ids are added to `ids`."""
        if group.last_id >= self.last_id:
            return []
        entries = self.entries.between(step_id(group.last_id, 1), MAX_ID, limit, ids)
        for done, raw_id in enumerate(ids):
            if self._counts_on(group):
                group.entries_read = min(group.entries_read + len(ids) - done, 2**63 - 1)
                group.last_id = unpack_id(ids[-1])
                break
            group.last_id = unpack_id(raw_id)
            group.entries_read = self.added_through(group.last_id)
        return entries

    def lag(self, group: Group, counts_trimmed: bool = False) -> int | None:
        """How many entries the group has yet to read, unless deletions hide that.

        With `counts_trimmed`, as in Valkey, it includes those that were trimmed unread.
        """
        all_ahead = not self or max(group.last_id, self.max_deleted_id) < self.first_id
        if not self.entries_added or (all_ahead and not counts_trimmed):
            return len(self)
        read = group.entries_read
        if read == UNKNOWN or (self and self._has_gaps_from(group.last_id)):
            read = self.added_through(group.last_id)
        return None if read == UNKNOWN else self.entries_added - read

    def added_through(self, entry_id: StreamId) -> int:
        """How many entries were ever added up to an id. Only the stream's two ends tell."""
        if not self.entries_added or (not self and entry_id <= self.last_id):
            return self.entries_added
        if entry_id > self.last_id or MIN_ID < entry_id < self.max_deleted_id:
            return UNKNOWN
        if entry_id == self.last_id:
            return self.entries_added
        first_id = self.first_id
        if self.max_deleted_id < first_id and entry_id <= first_id:
            return self.entries_added - len(self) + (entry_id == first_id)
        return UNKNOWN

    def _counts_on(self, group: Group) -> bool:
        """Whether the group's count is known, and no entry ahead of it was deleted or trimmed."""
        return (
            group.entries_read != UNKNOWN
            and group.last_id >= self.entries.first_id
            and not self._has_gaps_from(group.last_id)
        )

    def _has_gaps_from(self, entry_id: StreamId) -> bool:
        return self.max_deleted_id >= entry_id and self.max_deleted_id != MIN_ID
