"""Getting and setting whole strings."""

from dataclasses import dataclass

from replnode.commands.common import DEADLINE_UNITS, deadline_from, delete, in_pairs
from replnode.commands.keys.expiry import apply_deadline, drop_deadline
from replnode.engine.arguments import SYNTAX_ERROR, integer_between, wrong_arity
from replnode.engine.session import Session
from replnode.engine.table import command, found_keys, key, key_range
from replnode.resp.numbers import parse_int
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.keyspace import Database

_CONDITIONS = frozenset((b"nx", b"xx"))
_MSETEX_OPTIONS = frozenset((*_CONDITIONS, *DEADLINE_UNITS, b"keepttl"))
_SET_OPTIONS = _MSETEX_OPTIONS | {b"get"}
# Valkey leaves IFEQ in its stream. Clients are refused it, as by Redis 7.2.
_STREAMED_SET_OPTIONS = _SET_OPTIONS | {b"ifeq"}
_GETEX_OPTIONS = frozenset((*DEADLINE_UNITS, b"persist"))


@dataclass(slots=True)
class _Options:
    condition: bytes | None = None  # nx, xx or ifeq
    expected: bytes = b""  # for ifeq
    timing: bytes | None = None  # a deadline's unit, keepttl or persist
    amount: bytes = b""
    get: bool = False

    def deadline_ms(self, session: Session, args: Args) -> int | None:
        if self.timing is None or self.timing not in DEADLINE_UNITS:
            return None
        return deadline_from(session, args, self.timing, self.amount, lowest=1)

    def allow(self, db: Database, name: bytes) -> bool:
        if self.condition is None:
            return True
        if self.condition == b"ifeq":
            return db.find_string(name) == self.expected
        return (db.find(name) is None) == (self.condition == b"nx")


def _parse_options(words: Args, allowed: frozenset[bytes]) -> _Options:
    """An option may be repeated, but not combined with another of its group."""
    options = _Options()
    remaining = iter(words)
    for word in map(bytes.lower, remaining):
        operand = next(remaining, None) if word in DEADLINE_UNITS or word == b"ifeq" else b""
        if word not in allowed or operand is None:
            raise CommandError(SYNTAX_ERROR)
        if word == b"get":
            options.get = True
        elif word in _CONDITIONS or word == b"ifeq":
            if options.condition not in (None, word):
                raise CommandError(SYNTAX_ERROR)
            options.condition, options.expected = word, operand
        elif options.timing in (None, word):
            options.timing, options.amount = word, operand
        else:
            raise CommandError(SYNTAX_ERROR)
    return options


def _read(db: Database, name: bytes) -> bytes | None:
    value = db.read_string(name)
    return None if value is None else bytes(value)


def _store(
    db: Database, name: bytes, value: bytes, deadline_ms: int | None = None, keep: bool = False
) -> None:
    db.put(name, value, keep_deadline=keep or deadline_ms is not None)
    db.changed(name, "$", "set")
    if deadline_ms is not None:
        db.set_deadline(name, deadline_ms)
        db.announce(name, "g", "expire")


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


@command("set", -3, "write denyoom", acl="string", keys=key(1, _set_access))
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
    options = _parse_options(args[3:], _STREAMED_SET_OPTIONS if session.obeyed else _SET_OPTIONS)
    deadline_ms = options.deadline_ms(session, args)
    db, name, value = session.db, args[1], args[2]
    previous = _read(db, name) if options.get else None
    if not options.allow(db, name):
        return previous
    _store(db, name, value, deadline_ms, keep=options.timing == b"keepttl")
    if deadline_ms is not None and options.timing != b"pxat":
        session.replicate(b"SET", name, value, b"PXAT", b"%d" % deadline_ms)
    elif options.get and deadline_ms is None:
        session.replicate(*args[:3], *(word for word in args[3:] if word.lower() != b"get"))
    return previous if options.get else OK


@command("setnx", 3, "write denyoom fast", acl="string", keys=key(1))
def setnx(session: Session, args: Args) -> Reply:
    """Set a key to a string unless it exists."""
    if session.db.find(args[1]) is not None:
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
    deadline_ms = deadline_from(session, args, unit, amount, lowest=1)
    _store(session.db, name, value, deadline_ms)
    session.replicate(b"SET", name, value, b"PXAT", b"%d" % deadline_ms)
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
    options = _parse_options(args[2:], _GETEX_OPTIONS)
    name = args[1]
    value = _read(session.db, name)
    if value is None:
        return None
    deadline_ms = options.deadline_ms(session, args)
    if deadline_ms is not None:
        apply_deadline(session, name, deadline_ms, [b"PEXPIREAT", name, b"%d" % deadline_ms])
    elif options.timing == b"persist" and drop_deadline(session.db, name):
        session.replicate(b"PERSIST", name)
    return value


@command("mget", -2, "readonly fast", acl="string", keys=key_range(1))
def mget(session: Session, args: Args) -> Reply:
    """Return the strings of several keys, with nil for any other type."""
    values = map(session.db.read, args[1:])
    return [bytes(value) if isinstance(value, bytes | bytearray) else None for value in values]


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
    if any(session.db.find(name) is not None for name in args[1::2]):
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
    differs="Not in Redis 7.2. It is here because Valkey 9.1 puts it in its stream.",
)
def msetex(session: Session, args: Args) -> Reply:
    """Set several keys to strings, on one condition and with one deadline."""
    end = 2 + 2 * integer_between(args[1], 1, error="ERR invalid numkeys value or out of range")
    if end > len(args):
        raise CommandError(SYNTAX_ERROR)
    options = _parse_options(args[end:], _MSETEX_OPTIONS)
    deadline_ms = options.deadline_ms(session, args)
    if not all(options.allow(session.db, name) for name in args[2:end:2]):
        return 0
    keep = options.timing == b"keepttl"
    timing = [b"KEEPTTL"] * keep if deadline_ms is None else [b"PXAT", b"%d" % deadline_ms]
    for name, value in in_pairs(args[2:end]):
        _store(session.db, name, value, deadline_ms, keep)
        session.replicate(b"SET", name, value, *timing)  # which any replica understands
    return 1
