"""Streams: passing pending entries to another consumer."""

from dataclasses import dataclass

from replnode.commands.streams.groups import OpenGroup, open_group
from replnode.commands.streams.ids import (
    entry_reply,
    format_id,
    match_id,
    parse_id,
    parse_start,
)
from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.stream import MIN_ID, Consumer, Delivery, StreamId

_LOOKS_PER_CLAIM = 10
_MAX_COUNT = INT64_MAX // 16


@dataclass(slots=True)
class _Terms:
    min_idle_ms: int
    delivered_ms: int
    retry_count: int = -1  # negative: count on from the last delivery
    force: bool = False
    just_ids: bool = False
    last_id: StreamId = MIN_ID

    def allow(self, delivery: Delivery | None, now_ms: int) -> bool:
        return self.force if delivery is None else delivery.idle_ms(now_ms) >= self.min_idle_ms


class _Claim:
    def __init__(self, opened: OpenGroup, consumer_name: bytes, terms: _Terms) -> None:
        opened.session.replicate_nothing()
        self.opened, self.terms = opened, terms
        self.consumer: Consumer = opened.greet(consumer_name)
        self.claimed: list[Reply] = []
        self.deleted: list[bytes] = []

    def __len__(self) -> int:
        return len(self.claimed) + len(self.deleted)

    def attempt(self, entry_id: StreamId, id_text: bytes) -> None:
        opened, terms, keyspace = self.opened, self.terms, self.opened.session.keyspace
        delivery = opened.group.pending.get(entry_id)
        if entry_id not in opened.stream.entries:
            if not opened.group.acknowledge(entry_id):
                return
            self.deleted.append(format_id(entry_id))
        elif terms.allow(delivery, keyspace.now_ms):
            count = terms.retry_count
            if count < 0:
                count = min((delivery.count if delivery else 1) + (not terms.just_ids), INT64_MAX)
            delivery = opened.group.assign(entry_id, self.consumer, terms.delivered_ms, count)
            self.consumer.active_ms = keyspace.now_ms
            self.claimed.append(
                format_id(entry_id) if terms.just_ids else entry_reply(opened.stream, entry_id)
            )
        else:
            return
        # A replica that is told to claim a deleted entry drops it too.
        opened.replicate_delivery(id_text, delivery)
        keyspace.dirty += 1


@command("xclaim", -6, "write fast", acl="stream", keys=key(1))
def xclaim(session: Session, args: Args) -> Reply:
    """Give pending entries that have been idle long enough to a consumer."""
    opened = open_group(session, args)
    min_idle_ms = integer(args[4], "ERR Invalid min-idle-time argument for XCLAIM")
    ids = []
    for word in args[5:]:
        if (entry_id := match_id(word)) is None:
            break
        ids.append(entry_id)
    terms = _parse_terms(args[5 + len(ids) :], min_idle_ms, session.keyspace.now_ms)
    moved = terms.last_id > opened.group.last_id
    if moved:
        opened.group.last_id = terms.last_id
    claim = _Claim(opened, args[3], terms)
    for entry_id, word in zip(ids, args[5:], strict=False):
        claim.attempt(entry_id, word)
    if moved and not claim:
        opened.replicate_position()
        session.keyspace.dirty += 1
    return claim.claimed


@command("xautoclaim", -6, "write fast", acl="stream", keys=key(1))
def xautoclaim(session: Session, args: Args) -> Reply:
    """Walk a group's pending entries, and give the idle ones to a consumer."""
    min_idle_ms = integer(args[4], "ERR Invalid min-idle-time argument for XAUTOCLAIM")
    cursor = parse_start(args[5])
    terms, count = _Terms(min_idle_ms, session.keyspace.now_ms), 100
    words = iter(args[6:])
    for word in map(bytes.lower, words):
        if word == b"justid":
            terms.just_ids = True
        elif word == b"count" and (value := next(words, None)) is not None:
            count = integer_between(value, 1, _MAX_COUNT, "ERR COUNT must be > 0")
        else:
            raise CommandError(SYNTAX_ERROR)
    claim = _Claim(open_group(session, args), args[3], terms)
    pending = claim.opened.group.pending
    entry_id = next(pending.irange(cursor), None)
    for _ in range(count * _LOOKS_PER_CLAIM):
        if entry_id is None or len(claim) == count:
            break
        claim.attempt(entry_id, format_id(entry_id))
        entry_id = next(pending.irange(entry_id, inclusive=(False, True)), None)
    return [format_id(entry_id or MIN_ID), claim.claimed, claim.deleted]


def _parse_terms(options: Args, min_idle_ms: int, now_ms: int) -> _Terms:
    terms = _Terms(min_idle_ms, now_ms)
    words = iter(options)
    for word in words:
        option = word.upper()
        if option == b"FORCE":
            terms.force = True
        elif option == b"JUSTID":
            terms.just_ids = True
        elif (value := next(words, None)) is not None and option == b"LASTID":
            terms.last_id = parse_id(value)
        elif value is not None and option in (b"IDLE", b"TIME", b"RETRYCOUNT"):
            number = integer(value, f"ERR Invalid {text(option)} option argument for XCLAIM")
            if option == b"RETRYCOUNT":
                terms.retry_count = number
            else:
                when_ms = number if option == b"TIME" else now_ms - number
                terms.delivered_ms = when_ms if 0 <= when_ms <= now_ms else now_ms
        else:
            raise CommandError(f"ERR Unrecognized XCLAIM option '{text(word)}'")
    return terms
