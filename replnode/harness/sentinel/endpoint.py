"""A steered Sentinel is an endpoint that tells clients what the test has decided."""

import contextlib
import secrets
import threading
from collections.abc import Iterator
from typing import Protocol, Self

from replnode.harness.backends.process.ports import ReservedPort
from replnode.harness.cluster.members import Members
from replnode.harness.cluster.plan import Plan
from replnode.harness.cluster.topology import Topology
from replnode.harness.node.node import Node
from replnode.harness.sentinel.queries import Queries
from replnode.harness.sentinel.session import SentinelSession
from replnode.harness.sentinel.view import Identity, View, Witness
from replnode.harness.service.server import Server


class Promoter(Protocol):
    def promote(self, node: Node) -> None: ...


class SentinelEndpoint:
    """This endpoint tells clients where the master is, and publishes events, as Sentinel would. It
    holds no election: the master changes when the cluster is told to change it.

    A cluster makes and closes it. `stop` and `start` give clients a Sentinel outage, and `hold`
    gives them a Sentinel that is out of date.
    """

    def __init__(self, group: "SteeredSentinels", plan: Plan, index: int) -> None:
        access, first_port = plan.access, plan.first_sentinel_port
        self._group = group
        self._reservation = ReservedPort(first_port and first_port + index)
        self.name = f"sentinel-{index}"
        self.host, self.port = access.host, self._reservation.number
        self._identity = Identity(secrets.token_hex(20), self.host, self.port)
        self._held: Topology | None = None
        self._witness = self._new_witness()
        queries = Queries(plan.master_name, self._identity, group, self._look)
        self._server = Server(
            access.listen_on,
            self.port,
            access.server_context,
            lambda client_id: SentinelSession(queries, client_id, plan.sentinel_password),
        )

    def __repr__(self) -> str:
        return f"<SentinelEndpoint at {self.host}:{self.port}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    @property
    def address(self) -> tuple[str, int]:
        """These are the host and port that clients connect to."""
        return self.host, self.port

    @property
    def running(self) -> bool:
        """It says whether the endpoint is listening."""
        return self._server.running

    def start(self) -> None:
        """Listen, always on the same port. This does nothing if it is listening already."""
        self._group._members.check_open()
        self._server.start()

    def stop(self) -> None:
        """Stop listening, and close every connection."""
        self._server.stop()

    def hold(self) -> Self:
        """Go on naming the present master, whatever happens, until `release` or the cluster's
        `heal`. In a `with` statement it is released on the way out."""
        self._held = self._view().topology
        return self

    def release(self) -> None:
        """Undo `hold`, and publish the switch that was missed, if there was one."""
        self._group.publish_changes(releasing=self)

    def _view(self) -> View:
        return self._group.view(self._held)

    def _look(self) -> View:
        """A node may have ended by itself, and no client should learn that ahead of the event."""
        self._group.publish_changes()
        return self._view()

    def _new_witness(self) -> Witness:
        return Witness(self._identity, self._group.count, self._view())

    def _publish_changes(self, leader: Identity) -> None:
        if events := self._witness.events(self._view(), leader):
            self._server.push(lambda session: session.messages_for(events))


class SteeredSentinels:
    """All of a cluster's endpoints. The first that is up to date plays the leader of a failover."""

    def __init__(self, plan: Plan, members: Members, promoter: Promoter) -> None:
        self.count = int(plan.sentinel)
        self.endpoints: list[SentinelEndpoint] = []
        self._promoter = promoter
        self._plan = plan
        self._members = members
        self._publishing = threading.RLock()
        self._muted = False

    def start(self) -> None:
        for index in range(self.count):
            self.endpoints.append(SentinelEndpoint(self, self._plan, index))
            self.endpoints[-1].start()
        self._members.changed.subscribe(self.publish_changes)

    def close(self) -> None:
        self._muted = True
        for endpoint in self.endpoints:
            endpoint.stop()
            endpoint._reservation.release()

    def heal(self) -> None:
        for endpoint in self.endpoints:
            endpoint.release()

    @contextlib.contextmanager
    def resetting(self) -> Iterator[None]:
        """Clients are hung up on, as by a restart, so nobody is told the story of the reset."""
        self._muted = True
        try:
            yield
        finally:
            with self._publishing:
                for endpoint in self.endpoints:
                    endpoint._held = None
                    endpoint._witness = endpoint._new_witness()
                    endpoint._server.hang_up()
                self._muted = False
        for endpoint in self.endpoints:
            endpoint.start()

    def promote(self, node: Node) -> None:
        self._promoter.promote(node)

    def others(self, me: Identity) -> dict[Identity, bool]:
        """Every other Sentinel, and whether it is up."""
        return {each._identity: each.running for each in self.endpoints if each._identity != me}

    def view(self, held: Topology | None) -> View:
        members = self._members
        nodes, strays = list(members.nodes), members.strays
        down = {node for node in nodes if not node._answering}
        if held is None:  # one that is held is on the old master's side of any partition
            down |= {n for n in nodes if n in members.isolated or strays.seems_down(n)}
        return View(
            self._plan.master_name,
            held or members.topology,
            frozenset(down),
            {node: node._about.get("run_id", "") for node in nodes},
            frozenset(node for node in nodes if node in strays),
        )

    def publish_changes(self, releasing: SentinelEndpoint | None = None) -> None:
        with self._publishing:
            current = [each for each in self.endpoints if each.running and each._held is None]
            if releasing:
                releasing._held = None
            for endpoint in () if self._muted else self.endpoints:
                endpoint._publish_changes(leader=(current or [endpoint])[0]._identity)
