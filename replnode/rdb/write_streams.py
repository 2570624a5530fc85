"""Write a stream, and say which RDB version it needs. `read_streams` describes the layout."""

from replnode.rdb.format import (
    FIRST_WITH_LISTPACKS,
    FIRST_WITH_SET_LISTPACKS,
    FIRST_WITH_STREAM_IDMP,
    FIRST_WITH_STREAM_NACKS,
    LENGTH_14_BITS,
    UINT64_MASK,
    Kind,
    holds,
)
from replnode.rdb.listpack import END, UNKNOWN_COUNT
from replnode.rdb.listpack import HEADER as LISTPACK_HEADER
from replnode.rdb.output import Output
from replnode.store.stream import MIN_ID, Group, Producers, Stream
from replnode.store.stream.blocks import HEADER, Block
from replnode.store.stream.groups import DETAILS, ROW_BYTES
from replnode.store.stream.ids import ID_BYTES, pack_id
from replnode.store.stream.items import pack_items
from replnode.store.stream.rows import rearrange

OLDEST_VERSION = 9
_KINDS = {
    FIRST_WITH_STREAM_NACKS: Kind.STREAM_5,
    FIRST_WITH_STREAM_IDMP: Kind.STREAM_4,
    FIRST_WITH_SET_LISTPACKS: Kind.STREAM_3,
    FIRST_WITH_LISTPACKS: Kind.STREAM_2,
}
_TIME = range(ID_BYTES + 7, ID_BYTES - 1, -1)  # where a pending row has it, lowest byte first
_COUNT = range(ID_BYTES + 12, ID_BYTES + 20)
_CHUNKS_AT_ONCE = 16


def stream_kind(version: int) -> Kind:
    return next((kind for first, kind in _KINDS.items() if holds(version, first)), Kind.STREAM)


def needed_version(stream: Stream, now_ms: int = 0) -> int:
    """The oldest version that loses none of a stream's state. Statistics do not count.

    With `now_ms`, neither do the producers' names whose time has run out.
    """
    if (producers := stream.producers) is not None:
        if any(group.released_count for group in stream.groups.values()):
            return FIRST_WITH_STREAM_NACKS
        producers.forget_old(now_ms)
        if producers.items or producers.is_configured:
            return FIRST_WITH_STREAM_IDMP
    if stream.entries_added != len(stream) or stream.max_deleted_id != MIN_ID:
        return FIRST_WITH_LISTPACKS
    return OLDEST_VERSION


def write_stream(out: Output, stream: Stream) -> None:
    kind = stream_kind(out.version)
    blocks = [block for block in stream.entries.blocks if HEADER.unpack_from(block)[2]]
    out.length(len(blocks))
    for block in blocks:
        for part in node_of(block):
            out.string(part)
    _lengths(out, len(stream), *stream.last_id)
    if kind >= Kind.STREAM_2:
        _lengths(out, *stream.first_id, *stream.max_deleted_id, stream.entries_added)
    out.length(len(stream.groups))
    for name, group in sorted(stream.groups.items()):
        out.string(name)
        _write_group(out, group, kind)
    if kind >= Kind.STREAM_4:
        _write_producers(out, stream.producers or Producers())


def _lengths(out: Output, *numbers: int) -> None:
    for number in numbers:
        out.length(number & UINT64_MASK)


def node_of(block: Block) -> tuple[bytes, bytes]:
    """A block as a snapshot has it: its first id, and a listpack."""
    first_id, _, live, added, item_count = HEADER.unpack_from(block)
    counts = pack_items((live, added - live))
    size_bytes = LISTPACK_HEADER.size + len(counts) + len(block) - HEADER.size + 1
    header = LISTPACK_HEADER.pack(size_bytes, min(item_count + 2, UNKNOWN_COUNT))
    return first_id, b"".join((header, counts, memoryview(block)[HEADER.size :], bytes((END,))))


def _write_group(out: Output, group: Group, kind: Kind) -> None:
    _lengths(out, *group.last_id)
    if kind >= Kind.STREAM_2:
        _lengths(out, group.entries_read)
    out.length(len(group.pending))
    chunks = group.pending.rows.chunks
    for start in range(0, len(chunks), _CHUNKS_AT_ONCE):
        _write_deliveries(out, b"".join(chunks[start : start + _CHUNKS_AT_ONCE]))
    out.length(len(group.consumers))
    for name, consumer in sorted(group.consumers.items()):
        out.string(name)
        out.time(consumer.seen_ms)
        if kind >= Kind.STREAM_3:
            out.time(consumer.active_ms)
        out.length(len(consumer.pending))
        for ids in consumer.pending.rows.chunks:
            out.raw(ids)
    if kind >= Kind.STREAM_5:
        out.length(group.released_count)
        for entry_id in group.released:
            out.raw(pack_id(*entry_id))


def _write_deliveries(out: Output, rows: bytes) -> None:
    *high_bytes, low_bytes = (rows[at::ROW_BYTES] for at in _COUNT)
    if not b"".join(high_bytes).strip(b"\0") and max(low_bytes) < LENGTH_14_BITS:
        out.raw(rearrange(rows, ROW_BYTES, range(ID_BYTES), _TIME, _COUNT[-1:]))
        return
    for start in range(0, len(rows), ROW_BYTES):
        delivered_ms, _, count, _ = DETAILS.unpack_from(rows, start + ID_BYTES)
        out.raw(rows[start : start + ID_BYTES])
        out.time(delivered_ms)
        out.length(count)


def _write_producers(out: Output, producers: Producers) -> None:
    _lengths(out, producers.duration_s, producers.max_items, len(producers.items))
    for producer, items in sorted(producers.items.items()):
        out.string(producer)
        out.length(len(items))
        for item, entry_id in items.items():
            out.string(item)
            _lengths(out, *entry_id)
    _lengths(out, producers.added, producers.duplicates)
