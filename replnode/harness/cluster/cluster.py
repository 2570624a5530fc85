"""`Cluster` is a master, its replicas and their Sentinels, under a test's control.

This class is the public face. The work is done by its neighbours: `plan` checks the arguments,
`members` keeps the nodes, `switching` replaces the master and `reset` puts everything back.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self

from replnode.harness.backends.choice import open_backend
from replnode.harness.backends.process.programs import Server
from replnode.harness.chaos.play import ChaosRun, Spectator
from replnode.harness.cluster.convergence import Convergence
from replnode.harness.cluster.link import Link
from replnode.harness.cluster.members import PATIENCE_S, Members
from replnode.harness.cluster.plan import Plan
from replnode.harness.cluster.report import describe_failure, describe_topology
from replnode.harness.cluster.reset import Reset
from replnode.harness.cluster.switching import Switching
from replnode.harness.cluster.topology import Topology
from replnode.harness.errors import HarnessError
from replnode.harness.explore.cases import Outcome
from replnode.harness.explore.explorer import explore_functions
from replnode.harness.explore.report import Report
from replnode.harness.faults.clients import Clients
from replnode.harness.node.directives import normalise
from replnode.harness.node.faults import milliseconds
from replnode.harness.node.node import Node
from replnode.harness.sentinel.endpoint import SentinelEndpoint, SteeredSentinels
from replnode.harness.sentinel.real import RealSentinels
from replnode.harness.waiting import DEFAULT_TIMEOUT_S, wait_until


class Cluster:
    """`with Cluster(replicas=2) as cluster` starts the nodes and returns once they are in sync.

    - `topology`: in a `"star"` all follow the master; in a `"chain"` each follows the one before.
    - `sentinel`: True or a number for endpoints that the harness steers, or `"real"` for three
      real Sentinels. `sentinel_password` is what they ask of clients.
    - `server` and any directives, as for `Node`, apply to every node.
    - `nodes` overrides those for each node, master first: a server's name, or a dict of `server`
      and directives.
    - `relay` puts a relay in front of each real server, so that it takes link and client faults.
    - `tls` makes clients, links and Sentinels use TLS only. Clients trust `ca_file`.
    - `login`, a user and a password, switches the default user off and adds that user.
    - `announce_host` is the name under which clients on other machines reach the `bind` address.
    - `first_port` and `first_sentinel_port` fix the ports, which count up from there.
    - `backend`: `"process"`, or `"docker"` for containers, whose image is named by `image=`.

    Methods block, and any thread may call them. Timeouts are in seconds.
    """

    def __init__(
        self,
        replicas: int | None = None,
        *,
        topology: Literal["star", "chain"] = "star",
        sentinel: bool | int | Literal["real"] = False,
        master_name: str = "mymaster",
        nodes: Sequence[Server | Mapping[str, Any]] = (),
        backend: Literal["process", "docker"] = "process",
        server: Server = "replnode",
        relay: bool = False,
        tls: bool = False,
        login: tuple[str, str] | None = None,
        sentinel_password: str | None = None,
        announce_host: str | None = None,
        first_port: int | None = None,
        first_sentinel_port: int | None = None,
        **directives: Any,
    ) -> None:
        self.master_name = master_name
        self._plan = Plan(
            replicas=replicas,
            topology=topology,
            sentinel=sentinel,
            master_name=master_name,
            nodes=nodes,
            backend=backend,
            server=server,
            relay=relay,
            tls=tls,
            login=login,
            sentinel_password=sentinel_password,
            announce_host=announce_host,
            first_port=first_port,
            first_sentinel_port=first_sentinel_port,
            directives=normalise(directives),
        )
        self._plan.check()
        self._started: Members | None = None
        self._sentinels: SteeredSentinels | RealSentinels | None = None
        self._convergence = Convergence(self._topology, self._report)
        self._cleanup = contextlib.ExitStack()
        self._chaos: ChaosRun | None = None  # the latest, which a failing test shows

    def __enter__(self) -> Self:
        return self if self._started else self.start()

    def __exit__(self, *exception: object) -> None:
        if self._chaos and exception[1:] and isinstance(error := exception[1], Exception):
            self._chaos._explain(error)
        self.close()

    def start(self) -> Self:
        """Start everything and wait until it is in sync. The caller must `close` it."""
        if self._started:
            raise HarnessError("a cluster starts only once")
        try:
            backend = open_backend(self._plan.backend, self._plan.access, self._plan.relay)
            self._cleanup.callback(backend.close)
            members = self._started = Members(self._plan, backend)
            self._cleanup.callback(members.close)
            self._switching = Switching(members, self._convergence, self._report)
            self._start_nodes()
            self._reset = Reset(members, self._convergence)
            self._start_sentinels()
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        """End every process and remove every file."""
        if self._real_sentinels:
            self._sentinels = None
        self._cleanup.close()

    def reset(self) -> None:
        """Put the cluster back as it was when it had just started, at the same addresses.

        That covers data, scripts, functions, users, roles, faults, directives, the clock, the logs
        and the Sentinels. Nodes that are down or frozen come back, added replicas go, and every
        client's connection is closed.
        """
        sentinels = self._sentinels
        with self._members.lock:
            self._reset.check()
            self._chaos = None
            with sentinels.resetting() if sentinels else contextlib.nullcontext():
                self._reset.run()

    @property
    def nodes(self) -> list[Node]:
        """This lists every node, running or not, in the order of their names: `node-0`, `node-1`
        and so on."""
        return list(self._started.nodes) if self._started else []

    @property
    def master(self) -> Node:
        """This is the node last made master, by the harness or by real Sentinels, even if it is
        down."""
        return self._topology().master

    @property
    def replicas(self) -> list[Node]:
        """These are all the other nodes, running or not."""
        master = self.master
        return [node for node in self.nodes if node is not master]

    @property
    def sentinels(self) -> Sequence[Node | SentinelEndpoint]:
        """These are the steered endpoints or the real Sentinels.

        Each has `address`, `stop` and `start`.
        """
        if isinstance(self._sentinels, RealSentinels):
            return list(self._sentinels.nodes)
        return list(self._sentinels.endpoints) if self._sentinels else []

    @property
    def sentinel_address(self) -> tuple[str, int]:
        """These are the host and port of the first Sentinel."""
        if not self.sentinels:
            raise HarnessError("this cluster has no Sentinel; make it with sentinel=True")
        return self.sentinels[0].address

    @property
    def ca_file(self) -> str:
        """This is the path of the authority's certificate, which clients of a TLS cluster must
        trust."""
        if (certificates := self._plan.access.certificates) is None:
            raise HarnessError("this cluster has no certificates; make it with tls=True")
        return certificates.ca_file

    def describe(self) -> str:
        """Return the topology as text, with each node's role, link, offset and faults."""
        lines = [describe_topology(self._topology()), *self._members.describe()]
        return "\n".join(lines + ([str(self._chaos)] if self._chaos else []))

    def link(self, replica: Node) -> Link:
        """Return the link from `replica`'s present upstream to it."""
        self._members.check(replica)
        if (upstream := self._topology().upstreams.get(replica)) is None:
            raise HarnessError(f"{replica.name} is the master; a link is named by its replica")
        return Link(upstream, replica)

    def clients(self, node: Node | None = None, name: str | None = None) -> Clients:
        """Return the application's connections, to take faults: those to `node` or to any node, and
        with `name` only those of that CLIENT SETNAME."""
        self._members.check(*([] if node is None else [node]))
        return self._members.faults.clients(node, name)

    def partition(self, node: Node) -> None:
        """Part `node` silently from every other node until `heal`.

        Clients still reach it, and so do Sentinels.
        """
        self._members.check(node)
        self._members.partition(node)

    def isolate(self, node: Node) -> None:
        """Part `node` silently from the other nodes and from the Sentinels until `heal`.

        The application still reaches it, so an isolated master goes on taking writes after it has
        been replaced. Real Sentinels replace it by themselves; otherwise call `promote`.
        """
        self._members.check(node)
        with self._members.lock:
            self._members.isolate(node)

    def heal(self) -> None:
        """End all faults and partitions, thaw frozen nodes and demote stale masters.

        Nodes that are down stay down, and the clock stays where it is.
        """
        with self._members.lock:
            if self._sentinels:
                self._sentinels.heal()
            if self._real_sentinels:
                self._switching.learn_conversions(self._real_sentinels)
            self._members.heal()

    def advance(self, seconds: float) -> None:
        """Move the clock that deadlines use forward on every node, also those that are away."""
        step_ms = milliseconds(seconds)
        with self._members.lock:
            self._members.advance_clock(step_ms)

    def promote(self, node: Node, *, keep_clients: bool = False, demote: bool = True) -> None:
        """Make `node` master at once, as after a crash: writes that it lacks are lost.

        The old master and its replicas follow it. One that is down, frozen, isolated, asleep,
        paused, loading or busy does so when it can. Like Sentinel, this drops the clients of each
        node that it changes, unless `keep_clients`. With `demote=False` the old master stays a
        second master until `heal`.
        """
        self._members.check(node)
        if self._real_sentinels:
            raise HarnessError("real Sentinels choose the master; kill it, or call failover()")
        with self._members.lock:
            self._switching.promote(node, keep_clients=keep_clients, demote=demote)

    def failover(
        self,
        to: Node | None = None,
        *,
        keep_clients: bool = False,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> Node:
        """Pause writes, let a replica catch up and swap roles, losing nothing. Return the master.

        `to` is one of the master's own replicas, by default the first that answers. One that is
        still attaching is waited for. The old master's clients see their connections close.
        With `keep_clients` this is the server's own FAILOVER command: they stay, and get READONLY.
        """
        __tracebackhide__ = True
        with self._members.lock:
            self._members.check(to or self.master)
            if not self._real_sentinels:
                return self._switching.fail_over(to, keep_clients, timeout)
            if to is not None or keep_clients:
                raise HarnessError("real Sentinels choose the master and drop its clients")
            return self._switching.fail_over_by(self._real_sentinels, timeout)

    def wait_new_master(self, old: Node, timeout: float = DEFAULT_TIMEOUT_S) -> Node:
        """Wait until real Sentinels or another thread replace `old`, and return the new master."""
        __tracebackhide__ = True
        wait_until(
            lambda: self.master is not old,
            lambda: f"a master to replace {old.name}\n{self._report()}",
            timeout=timeout,
        )
        return self.master

    def follow(self, replica: Node, upstream: Node, *, keep_clients: bool = True) -> None:
        """Make `replica` follow `upstream`, now or when it comes back."""
        members = self._members
        members.check(replica, upstream)
        with members.lock:
            members.topology = self._topology().with_link(replica, upstream)
            members.strays.add(replica, keep_clients=keep_clients)
            members.strays.tell([replica], PATIENCE_S)

    def add_replica(self, upstream: Node | None = None, **options: Any) -> Node:
        """Start one more node, with its own `server` and directives. It syncs in its own time.

        One that cannot start does not join the cluster.
        """
        members = self._members
        with members.lock:
            upstream = upstream or self.master
            members.check(upstream)
            before, node = self._topology(), members.make(options)
            members.topology = before.with_link(node, upstream)
            try:
                return node.start()
            except BaseException:
                members.topology = before
                members.remove(node)
                raise

    def wait_in_sync(self, *replicas: Node, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """Wait until `replicas` have applied all that the master has written so far.

        By default that is every replica but those that were killed or stopped.
        """
        __tracebackhide__ = True
        self._members.check(*replicas)
        self._convergence.wait_in_sync(replicas, timeout)

    def assert_converged(self, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """Call `wait_in_sync`, then assert that every running node holds the master's data."""
        __tracebackhide__ = True
        self._convergence.assert_converged(timeout)

    def explore(
        self,
        run: Callable[[], object],
        check: Callable[[Outcome], object],
        *,
        setup: Callable[[], object] | None = None,
        faults: str | Iterable[str] | None = None,
        depth: int = 1,
        only: str | Iterable[str] | None = None,
        timeout: float | None = DEFAULT_TIMEOUT_S,
    ) -> Report:
        """Try each fault at each request that `run` sends, and `check` the outcome every time.

        Each case resets the cluster, calls `setup`, calls `run` with the fault in place, heals and
        calls `check`. Any of the three may be a coroutine function. `faults` chooses among
        `lose-request`, `lose-reply`, `crash-replicated`, `crash-unreplicated` and `demote`. `depth`
        is the most faults in one run, `only` names the cases to replay, and a call that takes over
        `timeout` has hung. Any failure raises `ExplorationError`, an `AssertionError`.
        """
        __tracebackhide__ = True
        return explore_functions(self, run, check, setup, faults, depth, only, timeout)

    def chaos(
        self,
        seed: int | None = None,
        *,
        faults: str | Iterable[str] | None = None,
        seconds: float | None = None,
    ) -> ChaosRun:
        """Play a schedule of faults while a `with` block runs, then heal and await convergence.

        The schedule follows from `seed`, by default a random one. `faults` names the kinds to play,
        by default all that the cluster can take but `half-open`. With `seconds` the schedule ends
        by itself, so that a workload can run `while run.playing`.
        """
        return ChaosRun(self, seed, faults, seconds, Spectator())

    @property
    def _members(self) -> Members:
        if self._started is None:
            raise HarnessError("the cluster has not started; use `with Cluster(...)` or start()")
        return self._started

    @property
    def _real_sentinels(self) -> RealSentinels | None:
        return self._sentinels if isinstance(self._sentinels, RealSentinels) else None

    def _start_nodes(self) -> None:
        self.master.start()
        # A replica that finds its upstream not yet in sync waits a second before it tries again.
        for wave in self._topology().waves():
            for node in wave:
                node.start(wait=False)
            for node in wave:
                node.wait_ready()
            self.wait_in_sync(*wave)

    def _start_sentinels(self) -> None:
        plan, members = self._plan, self._members
        if plan.sentinel:
            is_real = plan.sentinel == "real"
            group = (
                RealSentinels(plan, members) if is_real else SteeredSentinels(plan, members, self)
            )
            self._cleanup.callback(group.close)
            group.start()
            self._sentinels = group
            members.starting.subscribe(self._topology)  # real ones may have held an election

    def _topology(self) -> Topology:
        if sentinels := self._real_sentinels:
            with self._members.lock:
                self._switching.learn_from(sentinels)
        return self._members.topology

    def _report(self) -> str:
        report = describe_failure(self._topology(), self.nodes, self._members.describe())
        watchers = self._real_sentinels.nodes if self._real_sentinels else []
        return "\n".join([report, *(node.log_tail() for node in watchers)])
