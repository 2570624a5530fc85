"""These commands pop from either end of a sorted set. Each replicates as ZPOPMIN or ZPOPMAX."""

from replnode.commands.common import parse_multi_pop
from replnode.commands.sorted_sets.members import report_removal
from replnode.engine.arguments import SYNTAX_ERROR, non_negative, timeout_from_seconds
from replnode.engine.session import Block, Session
from replnode.engine.table import command, counted_keys, key, key_range
from replnode.resp.replies import NULL_ARRAY, CommandError, Pairs, Reply
from replnode.resp.requests import Args
from replnode.store.sorted_set import SortedSet

_EVENTS = {b"min": "zpopmin", b"max": "zpopmax"}
_EFFECTS = {b"min": b"ZPOPMIN", b"max": b"ZPOPMAX"}
_KEYS_BEFORE_TIMEOUT = key_range(1, -2, access="rw")


@command("zpopmin", -2, "write fast", acl="sortedset", keys=key(1, "rw"))
def zpopmin(session: Session, args: Args) -> Reply:
    """Remove and return the members with the lowest scores."""
    return _pop_from_key(session, args, b"min")


@command("zpopmax", -2, "write fast", acl="sortedset", keys=key(1, "rw"))
def zpopmax(session: Session, args: Args) -> Reply:
    """Remove and return the members with the highest scores."""
    return _pop_from_key(session, args, b"max")


@command("bzpopmin", -3, "write fast blocking", acl="sortedset", keys=_KEYS_BEFORE_TIMEOUT)
def bzpopmin(session: Session, args: Args) -> Reply:
    """Pop the lowest member of the first sorted set that has one, waiting if none has."""
    return _pop_one_or_wait(session, args, b"min")


@command("bzpopmax", -3, "write fast blocking", acl="sortedset", keys=_KEYS_BEFORE_TIMEOUT)
def bzpopmax(session: Session, args: Args) -> Reply:
    """Pop the highest member of the first sorted set that has one, waiting if none has."""
    return _pop_one_or_wait(session, args, b"max")


@command("zmpop", -4, "write", acl="sortedset", keys=counted_keys(1, "rw"))
def zmpop(session: Session, args: Args) -> Reply:
    """Pop members from the first sorted set that has any."""
    return _pop_from_first(session, *parse_multi_pop(args[1:], _EVENTS)) or NULL_ARRAY


@command("bzmpop", -5, "write blocking", acl="sortedset", keys=counted_keys(2, "rw"))
def bzmpop(session: Session, args: Args) -> Reply:
    """Pop members from the first sorted set that has any, waiting if none has."""
    names, end, count = parse_multi_pop(args[2:], _EVENTS)
    timeout_ms = timeout_from_seconds(args[1], session.keyspace.now_ms)
    return _pop_from_first(session, names, end, count) or _wait(session, names, timeout_ms)


def _pop(session: Session, name: bytes, end: bytes, count: int) -> list[tuple[bytes, float]]:
    members = session.db.find(name, SortedSet)
    if members is None:
        return []
    ranks = range(len(members))[:: 1 if end == b"min" else -1]
    taken = list(zip(*members.pop(ranks[:count]), strict=True))
    report_removal(session, name, _EVENTS[end], len(taken))
    return taken


def _pop_from_key(session: Session, args: Args, end: bytes) -> Reply:
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    if len(args) == 3:
        return Pairs(_pop(session, args[1], end, non_negative(args[2])))
    return [part for pair in _pop(session, args[1], end, 1) for part in pair]


def _pop_one_or_wait(session: Session, args: Args, end: bytes) -> Reply:
    timeout_ms = timeout_from_seconds(args[-1], session.keyspace.now_ms)
    for name in args[1:-1]:
        if taken := _pop(session, name, end, 1):
            session.replicate(_EFFECTS[end], name)
            return [name, *taken[0]]
    return _wait(session, args[1:-1], timeout_ms)


def _pop_from_first(session: Session, names: Args, end: bytes, count: int) -> Reply:
    for name in names:
        if taken := _pop(session, name, end, count):
            session.replicate(_EFFECTS[end], name, b"%d" % len(taken))
            return [name, taken]
    return None


def _wait(session: Session, names: Args, timeout_ms: int) -> Reply:
    if not session.can_block:
        return NULL_ARRAY
    return Block(timeout_ms, lambda: NULL_ARRAY, names, SortedSet)
