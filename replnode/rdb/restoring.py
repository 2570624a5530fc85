"""The commands that put a value on a replica, in the oldest form that says the same.

A server refuses a RESTORE payload that is newer than itself, whatever it holds, and a replica that
refuses a write goes on without it. Redis and Valkey also encode field deadlines differently, but
both know HPEXPIREAT. So a payload is not passed on as the client gave it.
"""

from collections import defaultdict
from collections.abc import Iterator

from replnode.rdb.format import FIRST_WITH_FIELD_DEADLINES, OLDEST_WRITTEN
from replnode.rdb.payload import dump_value
from replnode.rdb.versions import (
    FIRST_READERS,
    FIRST_VALKEY_WITH_FIELD_DEADLINES,
    exact_version,
    oldest_version,
)
from replnode.store.keyspace import Keyspace
from replnode.store.values import Hash, Value


def portable_payload(keyspace: Keyspace, value: Value, configured: int | None) -> bytes:
    """A payload without field deadlines, which `field_deadline_commands` then gives.

    With `rdb-version` set, a stream's statistics give way to that version, as in a snapshot.
    """
    if type(value) is Hash and value.deadlines:
        first_redis, _ = FIRST_READERS[FIRST_WITH_FIELD_DEADLINES]
        what = "RESTORE of a hash with field deadlines"
        keyspace.newer_effect.emit(what, first_redis, FIRST_VALKEY_WITH_FIELD_DEADLINES)
        value = Hash(value)
    version = exact_version(value)
    if configured is not None:
        version = max(min(version, configured), oldest_version(value))
    if version > OLDEST_WRITTEN:
        what = f"RESTORE of a stream that needs RDB version {version}"
        keyspace.newer_effect.emit(what, *FIRST_READERS[version])
    return dump_value(value, version)


def field_deadline_commands(key: bytes, value: Value) -> Iterator[list[bytes]]:
    if type(value) is not Hash or not value.deadlines:
        return
    fields_by_deadline = defaultdict(list)
    for field, deadline_ms in value.deadlines.items():
        fields_by_deadline[deadline_ms].append(field)
    for deadline_ms, fields in fields_by_deadline.items():
        yield [b"HPEXPIREAT", key, b"%d" % deadline_ms, b"FIELDS", b"%d" % len(fields), *fields]
