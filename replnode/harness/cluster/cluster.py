"""A master, its replicas and their Sentinels, under a test's control."""

import contextlib
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from replnode.harness.backends.choice import open_backend
from replnode.harness.backends.process.programs import Server
from replnode.harness.cluster.convergence import Convergence
from replnode.harness.cluster.link import Link
from replnode.harness.cluster.report import describe_failure, describe_topology
from replnode.harness.cluster.topology import Topology
from replnode.harness.errors import HarnessError
from replnode.harness.node import roles
from replnode.harness.node.directives import normalise
from replnode.harness.node.faults import milliseconds
from replnode.harness.node.node import Node
from replnode.harness.sentinel.endpoint import SentinelEndpoint
from replnode.harness.sentinel.real import RealSentinels
from replnode.harness.waiting import DEFAULT_TIMEOUT_S, wait_until

_DEFAULT_REPLICAS = 2


class Cluster:
    """`with Cluster(replicas=2) as cluster` starts the nodes and returns once they are in sync.

    - `topology`: in a `"star"` all follow the master; in a `"chain"` each follows the one before.
    - `sentinel`: True for an endpoint that the harness steers, `"real"` for three real Sentinels.
    - `server` and any directives, as for `Node`, apply to every node.
    - `nodes` overrides those for each node, master first: a server's name, or a dict of `server`
      and directives.
    - `backend`: `"process"`, or `"docker"` for containers, whose image is named by `image=`.

    Methods block, and any thread may call them. Timeouts are in seconds.
    """

    def __init__(
        self,
        replicas: int | None = None,
        *,
        topology: Literal["star", "chain"] = "star",
        sentinel: bool | Literal["real"] = False,
        master_name: str = "mymaster",
        nodes: Sequence[Server | Mapping[str, Any]] = (),
        backend: Literal["process", "docker"] = "process",
        server: Server = "replnode",
        **directives: Any,
    ) -> None:
        if isinstance(nodes, str | Mapping):
            raise HarnessError("nodes= is a list, with an item for each node")
        if replicas is None:
            replicas = len(nodes) - 1 if nodes else _DEFAULT_REPLICAS
        _check_options(replicas, len(nodes), topology, sentinel, backend)
        self.master_name = master_name
        self._shared_options = normalise({"server": server, **directives})
        if replicas and (own := sorted(self._shared_options.keys() & {"dir", "port"})):
            raise HarnessError(f"each node needs its own {own[0]}; give it in nodes=")
        self._planned = [n if isinstance(n, Mapping) else {"server": n} for n in nodes]
        self._planned += [{}] * (replicas + 1 - len(nodes))
        self._chained = topology == "chain"
        self._sentinel_kind = sentinel
        self._backend_name = backend
        self._nodes: list[Node] = []
        self._intended: Topology | None = None
        self._endpoint: SentinelEndpoint | None = None
        self._real_sentinels: RealSentinels | None = None
        # Nodes that have yet to be told of their place in the topology.
        self._strays: set[Node] = set()
        self._clock_ahead_ms = 0
        self._clocks_ahead_ms: dict[Node, int] = {}
        self._convergence = Convergence(self._topology, self._report)
        self._lock = threading.RLock()
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self if self._nodes else self.start()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def start(self) -> Self:
        """Start everything and wait until it is in sync. The caller must `close` it."""
        if self._nodes:
            raise HarnessError("a cluster starts only once")
        try:
            self._backend = open_backend(self._backend_name)
            self._cleanup.callback(self._backend.close)
            self._start_nodes()
            self._start_sentinels()
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        """End every process and remove every file."""
        self._real_sentinels = None
        self._cleanup.close()

    @property
    def nodes(self) -> list[Node]:
        """Every node, running or not, in the order of their names: `node-0`, `node-1` and so on."""
        return list(self._nodes)

    @property
    def master(self) -> Node:
        """The node last made master, by the harness or by real Sentinels, even if it is down."""
        return self._topology().master

    @property
    def replicas(self) -> list[Node]:
        """All the other nodes, running or not."""
        master = self.master
        return [node for node in self._nodes if node is not master]

    @property
    def sentinels(self) -> Sequence[Node | SentinelEndpoint]:
        """The steered endpoint or the real Sentinels. Each has `address`, `stop` and `start`."""
        if self._real_sentinels:
            return list(self._real_sentinels.nodes)
        return [self._endpoint] if self._endpoint else []

    @property
    def sentinel_address(self) -> tuple[str, int]:
        if not self.sentinels:
            raise HarnessError("this cluster has no Sentinel; make it with sentinel=True")
        return self.sentinels[0].address

    def describe(self) -> str:
        """The topology as text, with each node's role, link, offset and faults."""
        return describe_topology(self._topology())

    def link(self, replica: Node) -> Link:
        """The link from `replica`'s present upstream to it."""
        self._check_member(replica)
        if (upstream := self._topology().upstreams.get(replica)) is None:
            raise HarnessError(f"{replica.name} is the master; a link is named by its replica")
        return Link(upstream, replica)

    def partition(self, node: Node) -> None:
        """Part `node` silently from every other node until `heal`. Clients still reach it."""
        self._check_member(node)
        self._backend.partition(node, [other for other in self._nodes if other is not node])

    def heal(self) -> None:
        """End all faults and partitions, thaw frozen nodes and demote stale masters.

        Nodes that are down stay down, and the clock stays where it is.
        """
        with self._lock:
            self._backend.heal()
            for node in self._nodes:
                node.thaw()
                if node.running and node._takes_faults:
                    node.faults.heal()
            for node in self._answering(self._strays):
                self._repoint(node, keep_clients=False)

    def advance(self, seconds: float) -> None:
        """Move the clock that deadlines use forward on every node, also those that are away."""
        step_ms = milliseconds(seconds)
        with self._lock:
            if real := [node.name for node in self._nodes if not node.is_replnode]:
                raise HarnessError(f"{real[0]} is a real server; only replnode's clock can move")
            self._clock_ahead_ms += step_ms
            for node in self._answering(self._nodes):
                self._set_clock(node)

    def promote(self, node: Node, *, keep_clients: bool = False, demote: bool = True) -> None:
        """Make `node` master at once, as after a crash: writes that it lacks are lost.

        The old master and its replicas follow it; those that are down or frozen do so when they
        come back. Like Sentinel, this drops the clients of each node that it changes, unless
        `keep_clients`. With `demote=False` the old master stays a second master until `heal`.
        """
        self._check_member(node)
        if self._real_sentinels:
            raise HarnessError("real Sentinels choose the master; kill it, or call failover()")
        with self._lock:
            if node is not self.master:
                self._check_answering(node, "be promoted")
                roles.become_master(node)
                self._switch(node, keep_clients=keep_clients, demote=demote)

    def failover(
        self,
        to: Node | None = None,
        *,
        keep_clients: bool = False,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> Node:
        """Pause writes, let a replica catch up and swap roles, losing nothing. Returns the master.

        `to` is one of the master's own replicas, by default the first that answers. One that is
        still attaching is waited for.
        """
        __tracebackhide__ = True
        with self._lock:
            old = self.master
            self._check_answering(old, "hand over")
            self._check_member(to or old)
            if self._real_sentinels:
                if to is not None or keep_clients:
                    raise HarnessError("real Sentinels choose the master and drop its clients")
                return self._fail_over_by_sentinel(self._real_sentinels, old, timeout)
            candidates = self._answering(self._topology().replicas_of(old))
            if not candidates or to not in (None, *candidates):
                wanted = to.name if to else "no node"
                verb = "is not" if to else "is"
                raise HarnessError(f"{wanted} {verb} a running replica of {old.name}")
            new = to or candidates[0]
            if not roles.hand_over(old, new, timeout):
                raise AssertionError(f"{new.name} did not catch up to take over\n{self._report()}")
            self._switch(new, keep_clients=keep_clients, demote=True)
            return new

    def wait_new_master(self, old: Node, timeout: float = DEFAULT_TIMEOUT_S) -> Node:
        """Wait until real Sentinels, or another thread, have replaced `old`. Returns the master."""
        __tracebackhide__ = True
        wait_until(
            lambda: self.master is not old,
            lambda: f"a master to replace {old.name}\n{self._report()}",
            timeout=timeout,
        )
        return self.master

    def follow(self, replica: Node, upstream: Node, *, keep_clients: bool = True) -> None:
        """Make `replica` follow `upstream`, now or when it comes back."""
        self._check_member(replica, upstream)
        with self._lock:
            self._intended = self._topology().with_link(replica, upstream)
            self._repoint(replica, keep_clients)

    def add_replica(self, upstream: Node | None = None, **options: Any) -> Node:
        """Start one more node, with its own `server` and directives. It syncs in its own time.

        One that cannot start does not join the cluster.
        """
        with self._lock:
            upstream = upstream or self.master
            self._check_member(upstream)
            before, node = self._topology(), self._make_node(options)
            self._intended = before.with_link(node, upstream)
            try:
                return node.start()
            except BaseException:
                self._intended = before
                self._nodes.remove(node)
                node.close()
                raise

    def wait_in_sync(self, *replicas: Node, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """Wait until `replicas` have applied all that the master has written so far.

        By default that is every replica but those that were killed or stopped.
        """
        __tracebackhide__ = True
        self._check_member(*replicas)
        self._convergence.wait_in_sync(replicas, timeout)

    def assert_converged(self, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """`wait_in_sync`, then assert that every running node holds the master's data."""
        __tracebackhide__ = True
        self._convergence.assert_converged(timeout)

    def _start_nodes(self) -> None:
        master, *replicas = [self._make_node(options) for options in self._planned]
        upstreams = self._nodes if self._chained else [master] * len(replicas)
        self._intended = Topology(master, dict(zip(replicas, upstreams, strict=False)))
        master.start()
        # A replica that finds its upstream not yet in sync waits a second before it tries again.
        for wave in [[node] for node in replicas] if self._chained else [replicas]:
            for node in wave:
                node.start(wait=False)
            for node in wave:
                node.wait_ready()
            self.wait_in_sync(*wave)

    def _start_sentinels(self) -> None:
        if self._sentinel_kind == "real":
            sentinels = RealSentinels(self.master_name)
            self._cleanup.callback(sentinels.close)
            sentinels.start(self._topology())
            self._real_sentinels = sentinels
        elif self._sentinel_kind:
            self._endpoint = SentinelEndpoint(self.master_name, self._topology, self.promote)
            self._cleanup.callback(self._endpoint._close)
            self._endpoint.start()

    def _make_node(self, own_options: Mapping[str, Any]) -> Node:
        options = {**self._shared_options, **normalise(own_options)}
        if options.keys() & {"replicaof", "slaveof"}:
            raise HarnessError("the cluster sets replicaof itself; use topology= or follow()")
        options.setdefault("masterauth", self._shared_options.get("requirepass"))
        node = self._backend.make_node(options.pop("server"), f"node-{len(self._nodes)}", options)
        self._cleanup.callback(node.close)
        node._start_arguments = lambda: self._prepare_start(node)
        node._on_return = lambda: self._welcome_back(node)
        self._nodes.append(node)
        return node

    def _prepare_start(self, node: Node) -> list[str]:
        """The command line has the last word, whatever CONFIG REWRITE left in the file."""
        with self._lock:
            self._strays.discard(node)
            self._clocks_ahead_ms.pop(node, None)
            upstream = self._topology().upstreams.get(node)
        host, port = upstream._runtime.peer_address if upstream else ("no", "one")
        return ["--replicaof", host, str(port)]

    def _welcome_back(self, node: Node) -> None:
        with self._lock:
            self._set_clock(node)
            if node in self._strays:
                self._repoint(node, keep_clients=False)

    def _set_clock(self, node: Node) -> None:
        if behind_ms := self._clock_ahead_ms - self._clocks_ahead_ms.get(node, 0):
            node.faults.inject("CLOCK", "ADVANCE", behind_ms)
            self._clocks_ahead_ms[node] = self._clock_ahead_ms

    def _switch(self, new: Node, *, keep_clients: bool, demote: bool) -> None:
        """`new` is a master already. Clients that are dropped must find the Sentinel switched."""
        before = self._topology()
        self._intended = before.with_master(new)
        moved = [n for n in (before.master, *before.replicas_of(before.master)) if n is not new]
        self._strays = (self._strays | {*moved}) - {new}
        if not keep_clients:
            roles.drop_clients(new)
        for node in moved:
            if demote or node is not before.master:
                self._repoint(node, keep_clients)
        if self._endpoint:
            self._endpoint._announce_switch(before.master, new)

    def _repoint(self, node: Node, keep_clients: bool) -> None:
        self._strays.add(node)
        if self._answering([node]) and roles.become_replica(node, self._topology().upstreams[node]):
            self._strays.discard(node)
            if not keep_clients:
                roles.drop_clients(node)

    def _fail_over_by_sentinel(self, sentinels: RealSentinels, old: Node, timeout: float) -> Node:
        # SENTINEL FAILOVER alone loses the writes that the old master takes meanwhile.
        with roles.writes_refused(old):
            self.wait_in_sync(timeout=timeout)
            sentinels.request_failover(timeout)
            new = self.wait_new_master(old, timeout)
            self._repoint(old, keep_clients=False)
        return new

    def _topology(self) -> Topology:
        if self._intended is None:
            raise HarnessError("the cluster has not started; use `with Cluster(...)` or start()")
        if sentinels := self._real_sentinels:
            with self._lock:
                port = sentinels.master_port()
                elected = next((node for node in self._nodes if node.port == port), None)
                self._intended = self._intended.with_master(elected or self._intended.master)
        return self._intended

    def _report(self) -> str:
        report = describe_failure(self._topology(), self._nodes)
        watchers = self._real_sentinels.nodes if self._real_sentinels else []
        return "\n".join([report, *(node.log_tail() for node in watchers)])

    def _answering(self, nodes: Sequence[Node] | set[Node]) -> list[Node]:
        return [n for n in self._nodes if n in nodes and n.running and not n.frozen]

    def _check_answering(self, node: Node, action: str) -> None:
        if not self._answering([node]):
            state = "frozen" if node.frozen else "down"
            raise HarnessError(f"{node.name} is {state}, so it cannot {action}")

    def _check_member(self, *nodes: Node) -> None:
        for node in nodes:
            if node not in self._nodes:
                raise HarnessError(f"{node!r} is not a node of this cluster")


def _check_options(
    replicas: int, described: int, topology: str, sentinel: object, backend: str
) -> None:
    if replicas < 0:
        raise HarnessError(f"replicas must be zero or more, not {replicas}")
    if described > replicas + 1:
        raise HarnessError(f"nodes= describes {described} nodes, but there are {replicas + 1}")
    if topology not in ("star", "chain"):
        raise HarnessError(f'topology is "star" or "chain", not {topology!r}')
    if sentinel not in (True, False, "real"):
        raise HarnessError(f'sentinel is True, False or "real", not {sentinel!r}')
    if sentinel == "real" and backend == "docker":
        raise HarnessError('sentinel="real" needs backend="process"; use sentinel=True')
