"""These commands set and read the fields of a hash. Those on deadlines are in `deadlines`."""

from replnode.commands.common import extended_float, float_sum, integer_sum
from replnode.commands.hashes.effects import replicate_float
from replnode.commands.hashes.lookup import (
    create_hash,
    delete_fields,
    find_hash,
    lapsed,
    read_hash,
    visible,
)
from replnode.commands.sampling import PICK_LIMIT_NOTE, parse_count, pick
from replnode.engine.arguments import integer, wrong_arity
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import OK, CommandError, Pairs, Reply, text
from replnode.resp.requests import Args
from replnode.store import long_double
from replnode.store.values import Hash

_MAX_REDRAWS = 100


@command("hset", -4, "write denyoom fast", acl="hash", keys=key(1))
def hset(session: Session, args: Args) -> Reply:
    """Set fields of a hash, and count the new ones."""
    if len(args) % 2:
        raise wrong_arity(text(args[0].lower()))
    db, name, fields = session.db, args[1], args[2::2]
    value = find_hash(db, name, fields) or create_hash(db, name)
    before = len(value)
    if len(fields) == 1:
        value[args[2]] = args[3]
    else:
        value.update(zip(fields, args[3::2]))  # noqa: B905 (a keyword is slow)
    if value.deadlines:
        for field in fields:
            value.deadlines.pop(field, None)
    db.changed(name, "h", "hset", len(fields), fields)
    return len(value) - before


@command("hmset", -4, "write denyoom fast", acl="hash", keys=key(1))
def hmset(session: Session, args: Args) -> Reply:
    """Set fields of a hash."""
    hset(session, args)
    return OK


@command("hsetnx", 4, "write denyoom fast", acl="hash", keys=key(1))
def hsetnx(session: Session, args: Args) -> Reply:
    """Set a field of a hash unless it exists."""
    return (
        0 if args[2] in (find_hash(session.db, args[1], args[2:3]) or ()) else hset(session, args)
    )


@command("hdel", -3, "write fast", acl="hash", keys=key(1))
def hdel(session: Session, args: Args) -> Reply:
    """Delete fields of a hash."""
    db, name, fields = session.db, args[1], args[2:]
    value = find_hash(db, name, fields)
    return 0 if value is None else len(delete_fields(db, name, value, fields))


@command("hincrby", 4, "write denyoom fast", acl="hash", keys=key(1, "rw"))
def hincrby(session: Session, args: Args) -> Reply:
    """Add to the integer in a field."""
    db, name, field, increment = session.db, args[1], args[2], integer(args[3])
    value = find_hash(db, name, (field,))
    number = integer(value.get(field, b"0"), "ERR hash value is not an integer") if value else 0
    total = integer_sum(number, increment)
    (value or create_hash(db, name))[field] = b"%d" % total
    db.changed(name, "h", "hincrby", 1, (field,))
    return total


@command("hincrbyfloat", 4, "write denyoom fast", acl="hash", keys=key(1, "rw"))
def hincrbyfloat(session: Session, args: Args) -> Reply:
    """Add to the decimal number in a field."""
    db, name, field, increment = session.db, args[1], args[2], extended_float(args[3])
    if not long_double.is_finite(increment):
        raise CommandError("ERR value is NaN or Infinity")
    value = find_hash(db, name, (field,))
    stored = value.get(field, b"0") if value else b"0"
    total = float_sum(extended_float(stored, "ERR hash value is not a float"), increment)
    value = value or create_hash(db, name)
    value[field] = total
    db.changed(name, "h", "hincrbyfloat", 1, (field,))
    replicate_float(session, name, value, field)
    return total


@command("hget", 3, "readonly fast", acl="hash", keys=key(1))
def hget(session: Session, args: Args) -> Reply:
    """Return a field's value."""
    value = session.db.read(args[1], Hash)
    if value is None:
        return None
    return (visible(session.db, args[1], value, args[2:]) if value.deadlines else value).get(
        args[2]
    )


@command("hmget", -3, "readonly fast", acl="hash", keys=key(1))
def hmget(session: Session, args: Args) -> Reply:
    """Return the values of several fields."""
    fields = args[2:]
    return list(map(read_hash(session.db, args[1], fields).get, fields))


@command("hexists", 3, "readonly fast", acl="hash", keys=key(1, ""))
def hexists(session: Session, args: Args) -> Reply:
    """Tell whether a hash has a field."""
    return int(hget(session, args) is not None)


@command("hstrlen", 3, "readonly fast", acl="hash", keys=key(1, ""))
def hstrlen(session: Session, args: Args) -> Reply:
    """Return the length of a field's value."""
    return len(hget(session, args) or b"")


@command("hlen", 2, "readonly fast", acl="hash", keys=key(1, ""))
def hlen(session: Session, args: Args) -> Reply:
    """Count a hash's fields, with any that have lapsed and are not yet deleted."""
    return len(session.db.read(args[1], Hash) or ())


@command("hkeys", 2, "readonly", acl="hash", keys=key(1))
def hkeys(session: Session, args: Args) -> Reply:
    """Return a hash's fields."""
    return list(read_hash(session.db, args[1], None))


@command("hvals", 2, "readonly", acl="hash", keys=key(1))
def hvals(session: Session, args: Args) -> Reply:
    """Return a hash's values."""
    return list(read_hash(session.db, args[1], None).values())


@command("hgetall", 2, "readonly", acl="hash", keys=key(1))
def hgetall(session: Session, args: Args) -> Reply:
    """Return a hash's fields and values."""
    return read_hash(session.db, args[1], None).copy()


def _pick_alive(session: Session, name: bytes, value: Hash, count: int) -> list[bytes]:
    """Draws again when it meets a lapsed field, and looks at them all only if it keeps doing so."""
    keyspace = session.keyspace
    for _ in range(_MAX_REDRAWS):
        fields = pick(value, keyspace.random, count) if value else []
        if not lapsed(keyspace, value, fields):
            return fields
        if abs(count) > _MAX_REDRAWS:
            break
    alive = visible(session.db, name, value, None)
    return pick(alive, keyspace.random, count) if alive else []


@command("hrandfield", -2, "readonly", acl="hash", keys=key(1), differs=PICK_LIMIT_NOTE)
def hrandfield(session: Session, args: Args) -> Reply:
    """Return fields at random; a negative count allows repeats."""
    count, with_values = parse_count(args, b"withvalues") if len(args) > 2 else (1, False)
    value = session.db.read(args[1], Hash) or Hash()
    fields = _pick_alive(session, args[1], value, count)
    if len(args) == 2:
        return fields[0] if fields else None
    return Pairs((field, value[field]) for field in fields) if with_values else fields
