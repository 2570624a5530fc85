"""The replicas that are attached to this node.

Each has a cursor into the one backlog, and is fed from it once a round. One that falls silent for
`repl-timeout`, or further behind than `client-output-buffer-limit replica`, is dropped.
"""

import contextlib
import socket
import time
from collections.abc import Iterator

from replnode import log
from replnode.config import Config
from replnode.engine.session import Kind
from replnode.events import Event
from replnode.replication.history.backlog import BLOCK_BYTES
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Dialect, Replica
from replnode.replication.states import Phase

_MIN_BACKLOG_BYTES = 16 * 1024
_MAX_BALKERS = 1024
_BALKS_OF_AN_OLD_REDIS = 2  # one may be a crash, or a fault that a test has injected


class AttachedReplicas:
    def __init__(self, config: Config, history: History) -> None:
        self._config, self._history = config, history
        self._replicas: tuple[Replica, ...] = ()  # replaced whole, so loops may drop replicas
        self.empty_since_s = time.monotonic()
        self.changed: Event[[]] = Event()  # one came, left or went online
        # Valkey's second connections by client id, until a main one asks for their stream.
        self.unclaimed: dict[int, Replica] = {}
        self._balkers: dict[tuple[str, int], int] = {}  # how often, by address, oldest first
        history.broken.subscribe(self.disconnect_all)
        config.on_commit(["repl-backlog-size"], self.trim)

    def __iter__(self) -> Iterator[Replica]:
        """Every connection, second channels too."""
        return iter(self._replicas)

    def __len__(self) -> int:
        return len(self._replicas)

    def listed(self) -> list[Replica]:
        """Those that INFO shows. Valkey lists a second channel, and Redis does not."""
        return [r for r in self if not (r.dialect is Dialect.REDIS and r.profile.is_second_channel)]

    def add(self, replica: Replica) -> None:
        replica.session.kind = Kind.REPLICA
        replica.session.can_block = False
        replica.session.replica = replica
        replica.session.close_callbacks.append(lambda reason: self._remove(replica, reason))
        if self._config.repl_disable_tcp_nodelay:
            _allow_batching(replica.link.descriptor)
        self._replicas += (replica,)
        self.changed.emit()

    def note_online(self, replica: Replica) -> None:
        replica.note_heard()
        log.notice(f"Synchronization with replica {replica.name} succeeded")
        self.changed.emit()

    def find(self, host: str, port: int) -> Replica | None:
        address = host.lower(), port
        mains = (replica for replica in self if not replica.profile.is_second_channel)
        return next((r for r in mains if (r.host.lower(), r.profile.port) == address), None)

    def disconnect_all(self, reason: str) -> None:
        self.unclaimed.clear()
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
            replica.feed()
            # Clients can write more than a window in a round, and would outrun any replica.
            if replica.takes_stream and replica.owed_bytes:
                replica.push()
        if grown:
            backlog.seal()
            self.trim()

    def trim(self) -> None:
        if (backlog := self._history.backlog) is not None:
            held = [r.snapshot_offset for r in self.unclaimed.values()]
            cursors = [c for c in (*held, *(r.cursor for r in self._replicas)) if c is not None]
            size_bytes = max(self._config.repl_backlog_size, _MIN_BACKLOG_BYTES)
            backlog.trim(size_bytes, min(cursors, default=backlog.end))

    def unsent_bytes(self, replica: Replica) -> int:
        copied = replica.pending_bytes if replica.takes_stream else 0
        return replica.owed_bytes + copied

    def is_over_limit(self, unsent_bytes: int) -> bool:
        limit_bytes = self._config.client_output_buffer_limit["replica"].hard_bytes
        # What the backlog holds anyway costs nothing more.
        return limit_bytes > 0 and unsent_bytes >= max(limit_bytes, self._config.repl_backlog_size)

    def warn_of_newer_write(
        self, what: str, redis: tuple[int, ...], valkey: tuple[int, ...]
    ) -> None:
        """A write has no form that every server reads. Each replica is named once for each kind."""
        for replica in () if self._history.following else self._replicas:
            profile = replica.profile
            if what in replica.warned_of or profile.rdb_only:
                continue
            if not profile.may_lack(redis, valkey, replica.snapshot_version):
                continue
            replica.warned_of.add(what)
            servers = {"Redis": redis, "Valkey": valkey}
            needs = " or ".join(f"{name} {_dotted(v)}" for name, v in servers.items() if v)
            has = f"is Valkey {_dotted(profile.version)}" if profile.version else "gives no version"
            log.warning(
                f"Replica {replica.name} may not understand {what}, and would lose that write. It "
                f"needs {needs or 'replnode'}, and the replica {has}"
            )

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

    def _enforce_hard_limit(self, replica: Replica) -> None:
        if self.is_over_limit(self.unsent_bytes(replica)):
            limit_bytes = self._config.client_output_buffer_limit["replica"].hard_bytes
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
            f"limits: {self.unsent_bytes(replica)} bytes are unsent{_cure(replica)}"
        )
        replica.counts["client_output_buffer_limit_disconnections"] += 1
        replica.disconnect(f"it passed the {which} (client-output-buffer-limit replica)")

    def has_balked(self, replica: Replica) -> bool:
        """Whether a replica at this address has left snapshots unacknowledged, time after time."""
        return self._balkers.get((replica.host, replica.profile.port), 0) >= _BALKS_OF_AN_OLD_REDIS

    def _note_if_it_balked(self, replica: Replica) -> None:
        """Redis does not say its version, and hangs up on a snapshot that is too new for it."""
        profile, address = replica.profile, (replica.host, replica.profile.port)
        if replica.has_acked and not self.has_balked(replica):
            self._balkers.pop(address, None)
        hung_up = replica.has_snapshot and not (replica.has_acked or replica.finished)
        if hung_up and replica.uses_psync and profile.port and not profile.version:
            log.notice(
                f"Replica {replica.name} left without acknowledging its snapshot, which has RDB "
                f"version {replica.snapshot_version}. It may be too old for that, as Redis 6.2 is"
            )
            self._balkers[address] = self._balkers.get(address, 0) + 1
            if len(self._balkers) > _MAX_BALKERS:
                del self._balkers[next(iter(self._balkers))]

    def _remove(self, replica: Replica, reason: str) -> None:
        log.notice(f"Connection with replica {replica.name} lost. Reason: {reason}")
        self._replicas = tuple(other for other in self._replicas if other is not replica)
        replica.cursor = None  # the backlog no longer keeps its bytes
        replica.session.replica = None  # a cycle, and the collector skips old objects
        replica.room.ring()
        _end_partner(replica)
        self._note_if_it_balked(replica)
        if not self._replicas:
            self.empty_since_s = time.monotonic()
        self.trim()
        self.changed.emit()


def _end_partner(replica: Replica) -> None:
    """A sync on two channels needs both until the snapshot is sent."""
    partner, replica.partner = replica.partner, None
    if partner is not None:
        partner.partner = None
        if not (replica.has_snapshot or partner.has_snapshot):
            partner.disconnect("the other connection of its full sync was lost")


def _cure(replica: Replica) -> str:
    """What would let a full sync finish that the writes have outrun."""
    if replica.has_acked and replica.online:
        return ""
    if replica.dialect is not None:
        return (
            ". It has stopped buffering the stream: raise its replica-full-sync-buffer-limit, or "
            "client-output-buffer-limit replica here"
        )
    if replica.snapshot_offset is None:
        return ""
    return (
        ". Writes have outrun its full sync, which will start over. To end that, set "
        "repl-rdb-channel yes at both ends (with Valkey, dual-channel-replication-enabled yes), or "
        "raise client-output-buffer-limit replica"
    )


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _allow_batching(descriptor: int) -> None:
    with (
        contextlib.suppress(OSError),  # a Unix socket has no such option
        socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as duplicate,
    ):
        duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, False)
