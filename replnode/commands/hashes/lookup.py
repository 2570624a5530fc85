"""Commands find a hash through this module, which honours the deadlines of its fields.

A lapsed field follows the rules of a lapsed key: a master deletes it and replicates an HDEL, a
replica hides it from clients, and the master's stream still sees it. Only the fields that a
command names are checked, so a large hash costs no more for having deadlines.
"""

from collections.abc import Iterable

from replnode.store.expiry import expire_fields, remove_field
from replnode.store.keyspace import Database, Expiry, Keyspace
from replnode.store.values import Hash


def lapsed(keyspace: Keyspace, value: Hash, fields: Iterable[bytes] | None) -> list[bytes]:
    """Which of `fields`, or of all fields, count as gone."""
    deadlines, now_ms = value.deadlines, keyspace.now_ms
    if not deadlines or keyspace.expiry is Expiry.IGNORE:
        return []
    checked = deadlines if fields is None else dict.fromkeys(fields)
    return [field for field in checked if deadlines.get(field, now_ms) < now_ms]


def without_lapsed(keyspace: Keyspace, value: Hash, fields: list[bytes]) -> list[bytes]:
    gone = set(lapsed(keyspace, value, fields))
    return [field for field in fields if field not in gone] if gone else fields


def read_hash(db: Database, key: bytes, fields: list[bytes] | None) -> dict[bytes, bytes]:
    """A dict, not to be changed, that is right about `fields`, or about all if that is None."""
    value = db.read(key, Hash)
    if value is None:
        return {}
    return visible(db, key, value, fields) if value.deadlines else value


def visible(
    db: Database, key: bytes, value: Hash, fields: list[bytes] | None
) -> dict[bytes, bytes]:
    """`read_hash`, for a hash that has been found."""
    if not (gone := lapsed(db.keyspace, value, fields)):
        return value
    if db.keyspace.expiry is Expiry.DELETE:
        expire_fields(db, key, value, gone)
        return value
    shown = (value.keys() if fields is None else value.keys() & fields) - set(gone)
    return {field: value[field] for field in fields or value if field in shown}


def find_hash(db: Database, key: bytes, fields: Iterable[bytes]) -> Hash | None:
    """The hash, for a command that may change `fields`."""
    value = db.find(key, Hash)
    if value is not None and value.deadlines and (gone := lapsed(db.keyspace, value, fields)):
        expire_fields(db, key, value, gone)
        return value or None
    return value


def create_hash(db: Database, key: bytes) -> Hash:
    db.put(key, value := Hash())
    return value


def delete_fields(
    db: Database, key: bytes, value: Hash, fields: list[bytes], event: str = "hdel"
) -> list[bytes]:
    """Returns those that were there."""
    present = [field for field in dict.fromkeys(fields) if field in value]
    for field in present:
        remove_field(value, field)
    if present:
        db.changed(key, "h", event, len(present), present)
        db.remove_if_empty(key)
    return present
