"""XINFO: the state of a stream, its groups and their consumers."""

from itertools import islice

from replnode.commands.streams.entries import block_limits
from replnode.commands.streams.groups import bad_subcommand, named_group
from replnode.commands.streams.ids import entry_reply, format_id
from replnode.engine.arguments import NO_SUCH_KEY, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.stream import UNKNOWN, Consumer, Group, Stream

Fields = dict[bytes, Reply]

_DEFAULT_COUNT = 10


@command(
    "xinfo|stream",
    -3,
    "readonly",
    acl="stream",
    keys=key(2),
    differs="There is no radix tree: `radix-tree-nodes` is always `radix-tree-keys` plus one.",
)
def describe_stream(session: Session, args: Args) -> Reply:
    """Describe a stream: key [FULL [COUNT n]]."""
    stream = _read_stream(session, args[2])
    if len(args) == 3:
        return _summary(session, stream) | {
            b"groups": len(stream.groups),
            b"first-entry": entry_reply(stream, stream.first_id) if stream else None,
            b"last-entry": entry_reply(stream, stream.top_id) if stream else None,
        }
    count = _parse_full(args)
    return _summary(session, stream) | {
        b"entries": [entry_reply(stream, entry_id) for entry_id in islice(stream.entries, count)],
        b"groups": [_group_in_full(stream, name, count) for name in sorted(stream.groups)],
    }


@command("xinfo|groups", 3, "readonly", acl="stream", keys=key(2))
def describe_groups(session: Session, args: Args) -> Reply:
    """Describe a stream's consumer groups: key."""
    stream = _read_stream(session, args[2])
    return [
        {b"name": name, b"consumers": len(group.consumers), b"pending": len(group.pending)}
        | _progress(stream, group)
        for name, group in sorted(stream.groups.items())
    ]


@command("xinfo|consumers", 4, "readonly", acl="stream", keys=key(2))
def describe_consumers(session: Session, args: Args) -> Reply:
    """Describe a group's consumers: key group."""
    group, now_ms = named_group(_read_stream(session, args[2]), args), session.keyspace.now_ms
    return [
        {
            b"name": name,
            b"pending": len(consumer.pending),
            b"idle": max(now_ms - consumer.seen_ms, 0),
            b"inactive": UNKNOWN if consumer.active_ms == UNKNOWN else now_ms - consumer.active_ms,
        }
        for name, consumer in sorted(group.consumers.items())
    ]


def _read_stream(session: Session, name: bytes) -> Stream:
    stream = session.db.read(name, Stream)
    if stream is None:
        raise CommandError(NO_SUCH_KEY)
    return stream


def _parse_full(args: Args) -> int | None:
    """How many items each list may show. None means all."""
    words = [word.lower() for word in args[3:]]
    if words == [b"full"]:
        return _DEFAULT_COUNT
    if words[:-1] != [b"full", b"count"]:
        raise bad_subcommand(args)
    count = integer(args[-1])
    return _DEFAULT_COUNT if count < 0 else count or None


def _summary(session: Session, stream: Stream) -> Fields:
    blocks = stream.block_count(block_limits(session))
    return {
        b"length": len(stream),
        b"radix-tree-keys": blocks,
        b"radix-tree-nodes": blocks + 1,
        b"last-generated-id": format_id(stream.last_id),
        b"max-deleted-entry-id": format_id(stream.max_deleted_id),
        b"entries-added": stream.entries_added,
        b"recorded-first-entry-id": format_id(stream.first_id),
    }


def _progress(stream: Stream, group: Group) -> Fields:
    return {
        b"last-delivered-id": format_id(group.last_id),
        b"entries-read": None if group.entries_read == UNKNOWN else group.entries_read,
        b"lag": stream.lag(group),
    }


def _group_in_full(stream: Stream, name: bytes, count: int | None) -> Fields:
    group = stream.groups[name]
    return {
        b"name": name,
        **_progress(stream, group),
        b"pel-count": len(group.pending),
        b"pending": [
            [format_id(entry_id), delivery.consumer, delivery.delivered_ms, delivery.count]
            for entry_id, delivery in islice(group.pending.items(), count)
        ],
        b"consumers": [
            _consumer_in_full(consumer, count) for _, consumer in sorted(group.consumers.items())
        ],
    }


def _consumer_in_full(consumer: Consumer, count: int | None) -> Fields:
    return {
        b"name": consumer.name,
        b"seen-time": consumer.seen_ms,
        b"active-time": consumer.active_ms,
        b"pel-count": len(consumer.pending),
        b"pending": [
            [format_id(entry_id), delivery.delivered_ms, delivery.count]
            for entry_id, delivery in islice(consumer.pending.items(), count)
        ],
    }
