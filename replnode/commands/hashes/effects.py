"""This module decides what is replicated when a hash's fields have deadlines.

Only commands that Redis 7.4 has are used. Servers before that cannot hold a field's deadline at
all, so `newer_effect` tells the node, which warns of each replica that may be one.
"""

from replnode.engine.session import Session
from replnode.resp.requests import Args
from replnode.store.values import Hash

_FIRST_REDIS, _FIRST_VALKEY = (7, 4), (9, 0)


def replicate_values(session: Session, name: bytes, value: Hash, items: Args) -> None:
    """Send fields and values as an HSET. That clears their deadlines, which therefore follow it."""
    session.replicate(b"HSET", name, *items)
    if not value.deadlines:
        return
    by_deadline: dict[int, Args] = {}
    for field in dict.fromkeys(items[::2]):
        if field in value.deadlines:
            by_deadline.setdefault(value.deadlines[field], []).append(field)
    for deadline_ms, fields in by_deadline.items():
        replicate_deadline(session, name, fields, deadline_ms)


def replicate_deadline(session: Session, name: bytes, fields: Args, deadline_ms: int) -> None:
    _replicate_on_fields(session, [b"HPEXPIREAT", name, b"%d" % deadline_ms], fields)


def replicate_persist(session: Session, name: bytes, fields: Args) -> None:
    _replicate_on_fields(session, [b"HPERSIST", name], fields)


def _replicate_on_fields(session: Session, opening: Args, fields: Args) -> None:
    session.replicate(*opening, b"FIELDS", b"%d" % len(fields), *fields)
    session.keyspace.newer_effect.emit(opening[0].decode(), _FIRST_REDIS, _FIRST_VALKEY)
