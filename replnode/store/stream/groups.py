"""A consumer group: its position, its consumers, and the entries that are pending for them.

An entry is pending from its delivery until it is acknowledged. Commands look for pending entries
in three ways, and a sorted table serves each: by id, by consumer and id, and by time of delivery.
An entry that XNACK has released is pending for no consumer, and is the first to be claimed.
"""

import struct
from collections.abc import ItemsView, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from replnode.store.stream.ids import (
    ID_BYTES,
    MAX_ID,
    MIN_ID,
    RawId,
    StreamId,
    pack_id,
    step_id,
    unpack_id,
)
from replnode.store.stream.rows import Rows, rearrange

UNKNOWN = -1

# A row of the table by id is an id and then this: the time, a serial number that orders the
# deliveries of one millisecond, the number of deliveries, and the consumer's tag.
DETAILS = struct.Struct(">qIQ4s")
ROW_BYTES = ID_BYTES + DETAILS.size
_TURN_END = ID_BYTES + 12  # a row of a table by time is the time and the serial, then the id
_TAG_START = ROW_BYTES - 4
_NOBODY, _UNASSIGNED = bytes(4), b"\xff" * 4
_SERIALS = 1 << 32


class Delivery(NamedTuple):
    consumer: bytes | None  # None once it is released
    delivered_ms: int
    count: int  # type: ignore[assignment]

    def idle_ms(self, now_ms: int) -> int:
        return max(now_ms - self.delivered_ms, 0)

    def has_idled(self, min_idle_ms: int, now_ms: int) -> bool:
        return self.consumer is None or self.idle_ms(now_ms) >= min_idle_ms


class Pending(Mapping[StreamId, Delivery]):
    """A read-only view of the pending entries of a group or of one consumer, in order of id."""

    __slots__ = ("_deliveries", "_names", "rows")

    def __init__(self, rows: Rows, deliveries: Rows, names: dict[bytes, bytes]) -> None:
        self.rows = rows  # each starts with an id
        self._deliveries, self._names = deliveries, names

    def __len__(self) -> int:
        return self.rows.count

    def __iter__(self) -> Iterator[StreamId]:
        return map(unpack_id, self.rows.starting_at())

    def __contains__(self, entry_id: object) -> bool:
        return isinstance(entry_id, tuple) and self.rows.get(pack_id(*entry_id)) is not None

    def __getitem__(self, entry_id: StreamId) -> Delivery:
        if (delivery := self.find(entry_id)) is None:
            raise KeyError(entry_id)
        return delivery

    def items(self) -> ItemsView[StreamId, Delivery]:
        return _Items(self)

    def find(self, entry_id: StreamId) -> Delivery | None:
        row = self.rows.get(pack_id(*entry_id))
        return None if row is None else self._delivery(row)

    def between(self, low: StreamId, high: StreamId) -> Iterator[tuple[StreamId, Delivery]]:
        """The group must not change meanwhile."""
        for row in self.rows.starting_at(pack_id(*low)):
            if (entry_id := unpack_id(row)) > high:
                return
            yield entry_id, self._delivery(row)

    def after(self, entry_id: StreamId) -> Iterator[tuple[StreamId, Delivery]]:
        return self.between(step_id(entry_id, 1), MAX_ID) if entry_id < MAX_ID else iter(())

    def last_id(self) -> StreamId:
        return unpack_id(self.rows.last())

    def _delivery(self, row: bytes) -> Delivery:
        if len(row) == ID_BYTES:
            row = self._deliveries.get(row) or b""
        delivered_ms, _, count, tag = DETAILS.unpack_from(row, ID_BYTES)
        return Delivery(self._names.get(tag), delivered_ms, count)


class _Items(ItemsView[StreamId, Delivery]):
    _mapping: Pending

    def __iter__(self) -> Iterator[tuple[StreamId, Delivery]]:
        return self._mapping.between(MIN_ID, MAX_ID)


_NOTHING = Pending(Rows(ID_BYTES, ID_BYTES), Rows(ROW_BYTES, ID_BYTES), {})


@dataclass(slots=True, eq=False)
class Consumer:
    name: bytes
    seen_ms: int
    active_ms: int = UNKNOWN
    # The group sets these two at the first delivery.
    tag: bytes = field(default=b"", init=False)
    pending: Pending = field(default_factory=lambda: _NOTHING, init=False)


class Group:
    __slots__ = (
        *("_by_id", "_by_time", "_last_tag", "_names", "_released", "_serial"),
        *("consumers", "entries_read", "last_id", "pending"),
    )

    def __init__(self, last_id: StreamId, entries_read: int = UNKNOWN) -> None:
        self.last_id, self.entries_read = last_id, entries_read
        self.consumers: dict[bytes, Consumer] = {}
        self._by_id = Rows(ROW_BYTES, ID_BYTES)
        self._by_time, self._released = Rows(_TURN_END, _TURN_END), Rows(_TURN_END, _TURN_END)
        self._names: dict[bytes, bytes] = {}  # by tag; names, so that the data has no cycles
        self._serial = self._last_tag = 0
        self.pending = Pending(self._by_id, self._by_id, self._names)

    def copy(self) -> "Group":
        twin = Group(self.last_id, self.entries_read)
        twin._by_id, twin._by_time = self._by_id.copy(), self._by_time.copy()
        twin._released, twin._names = self._released.copy(), self._names.copy()
        twin._serial, twin._last_tag = self._serial, self._last_tag
        twin.pending = Pending(twin._by_id, twin._by_id, twin._names)
        for name, consumer in self.consumers.items():
            twin.consumers[name] = same = Consumer(name, consumer.seen_ms, consumer.active_ms)
            same.tag = consumer.tag
            same.pending = Pending(consumer.pending.rows.copy(), twin._by_id, twin._names)
        return twin

    @property
    def released(self) -> list[StreamId]:
        """The released entries, in the order of their release."""
        return list(_ids_by_time(self._released))

    @property
    def released_count(self) -> int:
        return self._released.count

    def longest_idle(self) -> Iterator[StreamId]:
        """The pending entries in the order in which they are claimed. Change nothing meanwhile."""
        return chain(_ids_by_time(self._released), _ids_by_time(self._by_time))

    def assign(self, entry_id: StreamId, consumer: Consumer, when_ms: int, count: int) -> None:
        """Make an entry pending for a consumer, taking it from any other."""
        self.assign_all([pack_id(*entry_id)], consumer, when_ms, count)

    def assign_all(self, ids: list[RawId], consumer: Consumer, when_ms: int, count: int) -> None:
        """Like `assign`, for ids in ascending order."""
        if self._by_id.last() >= ids[0]:
            for raw_id in ids:
                self._forget(raw_id)
        details = self._details(when_ms, count, consumer.tag or self._enrol(consumer))
        turn = details[: _TURN_END - ID_BYTES]
        self._by_id.add(details.join(ids) + details)
        self._by_time.add(turn + turn.join(ids))
        consumer.pending.rows.add(b"".join(ids))

    def release(self, entry_id: StreamId, count: int) -> None:
        """Make an entry pending for no consumer."""
        self._forget(raw_id := pack_id(*entry_id))
        details = self._details(0, count, _NOBODY)
        self._by_id.add(raw_id + details)
        self._released.add(details[: _TURN_END - ID_BYTES] + raw_id)

    def acknowledge(self, entry_id: StreamId) -> bool:
        return self._forget(pack_id(*entry_id))

    def remove_consumer(self, name: bytes) -> int:
        """Returns the number of pending entries that went with it."""
        consumer = self.consumers.pop(name)
        self._names.pop(consumer.tag, None)
        for raw_id in consumer.pending.rows.starting_at():
            row = self._by_id.pop(raw_id) or b""
            self._by_time.pop(row[ID_BYTES:_TURN_END] + raw_id)
        return len(consumer.pending)

    # A snapshot lists a group's deliveries first, and then says whose each is.

    def load_deliveries(self, records: bytes) -> bool:
        """Take records of an id, a time and a count, all big-endian. False if an id repeats."""
        head, width = range(ID_BYTES + 8), ID_BYTES + 16
        rows = rearrange(records, width, head, bytes(4), range(len(head), width), _UNASSIGNED)
        self._by_time.add(rearrange(rows, ROW_BYTES, range(ID_BYTES, _TURN_END), range(ID_BYTES)))
        return self._by_id.add(rows) * ROW_BYTES == len(rows)

    def load_owner(self, ids: bytes, consumer: Consumer) -> bool:
        """Give loaded deliveries to a consumer. False if one is missing or has an owner."""
        tag = consumer.tag or self._enrol(consumer)
        consumer.pending.rows.add(ids)
        return self._by_id.replace_ends(ids, _UNASSIGNED, tag)

    def load_release(self, raw_id: RawId) -> bool:
        """Release a loaded delivery. False if it is missing or has an owner."""
        row = self._by_id.get(raw_id)
        if row is None or not row.endswith(_UNASSIGNED):
            return False
        self._by_id.pop(raw_id)
        self._by_time.pop(row[ID_BYTES:_TURN_END] + raw_id)
        self.release(unpack_id(raw_id), DETAILS.unpack_from(row, ID_BYTES)[2])
        return True

    def _details(self, when_ms: int, count: int, tag: bytes) -> bytes:
        self._serial = (self._serial + 1) % _SERIALS
        return DETAILS.pack(when_ms, self._serial, count, tag)

    def _enrol(self, consumer: Consumer) -> bytes:
        while not consumer.tag or consumer.tag in self._names:
            self._last_tag = self._last_tag % (_SERIALS - 2) + 1
            consumer.tag = self._last_tag.to_bytes(4)
        self._names[consumer.tag] = consumer.name
        consumer.pending = Pending(Rows(ID_BYTES, ID_BYTES), self._by_id, self._names)
        return consumer.tag

    def _forget(self, raw_id: RawId) -> bool:
        row = self._by_id.pop(raw_id)
        if row is None:
            return False
        name = self._names.get(row[_TAG_START:])
        if name is None:
            self._released.pop(row[ID_BYTES:_TURN_END] + raw_id)
        else:
            self._by_time.pop(row[ID_BYTES:_TURN_END] + raw_id)
            self.consumers[name].pending.rows.pop(raw_id)
        return True


def _ids_by_time(table: Rows) -> Iterator[StreamId]:
    return (unpack_id(row, _TURN_END - ID_BYTES) for row in table.starting_at())
