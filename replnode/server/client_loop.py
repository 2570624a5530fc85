"""One Trio task serves every client, in rounds.

A round reads all ready sockets and runs their commands, then lets the subsystems act once (write
and fsync the AOF, feed the replicas), and only then writes the replies. That is group commit.

A client is *resting* while nothing is under way for it: no partial request, unsent reply, block or
TLS. The compiled module does the three steps for those without entering their `Connection`. Any
other outcome goes through the connection's own methods, which end the rest.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

import trio

from replnode.engine.core import Engine
from replnode.engine.session import Block, Kind, Session
from replnode.events import Event
from replnode.native import loops
from replnode.server.poller import READABLE, open_poller

_SLICE_S = 0.001  # after this long, other Trio tasks get a turn
_ROUNDS_WHILE_BUSY = 4
_EXTRA_POLLS = 3


class Flushable(Protocol):
    descriptor: int

    def flush(self) -> None: ...


class Client(Flushable, Protocol):
    def serve_input(self) -> None: ...
    def advance(self) -> None: ...


class Durability(Protocol):
    def will_fsync(self) -> bool:
        """Whether a round that has writes ends in an fsync."""

    def make_durable(self) -> bool:
        """False if the fsync policy promised this round's writes, and they are not on disk."""


class ClientLoop:
    def __init__(self, engine: Engine, durability: Durability) -> None:
        self._engine, self._executor, self._blocking = engine, engine.executor, engine.blocking
        self.poller = open_poller()
        self.durability = durability
        self.before_replies: Event[[]] = Event()
        self.accepted: Event[Client] = Event()
        self.arrived: deque[Client] = deque()
        self.unflushed: dict[Flushable, None] = {}
        self.resumed: dict[Client, None] = {}
        self.resting: dict[int, Client] = {}  # by descriptor
        self.alarms: dict[Flushable, float] = {}  # when to flush output that a fault delays
        self.bytes_read = self.bytes_written = self.rounds = 0
        self._handlers: dict[int, Callable[[int], None]] = {}
        self._waiting: trio.CancelScope | None = None
        self._woken = False
        engine.events.round_needed.subscribe(self.wake)
        engine.events.long_work_paused.subscribe(self.serve_while_busy)

    def watch(
        self, descriptor: int, handler: Callable[[int], None], events: int = READABLE
    ) -> None:
        """Call `handler(events)` in each round in which the descriptor is ready."""
        self.poller.register(descriptor, events)
        self._handlers[descriptor] = handler

    def unwatch(self, descriptor: int) -> None:
        if self._handlers.pop(descriptor, None) is not None:
            self.poller.unregister(descriptor)

    def wake(self) -> None:
        """Have another round run soon."""
        self._woken = True
        if self._waiting is not None:
            self._waiting.cancel()
            self._waiting = None

    async def run(self) -> None:
        while True:
            slice_end_s = time.monotonic() + _SLICE_S
            while (busy := self.serve_round()) and time.monotonic() < slice_end_s:
                pass
            if busy or self._woken:
                await trio.lowlevel.cancel_shielded_checkpoint()
                continue
            with trio.move_on_after(self._time_to_next_timeout_s()) as self._waiting:
                await trio.lowlevel.wait_readable(self.poller.fileno())
            self._waiting = None

    def serve_while_busy(self) -> None:
        """Serve clients from inside long work. A new one takes a round to accept, then another."""
        if self.arrived:  # they were read with the busy one's request, and get their answers first
            self._handle([])
            self._settle()
        self._woken = True
        for _ in range(_ROUNDS_WHILE_BUSY):
            if not self.serve_round():
                break

    def serve_round(self) -> bool:
        """Returns whether there was anything to do."""
        events = self.poller.poll(0)
        if self._blocking.deadlines:
            self._blocking.release_timed_out(time.monotonic())
        if self.alarms:
            self._ring_alarms()
        if not events and not self._woken:
            return False
        self.rounds += 1
        self._handle(events)
        if self._executor.writers and self.durability.will_fsync():
            self._handle_latecomers(dict(events))
        self._settle()
        return True

    def _handle(self, events: list[tuple[int, int]]) -> None:
        handlers, arrived, resting = self._handlers, self.arrived, self.resting
        if resting:
            taken_bytes = loops.read_round(events, resting, handlers, arrived.append)
            self.bytes_read += taken_bytes  # only now: connections add to it during the call
        else:
            for descriptor, ready in events:
                if descriptor in handlers:  # an earlier handler may have closed it
                    handlers[descriptor](ready)
        # Reading all before running any keeps the kernel from emptying the CPU's caches between
        # one client's commands and the next's.
        while arrived:
            if arrived[0].descriptor in resting:
                self._executor.run_together(self._run_resting)
                if not arrived:
                    break
            arrived.popleft().serve_input()

    def _run_resting(self, writers: list[Session]) -> None:
        limit = self._engine.least_output_limit
        loops.run_round(
            self._executor, Block, self.arrived, self.resting, self.unflushed, limit, writers
        )

    def _handle_latecomers(self, handled: dict[int, int]) -> None:
        """Let requests that came meanwhile share this round's fsync.

        No socket is read twice: a client that has closed its sending side is still owed a reply.
        """
        for _ in range(_EXTRA_POLLS):
            events = [event for event in self.poller.poll(0) if event[0] not in handled]
            if not events:
                return
            handled.update(events)
            self._handle(events)

    def _settle(self) -> None:
        executor = self._executor
        if not executor.depth:
            executor.end_unit()
        if self.resumed:
            resumed, self.resumed = self.resumed, {}
            for client in resumed:
                client.advance()
        executor.journal.flush()
        self._woken = False
        if not self.durability.make_durable():
            for session in executor.writers:
                if session.kind is Kind.CLIENT:
                    session.link.close("its write could not be made durable")
        executor.writers.clear()
        self.before_replies.emit()
        unflushed, self.unflushed = self.unflushed, {}
        if self.resting:
            sent_bytes = loops.write_round(unflushed, self.resting)
            self.bytes_written += sent_bytes  # only now: connections add to it during the call
        else:
            for each in unflushed:
                each.flush()
        if self.resumed or self.unflushed:
            self._woken = True

    def _time_to_next_timeout_s(self) -> float:
        deadlines = self._blocking.deadlines
        due_s = deadlines[0][0] if deadlines else math.inf
        if self.alarms:
            due_s = min(due_s, *self.alarms.values())
        return max(due_s - time.monotonic(), 0)

    def _ring_alarms(self) -> None:
        now_s = time.monotonic()
        for client in [client for client, due_s in self.alarms.items() if due_s <= now_s]:
            del self.alarms[client]
            self.unflushed[client] = None
            self._woken = True
