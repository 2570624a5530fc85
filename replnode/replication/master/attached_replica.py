"""A replica, as its master sees it: what it asked for, how far it is, and the way to it."""

import enum
import time
from collections import Counter
from dataclasses import dataclass

from replnode.engine.session import Session
from replnode.faults.link import Shaper
from replnode.replication.history.backlog import Backlog
from replnode.replication.wakeup import Wakeup
from replnode.replication.wire.handshake import OWN_CAPABILITY

# The most that is copied out of the backlog or the snapshot for one replica at a time.
WINDOW_BYTES = 256 * 1024


class Phase(enum.Enum):
    WINDOW = "window"  # waiting for a fork
    FORKED = "forked"  # its snapshot is being made, and none of it is sent
    TRANSFER = "transfer"
    LOAD = "load"  # a diskless snapshot is sent; the stream starts with its first ACK
    STREAM = "stream"


class Content(enum.Enum):
    """What REPLCONF rdb-filter-only leaves in the snapshot."""

    ALL = enum.auto()
    FUNCTIONS = enum.auto()
    NOTHING = enum.auto()


@dataclass(slots=True)
class Profile:
    """What a client has said with REPLCONF."""

    port: int = 0
    announced_host: str = ""
    capabilities: frozenset[bytes] = frozenset()
    version: tuple[int, ...] = ()
    rdb_only: bool = False
    content: Content = Content.ALL

    @property
    def takes_marks(self) -> bool:
        return b"eof" in self.capabilities

    @property
    def is_replnode(self) -> bool:
        return OWN_CAPABILITY in self.capabilities


class Replica:
    def __init__(
        self, session: Session, profile: Profile, counts: Counter[str], shaper_wakeup: Wakeup
    ) -> None:
        self.session, self.link = session, session.link
        self.profile = profile
        self.phase = Phase.WINDOW
        self.uses_psync = True  # after old SYNC it is told no offset, and sends no ACKs
        self.diskless = False
        self.finished = False
        self.cursor: int | None = None  # the next byte of the stream to send
        self.acked_offset = 0
        self.fsynced_offset = 0
        self.snapshot_sent_bytes = 0
        self.snapshot_size = 0  # 0 while unknown
        self.asked_s = self._heard_s = time.monotonic()
        self.stalled_s: float | None = None  # since when its snapshot has not moved
        self.over_soft_limit_s: float | None = None
        self.shaper: Shaper | None = None
        self.room = Wakeup()  # rings when output has left, or the replica has
        self.counts = counts
        self._shaper_wakeup = shaper_wakeup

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

    def feed(self, backlog: Backlog) -> None:
        """Send on from the cursor, as far as the window allows."""
        if self.phase is not Phase.STREAM:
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
