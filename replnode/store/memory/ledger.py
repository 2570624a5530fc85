"""Keeps count of what the data takes, and of when and how often each key is used.

Tracking costs time and memory for every key, so a node does it only when it has a use for it.
Without it, the total is added up when someone asks, from a sample if there are many keys.
"""

from random import Random

from replnode.config import Config
from replnode.store import positions
from replnode.store.keyspace import Database, Keyspace
from replnode.store.memory.sizes import TABLE_ENTRY_BYTES, key_bytes
from replnode.store.memory.usage import Usage
from replnode.store.packed import unpacked
from replnode.store.values import Packed

NEW_KEY_FREQUENCY = 5  # so that a new key is not the first to go
_MAX_FREQUENCY = 255
_KEYS_AT_ONCE = 4096  # measuring more than this in one go would hold up the clients
_SAMPLE_KEYS = 512
_BYTES_AT_ONCE = 2 * 1024 * 1024  # likewise for collections that must be unpacked to be measured
_SMALL_PACKED_BYTES = 256


class Ledger:
    def __init__(self, keyspace: Keyspace, config: Config) -> None:
        self._keyspace, self._config = keyspace, config
        self.tracking = False
        self._estimates: dict[int, tuple[object, float]] = {}  # by database: a state, and its mean

    def start_tracking(self, last_use_ms: int) -> None:
        """The keys that exist count as last used at `last_use_ms`."""
        if not self.tracking:
            self.tracking = True
            for db in self._keyspace.databases:
                self._take_stock(db, last_use_ms)

    def stop_tracking(self) -> None:
        """Also drops what a load has said about the use of keys."""
        self.tracking = False
        for db in self._keyspace.databases:
            if db.usage.sizes or db.usage.used_ms or db.usage.frequencies:
                db.usage = Usage()

    def data_bytes(self) -> int:
        """While tracking, this also notices keys that no command named, such as those of a load."""
        total = 0
        for db in self._keyspace.databases:
            usage = db.usage
            if not (db.values or usage.sizes):
                continue
            if not self.tracking:
                total += round(len(db.values) * self._remembered_mean_bytes(db))
            elif len(db.values) != len(usage.sizes) + len(usage.unmeasured):
                self._take_stock(db, self._keyspace.now_ms)
            if usage.unmeasured:
                total += round(len(usage.unmeasured) * usage.unmeasured_mean_bytes)
            total += usage.total_bytes + TABLE_ENTRY_BYTES * len(db.deadlines)
        return total

    def measure_some(self) -> bool:
        """Go on with keys that came in bulk. Returns whether any are left."""
        behind = [db for db in self._keyspace.databases if db.usage.unmeasured]
        for db in behind[:1]:
            self._measure_backlog(db)
        return any(db.usage.unmeasured for db in behind)

    def measure(self, db: Database, key: bytes) -> None:
        """Call this after a key may have come, gone or changed."""
        usage, value = db.usage, db.peek(key)
        was_known = usage.unmeasured.pop(key, None) is not None or key in usage.sizes
        usage.total_bytes -= usage.sizes.pop(key, 0)
        if value is None:
            usage.used_ms.pop(key, None)
            usage.frequencies.pop(key, None)
            return
        usage.sizes[key] = size = key_bytes(key, value, self._config)
        usage.total_bytes += size
        if not was_known:
            usage.used_ms.setdefault(key, self._keyspace.now_ms)

    def note_use(self, db: Database, key: bytes) -> None:
        if key not in db.values:
            return
        if self._config.maxmemory_policy.endswith("lfu"):
            frequency = self.frequency(db, key)
            # Each step up is less likely than the one before, so eight bits count to millions.
            odds = max(frequency - NEW_KEY_FREQUENCY, 0) * self._config.lfu_log_factor + 1
            step = self._keyspace.random.random() * odds < 1
            db.usage.frequencies[key] = min(frequency + step, _MAX_FREQUENCY)
        db.usage.used_ms[key] = self._keyspace.now_ms

    def idle_ms(self, db: Database, key: bytes) -> int:
        return max(self._keyspace.now_ms - db.usage.used_ms.get(key, db.usage.first_seen_ms), 0)

    def frequency(self, db: Database, key: bytes) -> int:
        period_ms = self._config.lfu_decay_time * 60_000
        decay = self.idle_ms(db, key) // period_ms if period_ms else 0
        return max(db.usage.frequencies.get(key, NEW_KEY_FREQUENCY) - decay, 0)

    def _take_stock(self, db: Database, last_use_ms: int) -> None:
        usage = db.usage
        usage.sizes, usage.total_bytes, usage.first_seen_ms = {}, 0, last_use_ms
        usage.unmeasured = dict(db.values)
        self._measure_backlog(db)
        usage.unmeasured_mean_bytes = self._mean_bytes(db) if usage.unmeasured else 0

    def _measure_backlog(self, db: Database) -> None:
        usage, unmeasured, unpacked_bytes = db.usage, db.usage.unmeasured, 0
        for _ in range(min(len(unmeasured), _KEYS_AT_ONCE)):
            key, _ = unmeasured.popitem()
            usage.sizes[key] = 0  # it is known, so it is not newly used
            self.measure(db, key)
            if type(db.values.get(key)) is Packed:
                unpacked_bytes += usage.sizes[key]
                if unpacked_bytes > _BYTES_AT_ONCE:
                    break
        if not unmeasured:
            unmeasured.clear()  # which frees its table

    def _remembered_mean_bytes(self, db: Database) -> float:
        keyspace = self._keyspace
        state = keyspace.dirty, keyspace.expired_fields, len(db.values), id(db.values)
        if self._estimates.get(db.index, (None,))[0] != state:
            self._estimates[db.index] = state, self._mean_bytes(db)
        return self._estimates[db.index][1]

    def _mean_bytes(self, db: Database) -> float:
        values, config = db.values, self._config
        few = len(values) <= _KEYS_AT_ONCE
        keys = values if few else positions.sample(values, Random(0), _SAMPLE_KEYS)
        total = unpacked_bytes = opened_bytes = unopened_bytes = 0
        for key in keys:
            stored = values[key]
            is_costly = type(stored) is Packed and len(stored) > _SMALL_PACKED_BYTES
            if is_costly and unpacked_bytes > _BYTES_AT_ONCE:
                unopened_bytes += len(stored)
                continue
            size = key_bytes(key, unpacked(stored), config)
            total += size
            if is_costly:
                unpacked_bytes, opened_bytes = unpacked_bytes + size, opened_bytes + len(stored)
        # Those that stayed packed are taken to grow as much as the others did.
        return (total + unopened_bytes * unpacked_bytes / (opened_bytes or 1)) / len(keys)
