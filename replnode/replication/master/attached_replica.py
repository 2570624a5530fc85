"""A replica, as its master sees it: what it asked for, how far it is, and the way to it.

A sync on two channels has one of these for each connection, and each is the other's `partner`.
"""

import enum
import time
from collections import Counter

from replnode.engine.session import Session
from replnode.faults.link import Shaper
from replnode.persistence.position import Position
from replnode.replication.history.history import History
from replnode.replication.master.profile import Profile
from replnode.replication.states import PHASE_MOVES, Phase, Step
from replnode.replication.wakeup import Wakeup
from replnode.replication.wire.second_channel import encode_end_offset

# The most that is copied out of the backlog or the snapshot for one replica at a time.
WINDOW_BYTES = 256 * 1024


class Dialect(enum.Enum):
    """Whose second channel a sync uses. The values are those of INFO."""

    REDIS = "rdb"
    VALKEY = "dual"


class Replica:
    def __init__(
        self,
        session: Session,
        profile: Profile,
        history: History,
        counts: Counter[str],
        shaper_wakeup: Wakeup,
    ) -> None:
        self.session, self.link = session, session.link
        self.profile = profile
        self.phase = Phase.WINDOW
        self.takes_stream = False  # follows from the phase
        self.dialect: Dialect | None = None
        self.partner: Replica | None = None
        self.uses_psync = True  # after old SYNC it is told no offset, and sends no ACKs
        self.diskless = False
        self.finished = False
        self.cursor: int | None = None  # the next byte of the stream to send
        self.acked_offset = 0
        self.fsynced_offset = 0
        self.has_acked = False
        self.snapshot_offset: int | None = None
        self.snapshot_version = 0
        self.has_snapshot = False  # all of it is sent, or queued
        self.snapshot_sent_bytes = 0
        self.snapshot_size = 0  # 0 while unknown
        self.asked_s = self.forked_s = self._heard_s = time.monotonic()
        self.stalled_s: float | None = None  # since when its snapshot has not moved
        self.over_soft_limit_s: float | None = None
        self.shaper: Shaper | None = None
        self.room = Wakeup()  # rings when output has left, or the replica has
        self.counts = counts
        self.warned_of: set[str] = set()  # the newer writes that it may not understand
        self._history, self._shaper_wakeup = history, shaper_wakeup

    @property
    def host(self) -> str:
        return self.profile.announced_host or self.link.host

    @property
    def name(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.profile.port or '<unknown-replica-port>'}"

    @property
    def online(self) -> bool:
        return self.phase is Phase.STREAM or self.phase is Phase.LOAD

    @property
    def gone(self) -> bool:
        return self.finished or self.session.closing

    @property
    def unheard(self) -> bool:
        """Whether a fault swallows all that it sends."""
        return self.shaper is not None and self.shaper.fault.blackhole

    @property
    def pending_bytes(self) -> int:
        return self.link.pending_bytes + (self.shaper.queued_bytes if self.shaper else 0)

    @property
    def owed_bytes(self) -> int:
        """What it has yet to be sent from the backlog."""
        return 0 if self.cursor is None else self._history.offset - self.cursor

    def move(self, step: Step) -> None:
        self.phase = PHASE_MOVES.get((self.phase, step), self.phase)
        self.takes_stream = self.phase in (Phase.STREAM, Phase.BUFFERING)

    def announce_snapshot(self, position: Position, version: int) -> None:
        """Its snapshot has been forked, so the stream is kept for it from there on."""
        replid, offset = position.replid, position.offset
        self.move(Step.FORK)
        self.snapshot_offset, self.snapshot_version = offset, version
        self.forked_s = time.monotonic()
        if self.dialect is Dialect.VALKEY:
            self.send(encode_end_offset(replid, offset, position.stream_db, self.session.id))
        elif self.uses_psync:
            self.send(f"+FULLRESYNC {replid} {offset}\r\n".encode())
        if self.partner is not None:
            self.partner.cursor = offset
            self.partner.move(Step.PAIR)
        elif not self.profile.rdb_only:
            self.cursor = offset

    def silence_s(self, now_s: float) -> float:
        """Any input counts, since a replica that is loading sends only newlines."""
        if not self.unheard:
            self._heard_s = max(self._heard_s, self.session.last_active_s)
        return max(now_s - self._heard_s, 0)

    def note_heard(self) -> None:
        self._heard_s = time.monotonic()

    def send(self, data: bytes) -> None:
        if self.gone:
            self.cursor = None
            return
        self.counts["total_net_repl_output_bytes"] += len(data)
        if self.shaper is None:
            self.link.send(data)
        else:
            self.shaper.push(data, time.monotonic())
            self._shaper_wakeup.ring()

    def refill(self) -> None:
        """Its output has left, so there is room for more of the snapshot or of the stream."""
        self.room.ring()
        self.feed()

    def feed(self) -> None:
        """Send on from the cursor, as far as the window allows."""
        backlog = self._history.backlog
        if not self.takes_stream or backlog is None:
            return
        end = backlog.end
        while self.cursor is not None and self.cursor < end and self.pending_bytes < WINDOW_BYTES:
            piece = backlog.read(self.cursor, WINDOW_BYTES)
            self.cursor += len(piece)
            self.send(piece)

    def push(self) -> None:
        """Write until the kernel takes no more. Each window that drains is refilled."""
        while not self.gone:
            before = self.cursor, self.link.pending_bytes
            self.link.flush()
            if (self.cursor, self.link.pending_bytes) == before:
                return

    def disconnect(self, reason: str) -> None:
        self.finished, self.cursor = True, None
        self.link.close(reason)

    def finish(self, reason: str) -> None:
        """Disconnect once the output has left."""
        self.finished, self.cursor = True, None
        self.link.close(reason, after_reply=True)
