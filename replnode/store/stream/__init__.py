"""A stream with its consumer groups."""

import bisect
import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice, takewhile
from operator import attrgetter

from sortedcontainers import SortedDict

from replnode.store.stream.producers import Producers
from replnode.store.stream_blocks import Block, BlockLimits
from replnode.store.stream_blocks import StreamId as StreamId

MAX_ID_PART = (1 << 64) - 1
MIN_ID: StreamId = (0, 0)
MAX_ID: StreamId = (MAX_ID_PART, MAX_ID_PART)
UNKNOWN = -1
DEFAULT_LIMITS = BlockLimits(100, 4096)


@dataclass(slots=True, eq=False)
class Consumer:
    name: bytes
    seen_ms: int
    active_ms: int = -1
    pending: SortedDict = field(default_factory=SortedDict)  # StreamId to Delivery


@dataclass(slots=True, eq=False)
class Delivery:
    consumer: bytes  # a name, not the object: the data holds no reference cycles
    delivered_ms: int
    count: int

    def idle_ms(self, now_ms: int) -> int:
        return max(now_ms - self.delivered_ms, 0)


@dataclass(slots=True, eq=False)
class Group:
    last_id: StreamId
    entries_read: int = UNKNOWN
    pending: SortedDict = field(default_factory=SortedDict)  # StreamId to Delivery
    consumers: dict[bytes, Consumer] = field(default_factory=dict)
    released: dict[StreamId, None] = field(default_factory=dict)  # pending, for no consumer

    def assign(self, entry_id: StreamId, consumer: Consumer, when_ms: int, count: int) -> Delivery:
        """Make an entry pending for a consumer, taking it from any other."""
        previous = self.pending.get(entry_id)
        if entry_id in self.released:
            del self.released[entry_id]
        elif previous is not None and previous.consumer != consumer.name:
            del self.consumers[previous.consumer].pending[entry_id]
        delivery = Delivery(consumer.name, when_ms, count)
        self.pending[entry_id] = consumer.pending[entry_id] = delivery
        return delivery

    def acknowledge(self, entry_id: StreamId) -> bool:
        delivery = self.pending.pop(entry_id, None)
        if entry_id in self.released:
            del self.released[entry_id]
        elif delivery is not None:
            del self.consumers[delivery.consumer].pending[entry_id]
        return delivery is not None

    def remove_consumer(self, name: bytes) -> int:
        """Returns the number of pending entries that went with it."""
        abandoned = self.consumers.pop(name).pending
        for entry_id in abandoned:
            del self.pending[entry_id]
        return len(abandoned)

    def copy(self) -> "Group":
        twin = Group(self.last_id, self.entries_read)
        for name, consumer in self.consumers.items():
            twin.consumers[name] = owner = Consumer(name, consumer.seen_ms, consumer.active_ms)
            for entry_id, delivery in consumer.pending.items():
                twin.assign(entry_id, owner, delivery.delivered_ms, delivery.count)
        return twin


@dataclass(slots=True, eq=False)
class Stream:
    entries: SortedDict = field(default_factory=SortedDict)  # StreamId to [field, value, ...]
    last_id: StreamId = MIN_ID
    max_deleted_id: StreamId = MIN_ID
    entries_added: int = 0
    groups: dict[bytes, Group] = field(default_factory=dict)
    producers: Producers | None = None  # None until they are used or configured
    # They cover the oldest entries, and are extended only as far as a removal needs.
    _blocks: list[Block] = field(default_factory=list, init=False)

    def __len__(self) -> int:
        return len(self.entries)

    def copy(self) -> "Stream":
        """Field lists never change once stored, so the copy shares them."""
        groups = {name: group.copy() for name, group in self.groups.items()}
        twin = Stream(
            self.entries.copy(), self.last_id, self.max_deleted_id, self.entries_added, groups
        )
        twin._blocks = [copy.copy(block) for block in self._blocks]
        return twin

    @property
    def first_id(self) -> StreamId:
        """The oldest entry's id, or 0-0."""
        return next(iter(self.entries), MIN_ID)

    @property
    def top_id(self) -> StreamId:
        """The newest entry's id, or 0-0. Deletions leave it below `last_id`."""
        return next(reversed(self.entries), MIN_ID)

    def append(self, entry_id: StreamId, fields: list[bytes]) -> None:
        self.entries[entry_id] = fields
        self.last_id = entry_id
        self.entries_added += 1

    def delete(self, entry_id: StreamId, limits: BlockLimits = DEFAULT_LIMITS) -> bool:
        if entry_id not in self.entries:
            return False
        self._lay_out(entry_id, limits)
        index = bisect.bisect_left(self._blocks, entry_id, key=attrgetter("last_id"))
        self._blocks[index].live -= 1
        if not self._blocks[index].live:
            del self._blocks[index]
        del self.entries[entry_id]
        self.max_deleted_id = max(self.max_deleted_id, entry_id)
        return True

    def trim_to_length(self, length: int, limits: BlockLimits, budget: int | None) -> int:
        """Drop the oldest entries, and return how many.

        With a `budget` (0 for no limit), only whole blocks go, and no more entries than that.
        """
        return self._trim(len(self.entries) - length, lambda block: True, limits, budget)

    def trim_before(self, min_id: StreamId, limits: BlockLimits, budget: int | None) -> int:
        """Like `trim_to_length`, for the entries below an id."""
        surplus = self.entries.bisect_left(min_id)
        return self._trim(surplus, lambda block: block.last_id < min_id, limits, budget)

    def oldest_block_id(self) -> StreamId:
        """An id that no entry is below, and that everything trimmed so far is below."""
        if self._blocks:
            return self._blocks[0].first_id
        return self.first_id if self.entries else MAX_ID

    def block_count(self, limits: BlockLimits) -> int:
        self._lay_out(MAX_ID, limits)
        return len(self._blocks)

    def advance(self, group: Group, entry_id: StreamId) -> None:
        """Move a group on to the entry that follows its last one."""
        if group.entries_read != UNKNOWN and not self._has_gaps_from(entry_id):
            group.entries_read += 1
        elif self.entries_added:
            group.entries_read = self._added_through(entry_id)
        group.last_id = entry_id

    def lag(self, group: Group) -> int | None:
        """How many entries the group has yet to read, unless deletions hide that."""
        if not self.entries_added:
            return 0
        read = group.entries_read
        if read == UNKNOWN or self._has_gaps_from(group.last_id):
            read = self._added_through(group.last_id)
        return None if read == UNKNOWN else self.entries_added - read

    def _has_gaps_from(self, entry_id: StreamId) -> bool:
        deleted = self.max_deleted_id
        return deleted >= entry_id and bool(self.entries) and deleted >= self.first_id

    def _added_through(self, entry_id: StreamId) -> int:
        """How many entries were ever added up to an id. Only the stream's two ends tell."""
        if entry_id > self.last_id:
            return UNKNOWN
        if entry_id == self.last_id or not self.entries:
            return self.entries_added
        first_id = self.first_id
        if self.max_deleted_id < first_id and entry_id <= first_id:
            return self.entries_added - len(self.entries) + (entry_id == first_id)
        return UNKNOWN

    def _trim(
        self, surplus: int, may_go: Callable[[Block], bool], limits: BlockLimits, budget: int | None
    ) -> int:
        if surplus <= 0:
            return 0
        allowed = min(surplus, budget) if budget else surplus
        self._lay_out(self.entries.peekitem(allowed - 1)[0], limits)
        removed = whole_blocks = 0
        for block in takewhile(may_go, self._blocks):
            if removed + block.live > allowed:
                break
            removed += block.live
            whole_blocks += 1
        del self._blocks[:whole_blocks]
        if budget is None and removed < surplus:
            self._blocks[0].live -= surplus - removed
            removed = surplus
        for entry_id in list(islice(self.entries, removed)):
            del self.entries[entry_id]
        return removed

    def _lay_out(self, through: StreamId, limits: BlockLimits) -> None:
        """Extend the blocks to cover an id, and the rest of the block that it falls in."""
        block = self._blocks[-1] if self._blocks else None
        covered = block.last_id if block else MIN_ID
        for entry_id in self.entries.irange(covered, inclusive=(block is None, True)):
            fields = self.entries[entry_id]
            if block is None or not block.has_room(fields, limits):
                if block is not None and block.last_id >= through:
                    return
                block = Block.starting_at(entry_id, fields)
                self._blocks.append(block)
            block.take(entry_id, fields)
