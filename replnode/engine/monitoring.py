"""MONITOR and SLOWLOG. Both show a command only after its secrets are redacted."""

import time
from collections import deque

from replnode.config import Config
from replnode.engine.arguments import integer_between, wrong_subcommand
from replnode.engine.latency import LatencyMonitor
from replnode.engine.session import Kind, Session
from replnode.engine.table import ADMIN, FAST, SKIP_MONITOR, SKIP_SLOWLOG, Command, command
from replnode.resp.quoting import quote
from replnode.resp.replies import NO_REPLY, OK, CommandError, Reply, raw
from replnode.resp.requests import Args

_MAX_LOGGED_ARGUMENTS = 32
_MAX_LOGGED_BYTES = 128
_NEVER_NS = 2**62


def _shown(called: Command, args: Args) -> Args:
    return called.redact(args) if called.redact else args


class Monitors:
    def __init__(self) -> None:
        self.sessions: dict[int, Session] = {}

    def show(self, session: Session, called: Command, args: Args, force: bool = False) -> None:
        """Scripts have `skip_monitor`, and `force` their line before those of their commands."""
        if not self.sessions or (called.flags & (ADMIN | SKIP_MONITOR) and not force):
            return
        source = session.link.address
        if session.kind is Kind.SCRIPT:
            source = "lua"
        elif session.link.is_unix_socket:
            source = "unix:" + source.removesuffix(":0")
        words = b" ".join(map(quote, _shown(called, args))).decode()
        line = f"{time.time():.6f} [{session.db.index} {source}] {words}"
        for monitor in list(self.sessions.values()):
            monitor.push(line)

    def forget(self, session: Session) -> None:
        self.sessions.pop(session.id, None)
        session.flags.discard("O")

    @command("monitor", 1, "admin noscript loading stale")
    def monitor(self, session: Session, args: Args) -> Reply:
        """Stream every command that the node runs."""
        if not session.can_block:
            raise CommandError("ERR MONITOR isn't allowed for DENY BLOCKING client")
        if session.id in self.sessions:
            return NO_REPLY
        self.sessions[session.id] = session
        session.flags.add("O")
        return OK


class SlowLog:
    """Takes each slow command, for its own entries and for the latency monitor."""

    def __init__(self, config: Config, latency: LatencyMonitor) -> None:
        self._config, self._latency = config, latency
        self._entries: deque[list[Reply]] = deque()  # newest first
        self._next_id = 0
        self.threshold_ns = _NEVER_NS  # a quicker command is of no interest
        config.watch(["slowlog-log-slower-than", "latency-monitor-threshold"], self._set_threshold)
        self._set_threshold()

    def _set_threshold(self) -> None:
        log_us, monitor_ms = (
            self._config.slowlog_log_slower_than,
            self._config.latency_monitor_threshold,
        )
        log_ns = log_us * 1000 if log_us >= 0 else _NEVER_NS
        self.threshold_ns = min(log_ns, monitor_ms * 1_000_000 or _NEVER_NS, _NEVER_NS)

    def add(self, session: Session, called: Command, args: Args, elapsed_ns: int) -> None:
        elapsed_us = elapsed_ns // 1000
        self._latency.add("fast-command" if called.flags & FAST else "command", elapsed_us // 1000)
        if (
            called.flags & SKIP_SLOWLOG
            or not 0 <= self._config.slowlog_log_slower_than <= elapsed_us
        ):
            return
        args = _shown(called, args)
        if len(args) > _MAX_LOGGED_ARGUMENTS:
            kept = _MAX_LOGGED_ARGUMENTS - 1
            args = [*args[:kept], b"... (%d more arguments)" % (len(args) - kept)]
        words = [
            b"%b... (%d more bytes)" % (arg[:_MAX_LOGGED_BYTES], len(arg) - _MAX_LOGGED_BYTES)
            if len(arg) > _MAX_LOGGED_BYTES
            else arg
            for arg in args
        ]
        address = raw(session.link.address)
        entry = [self._next_id, int(time.time()), elapsed_us, words, address, session.name]
        self._entries.appendleft(entry)
        self._next_id += 1
        while len(self._entries) > session.config.slowlog_max_len:
            self._entries.pop()

    @command("slowlog|get", -2, "admin loading stale")
    def get(self, session: Session, args: Args) -> Reply:
        """List the latest slow commands."""
        if len(args) > 3:
            raise wrong_subcommand(args)
        error = "ERR count should be greater than or equal to -1"
        count = integer_between(args[2], -1, error=error) if len(args) == 3 else 10
        return list(self._entries)[: None if count == -1 else count]

    @command("slowlog|len", 2, "admin loading stale")
    def length(self, session: Session, args: Args) -> Reply:
        """Count the entries of the slow log."""
        return len(self._entries)

    @command("slowlog|reset", 2, "admin loading stale")
    def reset(self, session: Session, args: Args) -> Reply:
        """Empty the slow log."""
        self._entries.clear()
        return OK
