"""These are the commands on sets. A random pop is replicated as the removal of what it drew."""

from collections.abc import Callable, Iterable
from itertools import chain, filterfalse, islice

from replnode.commands.common import parse_key_count, store_result
from replnode.commands.sampling import PICK_LIMIT_NOTE, parse_count, pick
from replnode.engine.arguments import SYNTAX_ERROR, non_negative
from replnode.engine.session import Session
from replnode.engine.table import command, counted_keys, key, key_range
from replnode.resp.replies import CommandError, Reply, SetReply, text
from replnode.resp.requests import Args
from replnode.store import positions
from replnode.store.encoding import set_order
from replnode.store.keyspace import Database
from replnode.store.values import Set

_MEMBERS_PER_SREM = 1024
_TARGET_AND_SOURCES = (key(1, "w"), key_range(2, access="r"))

Operation = Callable[[list[Set]], Iterable[bytes]]


def _add(db: Database, name: bytes, new_members: Args) -> int:
    members = db.find(name, Set)
    if members is None:
        db.put(name, members := Set())
    before = len(members)
    for member in new_members:
        members[member] = None
    if added := len(members) - before:
        db.changed(name, "s", "sadd", added)
    return added


def _remove(db: Database, name: bytes, members: Set, unwanted: Args, event: str) -> int:
    before = len(members)
    for member in unwanted:
        members.pop(member, None)
    if removed := before - len(members):
        db.changed(name, "s", event, removed)
        db.remove_if_empty(name)
    return removed


@command("sadd", -3, "write denyoom fast", acl="set", keys=key(1))
def sadd(session: Session, args: Args) -> Reply:
    """Add members to a set."""
    return _add(session.db, args[1], args[2:])


@command("srem", -3, "write fast", acl="set", keys=key(1))
def srem(session: Session, args: Args) -> Reply:
    """Remove members from a set."""
    members = session.db.find(args[1], Set)
    return 0 if members is None else _remove(session.db, args[1], members, args[2:], "srem")


@command("smove", 4, "write fast", acl="set", keys=[key(1, "rw"), key(2, "w")])
def smove(session: Session, args: Args) -> Reply:
    """Move a member from one set to another."""
    db, (_, source, target, member) = session.db, args
    members = db.find(source, Set)
    if members is None:
        return 0
    db.find(target, Set)  # a target of the wrong type must fail before the member is taken
    if member not in members:
        return 0
    if source != target:
        _remove(db, source, members, [member], "srem")
        _add(db, target, [member])
    return 1


@command("scard", 2, "readonly fast", acl="set", keys=key(1, ""))
def scard(session: Session, args: Args) -> Reply:
    """Count a set's members."""
    return len(session.db.read(args[1], Set) or ())


@command("sismember", 3, "readonly fast", acl="set", keys=key(1, ""))
def sismember(session: Session, args: Args) -> Reply:
    """Tell whether a value is in a set."""
    members = session.db.read(args[1], Set)
    return 1 if members is not None and args[2] in members else 0


@command("smismember", -3, "readonly fast", acl="set", keys=key(1))
def smismember(session: Session, args: Args) -> Reply:
    """Tell, for each of several values, whether it is in a set."""
    members = session.db.read(args[1], Set) or ()
    return [int(member in members) for member in args[2:]]


@command("smembers", 2, "readonly", acl="set", keys=key(1))
def smembers(session: Session, args: Args) -> Reply:
    """Return a set's members."""
    return SetReply(set_order(session.db.read(args[1], Set) or (), session.config))


@command("srandmember", -2, "readonly", acl="set", keys=key(1), differs=PICK_LIMIT_NOTE)
def srandmember(session: Session, args: Args) -> Reply:
    """Return members at random; a negative count allows repeats."""
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    count = parse_count(args)[0] if len(args) == 3 else None
    members = session.db.read(args[1], Set)
    if members is None:
        return None if count is None else []
    if count is None:
        return positions.choice(members, session.keyspace.random)
    if count >= len(members):
        return set_order(members, session.config)
    return pick(members, session.keyspace.random, count)


@command("spop", -2, "write fast", acl="set", keys=key(1, "rw"))
def spop(session: Session, args: Args) -> Reply:
    """Remove and return members at random."""
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    db, name, count = session.db, args[1], non_negative(args[2]) if len(args) == 3 else None
    members = db.find(name, Set)
    if members is None or count == 0:
        return None if count is None else SetReply()
    if count is not None and count >= len(members):
        taken = set_order(members, session.config)
        session.replicate(b"UNLINK" if session.config.lazyfree_lazy_server_del else b"DEL", name)
    else:
        taken = positions.sample(members, session.keyspace.random, count or 1)
        for start in range(0, len(taken), _MEMBERS_PER_SREM):
            session.replicate(b"SREM", name, *taken[start : start + _MEMBERS_PER_SREM])
    _remove(db, name, members, taken, "spop")
    return taken[0] if count is None else SetReply(taken)


def _intersection(sets: list[Set]) -> Iterable[bytes]:
    """Walks only the smallest set, and only as far as the caller reads."""
    smallest, *others = sorted(sets, key=len)
    if len(others) == 1:
        return filter(others[0].__contains__, smallest)
    return (member for member in smallest if all(member in other for other in others))


def _union(sets: list[Set]) -> Iterable[bytes]:
    return dict.fromkeys(chain.from_iterable(sets))


def _difference(sets: list[Set]) -> Iterable[bytes]:
    """Walks the smaller side of each subtraction."""
    left = dict(sets[0])
    for other in sets[1:]:
        if len(other) < len(left):
            for member in other:
                left.pop(member, None)
        else:
            left = dict.fromkeys(filterfalse(other.__contains__, left))
    return left


def _read_all(db: Database, names: Args) -> list[Set]:
    return [db.read(name, Set) or Set() for name in names]


def _combined(session: Session, args: Args, operation: Operation) -> Reply:
    return SetReply(set_order(operation(_read_all(session.db, args[1:])), session.config))


def _stored(session: Session, args: Args, operation: Operation) -> Reply:
    result = Set(dict.fromkeys(operation(_read_all(session.db, args[2:]))))
    return store_result(session.db, args[1], result, "s", text(args[0].lower()))


@command("sinter", -2, "readonly", acl="set", keys=key_range(1))
def sinter(session: Session, args: Args) -> Reply:
    """Return the members that all the sets have."""
    return _combined(session, args, _intersection)


@command("sunion", -2, "readonly", acl="set", keys=key_range(1))
def sunion(session: Session, args: Args) -> Reply:
    """Return the members that any of the sets has."""
    return _combined(session, args, _union)


@command("sdiff", -2, "readonly", acl="set", keys=key_range(1))
def sdiff(session: Session, args: Args) -> Reply:
    """Return the members that only the first set has."""
    return _combined(session, args, _difference)


@command("sinterstore", -3, "write denyoom", acl="set", keys=_TARGET_AND_SOURCES)
def sinterstore(session: Session, args: Args) -> Reply:
    """Store the members that all the sets have."""
    return _stored(session, args, _intersection)


@command("sunionstore", -3, "write denyoom", acl="set", keys=_TARGET_AND_SOURCES)
def sunionstore(session: Session, args: Args) -> Reply:
    """Store the members that any of the sets has."""
    return _stored(session, args, _union)


@command("sdiffstore", -3, "write denyoom", acl="set", keys=_TARGET_AND_SOURCES)
def sdiffstore(session: Session, args: Args) -> Reply:
    """Store the members that only the first set has."""
    return _stored(session, args, _difference)


@command("sintercard", -3, "readonly", acl="set", keys=counted_keys(1))
def sintercard(session: Session, args: Args) -> Reply:
    """Count the members that all the sets have, up to a limit."""
    end = 2 + parse_key_count(args[1])
    if end > len(args):
        raise CommandError("ERR Number of keys can't be greater than number of args")
    limit, remaining = 0, iter(args[end:])
    for word in remaining:
        if word.lower() != b"limit" or (operand := next(remaining, None)) is None:
            raise CommandError(SYNTAX_ERROR)
        limit = non_negative(operand, "ERR LIMIT can't be negative")
    common = _intersection(_read_all(session.db, args[2:end]))
    return sum(1 for _ in islice(common, limit or None))
