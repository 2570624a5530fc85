"""These commands delete, rename, copy and count keys of any type, and swap or empty databases."""

from replnode.commands.common import announce_overwrite, delete, delete_even_if_lapsed
from replnode.engine.arguments import NO_SUCH_KEY, SYNTAX_ERROR, integer_between
from replnode.engine.session import Session
from replnode.engine.table import command, key, key_range
from replnode.resp.glob import matcher
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store import positions
from replnode.store.keyspace import Database, Expiry
from replnode.store.values import TYPE_NAMES, Hash, Set, Stored, type_of

_SAME_OBJECT = "ERR source and destination objects are the same"
_SOURCE_AND_TARGET = (key(1, "rw"), key(2, "w"))
_MAX_HIDDEN_DRAWS = 100


@command("del", -2, "write", acl="keyspace", keys=key_range(1))
@command("unlink", -2, "write fast", acl="keyspace", keys=key_range(1))
def delete_keys(session: Session, args: Args) -> Reply:
    """Delete keys."""
    # A writable replica still holds the keys that it hides, and Redis counts their deletion.
    drop = delete_even_if_lapsed if session.keyspace.expiry is Expiry.HIDE else delete
    db, deleted = session.db, 0
    for name in args[1:]:
        deleted += drop(db, name)
    return deleted


@command("exists", -2, "readonly fast", acl="keyspace", keys=key_range(1, access=""))
@command("touch", -2, "readonly fast", acl="keyspace", keys=key_range(1, access=""))
def exists(session: Session, args: Args) -> Reply:
    """Count how many of the keys exist."""
    db, found = session.db, 0
    for name in args[1:]:
        found += db.read_stored(name) is not None
    return found


@command("type", 2, "readonly fast", acl="keyspace", keys=key(1, ""))
def type_name(session: Session, args: Args) -> Reply:
    """Return the type of a key's value."""
    value = session.db.read_stored(args[1])
    return "none" if value is None else TYPE_NAMES[type_of(value)]


@command("keys", 2, "readonly", acl="keyspace dangerous")
def matching_keys(session: Session, args: Args) -> Reply:
    """Return all keys that match a pattern."""
    db = session.db
    names = db.values if args[1] == b"*" else filter(matcher(args[1]), db.values)
    if not db.deadlines or session.keyspace.expiry is Expiry.IGNORE:
        return list(names)
    return [name for name in names if not db.is_due(name)]


@command("randomkey", 1, "readonly touches_arbitrary_keys", acl="keyspace")
def randomkey(session: Session, args: Args) -> Reply:
    """Return a key at random."""
    db, hidden_draws = session.db, 0
    while db.values:
        name = positions.choice(db.values, session.keyspace.random)
        if not db.expire_if_due(name):
            return name
        # A replica cannot delete lapsed keys, and may hold no others.
        hidden_draws += name in db.values
        if hidden_draws >= _MAX_HIDDEN_DRAWS and len(db.deadlines) == len(db.values):
            return name
    return None


@command("rename", 3, "write", acl="keyspace", keys=_SOURCE_AND_TARGET)
def rename(session: Session, args: Args) -> Reply:
    """Give a key another name, replacing any key of that name."""
    _rename(session.db, args[1], args[2], replace=True)
    return OK


@command("renamenx", 3, "write fast", acl="keyspace", keys=_SOURCE_AND_TARGET)
def renamenx(session: Session, args: Args) -> Reply:
    """Give a key another name, unless that is taken."""
    return _rename(session.db, args[1], args[2], replace=False)


def _rename(db: Database, source: bytes, target: bytes, replace: bool) -> int:
    value = db.find_stored(source)
    if value is None:
        raise CommandError(NO_SUCH_KEY)
    if source == target or (db.find_stored(target) is not None and not replace):
        return 0
    replaced = _install(db, target, value, db.deadlines.get(source))
    db.remove(source)
    db.changed(source, "g", "rename_from")
    db.changed(target, "g", "rename_to", count=0)
    if replaced:
        announce_overwrite(db, target, replaced, type_of(value))
    return 1


@command("move", 3, "write fast", acl="keyspace", keys=key(1, "rw"))
def move(session: Session, args: Args) -> Reply:
    """Move a key to another database, unless it exists there."""
    db, name, target_db = session.db, args[1], _database(session, _index(args[2]))
    if target_db is db:
        raise CommandError(_SAME_OBJECT)
    value = db.find_stored(name)
    if value is None or target_db.find_stored(name) is not None:
        return 0
    _install(target_db, name, value, db.deadlines.get(name))
    db.remove(name)
    db.changed(name, "g", "move_from")
    target_db.changed(name, "g", "move_to", count=0)
    return 1


@command("copy", -3, "write denyoom", acl="keyspace", keys=[key(1, "r"), key(2, "w")])
def copy(session: Session, args: Args) -> Reply:
    """Copy a key's value and deadline to another key, in any database."""
    db, source, target = session.db, args[1], args[2]
    target_db, replace = db, False
    remaining = iter(args[3:])
    for word in map(bytes.lower, remaining):
        if word == b"replace":
            replace = True
        elif word == b"db" and (operand := next(remaining, None)) is not None:
            target_db = _database(session, _index(operand))
        else:
            raise CommandError(SYNTAX_ERROR)
    if target_db is db and source == target:
        raise CommandError(_SAME_OBJECT)
    value = db.read_stored(source)
    if value is None or (target_db.find_stored(target) is not None and not replace):
        return 0
    replaced = _install(target_db, target, _duplicate(value), db.deadlines.get(source))
    target_db.changed(target, "g", "copy_to")
    if replaced:
        announce_overwrite(target_db, target, replaced, type_of(value))
    return 1


def _duplicate(value: Stored) -> Stored:
    if isinstance(value, Hash):
        twin = Hash(value)
        if value.deadlines:
            twin.deadlines = value.deadlines.copy()
        return twin
    if isinstance(value, Set):
        return Set(value)
    return value if isinstance(value, bytes) else value.copy()


def _install(db: Database, name: bytes, value: Stored, deadline_ms: int | None) -> type | None:
    """Returns the type of the value that it replaced. Redis announces such a key as new too."""
    old = db.values.get(name)
    if old is not None:
        db.announce(name, "n", "new")
        db.keyspace.reclaimer.take(old)
    db.put(name, value)
    if deadline_ms is not None:
        db.set_deadline(name, deadline_ms)
    return None if old is None else type_of(old)


def _index(data: bytes, error: str | None = None) -> int:
    return integer_between(data, -(2**31), 2**31 - 1, error)


def _database(session: Session, index: int) -> Database:
    if not 0 <= index < len(session.keyspace.databases):
        raise CommandError("ERR DB index is out of range")
    return session.keyspace.databases[index]


@command("swapdb", 3, "write fast", acl="keyspace dangerous")
def swapdb(session: Session, args: Args) -> Reply:
    """Exchange the contents of two databases."""
    indexes = (
        _index(args[1], "ERR invalid first DB index"),
        _index(args[2], "ERR invalid second DB index"),
    )
    first, second = (_database(session, index) for index in indexes)
    keyspace = session.keyspace
    if first is not second:
        first.swap(second)
        if keyspace.local_deadlines:
            other = {first.index: second.index, second.index: first.index}
            keyspace.local_deadlines = {
                (other.get(index, index), name): None for index, name in keyspace.local_deadlines
            }
    keyspace.dirty += 1
    return OK


@command("dbsize", 1, "readonly fast", acl="keyspace")
def dbsize(session: Session, args: Args) -> Reply:
    """Count the keys in this database."""
    return len(session.db.values)


@command("flushdb", -1, "write", acl="keyspace dangerous")
def flushdb(session: Session, args: Args) -> Reply:
    """Delete every key in this database."""
    session.keyspace.dirty += session.db.clear(_flushes_lazily(args))
    session.replicate(*args)  # also when it was empty: a writable replica's may not be
    return OK


@command("flushall", -1, "write", acl="keyspace dangerous")
def flushall(session: Session, args: Args) -> Reply:
    """Delete every key in every database."""
    session.keyspace.dirty += session.keyspace.clear(_flushes_lazily(args))
    session.keyspace.flushed_all.emit()
    session.replicate(*args)
    return OK


def _flushes_lazily(args: Args) -> bool:
    mode = [word.lower() for word in args[1:]]
    if mode not in ([], [b"sync"], [b"async"]):
        raise CommandError(SYNTAX_ERROR)
    return mode == [b"async"]
