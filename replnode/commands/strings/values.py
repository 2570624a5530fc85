"""These commands get and set whole strings.

A write with a condition that older servers lack, or with a deadline that counts from now, is
replicated as the plain SET that it turned out to be.
"""

from replnode.commands.common import (
    DEADLINE_UNITS,
    added_in,
    deadline_from,
    delete,
    deletes_at_once,
    in_pairs,
    overwrite,
    reworded,
)
from replnode.commands.keys.expiry import apply_deadline, delete_as_expired, drop_deadline
from replnode.commands.strings.options import (
    COMPARISONS,
    GETEX_OPTIONS,
    MSETEX_OPTIONS,
    SET_OPTIONS,
    condition_holds,
    parse_options,
)
from replnode.engine.arguments import wrong_arity
from replnode.engine.session import Session
from replnode.engine.table import command, found_keys, key, key_range
from replnode.resp.numbers import parse_int
from replnode.resp.replies import OK, Reply, text
from replnode.resp.requests import Args
from replnode.store.keyspace import Database


def _read(db: Database, name: bytes) -> bytes | None:
    value = db.read_string(name)
    return value if value is None or type(value) is bytes else bytes(value)


def _store(db: Database, name: bytes, value: bytes, keep_deadline: bool = False) -> None:
    overwrite(db, name, value, keep_deadline)
    db.changed(name, "$", "set")


def _store_until(
    session: Session,
    name: bytes,
    value: bytes,
    deadline_ms: int,
    rewrite: bool = True,
    expire_first: bool = False,
) -> None:
    db = session.db
    overwrite(db, name, value, True)
    db.set_deadline(name, deadline_ms)
    if expire_first:
        db.announce(name, "g", "expire")
    db.changed(name, "$", "set")
    if not expire_first:
        db.announce(name, "g", "expire")
    if rewrite:
        session.replicate(b"SET", name, value, b"PXAT", b"%d" % deadline_ms)


@command("get", 2, "readonly fast", acl="string", keys=key(1))
def get(session: Session, args: Args) -> Reply:
    """Return a key's string."""
    db = session.db
    value = db.values.get(args[1])
    if type(value) is bytes and args[1] not in db.deadlines:
        session.keyspace.hits += 1
        return value
    return _read(db, args[1])


def _set_access(args: Args) -> str:
    return "rw" if b"get" in map(bytes.lower, args[3:]) else "w"


@command(
    "set",
    -3,
    "write denyoom",
    acl="string",
    keys=key(1, _set_access),
    differs=added_in("Redis 8.4 (IFEQ also with Valkey 8.1)", "Each of the four IF options"),
)
def set_string(session: Session, args: Args) -> Reply:
    """Set a key to a string, optionally on a condition or with a deadline."""
    if len(args) > 3:
        return _set_with_options(session, args)
    db, keyspace, name = session.db, session.keyspace, args[1]
    if keyspace.notify is None and name not in db.deadlines and name not in db.observed:
        db.values[name] = args[2]
        keyspace.dirty += 1
    else:
        _store(db, name, args[2])
    return OK


def _set_with_options(session: Session, args: Args) -> Reply:
    condition, expected, timing, amount, gets = parse_options(session, args, 3, SET_OPTIONS)
    deadline_ms = deadline_from(session, args, timing, amount, 1) if timing in DEADLINE_UNITS else 0
    db, name, value = session.db, args[1], args[2]
    previous = _read(db, name) if gets else None
    if condition and not condition_holds(db, name, condition, expected):
        return previous
    if deadline_ms and _is_not_stored(session, deadline_ms):
        if db.find_stored(name) is not None:
            delete_as_expired(session, name)
    elif deadline_ms:
        _store_until(session, name, value, deadline_ms, timing != b"pxat" or len(args) > 5)
    else:
        _store(db, name, value, timing == b"keepttl")
        if gets or len(args) > 4:  # Redis 6.2 has no comparisons, and refuses GET with NX
            session.replicate(*args[:3], *_replicated_options(session, args[3:]))
    return previous if gets else OK


def _is_not_stored(session: Session, deadline_ms: int) -> bool:
    return (
        deletes_at_once(session, deadline_ms) and not session.config.imitated.stores_lapsed_strings
    )


def _replicated_options(session: Session, words: Args) -> Args:
    kept, remaining = list[bytes](), iter(words)
    for word in remaining:
        if word.lower() in COMPARISONS:
            operand = next(remaining)
            kept += () if session.config.imitated.sends_oldest_forms else (word, operand)
        elif word.lower() != b"get":
            kept.append(word)
    return kept


@command("setnx", 3, "write denyoom fast", acl="string", keys=key(1))
def setnx(session: Session, args: Args) -> Reply:
    """Set a key to a string unless it exists."""
    if session.db.find_stored(args[1]) is not None:
        return 0
    _store(session.db, args[1], args[2])
    return 1


@command("setex", 4, "write denyoom", acl="string", keys=key(1))
def setex(session: Session, args: Args) -> Reply:
    """Set a key to a string that lasts some seconds."""
    return _set_for(session, args, b"ex")


@command("psetex", 4, "write denyoom", acl="string", keys=key(1))
def psetex(session: Session, args: Args) -> Reply:
    """Set a key to a string that lasts some milliseconds."""
    return _set_for(session, args, b"px")


def _set_for(session: Session, args: Args, unit: bytes) -> Reply:
    _, name, amount, value = args
    _store_until(session, name, value, deadline_from(session, args, unit, amount, 1))
    return OK


@command("getset", 3, "write denyoom fast", acl="string", keys=key(1, "rw"))
def getset(session: Session, args: Args) -> Reply:
    """Set a key to a string and return the one it had."""
    previous = _read(session.db, args[1])
    _store(session.db, args[1], args[2])
    session.replicate(b"SET", args[1], args[2])
    return previous


@command("getdel", 2, "write fast", acl="string", keys=key(1, "rw"))
def getdel(session: Session, args: Args) -> Reply:
    """Return a key's string and delete the key."""
    value = _read(session.db, args[1])
    if value is not None:
        delete(session.db, args[1])
        session.replicate(b"DEL", args[1])
    return value


@command("getex", -2, "write fast", acl="string", keys=key(1, "rw"))
def getex(session: Session, args: Args) -> Reply:
    """Return a key's string, and set or remove its deadline."""
    _, _, timing, amount, _ = parse_options(session, args, 2, GETEX_OPTIONS)
    if timing in DEADLINE_UNITS and session.config.imitated.checks_getex_deadline_first:
        deadline_from(session, args, timing, amount, 1)
    name = args[1]
    value = _read(session.db, name)
    if value is None:
        return None
    if timing in DEADLINE_UNITS:
        apply_deadline(session, name, deadline_from(session, args, timing, amount, 1))
    elif timing == b"persist" and drop_deadline(session.db, name):
        session.replicate(b"PERSIST", name)
    return value


@command("mget", -2, "readonly fast", acl="string", keys=key_range(1))
def mget(session: Session, args: Args) -> Reply:
    """Return the strings of several keys, with nil for any other type."""
    read = session.db.read_stored
    return [
        value
        if type(value := read(name)) is bytes
        else bytes(value)
        if type(value) is bytearray
        else None
        for name in args[1:]
    ]


@command("mset", -3, "write denyoom", acl="string", keys=key_range(1, step=2))
def mset(session: Session, args: Args) -> Reply:
    """Set several keys to strings."""
    _require_pairs(args)
    for name, value in in_pairs(args[1:]):
        _store(session.db, name, value)
    return OK


@command("msetnx", -3, "write denyoom", acl="string", keys=key_range(1, step=2))
def msetnx(session: Session, args: Args) -> Reply:
    """Set several keys to strings, unless any of them exists."""
    _require_pairs(args)
    if any(session.db.find_stored(name) is not None for name in args[1::2]):
        return 0
    mset(session, args)
    return 1


def _require_pairs(args: Args) -> None:
    if len(args) % 2 == 0:
        raise wrong_arity(text(args[0].lower()))


def _msetex_keys(args: Args) -> range:
    end = 2 + 2 * (parse_int(args[1]) or 0)
    return range(2, end if end <= len(args) else 0, 2)


@command(
    "msetex",
    -4,
    "write denyoom",
    acl="string",
    keys=found_keys(_msetex_keys),
    differs=added_in("Redis 8.4 and Valkey 9.1"),
)
def msetex(session: Session, args: Args) -> Reply:
    """Set several keys to strings, on one condition and with one deadline."""
    count = parse_int(args[1])
    if count is None or not 1 <= count < 2**31:
        raise reworded(session, "ERR invalid numkeys value")
    if (end := 2 + 2 * count) > len(args):
        raise reworded(session, "ERR wrong number of key-value pairs")
    condition, _, timing, amount, _ = parse_options(session, args, end, MSETEX_OPTIONS)
    deadline_ms = deadline_from(session, args, timing, amount, 1) if timing in DEADLINE_UNITS else 0
    db, keeps = session.db, timing == b"keepttl"
    if condition and not all(condition_holds(db, name, condition, b"") for name in args[2:end:2]):
        return 0
    expire_first = session.config.imitated.msetex_announces_expire_first
    as_sets = session.config.imitated.sends_oldest_forms
    for name, value in in_pairs(args[2:end]):
        if deadline_ms:
            _store_until(session, name, value, deadline_ms, as_sets, expire_first)
        else:
            _store(db, name, value, keeps)
            if as_sets:
                session.replicate(b"SET", name, value, *[b"KEEPTTL"] * keeps)
    if deadline_ms and not as_sets:
        session.replicate(*args[:end], b"PXAT", b"%d" % deadline_ms)
    return 1
