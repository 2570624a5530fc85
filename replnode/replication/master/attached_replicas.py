"""The replicas that are attached: feeding them, and dropping those that fall silent or behind."""

import contextlib
import socket
import time
from collections.abc import Callable, Iterator

from replnode import log
from replnode.config import Config
from replnode.engine.session import Kind
from replnode.replication.history.backlog import BLOCK_BYTES
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Phase, Replica

_MIN_BACKLOG_BYTES = 16 * 1024


class AttachedReplicas:
    def __init__(self, config: Config, history: History) -> None:
        self._config, self._history = config, history
        self._replicas: tuple[Replica, ...] = ()  # replaced whole, so loops may drop replicas
        self.empty_since_s = time.monotonic()
        self.on_change: list[Callable[[], None]] = []  # one came, left or went online
        config.watch(["repl-backlog-size"], self.trim)

    def __iter__(self) -> Iterator[Replica]:
        return iter(self._replicas)

    def __len__(self) -> int:
        return len(self._replicas)

    def add(self, replica: Replica) -> None:
        replica.session.kind = Kind.REPLICA
        replica.session.can_block = False
        replica.session.replica = replica
        replica.session.close_callbacks.append(lambda reason: self._remove(replica, reason))
        replica.link.on_drained = lambda: self.refill(replica)
        replica.link.owed_bytes = lambda: self._backlog_owed(replica)
        if self._config.repl_disable_tcp_nodelay:
            _allow_batching(replica.link.descriptor)
        self._replicas += (replica,)
        self.changed()

    def changed(self) -> None:
        for callback in self.on_change:
            callback()

    def find(self, host: str, port: int) -> Replica | None:
        address = host.lower(), port
        return next((r for r in self if (r.host.lower(), r.profile.port) == address), None)

    def disconnect_all(self, reason: str) -> None:
        for replica in self._replicas:
            replica.disconnect(reason)

    def good_count(self) -> int:
        """The replicas that count for min-replicas-to-write."""
        now_s, max_lag_s = time.monotonic(), self._config.min_replicas_max_lag
        return sum(r.online and int(r.silence_s(now_s)) <= max_lag_s for r in self._replicas)

    def feed(self) -> None:
        """Once a round."""
        backlog = self._history.backlog
        if backlog is None:
            return
        # Only new data trips the hard limit. If old data did, a replica that continues from far
        # back would be dropped for that, and would come back to ask for the same again.
        grown = len(backlog.tail) >= BLOCK_BYTES
        for replica in self._replicas:
            if grown:
                self._enforce_hard_limit(replica)
            replica.feed(backlog)
            # Clients can write more than a window in a round, and would outrun any replica.
            if replica.phase is Phase.STREAM and self._backlog_owed(replica):
                replica.push()
        if grown:
            backlog.seal()
            self.trim()

    def trim(self) -> None:
        if (backlog := self._history.backlog) is not None:
            cursors = [r.cursor for r in self._replicas if r.cursor is not None]
            size_bytes = max(self._config.repl_backlog_size, _MIN_BACKLOG_BYTES)
            backlog.trim(size_bytes, min(cursors, default=backlog.end))

    def unsent_bytes(self, replica: Replica) -> int:
        copied = replica.pending_bytes if replica.phase is Phase.STREAM else 0
        return self._backlog_owed(replica) + copied

    def keep_alive(self) -> None:
        """Once a second. A newline is safe only before the snapshot's header."""
        for replica in self._replicas:
            if replica.phase in (Phase.WINDOW, Phase.FORKED) and not replica.pending_bytes:
                replica.send(b"\n")

    def drop_the_slow(self, now_s: float) -> None:
        timeout_s = self._config.repl_timeout
        for replica in self._replicas:
            if replica.online and replica.uses_psync and replica.silence_s(now_s) > timeout_s:
                log.warning(f"Disconnecting timedout replica (streaming sync): {replica.name}")
                replica.disconnect(f"it sent no ACK for {timeout_s} s (repl-timeout)")
            elif replica.stalled_s is not None and now_s - replica.stalled_s > timeout_s:
                log.warning(f"Disconnecting timedout replica (full sync): {replica.name}")
                replica.disconnect(f"it read none of the snapshot for {timeout_s} s (repl-timeout)")
            else:
                self._enforce_soft_limit(replica, now_s)

    def _backlog_owed(self, replica: Replica) -> int:
        return 0 if replica.cursor is None else self._history.offset - replica.cursor

    def _enforce_hard_limit(self, replica: Replica) -> None:
        limit_bytes = self._config.client_output_buffer_limit["replica"].hard_bytes
        # What the backlog holds anyway costs nothing more.
        allowed_bytes = max(limit_bytes, self._config.repl_backlog_size)
        if limit_bytes and self.unsent_bytes(replica) >= allowed_bytes:
            self._drop_for_limit(replica, f"hard limit of {limit_bytes} bytes")

    def _enforce_soft_limit(self, replica: Replica, now_s: float) -> None:
        limit = self._config.client_output_buffer_limit["replica"]
        if not limit.soft_bytes or self.unsent_bytes(replica) < limit.soft_bytes:
            replica.over_soft_limit_s = None
        elif replica.over_soft_limit_s is None:
            replica.over_soft_limit_s = now_s
        elif now_s - replica.over_soft_limit_s > limit.soft_seconds:
            which = f"soft limit of {limit.soft_bytes} bytes for {limit.soft_seconds} s"
            self._drop_for_limit(replica, which)

    def _drop_for_limit(self, replica: Replica, which: str) -> None:
        log.warning(
            f"Replica {replica.name} scheduled to be closed ASAP for overcoming of output buffer "
            f"limits: {self.unsent_bytes(replica)} bytes are unsent"
        )
        replica.counts["client_output_buffer_limit_disconnections"] += 1
        replica.disconnect(f"it passed the {which} (client-output-buffer-limit replica)")

    def refill(self, replica: Replica) -> None:
        replica.room.ring()
        if self._history.backlog is not None:
            replica.feed(self._history.backlog)

    def _remove(self, replica: Replica, reason: str) -> None:
        log.notice(f"Connection with replica {replica.name} lost. Reason: {reason}")
        self._replicas = tuple(other for other in self._replicas if other is not replica)
        replica.cursor = None  # the backlog no longer keeps its bytes
        replica.session.replica = None  # a cycle, and the collector skips old objects
        replica.room.ring()
        if not self._replicas:
            self.empty_since_s = time.monotonic()
        self.trim()
        self.changed()


def _allow_batching(descriptor: int) -> None:
    with (
        contextlib.suppress(OSError),  # a Unix socket has no such option
        socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as duplicate,
    ):
        duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, False)
