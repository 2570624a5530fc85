"""Ends the node on SHUTDOWN, SIGTERM or SIGINT.

It first pauses writes and waits for lagging replicas, then makes the files final, and only then
exits. If the files cannot be made final, the node stays up rather than lose data.
"""

import os
import signal
import time
from collections.abc import Callable
from types import FrameType

import trio

from replnode import log
from replnode.engine.arguments import SYNTAX_ERROR
from replnode.engine.core import Engine
from replnode.engine.session import Block, Session
from replnode.engine.table import command
from replnode.persistence.service import Persistence
from replnode.replication.service import Replication
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.server.housekeeping import Housekeeping

_OPTIONS = {"save", "nosave", "now", "force"}
_CLUSTER_OPTIONS = {"safe", "failover"}  # Valkey's, which mean nothing outside a cluster
_PAUSE = "SHUTDOWN"
_FAILED = "ERR Errors trying to SHUTDOWN. Check logs."


class Shutdown:
    def __init__(
        self,
        engine: Engine,
        persistence: Persistence,
        replication: Replication,
        housekeeping: Housekeeping,
        clean_up: Callable[[], None],
    ) -> None:
        self._config, self._gate, self._blocking = engine.config, engine.gate, engine.blocking
        self._events, self._journal = engine.events, engine.journal
        self._persistence, self._replication, self._clean_up = persistence, replication, clean_up
        self._housekeeping = housekeeping
        self.deadline_s: float | None = None  # set while it waits for replicas
        self._options: set[str] = set()
        self._signal: int | None = None
        self._callers: dict[Session, None] = {}

    def catch_signals(self) -> None:
        """Plain handlers, not Trio's: they must work during a load, when no task runs."""
        token = trio.lowlevel.current_trio_token()

        def on_signal(number: int, frame: FrameType | None) -> None:
            if number == signal.SIGINT and self._signal:
                log.warning("You insist... exiting now.")
                os._exit(1)
            if self._gate.loading:
                log.warning("Received shutdown signal during loading, scheduling shutdown.")
            else:
                log.warning(f"Received {signal.Signals(number).name} scheduling shutdown...")
            self._signal = number
            token.run_sync_soon(self._events.round_needed.emit)

        signal.signal(signal.SIGTERM, on_signal)
        signal.signal(signal.SIGINT, on_signal)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)

    def proceed(self) -> None:
        """Once a round: act on a signal, or finish when the replicas have caught up."""
        if self.deadline_s is not None:
            if not self._replication.lagging_replicas() or time.monotonic() >= self.deadline_s:
                self._finish()
        elif self._signal is not None and not self._gate.busy and not self._housekeeping.paused:
            config, is_interrupt = self._config, self._signal == signal.SIGINT
            options = config.shutdown_on_sigint if is_interrupt else config.shutdown_on_sigterm
            self._begin(set(options.split()))

    @command("shutdown", -1, "admin noscript loading stale no_multi allow_busy")
    def shutdown(self, session: Session, args: Args) -> Reply:
        """Save and exit, once the replicas have caught up; or abort that."""
        options = {text(arg).lower() for arg in args[1:]}
        if options == {"abort"}:
            if self.deadline_s is None and self._signal is None:
                raise CommandError("ERR No shutdown in progress.")
            log.notice("Shutdown manually aborted.")
            self._cancel()
            return OK
        if self._config.imitated.family != "redis":
            options -= _CLUSTER_OPTIONS
        if not options <= _OPTIONS or {"save", "nosave"} <= options:
            raise CommandError(SYNTAX_ERROR)
        if "now" not in options and not session.can_block:
            raise CommandError(
                "ERR SHUTDOWN without NOW or ABORT isn't allowed for DENY BLOCKING client"
            )
        if self._gate.busy and "nosave" not in options:
            raise CommandError(self._gate.busy)
        if self.deadline_s is None or "now" in options:
            self._begin(options)
        if self.deadline_s is None:
            raise CommandError(_FAILED)
        self._callers[session] = None
        return Block(0, list, on_end=lambda: self._callers.pop(session), interruptible=False)

    def _begin(self, options: set[str]) -> None:
        log.notice("User requested shutdown...")
        self._options = (options - {"save"}) | {"nosave"} if self._gate.loading else options
        self._journal.flush()
        may_wait = "now" not in options and self._config.shutdown_timeout and not self._gate.busy
        if may_wait and self._replication.lagging_replicas():
            self.deadline_s = time.monotonic() + self._config.shutdown_timeout
            self._replication.request_acks()
            self._gate.pause(_PAUSE)
            log.notice("Waiting for replicas before shutting down.")
        else:
            self._finish()

    def _finish(self) -> None:
        """Returns only if the node has to stay up."""
        options = self._options
        save = True if "save" in options else False if "nosave" in options else None
        self._replication.report_lag()
        if not self._persistence.shut_down(save, force="force" in options):
            log.warning(
                "Errors trying to shut down the server. Check the logs for more information."
            )
            self._cancel()
            return
        self._replication.shut_down()
        self._clean_up()
        log.warning("Redis is now ready to exit, bye bye...")
        os._exit(0)  # freeing a large dataset object by object would take seconds

    def _cancel(self) -> None:
        self.deadline_s = self._signal = None
        for session in list(self._callers):
            self._blocking.release(session, CommandError(_FAILED))
        self._gate.resume(_PAUSE)
