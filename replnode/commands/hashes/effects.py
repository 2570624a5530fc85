"""This module decides what is replicated when a hash's fields have deadlines.

Only commands that Redis 7.4 has are used. Servers before that cannot hold a field's deadline at
all, so `newer_effect` tells the node, which warns of each replica that may be one. A node
that imitates a newer server sends that server's commands instead.
"""

from collections.abc import Collection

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


def replicate_hsetex(
    session: Session, name: bytes, items: Args, deadline_ms: int | None, keeps: bool
) -> None:
    timing = [b"KEEPTTL"] * keeps if deadline_ms is None else [b"PXAT", b"%d" % deadline_ms]
    session.replicate(b"HSETEX", name, *timing, b"FIELDS", b"%d" % (len(items) // 2), *items)
    session.keyspace.newer_effect.emit("HSETEX", (8, 0), _FIRST_VALKEY)


def replicate_float(session: Session, name: bytes, value: Hash, field: bytes) -> None:
    """Send the result of HINCRBYFLOAT, which a replica might round differently."""
    form, items = session.config.imitated.float_field_effect, [field, value[field]]
    if form == "HSETEX KEEPTTL":
        replicate_hsetex(session, name, items, None, keeps=True)
    elif form == "HSETEX PXAT" and value.deadlines and field in value.deadlines:
        replicate_hsetex(session, name, items, value.deadlines[field], keeps=False)
    else:
        replicate_values(session, name, value, items)


def replicate_deadline(
    session: Session,
    name: bytes,
    fields: Args,
    deadline_ms: int,
    conditions: Collection[bytes] = (),
) -> None:
    words = () if session.config.imitated.sends_oldest_forms else map(bytes.upper, conditions)
    opening = [b"HPEXPIREAT", name, b"%d" % deadline_ms, *sorted(words, reverse=True)]
    _replicate_on_fields(session, opening, fields)


def replicate_persist(session: Session, name: bytes, fields: Args) -> None:
    _replicate_on_fields(session, [b"HPERSIST", name], fields)


def _replicate_on_fields(session: Session, opening: Args, fields: Args) -> None:
    session.replicate(*opening, b"FIELDS", b"%d" % len(fields), *fields)
    session.keyspace.newer_effect.emit(opening[0].decode(), _FIRST_REDIS, _FIRST_VALKEY)
