"""These commands set, read and remove the deadlines of a hash's fields.

Redis 7.2 has none of these commands. They came with Redis 7.4 and 8.0 and with Valkey 9, and they
accept whatever those put in their streams. Their own effects are HSET, HDEL, HPEXPIREAT and
HPERSIST, with only the fields that changed and no conditions, which all those servers read alike.
A node that imitates one of them sends what that server does.
"""

from collections.abc import Callable, Collection

from replnode.commands.common import added_in, deletes_at_once, in_pairs
from replnode.commands.hashes.effects import (
    replicate_deadline,
    replicate_hsetex,
    replicate_persist,
    replicate_values,
)
from replnode.commands.hashes.lookup import (
    create_hash,
    delete_fields,
    find_hash,
    without_lapsed,
)
from replnode.commands.hashes.options import (
    parse_expire,
    parse_fields,
    parse_hgetex,
    parse_hsetex,
)
from replnode.commands.keys.expiry import conditions_hold
from replnode.engine.session import Session
from replnode.engine.table import F, command, key
from replnode.resp.replies import Reply
from replnode.resp.requests import Args
from replnode.store.values import Hash

_NO_FIELD, _NO_DEADLINE, _REFUSED, _DONE, _DELETED = -2, -1, 0, 1, 2
_SET_CONDITIONS = (b"nx", b"xx", b"fnx", b"fxx")


def _declare(
    name: str, arity: int, flags: str, access: str | None = None, redis: str = "7.4"
) -> Callable[[F], F]:
    note = added_in(f"Redis {redis} and Valkey 9")
    return command(name, arity, f"{flags} fast", acl="hash", keys=key(1, access), differs=note)


def _record_deadlines(
    session: Session, name: bytes, value: Hash, fields: Args, deadline_ms: int
) -> None:
    if value.deadlines is None:
        value.deadlines = {}
    value.deadlines.update(dict.fromkeys(fields, deadline_ms))
    session.db.expiring_hashes[name] = None
    session.db.changed(name, "h", "hexpire", len(fields), fields)


def _delete(session: Session, name: bytes, value: Hash, fields: Args, lapsed: bool = True) -> None:
    """Delete fields, which were given a deadline in the past if they count as `lapsed`."""
    expire = lapsed and session.config.imitated.past_deadline_is_expiry
    if deleted := delete_fields(session.db, name, value, fields, "hexpired" if expire else "hdel"):
        session.keyspace.expired_fields += len(deleted) if expire else 0
        if lapsed or not session.config.imitated.replicates_hgetdel:
            session.replicate(b"HDEL", name, *deleted)


def _set_deadlines(
    session: Session, name: bytes, fields: Args, deadline_ms: int, conditions: Collection[bytes]
) -> list[int]:
    """Returns the outcome for each field, which may be named twice."""
    value = find_hash(session.db, name, fields) or Hash()
    deleting = deletes_at_once(session, deadline_ms)
    chosen: dict[bytes, None] = {}
    outcomes = []
    for each in fields:
        current_ms = deadline_ms if each in chosen else (value.deadlines or {}).get(each)
        if each not in value or (deleting and each in chosen):
            outcomes.append(_NO_FIELD)
        elif conditions_hold(conditions, current_ms, deadline_ms):
            chosen[each] = None
            outcomes.append(_DELETED if deleting else _DONE)
        else:
            outcomes.append(_REFUSED)
    if deleting:
        _delete(session, name, value, list(chosen))
    elif chosen:
        done = _with_outcome(fields, outcomes, _DONE)
        _record_deadlines(session, name, value, done, deadline_ms)
        replicate_deadline(session, name, list(chosen), deadline_ms, conditions)
    return outcomes


def _with_outcome(fields: Args, outcomes: list[int], wanted: int) -> Args:
    return [each for each, outcome in zip(fields, outcomes, strict=True) if outcome == wanted]


def _drop_deadlines(session: Session, name: bytes, fields: Args) -> list[int]:
    value = find_hash(session.db, name, fields) or Hash()
    deadlines = value.deadlines or {}
    outcomes = [
        _NO_FIELD
        if each not in value
        else _NO_DEADLINE
        if deadlines.pop(each, None) is None
        else _DONE
        for each in fields
    ]
    if dropped := _with_outcome(fields, outcomes, _DONE):
        session.db.changed(name, "h", "hpersist", len(dropped), dropped)
        replicate_persist(session, name, dropped)
    return outcomes


@_declare("hexpire", -6, "write")
def hexpire(session: Session, args: Args) -> Reply:
    """Have fields expire after some seconds."""
    return _expire(session, args, b"ex")


@_declare("hpexpire", -6, "write")
def hpexpire(session: Session, args: Args) -> Reply:
    """Have fields expire after some milliseconds."""
    return _expire(session, args, b"px")


@_declare("hexpireat", -6, "write")
def hexpireat(session: Session, args: Args) -> Reply:
    """Have fields expire at a Unix time in seconds."""
    return _expire(session, args, b"exat")


@_declare("hpexpireat", -6, "write")
def hpexpireat(session: Session, args: Args) -> Reply:
    """Have fields expire at a Unix time in milliseconds."""
    return _expire(session, args, b"pxat")


def _expire(session: Session, args: Args, unit: bytes) -> Reply:
    return _set_deadlines(session, args[1], *parse_expire(session, args, unit))


@_declare("hpersist", -5, "write")
def hpersist(session: Session, args: Args) -> Reply:
    """Remove the deadlines of fields."""
    return _drop_deadlines(session, args[1], parse_fields(session, args, writing=True))


@_declare("httl", -5, "readonly")
def httl(session: Session, args: Args) -> Reply:
    """Return the seconds that fields have left."""
    return _deadlines_reply(session, args, session.keyspace.now_ms, 1000)


@_declare("hpttl", -5, "readonly")
def hpttl(session: Session, args: Args) -> Reply:
    """Return the milliseconds that fields have left."""
    return _deadlines_reply(session, args, session.keyspace.now_ms, 1)


@_declare("hexpiretime", -5, "readonly")
def hexpiretime(session: Session, args: Args) -> Reply:
    """Return the deadlines of fields in Unix seconds."""
    return _deadlines_reply(session, args, 0, 1000)


@_declare("hpexpiretime", -5, "readonly")
def hpexpiretime(session: Session, args: Args) -> Reply:
    """Return the deadlines of fields in Unix milliseconds."""
    return _deadlines_reply(session, args, 0, 1)


def _deadlines_reply(session: Session, args: Args, since_ms: int, unit_ms: int) -> Reply:
    fields = parse_fields(session, args, writing=False)
    value = session.db.read(args[1], Hash) or Hash()
    alive = value.keys() & without_lapsed(session.keyspace, value, fields)
    deadlines = value.deadlines or {}

    def describe(each: bytes) -> int:
        if each not in alive:
            return _NO_FIELD
        if each not in deadlines:
            return _NO_DEADLINE
        return (deadlines[each] - since_ms + unit_ms - 1) // unit_ms

    return list(map(describe, fields))


@_declare("hgetdel", -5, "write", "rw", redis="8.0")
def hgetdel(session: Session, args: Args) -> Reply:
    """Return the values of fields and delete them."""
    name, fields = args[1], parse_fields(session, args, writing=True)
    return _take(session, name, find_hash(session.db, name, fields) or Hash(), fields, lapsed=False)


def _take(session: Session, name: bytes, value: Hash, fields: Args, lapsed: bool) -> Reply:
    """A field that is named twice is gone the second time."""
    found = {each: value.get(each) for each in fields}
    _delete(session, name, value, fields, lapsed)
    return [found.pop(each, None) for each in fields]


@_declare("hgetex", -5, "write", "rw", redis="8.0")
def hgetex(session: Session, args: Args) -> Reply:
    """Return the values of fields, and set or remove their deadlines."""
    options = parse_hgetex(session, args)
    name, fields = args[1], options.items
    value = find_hash(session.db, name, fields) or Hash()
    if options.deadline_ms is not None and deletes_at_once(session, options.deadline_ms):
        return _take(session, name, value, fields, lapsed=True)
    values = list(map(value.get, fields))
    if options.deadline_ms is not None:
        _set_deadlines(session, name, fields, options.deadline_ms, ())
    elif b"persist" in options.words:
        _drop_deadlines(session, name, fields)
    return values


@_declare("hsetex", -6, "write denyoom", redis="8.0")
def hsetex(session: Session, args: Args) -> Reply:
    """Set fields, optionally on a condition or with a deadline."""
    options = parse_hsetex(session, args)
    db, name, items = session.db, args[1], options.items
    fields, deadline_ms = items[::2], options.deadline_ms
    value = find_hash(db, name, fields) or Hash()
    if not options.words.isdisjoint(_SET_CONDITIONS) and not _may_set(options.words, value, fields):
        return 0
    value = value or create_hash(db, name)
    value.update(in_pairs(items))
    db.changed(name, "h", "hset", len(fields), fields)
    if deadline_ms is not None and deletes_at_once(session, deadline_ms):
        if session.config.imitated.past_deadline_is_expiry:
            db.announce(name, "h", "hexpire")
        _delete(session, name, value, fields)
        return 1
    if deadline_ms is not None:
        _record_deadlines(session, name, value, fields, deadline_ms)
    elif value.deadlines and b"keepttl" not in options.words:
        for each in fields:
            value.deadlines.pop(each, None)
    if session.config.imitated.sends_oldest_forms:
        replicate_values(session, name, value, items)
    else:
        replicate_hsetex(session, name, items, deadline_ms, b"keepttl" in options.words)
    return 1


def _may_set(conditions: set[bytes], value: Hash, fields: Args) -> bool:
    if (b"nx" if value else b"xx") in conditions:
        return False
    return not any((b"fnx" if each in value else b"fxx") in conditions for each in fields)
