"""Streams: following new entries, alone or as a member of a group."""

from collections.abc import Sequence
from itertools import islice

from sortedcontainers import SortedDict

from replnode.commands.streams.groups import OpenGroup
from replnode.commands.streams.ids import entry_reply, format_id, parse_id
from replnode.engine.arguments import SYNTAX_ERROR, integer, timeout_from_milliseconds
from replnode.engine.session import Block, Kind, Session
from replnode.engine.table import command, found_keys
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import NULL_ARRAY, CommandError, MapPairs, Reply, text
from replnode.resp.requests import Args
from replnode.store.stream import MAX_ID, MIN_ID, Consumer, Stream, StreamId

_OPTION_VALUES = {b"block": 1, b"count": 1, b"group": 2, b"noack": 0}
_UNDELIVERED = MAX_ID  # what `>` stands for

_COUNTED_ONCE = "Each key counts as one keyspace hit or miss, where Redis counts two."


class _Request:
    def __init__(self, session: Session, args: Args, grouped: bool) -> None:
        self.session, self.args, self.grouped = session, args, grouped
        self.timeout_ms: int | None = None
        self.count: int | None = None
        self.member: Args = []  # the names of a group and a consumer
        self.needs_ack = True
        at = 1
        while at + 1 >= len(args) or args[at].lower() != b"streams":
            option = args[at].lower() if at < len(args) else b""
            end = at + 1 + _OPTION_VALUES.get(option, len(args))
            if end > len(args):
                raise CommandError(SYNTAX_ERROR)
            self._apply(option, args[at + 1 : end])
            at = end
        count, odd = divmod(len(args) - at - 1, 2)
        if odd:
            raise CommandError(
                f"ERR Unbalanced '{text(args[0].lower())}' list of streams: for each stream key "
                f"an ID or '{'>' if grouped else '$'}' must be specified."
            )
        self.names, self.positions = args[at + 1 : -count], args[-count:]

    def ids_after(self, entry_id: StreamId, source: SortedDict) -> list[StreamId]:
        return list(islice(source.irange(entry_id, inclusive=(False, True)), self.count))

    def answer(self, results: list[tuple[bytes, Reply]], retry_args: Args | None = None) -> Reply:
        if results:
            return results if self.session.protocol == 2 else MapPairs(results)
        if self.timeout_ms is None or not self.session.can_block:
            return NULL_ARRAY
        return Block(
            self.timeout_ms,
            lambda: NULL_ARRAY,
            self.names,
            Stream,
            retry_args,
            retry_when_gone=self.grouped,
        )

    def _apply(self, option: bytes, values: Args) -> None:
        if option == b"block":
            if self.session.kind is Kind.SCRIPT:
                name = text(self.args[0])
                raise CommandError(
                    f"ERR {name} command is not allowed with BLOCK option from scripts"
                )
            self.timeout_ms = timeout_from_milliseconds(values[0], self.session.keyspace.now_ms)
        elif option == b"count":
            self.count = max(integer(values[0]), 0) or None
        elif not self.grouped:
            raise CommandError(
                f"ERR The {text(option.upper())} option is only supported by XREADGROUP. "
                "You called XREAD instead."
            )
        elif option == b"group":
            self.member = values
        else:
            self.needs_ack = False


def _stream_keys(args: Args) -> Sequence[int]:
    at = 1
    while at < len(args) and args[at].lower() in _OPTION_VALUES:
        at += 1 + _OPTION_VALUES[args[at].lower()]
    count, odd = divmod(len(args) - at - 1, 2)
    if count < 1 or odd or args[at].lower() != b"streams":
        return ()
    return range(at + 1, at + 1 + count)


@command(
    "xread",
    -4,
    "readonly blocking",
    acl="stream",
    keys=found_keys(_stream_keys),
    differs=_COUNTED_ONCE,
)
def xread(session: Session, args: Args) -> Reply:
    """Get the entries after an id from some streams, waiting for them if asked."""
    request = _Request(session, args, grouped=False)
    results, fixed_positions = [], []
    for name, position in zip(request.names, request.positions, strict=True):
        stream = session.db.read(name, Stream)
        after = _reader_position(position, stream)
        fixed_positions.append(format_id(after))
        if stream is not None and (ids := request.ids_after(after, stream.entries)):
            results.append((name, [entry_reply(stream, entry_id) for entry_id in ids]))
    # `$` means the last id now, not the last id when the client wakes.
    return request.answer(results, args[: -len(fixed_positions)] + fixed_positions)


@command(
    "xreadgroup",
    -7,
    "write blocking",
    acl="stream",
    keys=found_keys(_stream_keys, "r"),
    differs=_COUNTED_ONCE,
)
def xreadgroup(session: Session, args: Args) -> Reply:
    """Get a group's new entries for a consumer, or that consumer's pending ones again."""
    request = _Request(session, args, grouped=True)
    if not request.member:
        raise CommandError("ERR Missing GROUP option for XREADGROUP")
    group_name, consumer_name = request.member
    reads = []
    for name, position in zip(request.names, request.positions, strict=True):
        stream = session.db.read(name, Stream)
        opened = OpenGroup.of(session, name, group_name, stream, " in XREADGROUP with GROUP option")
        reads.append((opened, _member_position(position)))
    session.replicate_nothing()
    results = []
    for opened, after in reads:
        # Otherwise a replica learns of the consumer from its first delivery.
        if not request.needs_ack and consumer_name not in opened.group.consumers:
            session.replicate(b"XGROUP", b"CREATECONSUMER", opened.key, group_name, consumer_name)
        consumer = opened.greet(consumer_name)
        if after != _UNDELIVERED:
            results.append((opened.key, _redeliver(request, opened, consumer, after)))
        elif entries := _deliver(request, opened, consumer):
            results.append((opened.key, entries))
    session.keyspace.dirty += len(results)
    return request.answer(results)


def _reader_position(word: bytes, stream: Stream | None) -> StreamId:
    if word == b"$":
        return MIN_ID if stream is None else stream.last_id
    if word == b">":
        raise CommandError(
            "ERR The > ID can be specified only when calling XREADGROUP using the "
            "GROUP <group> <consumer> option."
        )
    return parse_id(word)


def _member_position(word: bytes) -> StreamId:
    if word == b"$":
        raise CommandError(
            "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the "
            "history of this consumer by specifying a proper ID, or use the > ID to get new "
            "messages. The $ ID would just return an empty result set."
        )
    return _UNDELIVERED if word == b">" else parse_id(word)


def _deliver(request: _Request, opened: OpenGroup, consumer: Consumer) -> list[Reply]:
    stream, group, now_ms = opened.stream, opened.group, request.session.keyspace.now_ms
    ids = request.ids_after(group.last_id, stream.entries)
    for entry_id in ids:
        stream.advance(group, entry_id)
        if request.needs_ack:
            consumer.active_ms = now_ms
            delivery = group.assign(entry_id, consumer, now_ms, 1)
            opened.replicate_delivery(format_id(entry_id), delivery)
    if ids and not request.needs_ack:
        opened.replicate_position()
    return [entry_reply(stream, entry_id) for entry_id in ids]


def _redeliver(
    request: _Request, opened: OpenGroup, consumer: Consumer, after: StreamId
) -> list[Reply]:
    entries = []
    for entry_id in request.ids_after(after, consumer.pending):
        if entry_id in opened.stream.entries:
            delivery = consumer.pending[entry_id]
            delivery.delivered_ms = request.session.keyspace.now_ms
            delivery.count = min(delivery.count + 1, INT64_MAX)
            entries.append(entry_reply(opened.stream, entry_id))
        else:
            entries.append([format_id(entry_id), NULL_ARRAY])
    return entries
