"""XREAD and XREADGROUP, which follow new entries, alone or as a member of a group."""

from collections.abc import Iterator, Sequence
from itertools import islice

from replnode.commands.streams.effects import report_newer, serves_redis_6
from replnode.commands.streams.ids import parse_id
from replnode.commands.streams.members import Member, find_group
from replnode.engine.arguments import SYNTAX_ERROR, integer, timeout_from_milliseconds
from replnode.engine.session import Block, Kind, Session
from replnode.engine.table import command, found_keys
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import NULL_ARRAY, CommandError, MapPairs, Reply, text
from replnode.resp.requests import Args
from replnode.store.stream import MAX_ID, MIN_ID, Delivery, Entry, Stream, StreamId
from replnode.store.stream.entries import ALL
from replnode.store.stream.ids import RawId, format_id, step_id

_OPTION_VALUES = {b"block": 1, b"claim": 1, b"count": 1, b"group": 2, b"noack": 0}
_UNDELIVERED = MAX_ID  # what `>` stands for

_COUNTED_ONCE = "Each key counts as one keyspace hit or miss, where Redis counts two."


class _Request:
    """The options of a read. The values below stand unless the option is given."""

    timeout_ms: int | None = None
    count = ALL
    member: Sequence[bytes] = ()  # the names of a group and a consumer
    needs_ack = True
    min_idle_ms: int | None = None  # CLAIM
    retry_in_ms = 0

    def __init__(self, session: Session, args: Args, grouped: bool) -> None:
        self.session, self.grouped = session, grouped
        at, size = 1, len(args)
        while (option := args[at].lower() if at < size else b"") != b"streams" or at + 1 == size:
            end = at + 1 + _OPTION_VALUES.get(option, size)
            if end > size:
                raise CommandError(SYNTAX_ERROR)
            if option == b"count":
                count = integer(args[at + 1])
                self.count = count if count > 0 else ALL
            elif option == b"group" and grouped:
                self.member = args[at + 1 : end]
            else:
                self._apply(args[0], option, args[end - 1])
            at = end
        count, odd = divmod(size - at - 1, 2)
        if odd:
            expected = "ID or '>'" if grouped else session.config.imitated.xread_positions
            raise CommandError(
                f"ERR Unbalanced '{text(args[0].lower())}' list of streams: for each stream key "
                f"an {expected} must be specified."
            )
        self.names, self.positions = args[at + 1 : -count], args[-count:]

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
            retry_in_ms=self.retry_in_ms,
        )

    def _apply(self, name: bytes, option: bytes, value: bytes) -> None:
        if option == b"block":
            in_script = self.session.kind is Kind.SCRIPT
            if in_script and not self.session.config.imitated.ignores_block_in_scripts:
                raise CommandError(
                    f"ERR {text(name)} command is not allowed with BLOCK option from scripts"
                )
            self.timeout_ms = timeout_from_milliseconds(value, self.session.keyspace.now_ms)
        elif not self.grouped:
            if option == b"claim" and not self.session.config.imitated.knows_claim_option:
                raise CommandError(SYNTAX_ERROR)
            raise CommandError(
                f"ERR The {text(option.upper())} option is only supported by XREADGROUP. "
                "You called XREAD instead."
            )
        elif option == b"claim":
            self.min_idle_ms = integer(value, "ERR min-idle-time is not an integer or out of range")
            if self.min_idle_ms < 0:
                raise CommandError("ERR min-idle-time must be a positive integer")
            self.retry_in_ms = max(self.min_idle_ms, 1)  # for what is delivered from now on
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
    request = _Request(session, args, False)
    results, retry_args = [], None
    for index, name in enumerate(request.names):
        stream, position = session.db.read(name, Stream), request.positions[index]
        after = _reader_position(position, stream)
        if position == b"$":  # it means the last id now, not the last id when the client wakes
            retry_args = retry_args or args.copy()
            retry_args[index - len(request.names)] = format_id(after)
        if stream is None or after >= stream.last_id:
            continue
        if entries := stream.entries.between(step_id(after, 1), MAX_ID, request.count):
            results.append((name, entries))
    return request.answer(results, retry_args)


@command(
    "xreadgroup",
    -7,
    "write blocking",
    acl="stream",
    keys=found_keys(_stream_keys, "r"),
    differs=_COUNTED_ONCE,
)
def xreadgroup(session: Session, args: Args) -> Reply:
    """Get a group's new or long-idle entries for a consumer, or its own pending ones again."""
    request = _Request(session, args, True)
    if not request.member:
        raise CommandError("ERR Missing GROUP option for XREADGROUP")
    group_name, consumer_name = request.member
    reads = []
    for index, name in enumerate(request.names):
        stream = session.db.read(name, Stream)
        stream, _ = find_group(name, group_name, stream, " in XREADGROUP with GROUP option")
        reads.append((name, stream, _member_position(session, request.positions[index])))
    results = []
    for name, stream, after in reads:
        member = Member(session, name, stream, group_name, consumer_name)
        if not request.needs_ack:
            member.replicate_consumer()
        if after != _UNDELIVERED:
            request.min_idle_ms = None  # as in Redis, for the streams that follow too
            results.append((name, _redeliver(member, after, request.count)))
        elif entries := _claim_and_deliver(request, member):
            results.append((name, entries))
        member.replicate_consumer()
    if session.effects:
        session.keyspace.dirty += len(results)
    return request.answer(results)


def _reader_position(word: bytes, stream: Stream | None) -> StreamId:
    if word == b"$":
        return MIN_ID if stream is None else stream.last_id
    if word == b"+":
        return step_id(stream.top_id, -1) if stream and stream.top_id > MIN_ID else MIN_ID
    if word == b">":
        raise CommandError(
            "ERR The > ID can be specified only when calling XREADGROUP using the "
            "GROUP <group> <consumer> option."
        )
    return parse_id(word)


def _member_position(session: Session, word: bytes) -> StreamId:
    if word == b">":
        return _UNDELIVERED
    if word == b"$" or (word == b"+" and session.config.imitated.knows_last_entry_id):
        raise CommandError(
            f"ERR The {text(word)} ID is meaningless in the context of XREADGROUP: you want to "
            "read the history of this consumer by specifying a proper ID, or use the > ID to get "
            f"new messages. The {text(word)} ID would just return an empty result set."
        )
    return parse_id(word)


def _claim_and_deliver(request: _Request, member: Member) -> list[Reply]:
    if request.min_idle_ms is None:
        return _deliver(member, request.count, request.needs_ack)
    now_ms = member.session.keyspace.now_ms
    entries: list[Reply] = []
    claimable = _claimable(request, member, request.min_idle_ms)
    for entry_id, entry, delivery in list(islice(claimable, request.count)):
        member.take(entry_id, entry[0], now_ms, min(delivery.count + 1, INT64_MAX))
        member.consumer.active_ms = now_ms
        entries.append((*entry, delivery.idle_ms(now_ms), delivery.count))
    if len(entries) < request.count:
        fresh = _deliver(member, request.count - len(entries), request.needs_ack)
        entries += ((*entry, 0, 0) for entry in fresh)
    return entries


def _claimable(
    request: _Request, member: Member, min_idle_ms: int
) -> Iterator[tuple[StreamId, Entry, Delivery]]:
    """The entries that are idle enough. It notes when the next will be, for a reader that waits."""
    for entry_id in member.group.longest_idle():
        delivery = member.group.pending[entry_id]
        wait_ms = min_idle_ms - delivery.idle_ms(member.session.keyspace.now_ms)
        if wait_ms > 0:
            request.retry_in_ms = min(request.retry_in_ms, wait_ms)
            return
        if (entry := member.stream.entries.find(entry_id)) is not None:
            yield entry_id, entry, delivery


def _deliver(member: Member, count: int, needs_ack: bool) -> list[Entry]:
    session, consumer = member.session, member.consumer
    ids: list[RawId] = []
    entries = member.stream.read_on(member.group, count, ids)
    if not entries:
        return entries
    if for_redis_6 := serves_redis_6(session):  # each replica then counts the entries by itself
        read = b"XREADGROUP", b"GROUP", member.group_name, consumer.name, b"COUNT", b"%d" % len(ids)
        session.replicate(*read, b"NOACK", b"STREAMS", member.key, b">")
    if needs_ack:
        consumer.active_ms = session.keyspace.now_ms
        member.group.assign_all(ids, consumer, consumer.active_ms, 1)
        member.replicate_first_deliveries([entry[0] for entry in entries])
    if not for_redis_6:
        member.replicate_position()
        if not needs_ack:  # with no XCLAIM, nothing else tells of the position
            report_newer(session, "XGROUP SETID with ENTRIESREAD", (7, 0), (7, 2))
    return entries


def _redeliver(member: Member, after: StreamId, count: int) -> list[Reply]:
    entries: list[Reply] = []
    now_ms = member.session.keyspace.now_ms
    for entry_id, delivery in list(islice(member.consumer.pending.after(after), count)):
        if (entry := member.stream.entries.find(entry_id)) is not None:
            member.take(entry_id, entry[0], now_ms, min(delivery.count + 1, INT64_MAX))
        entries.append(entry or (format_id(entry_id), NULL_ARRAY))
    return entries
