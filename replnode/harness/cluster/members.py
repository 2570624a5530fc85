"""Keeps a cluster's nodes, and what each of them must be told when it starts or thaws.

The cluster's wishes outlast any one process: whom a node follows, how far its clock has moved and
which faults it has. They are kept here, and a node that comes back is brought up to date.
"""

import contextlib
import threading
from collections.abc import Mapping
from typing import Any

from replnode.events import Event
from replnode.harness.backends.choice import Backend
from replnode.harness.backends.process.programs import Server
from replnode.harness.backends.runtime import Runtime
from replnode.harness.cluster.plan import Plan
from replnode.harness.cluster.strays import Strays
from replnode.harness.cluster.topology import Topology
from replnode.harness.errors import HarnessError
from replnode.harness.faults.cluster_faults import ClusterFaults
from replnode.harness.node.node import Node, PlacedNode
from replnode.output import printable

# How long a call waits for a node that should answer, before it leaves that to the background.
PATIENCE_S = 5.0


class Members:
    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.backend = backend
        self.nodes: list[Node] = []
        self.strays = Strays(self)
        self.faults = ClusterFaults(lambda: list(self.nodes))
        self.isolated: set[Node] = set()
        self.lock = threading.RLock()
        """Held by whoever changes the cluster. Reading `topology` needs no lock."""
        self.changed: Event[[]] = Event()
        """A node has come or gone, or the topology has changed. Any thread may emit it."""
        self.starting: Event[[]] = Event()
        """A node is about to start, and will be given its place in `topology`."""
        self._plan = plan
        self._is_closed = False
        self._clock_ahead_ms = 0
        self._clocks_ahead_ms: dict[Node, int] = {}
        try:
            master, *replicas = [self.make(plan.own_options(index)) for index in range(plan.size)]
        except BaseException:
            self.close()
            raise
        upstreams = self.nodes if plan.topology == "chain" else [master] * len(replicas)
        self.first_topology = Topology(master, dict(zip(replicas, upstreams, strict=False)))
        self.topology = self.first_topology

    def make(self, own_options: Mapping[str, Any]) -> Node:
        self.check_open()
        options = self._plan.node_options(len(self.nodes), own_options)
        server, name = options.pop("server"), f"node-{len(self.nodes)}"
        runtime = self.backend.make_runtime(server, name, options)
        node = _Member(self, runtime, server, name, options)
        if self._plan.login:
            node.username, node.password = self._plan.login
        self.nodes.append(node)
        return node

    def remove(self, node: Node) -> None:
        self.nodes.remove(node)
        self.strays.forget(node)
        self.isolated.discard(node)
        node.close()

    def close(self) -> None:
        self._is_closed = True
        with contextlib.ExitStack() as cleanup:
            for node in self.nodes:
                self.strays.forget(node)
                cleanup.callback(node.close)
            self.faults.close()

    def check_open(self) -> None:
        """Nothing would ever end a process or a thread that was started after `close`."""
        if self._is_closed:
            raise HarnessError("the cluster is closed")

    def check(self, *nodes: Node) -> None:
        for node in nodes:
            if node not in self.nodes:
                raise HarnessError(f"{node!r} is not a node of this cluster")

    def upstream_of(self, node: Node) -> Node | None:
        return self.topology.upstreams.get(node)

    def can_reach(self, node: Node) -> bool:
        """Whether a Sentinel could."""
        return node._answering and node not in self.isolated

    def notice_change(self) -> None:
        self.changed.emit()

    def describe(self) -> list[str]:
        """What the nodes themselves cannot say."""
        lines = [f"{node.name} is isolated" for node in self.nodes if node in self.isolated]
        for node in self.nodes:
            if obstacle := self.strays.obstacle(node):
                lines.append(f"{node.name} has yet to follow its new upstream: {obstacle}")
        return list(map(printable, lines + self.faults.describe()))

    def partition(self, node: Node) -> None:
        if self._plan.relay:
            self.faults.partition(node)
        else:
            self.backend.partition(node, [other for other in self.nodes if other is not node])

    def isolate(self, node: Node) -> None:
        if self._plan.backend == "docker":  # which has no real Sentinels
            self.partition(node)
        else:
            self.faults.isolate(node)
        self.isolated.add(node)
        self.notice_change()

    def advance_clock(self, step_ms: int) -> None:
        if real := [node.name for node in self.nodes if not node.is_replnode]:
            raise HarnessError(f"{real[0]} is a real server; only replnode's clock can move")
        present = [node for node in self.nodes if node._answering]
        for node in present:  # one that will refuse does so before any clock has moved
            node.faults.inject("CLOCK", "ADVANCE", 0)
        self._clock_ahead_ms += step_ms
        for node in present:
            self._set_clock(node)

    def heal(self) -> None:
        """One node that refuses does not keep the others from being healed."""
        self.isolated.clear()
        self.backend.heal(self.nodes)
        thawed = [node for node in self.nodes if node.frozen]
        for node in thawed:
            node._resume()
        self.faults.heal()
        refusals = []
        for node in self.nodes:
            try:
                if node.running and node._takes_faults:
                    node.faults.heal()
                if node in thawed:
                    self.welcome_back(node)
            except (HarnessError, OSError) as error:
                refusals.append(f"{node.name} could not be healed: {error}")
        for node in self.strays.withheld():
            self.strays.add(node)
        self.strays.tell(self.nodes, PATIENCE_S)
        if refusals:
            raise HarnessError("; ".join(refusals))

    def forget_faults(self) -> None:
        """Forget all that a node would be told on its return."""
        self.isolated.clear()
        self.faults.reset()
        self.backend.heal(self.nodes)
        self._clock_ahead_ms = 0
        self._clocks_ahead_ms.clear()

    def prepare_start(self, node: Node) -> list[str]:
        """The command line has the last word, whatever CONFIG REWRITE left in the file."""
        with self.lock:
            self.starting.emit()
            marks = self.faults.node_starting(node)
            self.strays.forget(node)
            self._clocks_ahead_ms.pop(node, None)
            upstream = self.upstream_of(node)
        host, port = upstream._runtime.peer_address if upstream else ("no", "one")
        return ["--replicaof", host, str(port), *marks]

    def welcome_back(self, node: Node) -> None:
        with self.lock:
            self.faults.node_returned(node)
            self.notice_change()
            self.strays.tell([node], PATIENCE_S)
            self._set_clock(node)

    def _set_clock(self, node: Node) -> None:
        if behind_ms := self._clock_ahead_ms - self._clocks_ahead_ms.get(node, 0):
            node.faults.inject("CLOCK", "ADVANCE", behind_ms)
            self._clocks_ahead_ms[node] = self._clock_ahead_ms


class _Member(PlacedNode):
    def __init__(
        self, members: Members, runtime: Runtime, server: Server, name: str, options: dict[str, Any]
    ) -> None:
        self._members = members
        super().__init__(runtime, server, name, options)

    def _prepare_start(self) -> list[str]:
        return self._members.prepare_start(self)

    def _came_back(self) -> None:
        self._members.welcome_back(self)

    def _went_away(self) -> None:
        self._members.notice_change()
