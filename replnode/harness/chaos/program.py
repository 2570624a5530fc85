"""Runs a program in any language under chaos, and judges it by its exit code and by a check."""

import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext

from replnode.harness.chaos.play import ChaosRun, Spectator
from replnode.harness.chaos.schedule import ChaosEvent
from replnode.harness.cluster.cluster import Cluster
from replnode.harness.conformance.verdicts import Result, Verdict
from replnode.harness.explore.cases import Outcome
from replnode.harness.explore.programs import Programs
from replnode.harness.explore.subject import Stopwatch


class _Announcer(Spectator):
    def __init__(self, on_step: Callable[[ChaosEvent], None]) -> None:
        self._on_step = on_step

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
    chaos = ChaosRun(cluster, seed, faults, seconds, _Announcer(on_step))
    programs.set_up()
    with chaos:
        endings = [run := programs.run(_time_since_the_end_of(chaos))]
    if has_check and not run.went_wrong:
        endings.append(programs.check(Outcome(run.result, run.error, name)))
    if endings[-1].went_wrong:
        verdict, reason = Verdict.FAILED, endings[-1].summary
    elif not chaos.events:
        verdict, reason = Verdict.NOT_JUDGED, "the program ended before the first fault"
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
