"""`ChaosRun` plays a schedule on a thread of its own, while a `with` block runs a workload."""

import contextlib
import math
import secrets
import threading
import time
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Self

from replnode.harness.chaos.player import Player
from replnode.harness.chaos.schedule import ChaosEvent, plan_steps
from replnode.harness.errors import HarnessError

if TYPE_CHECKING:
    from replnode.harness.cluster.cluster import Cluster

_LOOK_EVERY_S = 0.04
_EVENTS_SHOWN = 100


class Spectator:
    """Watches a run from the schedule's thread. Whatever it raises ends the schedule."""

    def look(self) -> None:
        """Called many times a second between steps."""

    def around(self, step: ChaosEvent) -> AbstractContextManager[object]:
        """The step is taken inside this."""
        return contextlib.nullcontext()


class ChaosRun:
    """`cluster.chaos()` returns this. The schedule plays for the length of its `with` block.

    On the way out it ends all faults, starts the nodes that it stopped, and asserts that the
    cluster converges. `str()` gives the seed and the schedule as played.
    """

    def __init__(
        self,
        cluster: "Cluster",
        seed: int | None,
        faults: str | Iterable[str] | None,
        seconds: float | None,
        spectator: Spectator,
    ) -> None:
        if not isinstance(seed, int | None):
            raise HarnessError(f"seed is a whole number, not {seed!r}")
        if seconds is not None and not (isinstance(seconds, int | float) and seconds > 0):
            raise HarnessError(f"seconds is a number above 0, or None, not {seconds!r}")
        self.seed = random_seed() if seed is None else seed
        """With the same cluster and `faults`, it gives the same schedule."""
        self._cluster, self._spectator = cluster, spectator
        self._player = Player(cluster)
        self._faults = self._player.choose_faults(faults)
        self._seconds = math.inf if seconds is None else seconds
        self._events: list[ChaosEvent] = []
        self._failure: BaseException | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._play, name="replnode-chaos", daemon=True)

    def __repr__(self) -> str:
        return f"<ChaosRun seed={self.seed}: {len(self._events)} events>"

    def __str__(self) -> str:
        events = self.events
        earlier = [f"  ({len(events) - _EVENTS_SHOWN} earlier)"] * (len(events) > _EVENTS_SHOWN)
        lines = [event.timed() for event in events[-_EVENTS_SHOWN:]] or ["  nothing"]
        return "\n".join([f"chaos with seed={self.seed} played:", *earlier, *lines])

    @property
    def events(self) -> list[ChaosEvent]:
        """These are the steps that have been played so far."""
        return list(self._events)

    @property
    def playing(self) -> bool:
        """It is true until the block ends, or until `seconds` have passed and the cluster is
        healed."""
        return self._thread.is_alive()

    def __enter__(self) -> Self:
        cluster = self._cluster
        if self._thread.ident is not None or (cluster._chaos and cluster._chaos.playing):
            raise HarnessError("a cluster plays one chaos run at a time, and each run only once")
        if away := [node.name for node in cluster.nodes if not node._answering]:
            raise HarnessError(
                f"chaos starts from a whole cluster, and {away[0]} is down or frozen"
            )
        cluster._chaos = self
        self._thread.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        __tracebackhide__ = True
        self._stop.set()
        self._thread.join()
        if error is not None:
            self._explain(error)
            if self._failure is not None:
                error.add_note(f"The schedule had stopped early: {self._failure}")
            return
        try:
            if self._failure is not None:
                raise self._failure
            self._cluster.assert_converged()
        except Exception as failure:
            self._explain(failure)
            raise
        if not self._has_played_a_fault:
            warnings.warn(
                "the block ended before chaos had played any fault; give chaos() seconds=, and "
                "run the workload `while run.playing`",
                stacklevel=2,
            )

    @property
    def _has_played_a_fault(self) -> bool:
        return any(event.action != "heal" for event in self.events)

    def _explain(self, error: BaseException) -> None:
        if (note := str(self)) not in getattr(error, "__notes__", ()):
            error.add_note(note)

    def _play(self) -> None:
        try:
            try:
                self._take_steps()
            finally:
                self._player.heal()
        except BaseException as error:
            self._failure = error

    def _take_steps(self) -> None:
        cluster, player = self._cluster, self._player
        nodes, master = cluster.nodes, cluster.master
        steps = plan_steps(
            self.seed,
            self._seconds,
            len(nodes),
            player.takes_network_faults,
            self._faults,
            nodes.index(master),
        )
        # Pauses count from the end of a step, so a slow one does not bunch up the rest.
        previous_s, lacks_master = 0.0, False
        for step in steps:
            # A master that is down is replaced even if the block has ended meanwhile.
            if not self._pause(step.at_s - previous_s) and not lacks_master:
                return
            previous_s, lacks_master = step.at_s, step.action == "kill-master"
            if player.can_take(step):
                self._events.append(player.as_played(step))
                with self._spectator.around(step):
                    player.take(step)
                self._events[-1] = player.as_played(step)  # real Sentinels may choose otherwise
        self._pause(self._seconds - previous_s)

    def _pause(self, seconds: float) -> bool:
        """False if the block has ended."""
        end_s = time.monotonic() + seconds
        while (left_s := end_s - time.monotonic()) > 0:
            if self._stop.wait(min(left_s, _LOOK_EVERY_S)):
                break
            self._spectator.look()
        return not self._stop.is_set()


def random_seed() -> int:
    return secrets.randbelow(1_000_000)
