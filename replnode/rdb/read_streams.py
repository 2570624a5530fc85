"""Read a stream, in any of its five encodings.

Entries come in nodes. Each is a listpack that opens with its numbers of live and deleted entries,
and goes on as `store.stream.blocks` describes; once checked, it is kept as it is. The counters,
the groups and the producers follow. Each encoding adds to the one before it:

| type | RDB | adds |
| --- | --- | --- |
| 19 | 10 | the stream's counters, and how many entries each group has read |
| 21 | 11 | a consumer's active time |
| 26 | 13 | the idempotent producers, after the groups |
| 27 | 14 | the entries that XNACK released, after each group's consumers |
"""

import re
import struct

from replnode.native import loops
from replnode.rdb.format import UINT64_MASK, Kind, RdbError
from replnode.rdb.listpack import unpack_listpack
from replnode.rdb.source import Reading, Source
from replnode.store.stream import Consumer, Entries, Group, Producers, Stream, StreamId
from replnode.store.stream.blocks import DELETED, HEADER, Block, walk, without_deleted
from replnode.store.stream.ids import ID_BYTES, RawId
from replnode.store.stream.items import pack_items
from replnode.store.stream.producers import LONGEST_DURATION_S, MOST_ITEMS
from replnode.store.stream.rows import rearrange

# A delivery is an id, a little-endian time, and a count that nearly always takes one byte.
SHORT_DELIVERY_BYTES = ID_BYTES + 8 + 1
_short_deliveries = re.compile(rb"(?:.{24}[\0-\x3f]){16,4096}+", re.DOTALL).match
_TIME_AND_COUNT = struct.Struct(">qQ")
_IDS_AT_ONCE = 4096


def read_stream(source: Source, kind: Kind) -> Reading[Stream]:
    entries = yield from _read_entries(source)
    # Redis 5 could save a length that is a little too high, so the entries have the last word.
    if (yield from source.length()) and not entries:
        raise RdbError("Stream length inconsistent with its entries")
    stream = Stream(entries, (yield from _read_id(source)), entries_added=len(entries))
    if stream.top_id > stream.last_id:
        raise RdbError("Stream has an entry beyond its last ID")
    entries.clear_above(stream.last_id)
    if kind >= Kind.STREAM_2:
        yield from _read_id(source)  # the first id, which the entries tell
        stream.max_deleted_id = yield from _read_id(source)
        stream.entries_added = yield from source.length()
    for _ in range((yield from source.length())):
        name = yield from source.string()
        if name in stream.groups:
            raise RdbError("Duplicated consumer group name")
        stream.groups[name] = yield from _read_group(source, kind, stream)
    if kind >= Kind.STREAM_4:
        producers = yield from _read_producers(source)
        if producers != Producers() or any(g.released_count for g in stream.groups.values()):
            stream.producers = producers
    return stream


def _read_entries(source: Source) -> Reading[Entries]:
    blocks: list[Block] = []
    missing = yield from source.length()
    while missing := missing - _take_usual_nodes(source, blocks, missing):
        missing -= 1
        first_id = yield from source.string()
        if len(first_id) != ID_BYTES:
            raise RdbError("Stream node key entry is not the size of a stream ID")
        listpack = yield from source.string()
        block = loops.block_from_node(first_id, listpack) if loops else None
        block = block or block_from_node_in_python(first_id, listpack)
        if not HEADER.unpack_from(block)[2]:
            continue
        if blocks and _overlap(blocks[-1], block):
            blocks[-1], block = without_deleted(blocks[-1])[0], without_deleted(block)[0]
            if _overlap(blocks[-1], block):
                raise RdbError("Stream entries out of order")
        blocks.append(block)
    return Entries(blocks)


def _take_usual_nodes(source: Source, blocks: list[Block], most: int) -> int:
    """Let the compiled loop take what it can of the current piece. Returns how many nodes."""
    before = len(blocks)
    if loops:
        source.position = loops.take_nodes(source.piece, source.position, blocks, most)
    return len(blocks) - before


def _overlap(earlier: Block, later: Block) -> bool:
    return earlier[ID_BYTES : 2 * ID_BYTES] >= later[:ID_BYTES]


def block_from_node_in_python(first_id: RawId, listpack: bytes) -> Block:
    """The compiled twin leaves every unusual node to this, so each error is worded once."""
    items = unpack_listpack(listpack)
    block = Block(HEADER.size) + pack_items(items[2:])
    block[:ID_BYTES] = first_id
    try:
        live, deleted = map(int, items[:2])
        entries = list(walk(block))
    except (ValueError, IndexError):
        raise RdbError("Stream listpack integrity check failed") from None
    if live + deleted != len(entries) or deleted != sum(each.flags & DELETED for each in entries):
        raise RdbError("Stream listpack integrity check failed")
    live_ids = [each.id for each in entries if not each.flags & DELETED]
    if live_ids != sorted(set(live_ids)):
        raise RdbError("Stream entries out of order")
    ids = [each.id for each in entries] or [first_id]
    if live and (ids[0] < first_id or ids != sorted(set(ids))):
        return without_deleted(block)[0]
    HEADER.pack_into(block, 0, first_id, ids[-1], live, len(entries), len(items) - 2)
    return block


def _read_id(source: Source) -> Reading[StreamId]:
    return (yield from source.length()), (yield from source.length())


def _read_group(source: Source, kind: Kind, stream: Stream) -> Reading[Group]:
    group = Group((yield from _read_id(source)))
    if kind >= Kind.STREAM_2:
        group.entries_read = ((yield from source.length()) + 2**63 & UINT64_MASK) - 2**63
    else:
        group.entries_read = stream.added_through(group.last_id)
    unowned = missing = yield from source.length()
    while missing:
        records = yield from _read_deliveries(source, missing)
        if not group.load_deliveries(records):
            raise RdbError("Duplicated global PEL entry")
        missing -= len(records) // (ID_BYTES + _TIME_AND_COUNT.size)
    for _ in range((yield from source.length())):
        unowned -= len((yield from _read_consumer(source, kind, group)).pending)
    for _ in range((yield from source.length()) if kind >= Kind.STREAM_5 else 0):
        if not group.load_release((yield from source.take(ID_BYTES))):
            raise RdbError("Stream NACKed entry not found in group global PEL")
        unowned -= 1
    if unowned:
        raise RdbError("Stream CG PEL entry without consumer")
    return group


def _read_deliveries(source: Source, limit: int) -> Reading[bytes]:
    """One delivery or more, as `Group.load_deliveries` takes them."""
    end = min(source.position + limit * SHORT_DELIVERY_BYTES, len(source.piece))
    if run := _short_deliveries(source.piece, source.position, end):
        source.position = run.end()
        time, count = range(ID_BYTES + 7, ID_BYTES - 1, -1), range(ID_BYTES + 8, ID_BYTES + 9)
        return rearrange(run[0], SHORT_DELIVERY_BYTES, range(ID_BYTES), time, bytes(7), count)
    raw_id = yield from source.take(ID_BYTES)
    return raw_id + _TIME_AND_COUNT.pack(
        (yield from source.integer(8)), (yield from source.length())
    )


def _read_consumer(source: Source, kind: Kind, group: Group) -> Reading[Consumer]:
    name = yield from source.string()
    if name in group.consumers:
        raise RdbError("Duplicate stream consumer detected")
    seen_ms = yield from source.integer(8)
    active_ms = (yield from source.integer(8)) if kind >= Kind.STREAM_3 else seen_ms
    consumer = group.consumers[name] = Consumer(name, seen_ms, active_ms)
    count = yield from source.length()
    while count:
        ids = yield from source.take(min(count, _IDS_AT_ONCE) * ID_BYTES)
        if not group.load_owner(ids, consumer):
            raise RdbError("Consumer entry not found in group global PEL")
        count -= len(ids) // ID_BYTES
    return consumer


def _read_producers(source: Source) -> Reading[Producers]:
    producers = Producers((yield from source.length()), (yield from source.length()))
    if not (
        0 < producers.duration_s <= LONGEST_DURATION_S and 0 < producers.max_items <= MOST_ITEMS
    ):
        raise RdbError("Stream IDMP duration or size out of range")
    for _ in range((yield from source.length())):
        producer = yield from source.string()
        for _ in range((yield from source.length())):
            producers.record(producer, (yield from source.string()), (yield from _read_id(source)))
    producers.added = yield from source.length()
    producers.duplicates = yield from source.length()
    return producers
