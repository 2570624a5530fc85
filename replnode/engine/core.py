"""The parts of a node that do no I/O, built together. A subsystem takes from it what it uses."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

from replnode.commands import data
from replnode.config import Config
from replnode.engine.blocking import Blocking
from replnode.engine.executor import Executor
from replnode.engine.gate import Gate
from replnode.engine.journal import Journal
from replnode.engine.pubsub import PubSub
from replnode.engine.session import Kind, Link, Session, Sessions
from replnode.engine.stats import Stats
from replnode.engine.table import CommandTable
from replnode.engine.transactions import Transactions
from replnode.store.keyspace import Database, Keyspace

UNAUTHENTICATED_BYTES = 1024 * 1024  # the bound on a client's input, and its output, before AUTH


class Driver:
    """The client loop, as the layers below see it. The server replaces both functions."""

    def __init__(self) -> None:
        # Have a round run soon: after output, effects or unblocking from outside a round.
        self.wake: Callable[[], None] = lambda: None
        # Serve one round without waiting, from inside long work. Close the gate first. It does not
        # run Trio's tasks, and SHUTDOWN may end the process inside it.
        self.serve_while_busy: Callable[[], None] = lambda: None


@dataclass
class Hooks:
    """Calls that point upward or sideways. The part that answers one sets it."""

    # Give a new or RESET session its `user` and `authenticated`.
    log_in_as_default: Callable[[Session], None] = lambda session: None
    # `(session, user, password)`; raises CommandError.
    authenticate: Callable[[Session, bytes, bytes], None] = lambda session, user, password: None
    user_exists: Callable[[bytes], bool] = lambda name: True
    after_flushall: Callable[[], None] = lambda: None
    reset_stats: list[Callable[[], None]] = field(default_factory=list)


class Engine:
    def __init__(self, config: Config, keyspace: Keyspace | None = None) -> None:
        self.config = config
        self.keyspace = keyspace = keyspace or Keyspace(config.databases)
        self.table = CommandTable()
        self.journal = Journal()
        self.gate = Gate(keyspace)
        self.blocking = Blocking()
        self.sessions = Sessions()
        self.stats = Stats()
        self.driver = Driver()
        self.hooks = Hooks(reset_stats=[self.stats.reset, keyspace.reset_stats])
        self.executor = Executor(
            keyspace, self.table, self.journal, self.gate, self.blocking, self.stats
        )
        self.transactions = Transactions(self.executor)
        self.pubsub = PubSub(config, keyspace, self.journal)

        self.executor.discard_transaction = self.transactions.discard
        self.gate.on_resume = self.blocking.resume_postponed
        keyspace.observers += [self.transactions, self.blocking]
        keyspace.on_expired = self._replicate_expiry
        keyspace.replicate = lambda db, args: self.journal.record(db.index, args)
        keyspace.after_flushall = lambda: self.hooks.after_flushall()
        config.watch(["slowlog-log-slower-than"], self._set_slow_threshold)
        self._set_slow_threshold()
        for owner in (
            self.transactions,
            self.pubsub,
            self.executor.monitors,
            self.executor.slowlog,
        ):
            self.table.register(owner)
        for module in pkgutil.walk_packages(data.__path__, f"{data.__name__}."):
            self.table.register(importlib.import_module(module.name))
        config.watch(["client-output-buffer-limit"], self._set_output_limit)
        self._set_output_limit()

    def open_session(self, kind: Kind, link: Link | None = None) -> Session:
        """A client or a master is listed in `sessions` until `sessions.remove`."""
        session = Session(self.keyspace, self.config, kind, link)
        if kind in (Kind.CLIENT, Kind.MASTER):
            self.sessions.add(session)
            session.close_callbacks.append(lambda reason: self.detach(session))
        if kind is Kind.CLIENT:
            self.hooks.log_in_as_default(session)
        return session

    def detach(self, session: Session) -> None:
        """Drop all that the session waits for or listens to."""
        self.blocking.forget(session)
        self.transactions.discard(session)
        self.pubsub.forget(session)
        self.executor.monitors.forget(session)

    def _replicate_expiry(self, db: Database, key: bytes) -> None:
        self.journal.record(
            db.index, [b"UNLINK" if self.config.lazyfree_lazy_expire else b"DEL", key]
        )

    def _set_output_limit(self) -> None:
        limits = self.config.client_output_buffer_limit
        self.executor.limit_output(limits["normal"].hard_bytes)
        sizes = (size for limit in limits.values() for size in (limit.hard_bytes, limit.soft_bytes))
        # With less output than this, a client of any class needs no check.
        self.least_output_limit: int = min([UNAUTHENTICATED_BYTES, *filter(None, sizes)])

    def _set_slow_threshold(self) -> None:
        threshold_us = self.config.slowlog_log_slower_than
        self.executor.slow_ns = min(threshold_us * 1000, 2**62) if threshold_us >= 0 else 2**62
