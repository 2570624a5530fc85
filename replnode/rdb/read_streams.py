"""Read a stream, in any of its three encodings.

Entries come in nodes. A node is a listpack that opens with its counts and its first entry's
field names; each entry gives its id relative to the node's, and may leave out those names.
"""

import struct
from collections.abc import Iterator

from sortedcontainers import SortedDict

from replnode.rdb.format import UINT64_MASK, Kind, RdbError
from replnode.rdb.listpack import unpack_listpack
from replnode.rdb.source import Reading, Source
from replnode.store.stream import UNKNOWN, Consumer, Delivery, Group, Stream, StreamId
from replnode.store.stream.producers import Producers

RAW_ID = struct.Struct(">QQ")
WITH_PRODUCERS, WITH_RELEASES = 26, 27
DELETED, SAME_FIELDS = 1, 2  # an entry's flags


def read_stream(source: Source, kind: Kind) -> Reading[Stream]:
    entries = yield from _read_entries(source)
    # Redis 5 could save a length that is a little too high, so the entries have the last word.
    if (yield from source.length()) and not entries:
        raise RdbError("Stream length inconsistent with its entries")
    stream = Stream(entries, (yield from _read_id(source)), entries_added=len(entries))
    if stream.top_id > stream.last_id:
        raise RdbError("Stream has an entry beyond its last ID")
    if kind >= Kind.STREAM_2:
        yield from _read_id(source)  # the first id, which the entries tell
        stream.max_deleted_id = yield from _read_id(source)
        stream.entries_added = yield from source.length()
    for _ in range((yield from source.length())):
        name = yield from source.string()
        if name in stream.groups:
            raise RdbError("Duplicated consumer group name")
        stream.groups[name] = yield from _read_group(source, kind, stream)
    if kind >= WITH_PRODUCERS:
        producers = yield from _read_producers(source)
        stream.producers = None if producers == Producers() else producers
    return stream


def _read_producers(source: Source) -> Reading[Producers]:
    producers = Producers((yield from source.length()), (yield from source.length()))
    for _ in range((yield from source.length())):
        items = producers.items[(yield from source.string())] = {}
        for _ in range((yield from source.length())):
            item = yield from source.string()
            items[item] = yield from _read_id(source)
    producers.added = yield from source.length()
    producers.duplicates = yield from source.length()
    return producers


def _read_entries(source: Source) -> Reading[SortedDict]:
    entries: dict[StreamId, list[bytes]] = {}
    newest = (-1, -1)
    for _ in range((yield from source.length())):
        raw_id = yield from source.string()
        if len(raw_id) != RAW_ID.size:
            raise RdbError("Stream node key entry is not the size of a stream ID")
        items = unpack_listpack((yield from source.string()))
        try:
            for entry_id, fields in _node_entries(RAW_ID.unpack(raw_id), items):
                if entry_id <= newest:
                    raise RdbError("Stream entries out of order")
                entries[entry_id] = fields
                newest = entry_id
        except (ValueError, IndexError):
            raise RdbError("Stream listpack integrity check failed") from None
    return SortedDict(entries)


def _node_entries(node_id: StreamId, items: list[bytes]) -> Iterator[tuple[StreamId, list[bytes]]]:
    """Raises ValueError or IndexError unless the items make a node."""
    live, deleted, name_count = map(int, items[:3])
    position = 4 + name_count
    if min(live, deleted, name_count) < 0 or int(items[position - 1]):
        raise ValueError
    names = items[3 : position - 1]
    for _ in range(live + deleted):
        flags, ms, sequence = map(int, items[position : position + 3])
        start = position + 3
        if flags & SAME_FIELDS:
            end = start + name_count
            fields = names * 2
            fields[::2], fields[1::2] = names, items[start:end]
        else:
            end = start + 1 + 2 * int(items[start])
            fields = items[start + 1 : end]
        if end < start or int(items[end]) != end - position:
            raise ValueError
        position = end + 1
        if not flags & DELETED:
            live -= 1
            yield (node_id[0] + ms & UINT64_MASK, node_id[1] + sequence & UINT64_MASK), fields
    if live or position != len(items):
        raise ValueError


def _estimate_entries_read(stream: Stream, last_read: StreamId) -> int:
    """For the first encoding, which has no counters. Only the stream's two ends are certain."""
    if not stream.entries or last_read == stream.last_id:
        return len(stream)
    return UNKNOWN if last_read > stream.first_id else int(last_read == stream.first_id)


def _read_id(source: Source) -> Reading[StreamId]:
    return (yield from source.length()), (yield from source.length())


def _read_group(source: Source, kind: Kind, stream: Stream) -> Reading[Group]:
    group = Group((yield from _read_id(source)))
    if kind >= Kind.STREAM_2:
        group.entries_read = signed((yield from source.length()))
    else:
        group.entries_read = _estimate_entries_read(stream, group.last_id)
    unowned: dict[StreamId, Delivery] = {}
    for _ in range((yield from source.length())):
        entry_id = RAW_ID.unpack((yield from source.take(RAW_ID.size)))
        if entry_id in unowned:
            raise RdbError("Duplicated global PEL entry")
        delivered_ms = yield from source.integer(8)
        unowned[entry_id] = Delivery(b"", delivered_ms, (yield from source.length()))
    group.pending.update(unowned)
    for _ in range((yield from source.length())):
        consumer = yield from _read_consumer(source, kind, unowned)
        if group.consumers.setdefault(consumer.name, consumer) is not consumer:
            raise RdbError("Duplicate stream consumer detected")
    for _ in range((yield from source.length()) if kind >= WITH_RELEASES else 0):
        entry_id = RAW_ID.unpack((yield from source.take(RAW_ID.size)))
        if unowned.pop(entry_id, None) is None:
            raise RdbError("Stream NACK zone entry not found in group global PEL")
        group.released[entry_id] = None
    if unowned:
        raise RdbError("Stream CG PEL entry without consumer")
    return group


def _read_consumer(
    source: Source, kind: Kind, unowned: dict[StreamId, Delivery]
) -> Reading[Consumer]:
    name = yield from source.string()
    seen_ms = yield from source.integer(8)
    active_ms = (yield from source.integer(8)) if kind >= Kind.STREAM_3 else seen_ms
    consumer = Consumer(name, seen_ms, active_ms)
    for _ in range((yield from source.length())):
        entry_id = RAW_ID.unpack((yield from source.take(RAW_ID.size)))
        if entry_id not in unowned:
            raise RdbError("Consumer entry not found in group global PEL")
        consumer.pending[entry_id] = delivery = unowned.pop(entry_id)
        delivery.consumer = name
    return consumer


def signed(number: int) -> int:
    """The same low 64 bits, in two's complement."""
    return (number + 2**63 & UINT64_MASK) - 2**63
