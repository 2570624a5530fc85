"""A stream as the commands that build it again, for an AOF whose base is not a snapshot."""

from collections.abc import Iterator
from heapq import merge

from replnode.store.stream.groups import Group
from replnode.store.stream.ids import MIN_ID, NEVER_DELETED, StreamId, format_id
from replnode.store.stream.stream import Stream

Command = tuple[bytes, ...]

_FILLER = [b"x", b"y"]


def stream_commands(key: bytes, stream: Stream) -> Iterator[Command]:
    # Only an entry that exists can be claimed, released or recorded for a producer. One that is
    # gone, but that a group or a producer still names, is added and then removed again.
    gone = sorted({entry_id for entry_id in _named(stream) if entry_id not in stream.entries})
    if not stream and not gone:
        gone = [(0, 1)]  # only XADD creates a stream with no group
    for entry_id, fields in merge(stream.entries.items(), ((each, _FILLER) for each in gone)):
        yield (b"XADD", key, format_id(entry_id), *fields)
    yield from _producer_commands(key, stream)
    for name, group in stream.groups.items():
        yield (b"XGROUP", b"CREATE", key, name, b"0")
        yield from _pending_commands(key, name, group)
    holes = [each for each in gone if stream and each > stream.first_id]
    if len(holes) < len(gone):
        yield (b"XTRIM", key, b"MAXLEN", b"%d" % (len(stream) + len(holes)))
    for entry_id in holes:
        yield (b"XDEL", key, format_id(entry_id))
    never_deleted = holes and stream.max_deleted_id == MIN_ID
    deleted = NEVER_DELETED if never_deleted else format_id(stream.max_deleted_id)
    counters = (b"ENTRIESADDED", b"%d" % stream.entries_added, b"MAXDELETEDID", deleted)
    if holes and holes[-1] > stream.last_id:  # the highest deleted id must come down first
        yield (b"XSETID", key, format_id(holes[-1]), *counters)
    yield (b"XSETID", key, format_id(stream.last_id), *counters)
    # Last, because Redis 8 lets no group have read more than the stream has had.
    for name, group in stream.groups.items():
        position = (format_id(group.last_id), b"ENTRIESREAD", b"%d" % group.entries_read)
        yield (b"XGROUP", b"SETID", key, name, *position)


def claim_command(
    key: bytes, group: bytes, consumer: bytes, id_text: bytes, when_ms: int, count: int
) -> list[bytes]:
    """The command that makes an entry pending for a consumer, whatever it was before."""
    history = b"TIME", b"%d" % when_ms, b"RETRYCOUNT", b"%d" % count
    return [b"XCLAIM", key, group, consumer, b"0", id_text, *history, b"FORCE", b"JUSTID"]


def _named(stream: Stream) -> Iterator[StreamId]:
    for group in stream.groups.values():
        yield from group.pending
    for items in stream.producers.items.values() if stream.producers else ():
        yield from items.values()


def _producer_commands(key: bytes, stream: Stream) -> Iterator[Command]:
    if (producers := stream.producers) is None:
        return
    if producers.is_configured:
        duration, size = b"%d" % producers.duration_s, b"%d" % producers.max_items
        yield (b"XCFGSET", key, b"IDMP-DURATION", duration, b"IDMP-MAXSIZE", size)
    for producer, items in producers.items.items():
        for item, entry_id in items.items():
            yield (b"XIDMPRECORD", key, producer, item, format_id(entry_id))


def _pending_commands(key: bytes, name: bytes, group: Group) -> Iterator[Command]:
    for consumer in group.consumers:
        yield (b"XGROUP", b"CREATECONSUMER", key, name, consumer)
    for entry_id in group.longest_idle():
        (owner, when_ms, count), id_text = group.pending[entry_id], format_id(entry_id)
        if owner is None:
            history = (b"RETRYCOUNT", b"%d" % count, b"FORCE")
            yield (b"XNACK", key, name, b"FAIL", b"IDS", b"1", id_text, *history)
        else:
            yield tuple(claim_command(key, name, owner, id_text, when_ms, count))
