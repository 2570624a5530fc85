"""A running demo, as the page and the terminal see it: its buttons, and its writer's count."""

from typing import Any

import trio

from replnode.dashboard.demo.controls import Controls, Stage
from replnode.dashboard.demo.ledger import Tally
from replnode.dashboard.watch.monitor import Monitor
from replnode.dashboard.watch.probe import PERIOD_S
from replnode.dashboard.watch.target import address_text

_STALLED_AFTER_S = 1.5


class Show:
    def __init__(self, monitor: Monitor, stage: Stage) -> None:
        self.controls = Controls(monitor, stage)
        self.tally = Tally()
        self._monitor, self._stage = monitor, stage
        self._wrote_s = -_STALLED_AFTER_S

    async def run(self) -> None:
        """Keep reading the writer's count, and tell what each change of master did to it."""
        while True:
            await trio.sleep(PERIOD_S)
            try:
                tally = await self._stage.tally()
            except OSError:
                continue
            before, self.tally = self.tally, tally
            if tally.acknowledged != before.acknowledged:
                self._wrote_s = trio.current_time()
            is_same_writer = before.master and tally.acknowledged >= before.acknowledged
            if is_same_writer and (tally.master, tally.lost) != (before.master, before.lost):
                self._tell(tally.lost - before.lost)

    def writer_state(self) -> dict[str, Any]:
        is_writing = trio.current_time() - self._wrote_s < _STALLED_AFTER_S
        return {
            "acknowledged": self.tally.acknowledged,
            "lost": self.tally.lost,
            "writes_to": self._master_name() if is_writing else "",
        }

    def _tell(self, newly_lost: int) -> None:
        start, add = f"The writer checked {self._master_name()}:", self._monitor.timeline.add
        if newly_lost > 0:
            writes = "write was" if newly_lost == 1 else "writes were"
            add("bad", f"{start} {newly_lost:,} acknowledged {writes} lost")
        elif newly_lost < 0:
            add("good", f"{start} it has {-newly_lost:,} of the writes that were lost before")
        else:
            add("good", f"{start} this failover lost no acknowledged write")

    def _master_name(self) -> str:
        if (address := self.tally.master) is None:
            return ""
        node = self._monitor.fleet.at(address)
        return node.name if node else address_text(address)
