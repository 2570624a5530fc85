"""The faults that a cluster keeps for its nodes: those on clients, and partitions.

They outlast the nodes' processes, so the cluster says when a node starts and when it is back.
"""

import contextlib
import threading
from collections.abc import Callable

from replnode.faults.client_words import client_name
from replnode.harness.errors import HarnessError
from replnode.harness.faults.clients import Clients
from replnode.harness.faults.director import Director
from replnode.harness.faults.recording import Scope
from replnode.harness.node.node import Node
from replnode.resp.replies import CommandError


class ClusterFaults:
    def __init__(self, nodes: Callable[[], list[Node]]) -> None:
        self.isolated: set[Node] = set()
        self._parted: set[Node] = set()  # which includes the isolated
        self._nodes = nodes
        self._director = Director(nodes)
        self._lock = threading.RLock()

    def clients(self, node: Node | None, name: str | None) -> Clients:
        if name is not None:
            try:
                if not isinstance(name, str) or client_name(name.encode()) is None:
                    raise HarnessError(f"name= is one client's name, not {name!r}")
            except CommandError as error:
                raise HarnessError(error.message.removeprefix("ERR ")) from None
        return Clients(self._director, Scope(node, name))

    def partition(self, node: Node) -> None:
        """Part the node from all the others. Both ends of each link hold the fault."""
        node.faults._require_network_faults()
        with self._lock:
            self._parted.add(node)
            try:
                self._part(node)
            except HarnessError:
                self._parted.discard(node)
                raise
            self._tell_others(node)

    def isolate(self, node: Node) -> None:
        with self._lock:
            self.partition(node)
            self.isolated.add(node)
            self._part(node)

    def heal(self) -> None:
        """The cluster heals the nodes too, which is what ends the partitions on them."""
        with self._lock:
            self._parted, self.isolated = set(), set()
        self._director.heal(Scope())

    def reset(self) -> None:
        self._director.reset()
        self.heal()

    def node_starting(self, node: Node) -> list[str]:
        """Returns what must be added to the node's command line."""
        arguments = self._director.node_starting(node)
        with self._lock:
            self._tell_others(node)
            if node._relay:
                self._part(node)
        return arguments

    def node_returned(self, node: Node) -> None:
        self._director.node_returned(node)
        with self._lock:
            self._part(node)

    def describe(self) -> list[str]:
        return self._director.describe()

    def close(self) -> None:
        self._director.close()

    def _tell_others(self, node: Node) -> None:
        for other in self._nodes():
            if other is not node:
                with contextlib.suppress(HarnessError):  # it is busy, or not yet listening
                    self._part(other)

    def _part(self, node: Node) -> None:
        """Give a node its share of the partitions. One that is away gets it when it returns."""
        if not self._parted or not node._takes_faults:
            return
        if not node._relay and (node.frozen or not node.running):
            return
        is_parted = node in self._parted
        others = [n for n in self._nodes() if n is not node and (is_parted or n in self._parted)]
        # Ports are named even beside `*`, since an earlier fault on one would take precedence.
        targets = [str(other._announced_port) for other in others] + ["*"] * is_parted
        targets += ["MASTER"] if is_parted and not node._relay else []
        faults = [("LINK", target, "BLACKHOLE") for target in targets]
        for words in [*faults, *([("SENTINELS", "BLACKHOLE")] if node in self.isolated else [])]:
            if node._relay:
                node._relay.obey(*words)
            else:
                with contextlib.suppress(ConnectionError):  # it is dying
                    node.faults.inject(*words)
