"""Deletes the keys and hash fields that are past their deadlines and that nobody asks for.

Deadlines have no index. A small table is checked whole. A large one is sampled, again and again
for as long as a tenth of the sample has lapsed.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from replnode.store import positions
from replnode.store.keyspace import Database, Expiry, Keyspace
from replnode.store.values import Hash, Packed

K = TypeVar("K")

_SAMPLE_SIZE = 20
_SMALL_TABLE_SIZE = 256
_TOLERATED_STALE_SHARE = 0.1
_AVERAGE_TTL_WEIGHT = 0.02


def remove_field(value: Hash, field: bytes) -> None:
    del value[field]
    if value.deadlines:
        value.deadlines.pop(field, None)


def expire_fields(db: Database, key: bytes, value: Hash, fields: list[bytes]) -> None:
    """Delete lapsed fields, and the key with its last one."""
    for field in fields:
        remove_field(value, field)
    db.keyspace.expired_fields += len(fields)
    db.announce(key, "h", "hexpired", fields)
    db.remove_if_empty(key)
    db.touch(key)
    db.keyspace.fields_expired.emit(db, key, fields)


class ActiveExpiry:
    def __init__(self, keyspace: Keyspace) -> None:
        self.enabled = True
        self._keyspace = keyspace
        self._first_db = 0

    def run_cycle(self, budget_s: float, after_each: Callable[[], None]) -> bool:
        """Expire for at most about `budget_s`. Returns whether more work is likely.

        `after_each` is called after every deletion, so that each is its own unit in the stream.
        """
        if not self.enabled:
            return False
        self._keyspace.tick()
        stop_at = time.monotonic() + budget_s
        for _ in self._deletions():
            after_each()
            if time.monotonic() >= stop_at:
                return True
        return False

    def _deletions(self) -> Iterator[None]:
        """Does the work, pausing after each deletion."""
        keyspace = self._keyspace
        if keyspace.expiry is not Expiry.DELETE:
            if keyspace.local_deadlines:
                yield from self._sweep(keyspace.local_deadlines, self._visit_local_key)
            return
        # A different database goes first each time, so that a busy one starves no other.
        first = self._first_db
        for db in keyspace.databases[first:] + keyspace.databases[:first]:
            if not db.deadlines:
                db.average_ttl_ms = 0
                if not db.expiring_hashes:
                    continue
            self._first_db = (db.index + 1) % len(keyspace.databases)
            yield from self._expire_keys(db)
            yield from self._expire_hashes(db)

    def _candidates(self, table: dict[K, Any], small_size: int = _SMALL_TABLE_SIZE) -> list[K]:
        count = small_size if len(table) <= small_size else _SAMPLE_SIZE
        return positions.sample(table, self._keyspace.random, count)

    def _sweep(
        self, table: dict[K, Any], visit: Callable[[K], bool], small_size: int = _SMALL_TABLE_SIZE
    ) -> Iterator[None]:
        """`visit` says whether it deleted something, and is called again for as long as it does."""
        while table:
            candidates = self._candidates(table, small_size)
            stale = 0
            for candidate in candidates:
                while visit(candidate):
                    stale += 1
                    yield
            if stale <= len(candidates) * _TOLERATED_STALE_SHARE:
                return

    def _expire_keys(self, db: Database) -> Iterator[None]:
        now_ms = self._keyspace.now_ms
        ttls_ms: list[int] = []

        def visit(key: bytes) -> bool:
            ttl_ms = db.deadlines.get(key, now_ms) - now_ms
            if ttl_ms < 0:
                db.expire(key)
            elif ttl_ms:
                ttls_ms.append(ttl_ms)
            return ttl_ms < 0

        yield from self._sweep(db.deadlines, visit)
        if ttls_ms:
            mean_ms = sum(ttls_ms) // len(ttls_ms)
            previous_ms = db.average_ttl_ms or mean_ms
            db.average_ttl_ms = previous_ms + int((mean_ms - previous_ms) * _AVERAGE_TTL_WEIGHT)

    def _expire_hashes(self, db: Database) -> Iterator[None]:
        now_ms = self._keyspace.now_ms

        def visit(key: bytes) -> bool:
            value = db.values.get(key)
            if type(value) is Packed and (earliest_ms := value.earliest_deadline_ms) is not None:
                if earliest_ms >= now_ms:
                    return False
                value = db.packing.unpack(key, value, writing=False)
            if type(value) is not Hash or not (deadlines := value.deadlines):
                return _forget(db.expiring_hashes, key)
            lapsed = [field for field in self._candidates(deadlines) if deadlines[field] < now_ms]
            if lapsed:
                expire_fields(db, key, value, lapsed)
            return bool(lapsed)

        # Each hash is a table of its own, so only a few are looked into at a time.
        return self._sweep(db.expiring_hashes, visit, small_size=_SAMPLE_SIZE)

    def _visit_local_key(self, entry: tuple[int, bytes]) -> bool:
        """A key that a writable replica's own client gave a deadline."""
        index, key = entry
        db = self._keyspace.databases[index]
        if db.is_due(key):
            db.expire(key)
        return key not in db.deadlines and _forget(self._keyspace.local_deadlines or {}, entry)


def _forget(table: dict[K, None], entry: K) -> bool:
    """Dropping an outdated entry counts as a deletion, or such entries could pile up."""
    present = entry in table
    table.pop(entry, None)
    return present
