"""Keeps the clients that wait for a key, for a subsystem or for the end of a pause.

A handler asks for a wait by returning a `Block`. When a key changes, its waiters run their commands
again in the order in which they came.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from sortedcontainers import SortedList

from replnode.engine.session import Block, Session
from replnode.engine.table import WRITE, Command
from replnode.events import Event
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.keyspace import Database
from replnode.store.values import type_of

_POSTPONED = Block(0, lambda: None, interruptible=False)


@dataclass(slots=True, eq=False)
class Waiter:
    session: Session
    block: Block
    command: Command
    args: Args
    deadline_s: float | None  # on the monotonic clock


class Blocking:
    def __init__(self) -> None:
        self.waiters: dict[int, Waiter] = {}  # by session id
        self.postponed: dict[int, Session] = {}
        self.by_key: dict[tuple[Database, bytes], dict[Waiter, None]] = {}
        self.ready: dict[tuple[Database, bytes], None] = {}  # changed keys that have waiters
        self.deadlines = SortedList()  # (deadline_s, session id)
        self._retry_at_s: dict[Waiter, float] = {}
        self.released: Event[Waiter, Reply] = Event()

    def wait(
        self,
        session: Session,
        block: Block,
        command: Command,
        args: Args,
        deadline_s: float | None = None,
    ) -> None:
        if deadline_s is None and block.timeout_ms:
            deadline_s = time.monotonic() + block.timeout_ms / 1000
        waiter = Waiter(session, block, command, block.retry_args or args, deadline_s)
        session.block = block
        self.waiters[session.id] = waiter
        if deadline_s is not None:
            self.deadlines.add((deadline_s, session.id))
        if block.retry_in_ms:
            self._retry_at_s[waiter] = time.monotonic() + block.retry_in_ms / 1000
        for key in dict.fromkeys(block.keys):
            self.by_key.setdefault((session.db, key), {})[waiter] = None
            session.db.observe(key)

    def release(self, session: Session, reply: Reply) -> None:
        """End a session's wait with this reply."""
        if waiter := self.forget(session):
            self.released.emit(waiter, reply)

    def forget(self, session: Session) -> Waiter | None:
        """End a session's wait with no reply."""
        if session.block is not None:  # the wait was no idleness, for `timeout`
            session.block, session.last_active_s = None, time.monotonic()
        self.postponed.pop(session.id, None)
        waiter = self.waiters.pop(session.id, None)
        if waiter is None:
            return None
        self._retry_at_s.pop(waiter, None)
        if waiter.deadline_s is not None:
            self.deadlines.remove((waiter.deadline_s, session.id))
        for key in dict.fromkeys(waiter.block.keys):
            session.db.unobserve(key)
            queue = self.by_key[session.db, key]
            del queue[waiter]
            if not queue:
                del self.by_key[session.db, key]
        if waiter.block.on_end is not None:
            waiter.block.on_end()
        return waiter

    def release_all_on_demotion(self, master: tuple[str, int]) -> None:
        """What these clients wait for cannot happen on a replica."""
        reason = (
            "force unblock from blocking operation, instance state changed (master -> replica?)"
        )
        for waiter in list(self.waiters.values()):
            session = waiter.session
            if "r" in session.flags and not waiter.command.flags & WRITE:
                continue  # it sent READONLY, which only an imitated Valkey takes
            can_follow = "redirect" in session.flags and session.config.imitated.redirects
            if can_follow and waiter.block.keys:
                self.release(session, CommandError("REDIRECT {}:{}".format(*master)))
            else:
                self.release(session, CommandError(f"UNBLOCKED {reason}"))
                session.link.close("this node became a replica", after_reply=True)

    def release_timed_out(self, now_s: float) -> None:
        while self.deadlines and self.deadlines[0][0] <= now_s:
            waiter = self.waiters[self.deadlines[0][1]]
            self.release(waiter.session, waiter.block.on_timeout())

    def tick(self) -> None:
        """Have the next round run again the commands that asked for that by now."""
        now_s = time.monotonic()
        for waiter, due_s in self._retry_at_s.items():
            if due_s <= now_s:
                for key in waiter.block.keys:
                    self.key_changed(waiter.session.db, key)

    def take_ready(self) -> Iterator[Waiter]:
        """The waiters whose commands should run again now, each already forgotten."""
        while self.ready:
            db, key = place = next(iter(self.ready))
            del self.ready[place]
            for waiter in list(self.by_key.get(place, ())):
                kind = type_of(db.values[key]) if key in db.values and not db.is_due(key) else None
                fits = kind is not None and kind is waiter.block.value_type
                still_waiting = self.waiters.get(waiter.session.id) is waiter
                if still_waiting and (fits or waiter.block.retry_when_gone):
                    self.forget(waiter.session)
                    yield waiter

    def postpone(self, session: Session) -> None:
        session.block = _POSTPONED
        self.postponed[session.id] = session

    def resume_postponed(self) -> None:
        for session in list(self.postponed.values()):
            self.forget(session)
            session.link.resume()

    def key_changed(self, db: Database, key: bytes) -> None:
        if (db, key) in self.by_key:
            self.ready[db, key] = None

    def replacing(self, db: Database, incoming: Database) -> None:
        for key in db.observed:
            if key in incoming.values or key in db.values:
                self.key_changed(db, key)
