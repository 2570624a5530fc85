"""Deadlines on the fields of a hash.

Redis 7.2 has none of these commands. They are here so that a node can follow Redis 7.4 and later,
and Valkey 9, so they accept whatever either puts in its stream. Their own effects name only the
fields that changed and carry no conditions, which every such server reads alike.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from replnode.commands.common import (
    DEADLINE_UNITS,
    deadline_from,
    deletes_at_once,
    in_pairs,
    invalid_expire_time,
)
from replnode.commands.hashes.lookup import (
    create_hash,
    delete_fields,
    find_hash,
    without_lapsed,
)
from replnode.commands.keys.expiry import CONDITIONS, conditions_hold, parse_conditions
from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Session
from replnode.engine.table import F, command, key
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.values import Hash

_NO_FIELD, _NO_DEADLINE, _REFUSED, _DONE, _DELETED = -2, -1, 0, 1, 2
_MAX_DEADLINE_MS = 2**46 - 1  # the latest that Redis takes; Valkey takes any

# Options of which at most one from each group may be given.
_HGETEX_OPTIONS = ((*DEADLINE_UNITS, b"persist"),)
_HSETEX_OPTIONS = ((*DEADLINE_UNITS, b"keepttl"), (b"fnx", b"fxx"), (b"nx", b"xx"))


def _declare(name: str, arity: int, flags: str, access: str | None = None) -> Callable[[F], F]:
    note = "Not in Redis 7.2. It is here to follow Redis 7.4 and later, and Valkey 9."
    return command(name, arity, f"{flags} fast", acl="hash", keys=key(1, access), differs=note)


def _parse_fields(
    words: Args, width: int = 1, bad_count: str = "ERR Number of fields must be a positive integer"
) -> Args:
    """`FIELDS count ...`, where each field takes `width` arguments."""
    if len(words) < 2 or words[0].lower() != b"fields":
        raise CommandError("ERR Mandatory argument FIELDS is missing or not at the right position")
    count = integer_between(words[1], 1, error=bad_count)
    if count * width != len(words) - 2:
        raise CommandError("ERR The `numfields` parameter must match the number of arguments")
    return words[2:]


def _parse_deadline(session: Session, args: Args, unit: bytes, amount: bytes) -> int:
    if integer(amount) < 0:
        raise CommandError("ERR invalid expire time, must be >= 0")
    deadline_ms = deadline_from(session, args, unit, amount, lowest=0)
    if deadline_ms > _MAX_DEADLINE_MS and not session.obeyed:
        raise invalid_expire_time(args)
    return deadline_ms


@dataclass(slots=True)
class _Options:
    words: set[bytes] = field(default_factory=set)
    deadline_ms: int | None = None


def _parse_options(
    session: Session, args: Args, groups: Collection[Collection[bytes]]
) -> tuple[_Options, Args]:
    """The options between the key and FIELDS, and the arguments from FIELDS on."""
    options, position = _Options(), 2
    while position < len(args) and (word := args[position].lower()) != b"fields":
        group = next((group for group in groups if word in group), None)
        position += 2 if word in DEADLINE_UNITS else 1
        if group is None or options.words.intersection(group) or position > len(args):
            raise CommandError(SYNTAX_ERROR)
        options.words.add(word)
        if word in DEADLINE_UNITS:
            options.deadline_ms = _parse_deadline(session, args, word, args[position - 1])
    return options, args[position:]


def _field_list(fields: Args) -> Args:
    return [b"FIELDS", b"%d" % len(fields), *fields]


def _record_deadlines(
    session: Session, name: bytes, value: Hash, fields: Args, deadline_ms: int
) -> None:
    if value.deadlines is None:
        value.deadlines = {}
    value.deadlines.update(dict.fromkeys(fields, deadline_ms))
    session.db.expiring_hashes[name] = None
    session.db.changed(name, "h", "hexpire", len(fields))


def _delete(session: Session, name: bytes, value: Hash, fields: Args) -> None:
    if deleted := delete_fields(session.db, name, value, fields):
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
        _record_deadlines(session, name, value, list(chosen), deadline_ms)
        session.replicate(b"HPEXPIREAT", name, b"%d" % deadline_ms, *_field_list(list(chosen)))
    return outcomes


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
    if dropped := [
        each for each, outcome in zip(fields, outcomes, strict=True) if outcome == _DONE
    ]:
        session.db.changed(name, "h", "hpersist", len(dropped))
        session.replicate(b"HPERSIST", name, *_field_list(dropped))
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
    session.db.find(args[1], Hash)  # a wrong type is reported before wrong arguments
    deadline_ms = _parse_deadline(session, args, unit, args[2])
    end = 3
    while end < len(args) and args[end].lower() in CONDITIONS:
        end += 1
    conditions = parse_conditions(args[3:end])
    fields = _parse_fields(
        args[end:], bad_count="ERR Parameter `numFields` should be greater than 0"
    )
    return _set_deadlines(session, args[1], fields, deadline_ms, conditions)


@_declare("hpersist", -5, "write")
def hpersist(session: Session, args: Args) -> Reply:
    """Remove the deadlines of fields."""
    session.db.find(args[1], Hash)
    return _drop_deadlines(session, args[1], _parse_fields(args[2:]))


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
    value = session.db.read(args[1], Hash) or Hash()
    fields = _parse_fields(args[2:])
    alive = value.keys() & without_lapsed(session.keyspace, value, fields)
    deadlines = value.deadlines or {}

    def describe(each: bytes) -> int:
        if each not in alive:
            return _NO_FIELD
        if each not in deadlines:
            return _NO_DEADLINE
        return (deadlines[each] - since_ms + unit_ms - 1) // unit_ms

    return list(map(describe, fields))


@_declare("hgetdel", -5, "write", "rw")
def hgetdel(session: Session, args: Args) -> Reply:
    """Return the values of fields and delete them."""
    name, fields = args[1], _parse_fields(args[2:])
    value = find_hash(session.db, name, fields) or Hash()
    found = {each: value.get(each) for each in fields}
    _delete(session, name, value, fields)
    return [found.pop(each, None) for each in fields]


@_declare("hgetex", -5, "write", "rw")
def hgetex(session: Session, args: Args) -> Reply:
    """Return the values of fields, and set or remove their deadlines."""
    options, rest = _parse_options(session, args, _HGETEX_OPTIONS)
    name, fields = args[1], _parse_fields(rest)
    values = list(map((find_hash(session.db, name, fields) or Hash()).get, fields))
    if options.deadline_ms is not None:
        _set_deadlines(session, name, fields, options.deadline_ms, ())
    elif b"persist" in options.words:
        _drop_deadlines(session, name, fields)
    return values


@_declare("hsetex", -6, "write denyoom")
def hsetex(session: Session, args: Args) -> Reply:
    """Set fields, optionally on a condition or with a deadline."""
    options, rest = _parse_options(session, args, _HSETEX_OPTIONS)
    db, name, items = session.db, args[1], _parse_fields(rest, width=2)
    fields, deadline_ms = items[::2], options.deadline_ms
    value = find_hash(db, name, fields) or Hash()
    if not _may_set(options.words, value, fields):
        return 0
    if deadline_ms is not None and deletes_at_once(session, deadline_ms):
        _delete(session, name, value, fields)
        return 1
    value = value or create_hash(db, name)
    value.update(in_pairs(items))
    db.changed(name, "h", "hset", len(fields))
    timing = []
    if deadline_ms is not None:
        _record_deadlines(session, name, value, fields, deadline_ms)
        timing = [b"PXAT", b"%d" % deadline_ms]
    elif b"keepttl" in options.words:
        timing = [b"KEEPTTL"]
    elif value.deadlines:
        for each in fields:
            value.deadlines.pop(each, None)
    session.replicate(b"HSETEX", name, *timing, b"FIELDS", *rest[1:])
    return 1


def _may_set(conditions: set[bytes], value: Hash, fields: Args) -> bool:
    if (b"nx" if value else b"xx") in conditions:
        return False
    return not any((b"fnx" if each in value else b"fxx") in conditions for each in fields)
