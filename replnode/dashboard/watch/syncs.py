"""Follows each replica through losing its link, continuing, or syncing in full.

INFO is sampled, so a phase or a whole sync can pass unseen. What happened then is worked out from
ids, offsets and counters, and left unsaid where they do not settle it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from replnode.dashboard.watch.links import SYNC_PHASES, Link
from replnode.dashboard.watch.reading import Reading
from replnode.dashboard.watch.timeline import Timeline
from replnode.dashboard.watch.words import keys, listed, size

# The two ends are read at slightly different moments, so one's news may precede the other's.
_SKEW_S = 1.0
_CHANNELS = {"rdb": "an RDB channel", "dual": "a dual channel"}


@dataclass
class FullSync:
    replica: str
    upstream: str
    started_s: float
    phase: str = "window"  # one of SYNC_PHASES, "done" or "failed"
    mode: str = ""  # "diskless" or "disk", once known
    seconds: dict[str, float] = field(default_factory=dict)  # spent in each phase seen
    window_s: float = 0.0
    window_left_s: float | None = None
    fork_number: int | None = None  # the upstream's total_forks
    saved_keys: int = 0
    total_keys: int = 0
    received_bytes: int = 0
    total_bytes: int = 0  # a diskless transfer announces no size
    expected_bytes: int = 0  # the size of the sync before, or else an estimate
    loaded_percent: int = 0
    loads_on_arrival: bool = False  # repl-diskless-load
    channel: str = ""  # "rdb" or "dual", if the snapshot has a connection of its own
    buffered_bytes: int = 0  # the most that the replica has kept of the writes meanwhile
    attempt: int = 1  # one more than the syncs that broke off just before this one
    overruns: int = 0  # the upstream's count of them when this sync began

    @property
    def is_running(self) -> bool:
        return self.phase in SYNC_PHASES

    def advance(self, link: Link, step_s: float) -> None:
        ours, theirs = link.ours, link.theirs
        self.phase = max(self.phase, link.state, key=SYNC_PHASES.index)
        self.seconds[self.phase] = self.seconds.get(self.phase, 0) + step_s
        self.received_bytes = max(
            self.received_bytes,
            ours.number("master_sync_read_bytes") if ours else link.progress.number("sent_bytes"),
        )
        announced = ours.number("master_sync_total_bytes"), link.progress.number("total_bytes")
        self.total_bytes = max(self.total_bytes, *announced)
        self.channel = link.channel or self.channel
        self.buffered_bytes = max(self.buffered_bytes, ours.buffered_bytes)
        if self.phase == "window":
            return
        self.mode = "disk" if self.total_bytes else _mode(link) or self.mode
        if theirs.number("rdb_bgsave_in_progress"):
            self.saved_keys = theirs.number("current_save_keys_processed")
            self.total_keys = theirs.number("current_save_keys_total")
        if self.phase == "transfer" and ours.is_loading:
            self.loads_on_arrival = True
        if self.phase == "load":
            self.loaded_percent = ours.number("loading_loaded_perc")


class SyncStories:
    def __init__(self, timeline: Timeline, snapshot_bytes: int) -> None:
        self.latest: dict[str, FullSync] = {}
        self._timeline = timeline
        self._snapshot_bytes = snapshot_bytes
        self._links: dict[str, Link] = {}
        self._last_seen: dict[str, Reading] = {}  # of each node, in the round before
        self._left: dict[str, dict[str, Reading]] = {}  # all nodes, when a replica last streamed
        self._busy_s: dict[str, float] = {}  # when a link of each upstream was last not streaming
        self._now_s = 0.0

    def update(self, links: Sequence[Link], readings: dict[str, Reading], now_s: float) -> None:
        step_s, self._now_s = min(now_s - self._now_s, _SKEW_S), now_s
        links = [self._confirmed(link) for link in links]
        for link in links:
            self._follow(link, step_s)
        self._count_down(links)
        self._tell_forks(links)
        self._links = {link.replica: link for link in links}
        for name, reading in readings.items():
            self._tell_unseen(name, reading)
            if name not in self._links:
                self._fail(name)
        self._last_seen = {n: r or self._last_seen.get(n, r) for n, r in readings.items()}
        self.latest = {name: sync for name, sync in self.latest.items() if name in readings}
        self._busy_s = {name: at_s for name, at_s in self._busy_s.items() if name in readings}
        streaming = {link.replica for link in links if link.state == "stream"}
        self._left = {
            name: self._last_seen if name in streaming else self._left.get(name, self._last_seen)
            for name in readings
        }

    def _confirmed(self, link: Link) -> Link:
        """A master can list a restarted replica before that is read, and only it can say how."""
        before = self._links.get(link.replica)
        is_early = link.state == "stream" and not link.ours and self._last_seen.get(link.replica)
        return before if is_early and before and before.state == "down" else link

    def _follow(self, link: Link, step_s: float) -> None:
        name, before = link.replica, self._links.get(link.replica)
        seen = self._last_seen.get(name, Reading())
        was_streaming = before is not None and before.state == "stream"
        is_unchanged = (seen.run_id, seen.replid) == (link.ours.run_id, link.ours.replid)
        if link.state == "stream" and was_streaming and (is_unchanged or not (link.ours and seen)):
            return
        self._busy_s[link.upstream] = self._now_s
        if link.state in SYNC_PHASES:
            sync = self._running_sync(link)
            had_channel = sync.channel
            sync.advance(link, step_s)
            if sync.channel and not had_channel:
                text = f"{name} gets its snapshot on {_CHANNELS[sync.channel]}, beside the stream"
                self._timeline.add("sync", text)
        elif link.state == "stream":
            self._tell_arrival(link, seen)
        elif not (link.entry and self._running(name)):
            self._fail(name, link.theirs.overruns)
            if was_streaming and link.ours:
                self._timeline.add("bad", f"{name} lost its link at offset {link.ours.offset:,}")

    def _running(self, name: str) -> FullSync | None:
        sync = self.latest.get(name)
        return sync if sync and sync.is_running else None

    def _running_sync(self, link: Link) -> FullSync:
        sync = self._running(link.replica)
        forks = link.theirs.number("total_forks")
        if sync and sync.upstream == link.upstream:
            began_again = link.state == "window" and sync.phase in ("transfer", "load")
            if not began_again and (link.state != "fork" or sync.fork_number in (None, forks)):
                return sync
        self._fail(link.replica, link.theirs.overruns)
        previous = self.latest.get(link.replica)
        sync = self.latest[link.replica] = FullSync(link.replica, link.upstream, self._now_s)
        sync.expected_bytes, sync.overruns = self._snapshot_bytes, link.theirs.overruns
        if previous:
            is_whole = previous.phase == "done"
            sync.expected_bytes = previous.received_bytes if is_whole else previous.expected_bytes
            sync.attempt = 1 if is_whole else previous.attempt + 1
        why = f" (attempt {sync.attempt})" if sync.attempt > 1 else _why(link)
        text = f"{link.replica} needs a full sync from {link.upstream}{why}"
        self._timeline.add("sync", text)
        return sync

    def _fail(self, name: str, overruns: int = 0) -> None:
        if sync := self._running(name):
            text = f"{name}'s full sync broke off during the {sync.phase}"
            if overruns > sync.overruns:
                text += f": writes outran it, and passed {sync.upstream}'s output buffer limit"
            self._timeline.add("bad", text)
            sync.phase = "failed"

    def _count_down(self, links: Sequence[Link]) -> None:
        waiting = [(link, sync) for link in links if (sync := self._running(link.replica))]
        waiting = [(link, sync) for link, sync in waiting if sync.phase == "window"]
        for link, sync in waiting:
            peers = [other for _, other in waiting if other.upstream == sync.upstream]
            waited_s = self._now_s - min(other.started_s for other in peers)
            is_open = any(other.window_left_s for other in peers)
            left_s = sync.window_left_s = _window_left_s(link.theirs, waited_s)
            sync.window_s = max(left_s or 0, *(other.window_s for other in peers))
            if left_s and not is_open:
                text = f"{link.upstream} waits {left_s:.0f} s, so that replicas can share one fork"
                self._timeline.add("sync", text)

    def _tell_forks(self, links: Sequence[Link]) -> None:
        forked: dict[tuple[str, int], list[FullSync]] = {}
        for link in links:
            sync = self._running(link.replica)
            if sync and sync.phase != "window" and sync.fork_number is None and self._knows(link):
                forked.setdefault((link.upstream, link.theirs.number("total_forks")), []).append(
                    sync
                )
        for (upstream, number), syncs in forked.items():
            names = listed([sync.replica for sync in syncs])
            if any((s.upstream, s.fork_number) == (upstream, number) for s in self.latest.values()):
                self._timeline.add("sync", f"{upstream} uses the same fork for {names}")
            else:
                route = {"diskless": ", diskless", "disk": ", saving to disk first"}
                how = f"{route.get(syncs[0].mode, '')} (total_forks: {number})"
                self._timeline.add("sync", f"{upstream} forked once for {names}{how}")
            for sync in syncs:
                sync.fork_number = number

    def _knows(self, link: Link) -> bool:
        """Whether the upstream was read since this sync began, so that its fork count is fresh."""
        is_listed = link.entry.text("state") not in ("online", "")
        is_old = self._now_s - self.latest[link.replica].started_s >= _SKEW_S
        return bool(link.theirs) and (is_listed or is_old or self._grew(link, "sync_full"))

    def _tell_arrival(self, link: Link, seen: Reading) -> None:
        name, ours = link.replica, link.ours
        if sync := self._running(name):
            sync.phase = "done"
            sync.received_bytes = sync.total_bytes or sync.received_bytes
            amount = f" from {size(sync.total_bytes)}" if sync.total_bytes else ""
            loaded = f"loaded {keys(ours.key_count)}{amount}" if ours else "has its snapshot"
            self._timeline.add("good", f"{name} {loaded}, and follows the live stream")
        elif not (seen and ours):
            self._timeline.add("good", f"{name} follows {link.upstream}'s live stream")
        elif (offset := self._continued_from(link, seen)) is not None:
            self._timeline.add("good", f"{name} continued from offset {offset:,}: no full sync")
        elif self._grew(link, "sync_full"):
            self._timeline.add("good", f"{name} did a full sync, and has {keys(ours.key_count)}")
        else:
            self._timeline.add("good", f"{name} follows {link.upstream}'s live stream again")

    def _continued_from(self, link: Link, seen: Reading) -> int | None:
        """A full sync starts a replica's backlog anew and clears its second id."""
        ours = link.ours
        if ours.replid != seen.replid == ours.text("master_replid2"):
            return ours.number("second_repl_offset") - 1
        if ours.run_id != seen.run_id or seen.is_loading:
            is_partial = self._grew(link, "sync_partial_ok") and not self._grew(link, "sync_full")
            return ours.backlog_start if is_partial else None
        kept_backlog = ours.backlog_start < seen.offset or not self._grew(link, "sync_full")
        return seen.offset if ours.replid == seen.replid and kept_backlog else None

    def _grew(self, link: Link, counter: str) -> bool:
        """Whether the upstream has counted one more since the replica last streamed."""
        then = self._left.get(link.replica, {}).get(link.upstream, Reading())
        start = then.number(counter) if then.run_id == link.theirs.run_id else 0
        return link.theirs.number(counter) > start

    def _tell_unseen(self, name: str, now: Reading) -> None:
        before = self._last_seen.get(name)
        if not before or before.run_id != now.run_id:
            return
        if self._now_s - self._busy_s.get(name, -_SKEW_S) < _SKEW_S:
            return
        if any(entry.text("state") != "online" for entry in now.groups("slave")):
            return  # a sync is still under way, and is told of once its replica is read
        if now.number("sync_full") > before.number("sync_full"):
            self._timeline.add("sync", f"{name} was asked for a full sync")
        if now.number("sync_partial_ok") > before.number("sync_partial_ok"):
            self._timeline.add("good", f"{name} let a replica reconnect and continue")


def _why(link: Link) -> str:
    ours, theirs = link.ours, link.theirs
    if not (ours and theirs) or ours.is_loading:
        return ""
    if ours.replid not in theirs.replids:
        return ": they share no history" if ours.key_count else ": it starts empty"
    if ours.offset < theirs.backlog_start:
        return f": offset {ours.offset:,} has left the backlog"
    if ours.replid != theirs.replid:
        return ": their histories have parted"
    return ""


def _mode(link: Link) -> str:
    if (mode := link.progress.text("mode")) in ("diskless", "disk"):
        return mode
    if link.ours.number("master_sync_read_bytes"):
        return "diskless"  # bytes have come, and no size
    return {"yes": "diskless", "no": "disk"}.get(
        link.theirs.settings.get("repl-diskless-sync", ""), ""
    )


def _window_left_s(master: Reading, waited_s: float) -> float | None:
    if (left_ms := master.number("repl_sync_window_ms", -1)) >= 0:
        return left_ms / 1000
    delay = master.settings.get("repl-diskless-sync-delay", "")
    if master.settings.get("repl-diskless-sync") == "yes" and delay.isdecimal():
        return max(int(delay) - waited_s, 0)
    return None
