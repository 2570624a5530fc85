"""Builds the parts of a node that do no I/O, and holds them together as the `Engine`.

The server hands the engine to each subsystem, which takes from it the parts that it uses.
"""

from collections.abc import Callable, Iterable

from replnode.config import Config
from replnode.engine.blocking import Blocking
from replnode.engine.executor import Executor
from replnode.engine.gate import Gate
from replnode.engine.journal import Journal
from replnode.engine.latency import LatencyMonitor
from replnode.engine.memory_limit import MemoryLimit
from replnode.engine.monitoring import SlowLog
from replnode.engine.pubsub import PubSub
from replnode.engine.session import Accounts, ErrorListener, Kind, Link, Session, Sessions
from replnode.engine.stats import Stats
from replnode.engine.table import CommandTable
from replnode.events import Event
from replnode.store.keyspace import Database, Keyspace

UNAUTHENTICATED_BYTES = 1024 * 1024  # the bound on a client's input, and its output, before AUTH


class Events:
    def __init__(self) -> None:
        # Output, effects or unblocked clients have come about outside a round of the client loop.
        self.round_needed: Event[[]] = Event()
        # Long work has closed the gate and lets clients be answered now. Trio's tasks do not run
        # meanwhile, and SHUTDOWN may end the process inside this event.
        self.long_work_paused: Event[[]] = Event()
        self.stats_reset: Event[[]] = Event()


class Engine:
    def __init__(
        self,
        config: Config,
        families: Iterable[object],
        make_accounts: Callable[[Config, Sessions, PubSub, CommandTable, Stats], Accounts],
    ) -> None:
        self.config = config
        self.keyspace = keyspace = Keyspace(config.databases)
        self.events = Events()
        self.table = CommandTable(config.imitated)
        self.journal = Journal()
        self.blocking = Blocking()
        self.gate = Gate(keyspace, self.blocking)
        self.sessions = Sessions()
        self.stats = Stats()
        self.latency = LatencyMonitor(config)
        self.memory = MemoryLimit(
            config, keyspace, self.gate, self.journal, self.latency, self.table, self.stats
        )
        self.pubsub = PubSub(config, keyspace, self.journal)
        self.accounts = make_accounts(config, self.sessions, self.pubsub, self.table, self.stats)
        self.executor = executor = Executor(
            keyspace,
            self.table,
            self.journal,
            self.gate,
            self.blocking,
            self.stats,
            self.accounts,
            self.memory,
            SlowLog(config, self.latency),
        )

        for owner in (self.pubsub, executor.monitors, executor.slowlog, *families):
            self.table.register(owner)
        keyspace.observers += [executor.watches, self.blocking]
        keyspace.key_expired.subscribe(self._replicate_expiry)
        keyspace.fields_expired.subscribe(self._replicate_field_expiry)
        self.events.stats_reset.subscribe(
            self.stats.reset, keyspace.reset_stats, self.memory.reset_stats
        )
        config.watch(["client-output-buffer-limit"], self._set_output_limit)
        self._set_output_limit()

    def open_session(
        self, kind: Kind, link: Link | None = None, on_error: ErrorListener | None = None
    ) -> Session:
        """A client or a master is listed in `sessions` until `sessions.remove`."""
        session = Session(self.keyspace, self.config, kind, link, on_error)
        if kind in (Kind.CLIENT, Kind.MASTER):
            self.sessions.add(session)
            session.close_callbacks.append(lambda reason: self.detach(session))
        if kind is Kind.CLIENT:
            self.accounts.log_in_as_default(session)
        return session

    def detach(self, session: Session) -> None:
        """Drop all that the session waits for or listens to."""
        self.blocking.forget(session)
        self.executor.watches.discard_transaction(session)
        self.pubsub.forget(session)
        self.executor.monitors.forget(session)

    def _replicate_expiry(self, db: Database, key: bytes) -> None:
        self.journal.record(
            db.index, [b"UNLINK" if self.config.lazyfree_lazy_expire else b"DEL", key]
        )

    def _replicate_field_expiry(self, db: Database, key: bytes, fields: list[bytes]) -> None:
        self.journal.record(db.index, [b"HDEL", key, *fields])

    def _set_output_limit(self) -> None:
        limits = self.config.client_output_buffer_limit
        self.executor.limit_output(limits["normal"].hard_bytes)
        sizes = (size for limit in limits.values() for size in (limit.hard_bytes, limit.soft_bytes))
        # With less output than this, a client of any class needs no check.
        self.least_output_limit: int = min([UNAUTHENTICATED_BYTES, *filter(None, sizes)])
