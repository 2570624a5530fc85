"""The loop of an exploration: two clean runs, then one run for each fault at each request."""

import contextlib
import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from replnode.harness.errors import HarnessError
from replnode.harness.explore import cases
from replnode.harness.explore.cases import CLEAN, FAULTS, MASTER_FAULTS, Case, Outcome, Plan
from replnode.harness.explore.conductor import MAX_REQUESTS, Conductor
from replnode.harness.explore.functions import Functions
from replnode.harness.explore.progress import Progress
from replnode.harness.explore.report import ExplorationError, Report
from replnode.harness.explore.subject import Ending, Subject
from replnode.harness.explore.trace import Sent, Trace
from replnode.output import printable, printable_lines

if TYPE_CHECKING:
    from replnode.harness.cluster.cluster import Cluster

Names = str | Iterable[str]

# Code that hangs in one case often hangs in most, and each costs the whole timeout.
_HANGS_BUDGET_S = 60.0
_SENT_NOTHING = (
    "The run sent no request, so there is nothing to explore. It must use a client library on "
    "this cluster's addresses; `node.execute` and `node.client` are the harness's own connections."
)
_UNSTEADY = (
    "Keys and values may differ from run to run, but the commands may not. The usual cause is "
    "something that outlasts a run: make the client inside the run, or warm it up first."
)


def explore_functions(
    cluster: "Cluster",
    run: Callable[[], object],
    check: Callable[[Outcome], object],
    setup: Callable[[], object] | None,
    faults: Names | None,
    depth: int,
    only: Names | None,
    timeout_s: float | None,
) -> Report:
    """What `Cluster.explore` does."""
    __tracebackhide__ = True
    if timeout_s is not None and not (isinstance(timeout_s, int | float) and timeout_s > 0):
        raise HarnessError(f"timeout is a number of seconds above 0, or None, not {timeout_s!r}")
    with contextlib.closing(Functions(run, check, setup, timeout_s)) as subject:
        report = Explorer(cluster, subject, faults, depth, only).explore()
    if report.failures:
        raise ExplorationError(report)
    return report


@dataclass(frozen=True)
class _Played:
    case: Case
    trace: Trace
    run: Ending
    is_still_running: bool


class Explorer:
    def __init__(
        self,
        cluster: "Cluster",
        subject: Subject,
        faults: Names | None = None,
        depth: int = 1,
        only: Names | None = None,
    ) -> None:
        if not isinstance(depth, int) or depth < 1:
            raise HarnessError(f"depth is the number of faults in a run, 1 or more, not {depth!r}")
        self._cluster, self._subject, self._depth = cluster, subject, depth
        self._only = None if only is None else [cases.parse_plan(n) for n in cases.listed(only)]
        if self._only is not None:
            faults = [placement.fault for plan in self._only for placement in plan]
        self._faults = list(FAULTS) if faults is None else cases.known_names(faults, FAULTS)
        self._report = Report(self._faults, subject.replay)
        if obstacle := self._why_the_master_must_stay():
            if faults is None:
                self._faults[:] = [name for name in FAULTS if name not in MASTER_FAULTS]
                self._report.notes.append(f"The master was never replaced: {obstacle}.")
            elif wanted := [name for name in self._faults if name in MASTER_FAULTS]:
                raise HarnessError(f"{wanted[0]} cannot be played: {obstacle}")

    def explore(self) -> Report:
        __tracebackhide__ = True
        for node in self._cluster.nodes:
            node.faults._require_network_faults()
        with Progress() as progress:
            if obstacle := self._run_clean():
                self._report.failures.append(obstacle)
                return self._report
            self._run_cases(progress)
        if self._only is None:  # a replay leaves the cluster to be looked at
            self._cluster.reset()
        return self._report

    def _why_the_master_must_stay(self) -> str | None:
        if len(self._cluster._members.first_topology.upstreams) == 0:
            return "the cluster has no replica"
        if self._cluster._real_sentinels:
            return "real Sentinels cannot be made to act at an exact request; use sentinel=True"
        return None

    def _run_clean(self) -> Case | None:
        """Learn the requests. Returns what stands in the way of exploring them, if anything."""
        __tracebackhide__ = True
        traces: list[Trace] = []
        for which in ("The clean run", "The second clean run"):
            played = self._play(())
            case, trace = played.case, played.trace
            if case.verdict != "hung" and played.run.error is None and not trace.sent:
                return replace(case, verdict="failed", reason=_SENT_NOTHING)
            if case.verdict != "passed" or played.run.error is not None:
                verb: cases.Verdict = "hung" if case.verdict == "hung" else "failed"
                reason = f"{which} {verb}, before any fault was tried."
                if traces:
                    reason += " The first one passed, so something outlasts the cluster's reset."
                return replace(case, verdict=verb, reason=reason)
            if trace.unlisted:
                raise HarnessError(f"the run sends over {MAX_REQUESTS} requests; explore a part")
            traces.append(trace)
        first, second = traces
        self._report._clean = first
        if first.kinds == second.kinds:
            return None
        if first.is_reordering_of(second):
            self._report.notes.append(
                "The requests came in another order in the second clean run, as they do from "
                "threads or tasks. Each was tried, but a verdict may depend on that order."
            )
            return None
        return _difference(first, second)

    def _run_cases(self, progress: Progress) -> None:
        __tracebackhide__ = True
        report, hung_s = self._report, 0.0
        plans = deque(self._first_plans())
        while plans:
            plan, done = plans.popleft(), len(report.cases)
            progress.update(done, done + len(plans) + 1, len(report.failures), cases.name_of(plan))
            played = self._play(plan)
            case = played.case
            report.cases.append(case)
            if case.verdict in ("failed", "hung"):
                report.failures.append(case)
            elif case.verdict == "passed" and self._only is None and len(plan) < self._depth:
                plans += self._extensions(plan, played.trace)
            hung_s += case.seconds * (case.verdict == "hung")
            if plans and (played.is_still_running or hung_s > _HANGS_BUDGET_S):
                cause = (
                    f"a thread of {case.name} could not be stopped"
                    if played.is_still_running
                    else f"hangs had taken {hung_s:.0f} s"
                )
                report.notes.append(f"{len(plans)} more cases were not run, since {cause}.")
                break
        if not report.failures and all(case.verdict != "passed" for case in report.cases):
            report.failures += report.cases  # nothing was put to the test

    def _first_plans(self) -> list[Plan]:
        clean = self._report._clean
        possible = list(self._extensions((), clean))
        for first, *_ in self._only or ():
            if first.number > len(clean.sent):
                raise HarnessError(f"there is no case {first}: the run sends {len(clean.sent)}")
            if (first,) not in possible:
                raise HarnessError(f"there is no case {first}: that request goes to a replica")
        if not possible:
            raise HarnessError(f"{self._faults[0]} needs a request to the master, and none is sent")
        return self._only or possible

    def _extensions(self, plan: Plan, trace: Trace) -> Iterator[Plan]:
        """The plans that add one fault, at a request that came after the faults of this one."""
        latest = max((sent.number for sent in trace.sent if sent.fate), default=0)
        for sent, fault in itertools.product(trace.sent[latest:], self._faults):
            if sent.to_master or fault not in MASTER_FAULTS:
                yield (*plan, cases.Placement(sent.number, fault))

    def _play(self, plan: Plan) -> _Played:
        __tracebackhide__ = True
        cluster, subject, name = self._cluster, self._subject, cases.name_of(plan)
        started_s = time.monotonic()
        cluster.reset()
        subject.set_up()
        with Conductor(cluster, plan, self._report._clean) as conductor:
            run = subject.run(conductor.applications_time_s)
        trace, outcome, endings = conductor.trace, None, [run]
        if not run.has_hung:
            self._heal()
            outcome = Outcome(run.result, run.error, name)
            endings.append(subject.check(outcome))
        verdict, reason = _judge(plan, trace, endings[-1])
        told = [line for ending in endings for line in ending.lines()]
        if reason and not endings[-1].went_wrong:
            told.append(reason)
        story = printable_lines("\n".join([*trace.story(), "", *told]).strip("\n"))
        seconds = time.monotonic() - started_s
        case = Case(name, verdict, printable(reason), outcome, story, seconds)
        return _Played(case, trace, run, endings[-1].is_still_running)

    def _heal(self) -> None:
        """A check may look at any node, so all are brought back and level."""
        cluster = self._cluster
        cluster.heal()
        for node in cluster.nodes:
            if not node.running:
                node.start()
            elif node is not cluster.master and node in cluster._members.topology.former_masters:
                cluster.clients(node).drop()  # or a check that shares the pool would end up there
        cluster.wait_in_sync()


def _judge(plan: Plan, trace: Trace, last: Ending) -> tuple[cases.Verdict, str]:
    if last.went_wrong:
        return "hung" if last.has_hung else "failed", last.summary
    if plan and not trace.placed:
        return (
            "failed",
            f"The requests differ: the clean runs' request {plan[0].number} never came.",
        )
    if trace.struck < trace.placed:
        return "not reached", "The fault was to act on a reply, and none came during the run."
    if trace.struck < len(plan):
        return "not reached", f"This time there was no place for {plan[trace.struck]}."
    return "passed", ""


def _difference(first: Trace, second: Trace) -> Case:
    pairs: Iterable[tuple[Sent | None, Sent | None]] = itertools.zip_longest(
        first.sent, second.sent
    )
    number, a, b = next(
        (number, a.kind if a else "missing", b.kind if b else "missing")
        for number, (a, b) in enumerate(pairs, 1)
        if not (a and b and a.kind == b.kind)
    )
    reason = (
        f"The requests differ between two clean runs: request {number} was {a} in the first and "
        f"{b} in the second. {_UNSTEADY}"
    )
    story = ["first run:", *first.story(), "", "second run:", *second.story()]
    return Case(CLEAN, "failed", printable(reason), story="\n".join(story))
