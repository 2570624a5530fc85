"""XCLAIM and XAUTOCLAIM, which pass pending entries to another consumer."""

from dataclasses import dataclass

from replnode.commands.streams.effects import serves_redis_6
from replnode.commands.streams.ids import match_id, parse_id, parse_start
from replnode.commands.streams.members import Member, find_group
from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.stream import MAX_ID, MIN_ID, Delivery, Stream, StreamId
from replnode.store.stream.ids import format_id

_LOOKS_PER_CLAIM = 10
_MAX_COUNT = INT64_MAX // 16
_NUMBER_ERRORS = {
    option: f"ERR Invalid {option.decode()} option argument for XCLAIM"
    for option in (b"IDLE", b"TIME", b"RETRYCOUNT")
}


@dataclass(slots=True)
class _Claim:
    """The terms of a claim, and what it has come to so far."""

    min_idle_ms: int
    delivered_ms: int
    claimed: list[Reply]
    deleted: list[bytes]
    retry_count: int = -1  # negative: count on from the last delivery
    force: bool = False
    just_ids: bool = False
    last_id: StreamId = MIN_ID
    position_sent: bool = False

    def attempt(
        self, member: Member, entry_id: StreamId, id_text: bytes, delivery: Delivery | None
    ) -> None:
        keyspace = member.session.keyspace
        if delivery is None and not self.force:
            return
        entries = member.stream.entries
        if self.just_ids:
            entry: Reply = format_id(entry_id) if entry_id in entries else None
        else:
            entry = entries.find(entry_id)
        if entry is None:
            if delivery is not None:
                self._drop(member, entry_id, id_text, delivery)
        elif delivery is None or delivery.has_idled(self.min_idle_ms, keyspace.now_ms):
            count = self.retry_count
            if count < 0:
                count = min((delivery.count if delivery else 1) + (not self.just_ids), INT64_MAX)
            member.take(entry_id, id_text, self.delivered_ms, count)
            member.consumer.active_ms = keyspace.now_ms
            self.claimed.append(entry)
            self.position_sent = True
            keyspace.dirty += 1

    def _drop(self, member: Member, entry_id: StreamId, id_text: bytes, delivery: Delivery) -> None:
        session = member.session
        member.group.acknowledge(entry_id)
        self.deleted.append(format_id(entry_id))
        session.keyspace.dirty += 1
        if delivery.consumer is None or serves_redis_6(session):
            member.replicate(b"XACK", member.key, member.group_name, id_text)
        else:  # since Redis 7, a replica that is told to claim a deleted entry drops it too
            member.replicate_delivery(id_text, delivery.consumer, *delivery[1:])
            self.position_sent = True


@command("xclaim", -6, "write fast", acl="stream", keys=key(1))
def xclaim(session: Session, args: Args) -> Reply:
    """Give pending entries that have been idle long enough to a consumer."""
    stream, group = find_group(args[1], args[2], session.db.read(args[1], Stream))
    min_idle_ms = integer(args[4], "ERR Invalid min-idle-time argument for XCLAIM")
    ids = []
    for word in args[5:]:
        if word[:1].isalpha() or (entry_id := match_id(word)) is None:
            break
        ids.append((entry_id, word))
    claim = _parse_terms(args[5 + len(ids) :], min_idle_ms, session.keyspace.now_ms)
    moved = claim.last_id > group.last_id
    if moved:
        group.last_id = claim.last_id
    member = Member(session, args[1], stream, args[2], args[3])
    member.is_verbatim = session.obeyed  # a master's XCLAIM is an outcome already
    for entry_id, word in ids:
        claim.attempt(member, entry_id, word, group.pending.find(entry_id))
    member.replicate_consumer()
    if moved and not claim.position_sent:
        member.replicate_position()
        session.keyspace.dirty += 1
    return claim.claimed


@command("xautoclaim", -6, "write fast", acl="stream", keys=key(1))
def xautoclaim(session: Session, args: Args) -> Reply:
    """Walk a group's pending entries, and give the idle ones to a consumer."""
    min_idle_ms = integer(args[4], "ERR Invalid min-idle-time argument for XAUTOCLAIM")
    start = parse_start(args[5])
    claim, count = _Claim(min_idle_ms, session.keyspace.now_ms, [], []), 100
    words = iter(args[6:])
    for word in map(bytes.lower, words):
        if word == b"justid":
            claim.just_ids = True
        elif word == b"count" and (value := next(words, None)) is not None:
            count = integer_between(value, 1, _MAX_COUNT, "ERR COUNT must be > 0")
        else:
            raise CommandError(SYNTAX_ERROR)
    stream, group = find_group(args[1], args[2], session.db.read(args[1], Stream))
    member = Member(session, args[1], stream, args[2], args[3])
    upcoming = next(group.pending.between(start, MAX_ID), None)
    for _ in range(count * _LOOKS_PER_CLAIM):
        if upcoming is None or len(claim.claimed) + len(claim.deleted) == count:
            break
        entry_id, delivery = upcoming
        claim.attempt(member, entry_id, format_id(entry_id), delivery)
        upcoming = next(group.pending.after(entry_id), None)
    member.replicate_consumer()
    return [format_id(upcoming[0] if upcoming else MIN_ID), claim.claimed, claim.deleted]


def _parse_terms(options: Args, min_idle_ms: int, now_ms: int) -> _Claim:
    claim = _Claim(min_idle_ms, now_ms, [], [])
    words = iter(options)
    for word in words:
        option = word.upper()
        if option == b"FORCE":
            claim.force = True
        elif option == b"JUSTID":
            claim.just_ids = True
        elif (value := next(words, None)) is not None and option == b"LASTID":
            claim.last_id = parse_id(value)
        elif value is not None and option in _NUMBER_ERRORS:
            number = integer(value, _NUMBER_ERRORS[option])
            if option == b"RETRYCOUNT":
                claim.retry_count = number
            else:
                when_ms = number if option == b"TIME" else now_ms - number
                claim.delivered_ms = when_ms if 0 <= when_ms <= now_ms else now_ms
        else:
            raise CommandError(f"ERR Unrecognized XCLAIM option '{text(word)}'")
    return claim
