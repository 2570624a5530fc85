"""The keyspace holds the numbered databases of one node, and applies expiry to them.

- A database is two plain dicts, `values` and `deadlines`, with no object per key.
- Commands find keys with `read` and `find`, which apply expiry and unpack a packed collection.
  Whoever looks into `values` directly may meet a `Packed`.
- Commands report each change with `changed`. That one call drives WATCH, notifications, blocked
  clients and replication.
- Time stands still during a command: deadlines are compared with `Keyspace.now_ms`.
"""

import enum
import random
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeVar, overload

from replnode.events import Event
from replnode.resp.replies import CommandError
from replnode.store.clock import Clock
from replnode.store.memory.usage import Usage
from replnode.store.packed import IdlePacking, Packing, unpacked
from replnode.store.reclaim import Reclaimer
from replnode.store.scans import Scans
from replnode.store.stream import Stream
from replnode.store.values import Packed, Stored, String, Value, has_field_deadlines, type_of

V = TypeVar("V", bound=Value)

WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"

_CONTENTS = (
    "values",
    "deadlines",
    "expiring_hashes",
    "streams",
    "average_ttl_ms",
    "usage",
    "packing",
)


class Expiry(enum.Enum):
    """What happens to a key that is found past its deadline."""

    DELETE = enum.auto()  # a master
    HIDE = enum.auto()  # a replica's clients, or a master whose writes are paused
    IGNORE = enum.auto()  # the master's stream, and AOF replay


class Observer(Protocol):
    def key_changed(self, db: "Database", key: bytes) -> None:
        """Called only for keys in `db.observed`."""

    def replacing(self, db: "Database", incoming: "Database") -> None:
        """All of `db` is about to give way to `incoming`."""


class Database:
    __slots__ = (
        "average_ttl_ms",
        "deadlines",
        "expiring_hashes",
        "index",
        "keyspace",
        "observed",
        "packing",
        "streams",
        "usage",
        "values",
    )

    def __init__(self, keyspace: "Keyspace", index: int) -> None:
        self.keyspace = keyspace
        self.index = index
        self.values: dict[bytes, Stored] = {}
        self.deadlines: dict[bytes, int] = {}  # Unix milliseconds
        # Keys of hashes that have field deadlines. It may hold stale keys, but lacks none.
        self.expiring_hashes: dict[bytes, None] = {}
        # Likewise the keys of streams, which decide what RDB version a snapshot needs.
        self.streams: dict[bytes, None] = {}
        self.observed: dict[bytes, int] = {}  # how many watchers and waiters each key has
        self.average_ttl_ms = 0
        self.usage = Usage()
        self.packing = Packing(self.values)

    @overload
    def read(self, key: bytes) -> Value | None: ...
    @overload
    def read(self, key: bytes, kind: type[V]) -> V | None: ...
    def read(self, key: bytes, kind: Any = None) -> Any:
        """The value, for a command that only reads it. Counts a hit or a miss."""
        value = self.values.get(key)
        if value is None or (key in self.deadlines and self.expire_if_due(key)):
            self._missed(key)
            return None
        self.keyspace.hits += 1
        return value if type(value) is kind else self._as_kind(key, value, kind, False)

    def read_string(self, key: bytes) -> String | None:
        value = self.values.get(key)
        if value is None or (key in self.deadlines and self.expire_if_due(key)):
            self._missed(key)
            return None
        self.keyspace.hits += 1
        if type(value) is bytes or type(value) is bytearray:
            return value
        raise CommandError(WRONG_TYPE)

    @overload
    def find(self, key: bytes) -> Value | None: ...
    @overload
    def find(self, key: bytes, kind: type[V]) -> V | None: ...
    def find(self, key: bytes, kind: Any = None) -> Any:
        """The value, for a command that may change it."""
        if key in self.deadlines and self.expire_if_due(key, writing=True):
            return None
        value = self.values.get(key)
        if value is None or type(value) is kind:
            return value
        return self._as_kind(key, value, kind, True)

    def find_string(self, key: bytes) -> String | None:
        value = self.find_stored(key)
        if value is None or type(value) is bytes or type(value) is bytearray:
            return value
        raise CommandError(WRONG_TYPE)

    def read_stored(self, key: bytes) -> Stored | None:
        """`read`, for a command that does not look into the value, which may be `Packed`."""
        value = self.values.get(key)
        if value is None or (key in self.deadlines and self.expire_if_due(key)):
            self._missed(key)
            return None
        self.keyspace.hits += 1
        return value

    def find_stored(self, key: bytes) -> Stored | None:
        """`find`, for a command that does not look into the value, which may be `Packed`."""
        if key in self.deadlines and self.expire_if_due(key, writing=True):
            return None
        return self.values.get(key)

    def peek(self, key: bytes) -> Value | None:
        """The value, even if it has lapsed, and with nothing counted. It must not be changed."""
        value: Value | None = unpacked(self.values.get(key))
        return value

    def put(self, key: bytes, value: Stored, keep_deadline: bool = False) -> None:
        """Create or overwrite a key. The caller then reports it with `changed`."""
        if key in self.deadlines:
            self.expire_if_due(key, writing=True)
            if not keep_deadline:
                self.deadlines.pop(key, None)
        if self.keyspace.notify is not None and key not in self.values:
            self.keyspace.notify(self, "n", "new", key, ())
        self.values[key] = value
        if type(value) is not bytes:
            self.track(key, value)

    def track(self, key: bytes, value: Stored) -> None:
        """Note a new value in the tables that list the keys of its kind."""
        if type(value) is Stream:
            self.streams[key] = None
        elif type(value) in Packed.TYPES:
            self.packing.add(key)
        if has_field_deadlines(value):
            self.expiring_hashes[key] = None

    def remove(self, key: bytes) -> Stored:
        """Drop a key that exists, and return its value. The caller then calls `changed`."""
        value = self.values.pop(key)
        self.deadlines.pop(key, None)
        if key in self.streams:
            del self.streams[key]
        return value

    def set_deadline(self, key: bytes, deadline_ms: int) -> None:
        self.deadlines[key] = deadline_ms
        if self.keyspace.local_deadlines is not None and self.keyspace.expiry is Expiry.HIDE:
            self.keyspace.local_deadlines[self.index, key] = None

    def changed(
        self, key: bytes, event_class: str, event: str, count: int = 1, fields: Sequence[bytes] = ()
    ) -> None:
        """Report `count` changes to a key. `event_class` is a notify-keyspace-events letter."""
        keyspace = self.keyspace
        keyspace.dirty += count
        if key in self.observed:
            self.touch(key)
        if keyspace.notify is not None:
            keyspace.notify(self, event_class, event, key, fields)

    def announce(
        self, key: bytes, event_class: str, event: str, fields: Sequence[bytes] = ()
    ) -> None:
        """Send a keyspace notification and nothing else."""
        if self.keyspace.notify is not None:
            self.keyspace.notify(self, event_class, event, key, fields)

    def touch(self, key: bytes) -> None:
        """Tell a key's watchers and waiters, and nobody else."""
        if key in self.observed:
            for observer in self.keyspace.observers:
                observer.key_changed(self, key)

    def remove_if_empty(self, key: bytes) -> None:
        """Drop a collection that lost its last item. Call it after `changed`."""
        if not self.values[key]:
            self.remove(key)
            self.announce(key, "g", "del")

    def is_due(self, key: bytes) -> bool:
        """Whether the key's deadline has passed, whatever may be done about it."""
        deadline_ms = self.deadlines.get(key)
        return deadline_ms is not None and self.keyspace.now_ms > deadline_ms

    def expire_if_due(self, key: bytes, writing: bool = False) -> bool:
        """Whether the key counts as gone. Deletes it where this node may."""
        keyspace = self.keyspace
        now_ms = keyspace.now_ms
        if self.deadlines.get(key, now_ms) >= now_ms or keyspace.expiry is Expiry.IGNORE:
            return False
        # A write on a writable replica must not build on a value that its client cannot see.
        if keyspace.expiry is Expiry.DELETE or (writing and keyspace.local_deadlines is not None):
            self.expire(key)
        return True

    def expire(self, key: bytes) -> None:
        self.keyspace.reclaimer.take(self.remove(key))
        self.keyspace.expired_keys += 1
        self.announce(key, "x", "expired")
        self.touch(key)
        self.keyspace.key_expired.emit(self, key)

    def observe(self, key: bytes) -> None:
        self.observed[key] = self.observed.get(key, 0) + 1

    def unobserve(self, key: bytes) -> None:
        self.observed[key] -= 1
        if not self.observed[key]:
            del self.observed[key]

    def swap(self, other: "Database") -> None:
        """Exchange contents. Clients, watchers and waiters stay with their database's number."""
        for db, incoming in ((self, other), (other, self)):
            for observer in db.keyspace.observers:
                observer.replacing(db, incoming)
        for name in _CONTENTS:
            mine, theirs = getattr(self, name), getattr(other, name)
            setattr(self, name, theirs)
            setattr(other, name, mine)

    def clear(self, lazily: bool = False) -> int:
        """Returns the number of keys dropped. If `lazily`, their memory is freed in steps."""
        count = len(self.values)
        self.swap(dropped := Database(self.keyspace, self.index))
        if lazily:
            self.keyspace.reclaimer.take(dropped.values)
            self.keyspace.reclaimer.take(dropped.deadlines)
        return count

    def _as_kind(self, key: bytes, value: Stored, kind: type | None, writing: bool) -> Any:
        if kind is not None and type_of(value) is not kind:
            raise CommandError(WRONG_TYPE)
        return self.packing.unpack(key, value, writing) if type(value) is Packed else value

    def _missed(self, key: bytes) -> None:
        keyspace = self.keyspace
        keyspace.misses += 1
        if keyspace.notify is not None:
            keyspace.notify(self, "m", "keymiss", key, ())


class Keyspace:
    __slots__ = (
        "clock",
        "databases",
        "dirty",
        "expired_fields",
        "expired_keys",
        "expiry",
        "fields_expired",
        "flushed_all",
        "hits",
        "idle_packing",
        "key_expired",
        "libraries",
        "local_deadlines",
        "misses",
        "newer_effect",
        "notify",
        "now_ms",
        "observers",
        "random",
        "reclaimer",
        "saved_usage",
        "scans",
        "serves_redis_6",
        "unjournalled",
    )

    def __init__(
        self, databases: int = 16, clock: Clock | None = None, rng: random.Random | None = None
    ) -> None:
        self.clock = clock or Clock()
        self.random = rng or random.Random()
        self.now_ms = self.clock.now_ms()
        self.databases = [Database(self, index) for index in range(databases)]
        self.libraries: dict[bytes, bytes] = {}  # function library name to its source
        self.expiry = Expiry.DELETE
        # On a replica: the keys whose deadlines its own clients set, which no master will delete.
        self.local_deadlines: dict[tuple[int, bytes], None] | None = None
        self.dirty = 0  # changes since the start; it never goes down
        self.unjournalled = 0  # counts changes that neither the AOF nor the replicas were told of
        self.hits = self.misses = self.expired_keys = self.expired_fields = 0
        # What a snapshot records of each key's use, for the eviction policy.
        self.saved_usage: Literal["idle", "frequency"] | None = None
        # A replica has needed RDB 9, so effects avoid the forms that Redis 6.2 refuses.
        self.serves_redis_6 = False
        self.idle_packing = IdlePacking()
        self.reclaimer = Reclaimer()
        self.scans = Scans(self.reclaimer)
        self.observers: list[Observer] = []
        self.notify: Callable[[Database, str, str, bytes, Sequence[bytes]], None] | None = None
        self.key_expired: Event[Database, bytes] = Event()
        self.fields_expired: Event[Database, bytes, list[bytes]] = Event()
        self.flushed_all: Event[[]] = Event()
        # A write has no form that every server reads. It gives what the write is, and the first
        # versions of Redis and of Valkey that understand it, or () where none does.
        self.newer_effect: Event[str, tuple[int, ...], tuple[int, ...]] = Event()

    def reset_stats(self) -> None:
        self.hits = self.misses = self.expired_keys = self.expired_fields = 0

    def tick(self) -> None:
        self.now_ms = self.clock.now_ms()

    def pack_idle(self) -> None:
        """Pack some of the collections that are not in use. It takes a few milliseconds at most."""
        self.idle_packing.run([db.packing for db in self.databases], self.dirty + self.hits)

    def key_count(self) -> int:
        return sum(len(db.values) for db in self.databases)

    def clear(self, lazily: bool = False) -> int:
        """Drop every key, but not the function libraries. Returns the number dropped."""
        if self.local_deadlines:
            self.local_deadlines.clear()
        return sum(db.clear(lazily) for db in self.databases)

    def adopt(self, loaded: "Keyspace") -> None:
        """Take over the data and libraries of a keyspace that was loaded on the side."""
        if self.local_deadlines:
            self.local_deadlines.clear()
        for db, incoming in zip(self.databases, loaded.databases, strict=True):
            db.swap(incoming)
        self.libraries, loaded.libraries = loaded.libraries, self.libraries
