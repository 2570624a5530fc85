"""Runs our own writers under chaos, and checks the servers against the history of their writes."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from replnode.harness.backends.process.programs import Server
from replnode.harness.chaos.history import History
from replnode.harness.chaos.play import ChaosRun, Spectator
from replnode.harness.chaos.schedule import SERVER_FAULTS, ChaosEvent, plan_directives
from replnode.harness.chaos.workload import Leadership, Writer, count_transactions, read_snapshot
from replnode.harness.cluster.cluster import Cluster
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.node.node import Node
from replnode.harness.waiting import wait_until

# Several steps' worth. Reading everything after each step would slow a long run to a crawl.
_LATEST_WRITES = 2000
_POLL_S = 0.02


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
    faults: Iterable[str] | None = None,
    on_step: Callable[[ChaosEvent], None] = lambda step: None,
) -> Result:
    """The run ends at the first step that shows a violation."""
    nodes = plan_directives(seed, replicas + 1)
    if faults is None:
        faults = [name for name in SERVER_FAULTS if name != "replica" or replicas > 1]
    with Cluster(nodes=nodes, server=server, relay=server != "replnode") as cluster:
        return _Run(cluster, seed, faults, seconds, writers, on_step).run()


class _ViolationError(Exception):
    """Ends the schedule. The result already says why."""


class _Run(Spectator):
    def __init__(
        self,
        cluster: Cluster,
        seed: int,
        faults: Iterable[str],
        seconds: float,
        writers: int,
        on_step: Callable[[ChaosEvent], None],
    ) -> None:
        self._cluster, self._on_step = cluster, on_step
        self._chaos = ChaosRun(cluster, seed, faults, seconds, spectator=self)
        self._player = self._chaos._player
        self._result = Result(seed)
        self._history = History()
        self._leadership = Leadership((0, cluster.master))
        self._writers = [
            Writer(number, seed, len(cluster.replicas), self._history, self._leadership)
            for number in range(writers)
        ]
        self._started_at = dict.fromkeys(cluster.nodes, 0.0)

    def run(self) -> Result:
        try:
            with self._chaos, self._writing():
                while self._chaos.playing:
                    time.sleep(_POLL_S)
                if not self._result.violations:
                    wait_until(self._history.acknowledged, "any write to be acknowledged")
            self._check_the_end()
        except _ViolationError:
            pass
        except (AssertionError, HarnessError, ReplyError, OSError) as error:
            self._result.violations.append(f"the cluster failed: {error}")
        for node in self._cluster.nodes:
            if (start := (log := node.log()).find("Traceback (most recent call last)")) >= 0:
                self._result.violations.append(f"{node.name} logged:\n{log[start:][:4000]}")
        return self._summarise()

    def look(self) -> None:
        """A replica stands in the middle of a transaction only for a moment, so look often."""
        self._check_each_node(_half_applied)

    @contextlib.contextmanager
    def around(self, step: ChaosEvent) -> Iterator[None]:
        self._on_step(step)
        self._result.steps += 1
        ended = self._leadership.reign[0]
        changes_master = step.action in ("promote", "failover", "demote")
        if changes_master:
            self._leadership.latest_begun = ended + 1
        yield
        if step.action == "start":
            self._started_at[self._player.node(step)] = time.monotonic()
        if changes_master:
            self._begin_reign(self._player.node(step), by_promotion=step.action == "promote")
        self._check_latest_writes()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        stop = threading.Event()
        with ThreadPoolExecutor(len(self._writers)) as pool:
            running = [pool.submit(writer.run, stop) for writer in self._writers]
            try:
                yield
            finally:
                stop.set()
        for writer in running:
            writer.result()

    def _begin_reign(self, master: Node, by_promotion: bool) -> None:
        ended = self._leadership.reign[0]
        self._leadership.reign = (ended + 1, master)
        self._result.master_changes += 1
        # Only then is all known about the writes of the reign that has ended.
        wait_until(
            lambda: all(writer.reign > ended for writer in self._writers),
            "the old master to answer or drop its writers",
        )
        if by_promotion:
            self._result.confirmed_on_promoted += self._history.end_reign_by_promotion(
                ended, master.port, self._started_at[master]
            )
        else:
            self._history.end_reign_cleanly(ended)
        self._check_master()

    def _check_master(self) -> set[bytes]:
        snapshot = read_snapshot(self._cluster.master)
        self._result.violations += self._history.check(snapshot)
        return set(snapshot.log)

    def _check_latest_writes(self) -> None:
        """On replicas too, whose next full sync would wipe the evidence away."""
        self._check_each_node(
            _half_applied, lambda n: self._history.check_part(read_snapshot(n, _LATEST_WRITES))
        )

    def _check_each_node(self, *checks: Callable[[Node], Iterable[str]]) -> None:
        violations = self._result.violations
        for check, node in itertools.product(checks, self._cluster.nodes):
            if node in self._player.down or node.frozen:
                continue
            self._player.expect_running(node)
            try:
                violations += [line for line in check(node) if line not in violations]
            except ReplyError as error:
                if "LOADING" not in str(error):
                    raise
        if violations:
            raise _ViolationError

    def _check_the_end(self) -> None:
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
