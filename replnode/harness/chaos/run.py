"""One run: start the writers, take the steps, heal, and check."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from replnode.harness.backends.process.programs import Server
from replnode.harness.chaos.history import History
from replnode.harness.chaos.schedule import Step, plan_directives, plan_steps
from replnode.harness.chaos.workload import Leadership, Writer, count_transactions, read_snapshot
from replnode.harness.cluster.cluster import Cluster
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.node.node import Node
from replnode.harness.waiting import wait_until

_CATCH_UP_LAG_S = 0.1
_LOOK_EVERY_S = 0.04
# Several steps' worth. Reading everything after each step would slow a long run to a crawl.
_LATEST_WRITES = 2000


@dataclass
class Result:
    seed: int
    steps: int = 0
    master_changes: int = 0
    sent: int = 0
    acknowledged: int = 0
    confirmed: int = 0
    """By WAIT, on at least one replica."""
    confirmed_on_promoted: int = 0
    """Those on a replica that was then promoted. With none, that rule was not put to the test."""
    lost: list[str] | None = None
    """Acknowledged writes that the final data lacks. None if the run did not get that far."""
    downtime_s: float = 0.0
    longest_outage_s: float = 0.0
    violations: list[str] = field(default_factory=list)


def run_chaos(
    seed: int,
    seconds: float,
    *,
    replicas: int = 2,
    writers: int = 4,
    server: Server = "replnode",
    on_step: Callable[[Step], None] = lambda step: None,
) -> Result:
    """The run ends at the first step that shows a violation."""
    nodes = plan_directives(seed, replicas + 1)
    with Cluster(nodes=nodes, server=server) as cluster:
        steps = plan_steps(seed, seconds, len(nodes), link_faults=cluster.master.is_replnode)
        return _Run(cluster, seed, writers).run(steps, seconds, on_step)


class _Run:
    def __init__(self, cluster: Cluster, seed: int, writers: int) -> None:
        self._cluster = cluster
        self._result = Result(seed)
        self._history = History()
        self._leadership = Leadership((0, cluster.master))
        self._writers = [
            Writer(number, seed, len(cluster.replicas), self._history, self._leadership)
            for number in range(writers)
        ]
        self._started_at = dict.fromkeys(cluster.nodes, 0.0)
        self._down: set[Node] = set()

    def run(self, steps: list[Step], seconds: float, on_step: Callable[[Step], None]) -> Result:
        try:
            self._take_steps_under_load(steps, seconds, on_step)
            if not self._result.violations:
                self._heal_and_check()
        except (AssertionError, HarnessError, ReplyError, OSError) as error:
            self._result.violations.append(f"the cluster failed: {error}")
        for node in self._cluster.nodes:
            if (start := (log := node.log()).find("Traceback (most recent call last)")) >= 0:
                self._result.violations.append(f"{node.name} logged:\n{log[start:][:4000]}")
        return self._summarise()

    def _take_steps_under_load(
        self, steps: list[Step], seconds: float, on_step: Callable[[Step], None]
    ) -> None:
        stop = threading.Event()
        with ThreadPoolExecutor(len(self._writers)) as pool:
            running = [pool.submit(writer.run, stop) for writer in self._writers]
            try:
                # Pauses count from the end of a step, so a slow one does not bunch up the rest.
                previous_s = 0.0
                for step in steps:
                    self._watch(step.at_s - previous_s)
                    if self._result.violations:
                        return
                    previous_s = step.at_s
                    on_step(step)
                    self._result.steps += 1
                    self._take(step)
                    self._check_latest_writes()
                self._watch(seconds - previous_s)
                wait_until(self._history.acknowledged, "any write to be acknowledged")
            finally:
                stop.set()
        for writer in running:
            writer.result()

    def _take(self, step: Step) -> None:
        if step.node is None:
            self._cluster.heal()
            return
        node = self._cluster.nodes[step.node]
        match step.action:
            case "kill" | "kill-master":
                self._expect_running(node)
                self._down.add(node)
                node.kill()
            case "stop":
                self._expect_running(node)
                self._down.add(node)
                if code := node.stop():
                    raise AssertionError(f"{node.name} exited with code {code}\n{node.log_tail()}")
            case "freeze":
                node.freeze()
            case "start":
                node.start(wipe=bool(step.detail))
                self._down.remove(node)
                self._started_at[node] = time.monotonic()
            case "link":
                fault, *arguments = step.detail
                getattr(self._cluster.link(node), fault)(*arguments)
            case "promote":
                ended = self._change_master(node, self._cluster.promote)
                self._result.confirmed_on_promoted += self._history.end_reign_by_promotion(
                    ended, node.port, self._started_at[node]
                )
                self._check_master()
            case "failover":
                self._history.end_reign_cleanly(self._change_master(node, self._fail_over))
                self._check_master()

    def _expect_running(self, node: Node) -> None:
        if not node.running:
            raise AssertionError(f"{node.name} has crashed\n{node.log_tail()}")

    def _fail_over(self, node: Node) -> None:
        self._cluster.wait_in_sync(node)
        # With no lag, a FAILOVER that did not wait for its target would lose nothing.
        link = self._cluster.link(node)
        with link.delay(_CATCH_UP_LAG_S) if node.is_replnode else contextlib.nullcontext():
            time.sleep(_CATCH_UP_LAG_S)
            self._cluster.failover(node, keep_clients=True)

    def _change_master(self, node: Node, change: Callable[[Node], None]) -> int:
        """Returns the reign that ended, once all is known about its writes."""
        ended = self._leadership.reign[0]
        self._leadership.latest_begun = ended + 1
        change(node)
        self._leadership.reign = (ended + 1, node)
        self._result.master_changes += 1
        wait_until(
            lambda: all(writer.reign > ended for writer in self._writers),
            "the old master to answer or drop its writers",
        )
        return ended

    def _check_master(self) -> set[bytes]:
        snapshot = read_snapshot(self._cluster.master)
        self._result.violations += self._history.check(snapshot)
        return set(snapshot.log)

    def _watch(self, seconds: float) -> None:
        """A replica stands in the middle of a transaction only for a moment, so look often."""
        end_s = time.monotonic() + seconds
        while (left_s := end_s - time.monotonic()) > 0 and not self._result.violations:
            time.sleep(min(left_s, _LOOK_EVERY_S))
            self._check_each_node(_half_applied)

    def _check_latest_writes(self) -> None:
        """On replicas too, whose next full sync would wipe the evidence away."""
        self._check_each_node(_half_applied)
        self._check_each_node(lambda n: self._history.check_part(read_snapshot(n, _LATEST_WRITES)))

    def _check_each_node(self, check: Callable[[Node], Iterable[str]]) -> None:
        violations = self._result.violations
        for node in self._cluster.nodes:
            if node in self._down or node.frozen:
                continue
            self._expect_running(node)
            try:
                violations += [line for line in check(node) if line not in violations]
            except ReplyError as error:
                if "LOADING" not in str(error):
                    raise

    def _heal_and_check(self) -> None:
        self._cluster.heal()
        self._cluster.assert_converged()
        while self._down:
            self._down.pop().start()
        self._cluster.assert_converged()
        self._check_latest_writes()
        self._history.end_reign_cleanly(self._leadership.reign[0])
        kept = self._check_master()
        self._result.lost = [
            w.id.decode() for w in self._history.acknowledged() if w.id not in kept
        ]

    def _summarise(self) -> Result:
        result, acknowledged = self._result, self._history.acknowledged()
        outages_s = self._history.outages_s()
        result.sent = len(self._history.writes)
        result.acknowledged = len(acknowledged)
        result.confirmed = sum(bool(write.confirmed_on) for write in acknowledged)
        result.downtime_s = round(sum(outages_s), 3)
        result.longest_outage_s = round(max(outages_s, default=0.0), 3)
        return result


def _half_applied(node: Node) -> Iterator[str]:
    begun, finished = count_transactions(node)
    if begun != finished:
        yield (
            f"on {node.name}, a transaction is half applied: "
            f"{begun} have begun and {finished} have finished"
        )
