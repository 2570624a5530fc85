"""Does to a cluster what each step of a schedule says, and puts it right afterwards."""

import contextlib
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from replnode.harness.chaos.schedule import CLIENT_FAULTS, FAULTS, ChaosEvent
from replnode.harness.errors import HarnessError, WaitTimeoutError
from replnode.harness.explore.cases import known_names
from replnode.harness.faults.request_fault import RequestFault
from replnode.harness.node import roles
from replnode.harness.node.node import Node
from replnode.harness.waiting import DEFAULT_TIMEOUT_S, wait_until

if TYPE_CHECKING:
    from replnode.harness.cluster.cluster import Cluster

_CATCH_UP_LAG_S = 0.1
_REQUEST_PATIENCE_S = 0.1


class Player:
    def __init__(self, cluster: "Cluster") -> None:
        self.takes_network_faults = all(node._takes_faults for node in cluster.nodes)
        self.down: set[Node] = set()
        """The nodes that the schedule has ended. Any other that is not running has crashed."""
        self._cluster = cluster
        self._nodes = {node.name: node for node in cluster.nodes}
        self._clients = cluster.clients()
        self._waiting_faults: list[RequestFault] = []

    def choose_faults(self, wanted: str | Iterable[str] | None) -> list[str]:
        """Those that were asked for, or else all that the cluster can take."""
        if wanted is None:
            # Code with no socket timeout would never return from a half-open connection.
            possible = [name for name in FAULTS if name != "half-open" and not self._obstacle(name)]
            wanted = possible or FAULTS
        faults = known_names(wanted, FAULTS)
        for name in faults:
            if obstacle := self._obstacle(name):
                raise HarnessError(f"the fault {name} cannot be played: {obstacle}")
        return faults

    def node(self, step: ChaosEvent) -> Node:
        return self._nodes[step.node or ""]

    def as_played(self, step: ChaosEvent) -> ChaosEvent:
        return replace(step, node=self.node(step).name) if step.node else step

    def can_take(self, step: ChaosEvent) -> bool:
        """In a chain, a link's other end may be a node that is away."""
        return step.action != "link" or self._cluster.link(self.node(step)).upstream._answering

    def take(self, step: ChaosEvent) -> None:
        cluster = self._cluster
        match step.action, step.detail:
            case "heal", _:
                cluster.heal()
            case "lose-request", _:
                self._await_request(self._clients.on().lose_request())
            case "lose-reply", _:
                self._await_request(self._clients.on().lose_reply())
            case "clients", ("heal",):
                self._clients.__exit__()  # which ends these faults, and none that the test has set
            case "clients", (fault, *arguments):
                getattr(self._clients, fault)(*arguments)
            case "link", (fault, *arguments):
                getattr(cluster.link(self.node(step)), fault)(*arguments)
            case "kill-master", ("replicated",):
                self._kill_once_replicated(self.node(step))
            case "kill" | "kill-master", _:
                self._end(self.node(step)).kill()
            case "stop", _:
                if code := (node := self._end(self.node(step))).stop():
                    raise AssertionError(f"{node.name} exited with code {code}\n{node.log_tail()}")
            case "freeze", _:
                self.node(step).freeze()
            case "start", wiped:
                self.down.remove(self.node(step).start(wipe=bool(wiped)))
            case "promote", _ if cluster._real_sentinels:
                wait_until(lambda: cluster.master not in self.down, "the Sentinels' election")
                self._adopt_elected(step)
            case "failover", _ if cluster._real_sentinels:
                cluster.failover()
                self._adopt_elected(step)
            case "promote", _:
                cluster.promote(self.node(step))
            case "failover" | "demote", _:
                self._hand_over(self.node(step), keep_clients=step.action == "demote")

    def expect_running(self, node: Node) -> None:
        if not node.running:
            raise AssertionError(f"{node.name} has crashed\n{node.log_tail()}")

    def heal(self) -> None:
        self._cluster.heal()
        while self.down:
            self.down.pop().start()

    def _obstacle(self, fault: str) -> str | None:
        replicas = len(self._nodes) - 1
        if fault in (*CLIENT_FAULTS, "crash-unreplicated") and not self.takes_network_faults:
            return "a real server needs relay=True for it, and replnode its DEBUG command"
        if fault not in CLIENT_FAULTS and not replicas:
            return "the cluster has no replica"
        if fault == "replica" and replicas < 2:
            return "it needs two replicas, since one is kept for a promotion"
        if fault in ("promote", "demote") and self._cluster._real_sentinels:
            return "real Sentinels choose the master and drop its clients; use sentinel=True"
        return None

    def _adopt_elected(self, step: ChaosEvent) -> None:
        """The node that the Sentinels chose and the one that the schedule meant trade parts."""
        trade = {self.node(step): self._cluster.master, self._cluster.master: self.node(step)}
        self._nodes = {name: trade.get(node, node) for name, node in self._nodes.items()}

    def _end(self, node: Node) -> Node:
        self.expect_running(node)
        self.down.add(node)
        return node

    def _await_request(self, fault: RequestFault) -> None:
        """A fault waits for a slow workload until the next is set, so they do not pile up."""
        while self._waiting_faults:
            self._waiting_faults.pop().release()
        self._waiting_faults.append(fault)

    def _kill_once_replicated(self, master: Node) -> None:
        with contextlib.ExitStack() as cleanup:
            if self.takes_network_faults:
                held = self._cluster.clients(master).on(times=None).hold_reply()
                cleanup.callback(held.release)
                with contextlib.suppress(WaitTimeoutError):
                    held.wait(_REQUEST_PATIENCE_S)
            cleanup.enter_context(roles.writes_paused(master, 2 * DEFAULT_TIMEOUT_S))
            self._attach_to_master(node for node in self._cluster.replicas if node.running)
            self._cluster.wait_in_sync()
            self._end(master).kill()

    def _hand_over(self, node: Node, keep_clients: bool) -> None:
        cluster = self._cluster
        self._attach_to_master([node])
        cluster.wait_in_sync(node)
        # With no lag, a handover that did not wait for its target would lose nothing.
        link = cluster.link(node)
        with link.delay(_CATCH_UP_LAG_S) if self.takes_network_faults else contextlib.nullcontext():
            time.sleep(_CATCH_UP_LAG_S)
            cluster.failover(node, keep_clients=keep_clients)

    def _attach_to_master(self, nodes: Iterable[Node]) -> None:
        """In a chain, they may be following another replica, and that one may be down."""
        cluster = self._cluster
        for node in nodes:
            if cluster.link(node).upstream is not cluster.master:
                cluster.follow(node, cluster.master)
