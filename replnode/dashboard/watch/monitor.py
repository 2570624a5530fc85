"""Turns the nodes' latest readings into links, lag over time and a timeline."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import trio

from replnode.dashboard.watch.fleet import Fleet
from replnode.dashboard.watch.links import SYNC_PHASES, Link, read_link
from replnode.dashboard.watch.probe import PERIOD_S, Probe, next_beat
from replnode.dashboard.watch.syncs import SyncStories
from replnode.dashboard.watch.target import Target
from replnode.dashboard.watch.timeline import NodeStory, Timeline

HISTORY_S = 60


class LagSample(NamedTuple):
    at_s: float
    lag_bytes: dict[str, int | None]
    has_full_sync: bool


class Monitor:
    """Make it inside Trio. Its attributes can be read at any time, and never wait for a node.

    `snapshot_bytes` estimates the size of a first diskless transfer, which announces none.
    """

    def __init__(
        self, targets: Sequence[Target], *, discover: bool = False, snapshot_bytes: int = 0
    ) -> None:
        self.fleet = Fleet(targets, discover)
        self.timeline = Timeline()
        self.syncs = SyncStories(self.timeline, snapshot_bytes)
        self.links: list[Link] = []
        self.lag_history: deque[LagSample] = deque(maxlen=round(HISTORY_S / PERIOD_S))
        self._stories: dict[Probe, NodeStory] = {}

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                self._stories = {
                    probe: self._stories.get(probe) or self._take_on(probe, nursery)
                    for probe in self.fleet.probes
                }
                await next_beat(delay_s=PERIOD_S / 2)  # by now the nodes have answered
                self.fleet.prune()
                self._digest()
                self.fleet.discover()

    def _take_on(self, probe: Probe, nursery: trio.Nursery) -> NodeStory:
        nursery.start_soon(probe.run)
        return NodeStory(probe, self.fleet, self.timeline)

    def _digest(self) -> None:
        fleet, probes = self.fleet, self.fleet.probes
        for probe, story in self._stories.items():
            if probe in probes:
                story.update()
        known = [probe for probe in probes if probe.last or probe.problem]
        self.links = [link for probe in known if (link := read_link(fleet, probe))]
        self.syncs.update(self.links, {p.name: p.now for p in probes}, trio.current_time())
        lags = {link.replica: link.lag_bytes for link in self.links}
        has_full_sync = any(link.state in SYNC_PHASES for link in self.links)
        self.lag_history.append(LagSample(time.time(), lags, has_full_sync))
