"""Waits for replicas to catch up, and checks that they then hold what the master holds."""

import contextlib
import signal
import time
from collections.abc import Callable
from typing import Any

from replnode.harness.cluster.comparison import differences_after
from replnode.harness.cluster.topology import Topology
from replnode.harness.errors import ReplyError
from replnode.harness.node.node import Node
from replnode.harness.node.roles import lists_as_online
from replnode.harness.waiting import wait_until
from replnode.output import printable

_EXPECTED_EXIT_CODES = (0, -signal.SIGKILL)


class Convergence:
    """`topology` and `report` are functions, since real Sentinels change things during a wait."""

    def __init__(self, topology: Callable[[], Topology], report: Callable[[], str]) -> None:
        self._topology = topology
        self._report = report

    def wait_in_sync(self, nodes: tuple[Node, ...], timeout_s: float) -> None:
        __tracebackhide__ = True
        goals: dict[tuple[Node, str], int] = {}
        behind: list[Node] = []

        def in_sync() -> bool:
            topology = self._topology()
            if not topology.master.running:
                raise AssertionError(f"the master is down\n{self._report()}")
            behind[:] = [n for n in nodes or self._live_replicas() if n is not topology.master]
            master = _replication_info(topology.master)
            if master.get("role") != "master":
                return False
            # Writes may go on meanwhile: the goal is where this history stood when we first looked.
            history = master["master_replid"]
            goal = goals.setdefault((topology.master, history), master["master_repl_offset"])
            behind[:] = [
                node for node in behind if not self._has_reached(node, topology, history, goal)
            ]
            return not behind

        def waited_for() -> str:
            names = ", ".join(node.name for node in behind) or "the cluster"
            return f"{names} to be in sync\n{self._report()}"

        wait_until(in_sync, waited_for, timeout=timeout_s)

    def assert_converged(self, timeout_s: float) -> None:
        __tracebackhide__ = True
        deadline = time.monotonic() + timeout_s
        previous = None
        while True:
            topology = self._topology()
            master, masters = topology.master, [topology.master, *topology.former_masters]
            offset = _replication_info(master).get("master_repl_offset")
            self.wait_in_sync((), timeout_s)
            try:
                replicas = self._live_replicas()
                found = [line for n in replicas for line in differences_after(masters, master, n)]
            except (ConnectionError, ReplyError) as error:
                # A Sentinel's CLIENT KILL, or a new full sync, can land during the comparison.
                may_pass = isinstance(error, ConnectionError) or error.code == "LOADING"
                if may_pass and time.monotonic() < deadline:
                    continue
                raise
            if not found:
                return
            # An expiry or a late write can come between two reads. What differs twice at one
            # offset is no such thing.
            if (offset, found) == previous or time.monotonic() > deadline:
                raise AssertionError(f"the nodes hold different data\n{self._report()}")
            previous = offset, found

    def _has_reached(self, replica: Node, topology: Topology, history: str, offset: int) -> bool:
        __tracebackhide__ = True
        info, upstream = _replication_info(replica), topology.upstreams[replica]
        upstream_info = _replication_info(upstream)
        for node, state in ((replica, info), (upstream, upstream_info)):
            if cause := why_it_cannot_catch_up(state):
                raise AssertionError(f"{node.name} {printable(cause)}\n{self._report()}")
        return (
            info.get("master_link_status") == "up"
            and info["master_port"] == upstream.port
            and info["master_replid"] == history
            and info["slave_repl_offset"] >= offset
            and lists_as_online(upstream_info, replica)
        )

    def _live_replicas(self) -> list[Node]:
        """Leaves out those that were killed or stopped, but not those that crashed."""
        replicas = list(self._topology().upstreams)
        for node in replicas:
            if node.returncode not in (None, *_EXPECTED_EXIT_CODES):
                raise AssertionError(f"{node.name} has crashed\n{self._report()}")
        return [node for node in replicas if node.running]


def why_it_cannot_catch_up(info: dict[str, Any]) -> str | None:
    """What a replica's INFO shows that no wait will cure."""
    if info.get("master_sync_in_progress"):
        return None
    # One whose link is down is on its way to the full sync that cures it.
    if info.get("replica_diverged") and info.get("master_link_status") == "up":
        return f"has diverged from its master: {info.get('replica_diverged_reason')}"
    if reason := info.get("master_sync_refused"):
        return f"cannot load its master's snapshot: {reason}"
    return None


def _replication_info(node: Node) -> dict[str, Any]:
    if node._answering:
        with contextlib.suppress(OSError, ReplyError):
            return node.info("replication")
    return {}
