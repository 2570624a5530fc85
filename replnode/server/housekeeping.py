"""The work that no request asks for: timers, expiry, eviction, idle clients and garbage."""

import functools
import gc
import sys
import time

import trio

from replnode.engine.arguments import integer
from replnode.engine.core import Engine
from replnode.engine.session import Kind, Session
from replnode.engine.table import debug_subcommand
from replnode.events import Event
from replnode.resp.replies import OK, Reply
from replnode.resp.requests import Args
from replnode.server.connection import Connection
from replnode.store.expiry import ActiveExpiry

_SLICE_S = 0.002
_SHARE_OF_TIME = 0.25  # while much work is waiting
_FULL_COLLECTION_PERIOD_S = 60
_SMALL_HEAP_BLOCKS = 500_000
_MANY_YOUNG_OBJECTS = 20_000  # so many in one tick are data


class Housekeeping:
    def __init__(self, engine: Engine, expiry: ActiveExpiry) -> None:
        self._config, self._sessions, self._gate = engine.config, engine.sessions, engine.gate
        self._executor, self._events, self._expiry = engine.executor, engine.events, expiry
        self.ticked: Event[[]] = Event()
        self._memory, self._latency = engine.memory, engine.latency
        self.paused = False
        self._next_sweep_s = 0.0
        self._uncounted_expiry_ns = 0
        self._next_collection_s = time.monotonic() + _FULL_COLLECTION_PERIOD_S

    async def run(self) -> None:
        while True:
            await trio.sleep(1 / self._config.hz)
            if self.paused:
                continue
            self._executor.keyspace.tick()
            self.ticked.emit()
            if time.monotonic() >= self._next_sweep_s:
                self._next_sweep_s = time.monotonic() + 0.5
                self._sweep_clients()
            self._collect_garbage()
            self._events.round_needed.emit()

    async def work_in_slices(self) -> None:
        """Do the work that may pile up, a little at a time, so that it never stalls clients."""
        reclaim_some = functools.partial(self._executor.keyspace.reclaimer.run, _SLICE_S)
        jobs = self._expire_some, self._evict_some, reclaim_some
        while True:
            more = False
            if not self.paused and not self._gate.loading:
                for job in jobs:
                    more |= job()
                if self._executor.journal.buffer:
                    self._executor.journal.flush()
                    self._events.round_needed.emit()
            await trio.sleep(_SLICE_S / _SHARE_OF_TIME if more else 1 / self._config.hz)

    @debug_subcommand("pause-cron", 3)
    def pause(self, session: Session, args: Args) -> Reply:
        """With 1, stop the periodic work."""
        self.paused = integer(args[2]) != 0
        return OK

    def _expire_some(self) -> bool:
        """Returns whether more keys are due."""
        executor, started_ns = self._executor, time.thread_time_ns()
        more = self._expiry.run_cycle(_SLICE_S, executor.end_unit)
        spent_ns = time.thread_time_ns() - started_ns + self._uncounted_expiry_ns
        spent_ms, self._uncounted_expiry_ns = divmod(spent_ns, 1_000_000)
        executor.stats.counts["expire_cycle_cpu_milliseconds"] += spent_ms
        executor.stats.counts["expired_time_cap_reached_count"] += more
        self._latency.add("expire-cycle", spent_ms)
        return more

    def _evict_some(self) -> bool:
        if not self._memory.active:
            return False
        return self._memory.make_room(self._executor.end_unit) | self._memory.ledger.measure_some()

    def _sweep_clients(self) -> None:
        idle_limit_s, now_s = self._config.timeout, time.monotonic()
        for session in self._sessions:
            if session.kind is not Kind.CLIENT or not isinstance(session.link, Connection):
                continue
            may_idle = session.block or session.subscriptions or "O" in session.flags
            if idle_limit_s and not may_idle and now_s - session.last_active_s > idle_limit_s:
                session.link.close("it was idle for longer than `timeout`")
            elif session.link.output:
                session.link.enforce_output_limit()

    def _collect_garbage(self) -> None:
        """Collect the young objects only: walking a large dataset would pause the node.

        The data has no reference cycles. The few that other objects form after surviving a tick
        are collected when the heap is small enough for that to be quick.
        """
        if time.monotonic() >= self._next_collection_s:
            self._next_collection_s = time.monotonic() + _FULL_COLLECTION_PERIOD_S
            if sys.getallocatedblocks() < _SMALL_HEAP_BLOCKS:
                gc.unfreeze()
                gc.collect()
        elif gc.get_count()[0] < _MANY_YOUNG_OBJECTS and not self._gate.loading:
            gc.collect(0)
        gc.freeze()
