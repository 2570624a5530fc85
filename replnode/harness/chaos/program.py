"""Runs a program in any language under chaos, and judges it by its exit code and by a check."""

import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress

from replnode.harness.chaos.play import ChaosRun, Spectator
from replnode.harness.chaos.schedule import ChaosEvent
from replnode.harness.cluster.cluster import Cluster
from replnode.harness.conformance.verdicts import Result, Verdict
from replnode.harness.errors import HarnessError
from replnode.harness.explore.cases import Outcome
from replnode.harness.explore.programs import Programs
from replnode.harness.explore.subject import Stopwatch


class _Audience(Spectator):
    """Announces each step. Requests are recorded only until the first, since that slows them."""

    def __init__(self, cluster: Cluster, on_step: Callable[[ChaosEvent], None]) -> None:
        self.has_seen_a_request = False
        self._cluster, self._on_step = cluster, on_step

    def look(self) -> None:
        if self.has_seen_a_request:
            return
        with suppress(HarnessError):  # the record is full, so there were requests
            if all(request.setup for request in self._cluster.clients().requests()):
                return
        self.has_seen_a_request = True
        self._cluster._members.faults._director.stop_recording()

    def around(self, step: ChaosEvent) -> AbstractContextManager[object]:
        self._on_step(step)
        return nullcontext()


def run_program(
    cluster: Cluster,
    programs: Programs,
    seed: int,
    faults: Iterable[str] | None,
    seconds: float,
    *,
    has_check: bool,
    on_step: Callable[[ChaosEvent], None],
) -> tuple[Result, list[ChaosEvent]]:
    """Faults play until the program exits or `seconds` have passed. Its timeout starts then."""
    name, started_s = f"seed {seed}", time.monotonic()
    audience = _Audience(cluster, on_step)
    chaos = ChaosRun(cluster, seed, faults, seconds, audience)
    programs.set_up()
    cluster.clients().record()
    with chaos:
        endings = [run := programs.run(_time_since_the_end_of(chaos))]
    audience.look()
    if has_check and not run.went_wrong:
        endings.append(programs.check(Outcome(run.result, run.error, name)))
    if endings[-1].went_wrong:
        verdict, reason = Verdict.FAILED, endings[-1].summary
    elif not chaos._has_played_a_fault:
        verdict, reason = Verdict.NOT_JUDGED, "the program ended before the first fault"
    elif not audience.has_seen_a_request:
        verdict, reason = Verdict.NOT_JUDGED, "the program sent no request to the nodes"
    else:
        verdict, reason = Verdict.PASSED, ", and ".join(ending.summary for ending in endings)
    told = "\n".join(line for ending in endings for line in ending.lines())
    return Result(
        name, verdict, reason, time.monotonic() - started_s, str(chaos), told
    ), chaos.events


def _time_since_the_end_of(chaos: ChaosRun) -> Stopwatch:
    last_playing_s = time.monotonic()

    def read() -> float:
        nonlocal last_playing_s
        if chaos.playing:
            last_playing_s = time.monotonic()
        return time.monotonic() - last_playing_s

    return read
