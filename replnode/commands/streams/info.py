"""XINFO, which describes a stream, its groups and their consumers.

A stream is shown as Redis 7.2 shows it until it uses idempotent producers or XNACK. From then on
it has the fields that Redis 8.8 adds for those.
"""

from itertools import islice

from replnode.commands.streams.groups import named_group
from replnode.engine.arguments import NO_SUCH_KEY, integer, wrong_subcommand
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.stream import MAX_ID, MIN_ID, UNKNOWN, Consumer, Group, Producers, Stream
from replnode.store.stream.entries import ALL
from replnode.store.stream.ids import format_id

Fields = dict[bytes, Reply]

_DEFAULT_COUNT = 10


@command(
    "xinfo|stream",
    -3,
    "readonly",
    acl="stream",
    keys=key(2),
    differs=(
        "There is no radix tree: `radix-tree-nodes` is always `radix-tree-keys` plus one. The "
        "fields of Redis 8.6 and 8.8 appear once a stream has used `IDMP`, XCFGSET or XNACK."
    ),
)
def describe_stream(session: Session, args: Args) -> Reply:
    """Describe a stream: key [FULL [COUNT n]]."""
    stream = _read_stream(session, args[2])
    if len(args) == 3:
        return _summary(session, stream) | {
            b"groups": len(stream.groups),
            b"first-entry": stream.entries.find(stream.first_id),
            b"last-entry": stream.entries.find(stream.top_id),
        }
    count = _parse_full(args)
    return _summary(session, stream) | {
        b"entries": stream.entries.between(MIN_ID, MAX_ID, count),
        b"groups": [_group_in_full(session, stream, name, count) for name in sorted(stream.groups)],
    }


@command("xinfo|groups", 3, "readonly", acl="stream", keys=key(2))
def describe_groups(session: Session, args: Args) -> Reply:
    """Describe a stream's consumer groups: key."""
    stream = _read_stream(session, args[2])
    return [
        {b"name": name, b"consumers": len(group.consumers), b"pending": len(group.pending)}
        | _progress(session, stream, group)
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


def _parse_full(args: Args) -> int:
    """How many items each list may show."""
    words = [word.lower() for word in args[3:]]
    if words == [b"full"]:
        return _DEFAULT_COUNT
    if words[:-1] != [b"full", b"count"]:
        raise wrong_subcommand(args)
    count = integer(args[-1])
    return _DEFAULT_COUNT if count < 0 else count or ALL


def _has_newer_fields(session: Session, stream: Stream) -> bool:
    return stream.producers is not None or session.config.imitated.shows_newer_stream_fields


def _summary(session: Session, stream: Stream) -> Fields:
    blocks = len(stream.entries.blocks)
    fields: Fields = {
        b"length": len(stream),
        b"radix-tree-keys": blocks,
        b"radix-tree-nodes": blocks + 1,
        b"last-generated-id": format_id(stream.last_id),
        b"max-deleted-entry-id": format_id(stream.max_deleted_id),
        b"entries-added": stream.entries_added,
        b"recorded-first-entry-id": format_id(stream.first_id),
    }
    if not _has_newer_fields(session, stream):
        return fields
    producers = stream.producers or Producers()
    producers.forget_old(session.keyspace.now_ms)
    return fields | {
        b"idmp-duration": producers.duration_s,
        b"idmp-maxsize": producers.max_items,
        b"pids-tracked": len(producers.items),
        b"iids-tracked": producers.item_count,
        b"iids-added": producers.added,
        b"iids-duplicates": producers.duplicates,
    }


def _progress(session: Session, stream: Stream, group: Group) -> Fields:
    return {
        b"last-delivered-id": format_id(group.last_id),
        b"entries-read": None if group.entries_read == UNKNOWN else group.entries_read,
        b"lag": stream.lag(group, session.config.imitated.lag_counts_trimmed_entries),
    }


def _group_in_full(session: Session, stream: Stream, name: bytes, count: int) -> Fields:
    group = stream.groups[name]
    return {
        b"name": name,
        **_progress(session, stream, group),
        b"pel-count": len(group.pending),
        **({b"nacked-count": group.released_count} if _has_newer_fields(session, stream) else {}),
        b"pending": [
            [format_id(entry_id), delivery.consumer or b"", delivery.delivered_ms, delivery.count]
            for entry_id, delivery in islice(group.pending.items(), count)
        ],
        b"consumers": [
            _consumer_in_full(consumer, count) for _, consumer in sorted(group.consumers.items())
        ],
    }


def _consumer_in_full(consumer: Consumer, count: int) -> Fields:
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
