"""Works out the state of a replication link from what its two ends say.

replnode's master names the phase of a full sync itself. For Redis and Valkey it is inferred.
"""

from dataclasses import dataclass

from replnode.dashboard.watch.fleet import Fleet
from replnode.dashboard.watch.probe import Probe
from replnode.dashboard.watch.reading import Fields, Reading
from replnode.dashboard.watch.target import address_text

SYNC_PHASES = ("window", "fork", "transfer", "load")

_OWN_PHASES = {"window": "window", "forked": "fork", "transfer": "transfer", "load": "load"}
# What a master's line on a replica implies, where the replica itself cannot be read.
_PHASES_BY_MASTER = {
    "send_bulk": "transfer",
    "send_bulk_and_stream": "transfer",
    "bg_transfer": "load",
    "online": "stream",
}


@dataclass(frozen=True)
class Link:
    replica: str
    upstream: str
    state: str  # "down", "stream", or one of SYNC_PHASES
    ours: Reading  # the replica's
    theirs: Reading  # the upstream's
    entry: Fields  # the upstream's line on the replica
    progress: Fields  # replnode's line on the replica's full sync
    offset: int | None  # where the replica is in the upstream's history, if it is in it

    @property
    def lag_bytes(self) -> int | None:
        if self.offset is None or not self.theirs:
            return None
        return max(self.theirs.offset - self.offset, 0)

    @property
    def can_continue(self) -> bool:
        """Whether the backlog holds all that the replica lacks."""
        has_backlog = bool(self.theirs.number("repl_backlog_active"))
        return has_backlog and self.offset is not None and self.offset >= self.theirs.backlog_start

    @property
    def channel(self) -> str:
        """The second channel that a full sync shows right now: "rdb", "dual" or none."""
        if (channel := self.progress.text("channel")) in ("rdb", "dual"):
            return channel
        if self.entry.text("type") in ("rdb-channel", "main-channel"):
            return "dual"
        if self.entry.text("state") == "send_bulk_and_stream":
            return "rdb"
        if not self.ours.buffered_bytes:
            return ""
        # A real server speaks one of the two, so either end's family settles it.
        real = next((end for end in (self.ours, self.theirs) if end and not end.is_replnode), None)
        return "" if real is None else "dual" if real.text("valkey_version") else "rdb"

    @property
    def faults(self) -> list[str]:
        port = self.entry.number("port") or self.ours.number("tcp_port")
        held = self.theirs.faults
        found = self.ours.faults.get("link master"), held.get(f"link {port}") or held.get("link *")
        return [words for words in found if words]


def read_link(fleet: Fleet, replica: Probe) -> Link | None:
    upstream = fleet.upstream_of(replica)
    if upstream:
        name, theirs = upstream.name, upstream.now
        entry, progress = (fleet.entry(upstream, replica, kind) for kind in ("slave", "repl_sync"))
    elif replica.last.upstream:
        name, theirs = address_text(replica.last.upstream), Reading()
        entry = progress = Fields()
    else:
        return None
    state = _state(replica.now, theirs, entry, progress)
    if state in SYNC_PHASES:
        offset = None
    elif state == "stream" and not replica.now:
        offset = entry.number("offset")
    else:
        offset = replica.last.offset if _shares_history(replica.last, theirs) else None
    return Link(replica.name, name, state, replica.now, theirs, entry, progress, offset)


def _shares_history(ours: Reading, theirs: Reading) -> bool:
    if not ours or ours.replid not in theirs.replids:
        return False
    return ours.replid == theirs.replid or ours.offset < theirs.number("second_repl_offset")


def _state(ours: Reading, theirs: Reading, entry: Fields, progress: Fields) -> str:
    if ours.link_is_up:
        return "stream"
    is_syncing = ours.number("master_sync_in_progress")
    received = ours.number("master_sync_read_bytes")
    if is_syncing and ours.is_loading and entry.text("state") in ("online", "bg_transfer", ""):
        return "load"
    if phase := _OWN_PHASES.get(progress.text("phase")):
        # The master is done once the last bytes are in its buffers.
        return "transfer" if phase == "load" and is_syncing else phase
    is_waiting = entry.text("state") == "wait_bgsave"
    if is_waiting and not (received or ours.is_loading or theirs.number("rdb_bgsave_in_progress")):
        return "window"
    if is_syncing:
        return (
            "transfer" if received or ours.is_loading or entry.text("state") == "online" else "fork"
        )
    if is_waiting:
        return "window" if ours else "fork"
    return "down" if ours else _PHASES_BY_MASTER.get(entry.text("state"), "down")
