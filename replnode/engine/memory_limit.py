"""`maxmemory`: before each request, evict keys until the data fits, or else refuse to grow.

The executor calls this only while it is `active`, and it then runs no command on the fast path. So
a node with no limit pays nothing. The limit counts the data alone, as Redis would hold it: buffers
for clients, replicas and the AOF are left out, which makes a test's outcome repeatable.
"""

import math
import time
from collections.abc import Callable

from replnode import log
from replnode.config import Config
from replnode.engine.gate import Gate
from replnode.engine.journal import Journal
from replnode.engine.latency import LatencyMonitor
from replnode.engine.session import Session
from replnode.engine.stats import Stats
from replnode.engine.table import WRITE, Command, CommandTable
from replnode.resp.requests import Args
from replnode.store.keyspace import Database, Keyspace
from replnode.store.memory.ledger import Ledger
from replnode.store.memory.sizes import EMPTY_SERVER_BYTES
from replnode.store.memory.victims import Victims

# They look at a key without that counting as a use of it.
_ONLY_LOOKING = {
    *("exists", "type", "ttl", "pttl", "expiretime", "pexpiretime", "watch", "memory|usage"),
    *("object|encoding", "object|freq", "object|idletime", "object|refcount"),
}
_EVICTIONS_BETWEEN_CHECKS = 16
_SLICE_AT_DEFAULT_TENACITY_S = 0.005


def _uses_keys(command: Command) -> bool:
    """A script uses its keys only through the commands that it calls."""
    is_exempt = command.name in _ONLY_LOOKING or "scripting" in command.categories
    return bool(command.keys) and not is_exempt


class MemoryLimit:
    def __init__(
        self,
        config: Config,
        keyspace: Keyspace,
        gate: Gate,
        journal: Journal,
        latency: LatencyMonitor,
        table: CommandTable,
        stats: Stats,
    ) -> None:
        self._config, self._keyspace, self._gate = config, keyspace, gate
        self._journal, self._latency = journal, latency
        self._table, self._stats = table, stats
        self.ledger = Ledger(keyspace, config)
        self._victims = Victims(keyspace, config, self.ledger)
        self.active = False
        self.faulted = False  # DEBUG FAULT MEMORY FULL
        self.evicted_keys = self.peak_bytes = 0
        self._asked_for_idle_times = False
        self._activity, self._active_at_ms = 0, keyspace.now_ms
        self._exceeded_since_s: float | None = None
        self._exceeded_s = 0.0
        keyspace.key_expired.subscribe(self._note_expiry)
        keyspace.fields_expired.subscribe(lambda db, key, fields: self._note_expiry(db, key))
        keyspace.flushed_all.subscribe(lambda: self.track_idle_times(False))
        config.watch(["maxmemory", "maxmemory-policy"], self._configure)
        config.watch(["maxmemory"], self._warn_if_exceeded)
        self._configure()

    def used_bytes(self) -> int:
        used_bytes = EMPTY_SERVER_BYTES + self.ledger.data_bytes()
        if used_bytes > self.peak_bytes:
            self.peak_bytes = used_bytes
        return used_bytes

    def track_idle_times(self, wanted: bool = True) -> None:
        """Someone cares how idle a key is, so the node keeps that until the next FLUSHALL."""
        self._asked_for_idle_times = wanted
        self._configure()

    def set_fault(self, full: bool) -> None:
        self.faulted = full
        self._configure()

    def make_room(self, end_unit: Callable[[], None]) -> bool:
        """Evict, and tell the gate if the data still does not fit. Returns whether more is to do.

        `end_unit` is called after each eviction, so that each is its own unit in the stream.
        """
        gate, config = self._gate, self._config
        exempt = gate.is_replica and config.replica_ignore_maxmemory
        unfinished = stuck = False
        if self.ledger.tracking and not gate.loading:
            is_over = self.used_bytes() > config.maxmemory > 0
            if is_over and not (exempt or gate.busy or gate.writes_paused):
                started_s = time.monotonic()
                unfinished, stuck = self._evict(end_unit, started_s + self._slice_s())
                self._latency.add("eviction-cycle", int((time.monotonic() - started_s) * 1000))
        self._time_excess(unfinished or stuck)
        if gate.out_of_memory != (stuck or (self.faulted and not exempt)):  # setting it is slow
            gate.out_of_memory = not gate.out_of_memory
        return unfinished

    def before(self, session: Session, command: Command, args: Args) -> None:
        """A command's handler is about to run."""
        name, caller = command.name, session.caller or session
        unnoticed = "T" in caller.flags and name != "touch"  # CLIENT NO-TOUCH
        if self._config.maxmemory_policy.endswith("lrm"):  # least recently modified
            unnoticed |= not command.flags & WRITE
        if self.ledger.tracking and _uses_keys(command) and not unnoticed:
            for position, _ in command.key_accesses(args):
                self.ledger.note_use(session.db, args[position])

    def after(self, session: Session, command: Command, args: Args) -> None:
        """A command's handler has run."""
        if self.ledger.tracking and command.flags & WRITE:
            for db in self._keyspace.databases if command.crosses_databases else (session.db,):
                for position, _ in command.key_accesses(args):
                    self.ledger.measure(db, args[position])

    def tick(self) -> None:
        if self.ledger.tracking or self._gate.loading:
            return
        self._note_activity()
        if any(db.usage.told_idle_time for db in self._keyspace.databases):
            self.track_idle_times()
        else:
            self.ledger.stop_tracking()

    def stats(self) -> dict[str, int]:
        since_s = self._exceeded_since_s
        current_s = 0.0 if since_s is None else time.monotonic() - since_s
        return {
            "evicted_keys": self.evicted_keys,
            "evicted_clients": 0,
            "total_eviction_exceeded_time": int((self._exceeded_s + current_s) * 1000),
            "current_eviction_exceeded_time": int(current_s * 1000),
        }

    def reset_stats(self) -> None:
        self.evicted_keys, self._exceeded_s, self._exceeded_since_s = 0, 0.0, None

    def _evict(self, end_unit: Callable[[], None], stop_s: float) -> tuple[bool, bool]:
        """The data is over the limit. Returns whether time ran out, and whether the keys did."""
        verb = b"UNLINK" if self._config.lazyfree_lazy_eviction else b"DEL"
        count = 0
        while victim := self._victims.pick():
            db, key = victim
            self._keyspace.reclaimer.take(db.remove(key))
            self.ledger.measure(db, key)
            self.evicted_keys, count = self.evicted_keys + 1, count + 1
            db.changed(key, "e", "evicted")
            self._journal.record(db.index, [verb, key])
            end_unit()
            if self.used_bytes() <= self._config.maxmemory:
                return False, False
            if not count % _EVICTIONS_BETWEEN_CHECKS and time.monotonic() > stop_s:
                return True, False
        return False, True

    def _slice_s(self) -> float:
        """Longer than Redis's, since an eviction takes longer here."""
        tenacity = self._config.maxmemory_eviction_tenacity
        if tenacity == 100:
            return math.inf
        scale = tenacity / 10 if tenacity <= 10 else 1.15 ** (tenacity - 10)
        return _SLICE_AT_DEFAULT_TENACITY_S * scale

    def _time_excess(self, exceeded: bool) -> None:
        if exceeded:
            self._exceeded_since_s = self._exceeded_since_s or time.monotonic()
        elif self._exceeded_since_s is not None:
            self._exceeded_s += time.monotonic() - self._exceeded_since_s
            self._exceeded_since_s = None

    def _configure(self) -> None:
        config, rule = self._config, self._config.maxmemory_policy.partition("-")[2]
        self._keyspace.saved_usage = (
            "idle" if rule == "lru" else "frequency" if rule == "lfu" else None
        )
        if config.maxmemory or rule in ("lru", "lfu", "lrm") or self._asked_for_idle_times:
            self._note_activity()
            self.ledger.start_tracking(self._active_at_ms)
        else:
            self.ledger.stop_tracking()
        self.active = self.ledger.tracking or self.faulted
        if not self.active:
            self._gate.out_of_memory = False
            self._time_excess(False)

    def _note_activity(self) -> None:
        """A key that was never tracked has been idle at least since the last use of any key."""
        keyspace = self._keyspace
        calls = self._stats.calls
        called = (each for each in self._table.everything if calls[each.index])
        activity = keyspace.dirty + sum(calls[each.index] for each in called if _uses_keys(each))
        if activity != self._activity:
            self._activity, self._active_at_ms = activity, keyspace.now_ms

    def _note_expiry(self, db: Database, key: bytes) -> None:
        if self.ledger.tracking:
            self.ledger.measure(db, key)

    def _warn_if_exceeded(self) -> None:
        if 0 < (limit := self._config.maxmemory) < (used_bytes := self.used_bytes()):
            log.warning(
                f"WARNING: the new maxmemory value set via CONFIG SET ({limit}) is smaller than "
                f"the current memory usage ({used_bytes}). Keys will be evicted, or writes "
                "refused, as maxmemory-policy says."
            )
