"""These commands set, read and remove the deadlines of keys.

Every way to set one is replicated as PEXPIREAT with no condition, since Redis 6.2 has none.
"""

from collections.abc import Collection, Sequence

from replnode.commands.common import deadline_from, delete, deletes_at_once
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import INT64_MIN
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.keyspace import Database

CONDITIONS = (b"nx", b"xx", b"gt", b"lt")


def parse_conditions(words: Args) -> set[bytes]:
    for word in words:
        if word.lower() not in CONDITIONS:
            shown = text(word.partition(b"\0")[0])
            raise CommandError(f"ERR Unsupported option {shown}")
    conditions = set(map(bytes.lower, words))
    if b"nx" in conditions and len(conditions) > 1:
        raise CommandError("ERR NX and XX, GT or LT options at the same time are not compatible")
    if {b"gt", b"lt"} <= conditions:
        raise CommandError("ERR GT and LT options at the same time are not compatible")
    return conditions


def conditions_hold(conditions: Collection[bytes], current_ms: int | None, new_ms: int) -> bool:
    """No deadline counts as one that is infinitely far away."""
    if current_ms is None:
        return b"xx" not in conditions and b"gt" not in conditions
    return not (
        b"nx" in conditions
        or (b"gt" in conditions and new_ms <= current_ms)
        or (b"lt" in conditions and new_ms >= current_ms)
    )


def apply_deadline(
    session: Session, name: bytes, deadline_ms: int, conditions: Sequence[bytes] = ()
) -> None:
    """Give an existing key a deadline, or delete the key if that has passed."""
    if deletes_at_once(session, deadline_ms):
        delete_as_expired(session, name)
    else:
        session.db.set_deadline(name, deadline_ms if deadline_ms > 0 else 0)
        session.db.changed(name, "g", "expire")
        if conditions and session.config.imitated.sends_oldest_forms:
            conditions = ()
        session.replicate(b"PEXPIREAT", name, b"%d" % deadline_ms, *conditions)


def delete_as_expired(session: Session, name: bytes) -> None:
    """Delete a key that was given a deadline in the past."""
    if session.config.imitated.past_deadline_is_expiry:
        session.db.expire(name)
        session.keyspace.dirty += 1
        session.replicate_nothing()  # an expiry replicates itself
        return
    delete(session.db, name)
    session.replicate(b"UNLINK" if session.config.lazyfree_lazy_expire else b"DEL", name)


def drop_deadline(db: Database, name: bytes) -> bool:
    if db.deadlines.pop(name, None) is None:
        return False
    db.changed(name, "g", "persist")
    return True


@command("expire", -3, "write fast", acl="keyspace", keys=key(1))
def expire(session: Session, args: Args) -> Reply:
    """Have a key expire after some seconds."""
    return _expire(session, args, b"ex")


@command("pexpire", -3, "write fast", acl="keyspace", keys=key(1))
def pexpire(session: Session, args: Args) -> Reply:
    """Have a key expire after some milliseconds."""
    return _expire(session, args, b"px")


@command("expireat", -3, "write fast", acl="keyspace", keys=key(1))
def expireat(session: Session, args: Args) -> Reply:
    """Have a key expire at a Unix time in seconds."""
    return _expire(session, args, b"exat")


@command("pexpireat", -3, "write fast", acl="keyspace", keys=key(1))
def pexpireat(session: Session, args: Args) -> Reply:
    """Have a key expire at a Unix time in milliseconds."""
    return _expire(session, args, b"pxat")


def _expire(session: Session, args: Args, unit: bytes) -> Reply:
    db, name = session.db, args[1]
    conditions = parse_conditions(args[3:]) if len(args) > 3 else ()
    deadline_ms = deadline_from(session, args, unit, args[2], INT64_MIN)
    if db.find_stored(name) is None:
        return 0
    if conditions and not conditions_hold(conditions, db.deadlines.get(name), deadline_ms):
        return 0
    apply_deadline(session, name, deadline_ms, args[3:])
    return 1


@command("persist", 2, "write fast", acl="keyspace", keys=key(1))
def persist(session: Session, args: Args) -> Reply:
    """Remove a key's deadline."""
    return int(session.db.find_stored(args[1]) is not None and drop_deadline(session.db, args[1]))


@command("ttl", 2, "readonly fast", acl="keyspace", keys=key(1))
def ttl(session: Session, args: Args) -> Reply:
    """Return the seconds that a key has left."""
    return _deadline_reply(session.db, args[1], session.keyspace.now_ms, 1000)


@command("pttl", 2, "readonly fast", acl="keyspace", keys=key(1))
def pttl(session: Session, args: Args) -> Reply:
    """Return the milliseconds that a key has left."""
    return _deadline_reply(session.db, args[1], session.keyspace.now_ms, 1)


@command("expiretime", 2, "readonly fast", acl="keyspace", keys=key(1))
def expiretime(session: Session, args: Args) -> Reply:
    """Return a key's deadline in Unix seconds."""
    return _deadline_reply(session.db, args[1], 0, 1000)


@command("pexpiretime", 2, "readonly fast", acl="keyspace", keys=key(1))
def pexpiretime(session: Session, args: Args) -> Reply:
    """Return a key's deadline in Unix milliseconds."""
    return _deadline_reply(session.db, args[1], 0, 1)


def _deadline_reply(db: Database, name: bytes, since_ms: int, unit_ms: int) -> int:
    if db.read_stored(name) is None:
        return -2
    if name not in db.deadlines:
        return -1
    return (max(db.deadlines[name] - since_ms, 0) + unit_ms // 2) // unit_ms
