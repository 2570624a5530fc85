"""Chooses the RDB version to write: one that holds all the data, and that its reader knows.

| data | needs |
| --- | --- |
| a stream with entries that XNACK released | 14 |
| a stream with idempotency settings or records | 13 |
| hash-field deadlines | 12, or Valkey's form |
| function libraries; a stream that has lost entries, and so has counters to keep | 10 |
| anything else | 9 |

Statistics never force a version: a consumer's active time (11), how many entries a group has read
(10), and a stream's counts of idempotent additions (13).
"""

from collections.abc import Iterator

from replnode.imitation import REPLNODE, Server
from replnode.rdb.format import (
    DEFAULT_VERSION,
    FIRST_WITH_FIELD_DEADLINES,
    FIRST_WITH_LISTPACKS,
    FIRST_WITH_SET_LISTPACKS,
    FIRST_WITH_STREAM_IDMP,
    FIRST_WITH_STREAM_NACKS,
    OLDEST_WRITTEN,
    VALKEY_VERSION,
    RdbError,
    holds,
)
from replnode.rdb.write_streams import needed_version
from replnode.store.keyspace import Keyspace
from replnode.store.stream import Stream
from replnode.store.values import Stored, has_field_deadlines

# For each version, the first releases of Redis and of Valkey that read it. No Valkey reads 12.
FIRST_READERS: dict[int, tuple[tuple[int, ...], tuple[int, ...]]] = {
    FIRST_WITH_LISTPACKS: ((7, 0), (7, 2)),
    FIRST_WITH_SET_LISTPACKS: ((7, 2), (7, 2)),
    FIRST_WITH_FIELD_DEADLINES: ((7, 4), ()),
    FIRST_WITH_STREAM_IDMP: ((8, 6), ()),
    FIRST_WITH_STREAM_NACKS: ((8, 8), ()),
}
FIRST_VALKEY_WITH_FIELD_DEADLINES = (9,)

_NEW_IN = {
    FIRST_WITH_LISTPACKS: "the count of deleted entries",
    FIRST_WITH_FIELD_DEADLINES: "the field deadlines",
    FIRST_WITH_STREAM_IDMP: "the idempotency state",
    FIRST_WITH_STREAM_NACKS: "the entries that XNACK released",
}


def choose_version(
    keyspace: Keyspace, configured: int | None, usual: int = DEFAULT_VERSION, valkey: bool = False
) -> int:
    """The version to write, given the `rdb-version` directive.

    Unset, that is `usual`, or as much newer as the data needs. For a `valkey` reader, Valkey's own
    form is the only newer one. Raises if the version is too old for the data.
    """
    needed, key = max(_needs(keyspace), key=lambda need: need[0])
    if configured is not None:
        check_libraries_fit(keyspace.libraries, configured)
        _check_holds(configured, needed, key)
        return configured
    if valkey and needed >= FIRST_WITH_FIELD_DEADLINES:
        _check_holds(VALKEY_VERSION, needed, key)
        return VALKEY_VERSION
    return max(usual, needed)


def version_for_replica(
    keyspace: Keyspace,
    configured: int | None,
    *,
    valkey_version: tuple[int, ...] = (),
    is_replnode: bool = False,
    is_redis_8: bool = False,
    failed_before: bool = False,
    server: Server = REPLNODE,
) -> int:
    """The version of a full sync, from what the replica's handshake told.

    Redis 6.2 to 7.4 all shake hands alike. They get what Redis 7.0 writes, and the oldest version
    that holds the data once they have `failed_before` to load a snapshot, which the keyspace is
    then told. An imitated `server` sends its own version; only Valkey steps down, to 11, for a
    replica that is not Valkey 9.
    """
    has_valkeys_form = valkey_version >= FIRST_VALKEY_WITH_FIELD_DEADLINES
    if server.rdb_version is not None:
        steps_down = server.adapts_rdb_to_replica and not (has_valkeys_form or is_replnode)
        own = FIRST_WITH_SET_LISTPACKS if steps_down else server.rdb_version
        return choose_version(keyspace, configured or own)
    if is_replnode or is_redis_8:
        return choose_version(keyspace, configured)
    if valkey_version:
        return choose_version(keyspace, configured, valkey=has_valkeys_form)
    usual = OLDEST_WRITTEN if failed_before else FIRST_WITH_LISTPACKS
    version = choose_version(keyspace, configured, usual)
    keyspace.serves_redis_6 |= configured is None and version == OLDEST_WRITTEN
    return version


def oldest_version(value: Stored) -> int:
    """The oldest version that holds a value, though perhaps not its statistics."""
    if type(value) is Stream:
        return needed_version(value)
    return FIRST_WITH_FIELD_DEADLINES if has_field_deadlines(value) else OLDEST_WRITTEN


def exact_version(value: Stored) -> int:
    """The oldest version that holds a value and its statistics."""
    version = oldest_version(value)
    if type(value) is not Stream:
        return version
    if value.producers and value.producers.added:
        version = max(version, FIRST_WITH_STREAM_IDMP)
    for group in value.groups.values():
        has_times = any(each.active_ms != each.seen_ms for each in group.consumers.values())
        version = max(version, FIRST_WITH_SET_LISTPACKS if has_times else FIRST_WITH_LISTPACKS)
    return version


def check_fits(value: Stored, version: int, key: bytes | None) -> None:
    _check_holds(version, oldest_version(value), key)


def check_libraries_fit(libraries: dict[bytes, bytes], version: int) -> None:
    if libraries and version < FIRST_WITH_LISTPACKS:
        raise RdbError(f"RDB version {version} cannot hold function libraries")


def _check_holds(version: int, needed: int, key: bytes | None) -> None:
    if needed > OLDEST_WRITTEN and not holds(version, needed):
        name = "Valkey's RDB format" if version == VALKEY_VERSION else f"RDB version {version}"
        raise RdbError(f"{name} cannot hold {_NEW_IN[needed]}", key)


def _needs(keyspace: Keyspace) -> Iterator[tuple[int, bytes | None]]:
    """Versions that the data needs, each with a key that needs it. It looks at few keys."""
    yield (FIRST_WITH_LISTPACKS if keyspace.libraries else OLDEST_WRITTEN), None
    for db in keyspace.databases:
        for key in db.expiring_hashes:
            if has_field_deadlines(db.values.get(key)):
                yield FIRST_WITH_FIELD_DEADLINES, key
                break
        for key in db.streams:
            if type(value := db.values.get(key)) is Stream:
                yield needed_version(value, keyspace.now_ms), key
