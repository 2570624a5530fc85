"""Replaces a cluster's master, in the steps that Sentinel takes.

First the chosen replica is made master. Only that step can fail, and if it does nothing has
changed. Then the topology changes, which is what the steered Sentinels answer from. Last, the other
replicas and the old master are told to follow; one that does not answer is told in the background.
"""

import contextlib
import time
from collections.abc import Callable

from replnode.harness.cluster.convergence import Convergence
from replnode.harness.cluster.members import Members
from replnode.harness.errors import HarnessError, ReplyError, WaitTimeoutError
from replnode.harness.node import roles
from replnode.harness.node.node import Node
from replnode.harness.sentinel.real import RealSentinels
from replnode.harness.waiting import DEFAULT_TIMEOUT_S, wait_until

# `promote` is for a master in trouble, so it does not wait long for one.
_PROMOTE_PATIENCE_S = 0.5
# The pause is ended long before this, unless the test's process dies.
_PAUSE_MARGIN_S = 2 * DEFAULT_TIMEOUT_S


class Switching:
    """The caller holds the members' lock."""

    def __init__(
        self, members: Members, convergence: Convergence, report: Callable[[], str]
    ) -> None:
        self._members = members
        self._strays = members.strays
        self._convergence = convergence
        self._report = report

    def promote(self, new: Node, *, keep_clients: bool, demote: bool) -> None:
        if new is not self._members.topology.master:
            self._check_reachable(new, "be promoted")
            self._switch(new, keep_clients, demote, _PROMOTE_PATIENCE_S)

    def fail_over(self, to: Node | None, keep_clients: bool, timeout_s: float) -> Node:
        __tracebackhide__ = True
        topology = self._members.topology
        old = topology.master
        self._check_can_hand_over(old)
        candidates = list(filter(self._members.can_reach, topology.replicas_of(old)))
        if not candidates or to not in (None, *candidates):
            wanted = f"{to.name} is not" if to else "no node is"
            raise HarnessError(f"{wanted} a running replica of {old.name}")
        new, deadline = to or candidates[0], time.monotonic() + timeout_s
        if keep_clients:
            if not roles.hand_over(old, new, timeout_s):
                raise self._fell_behind(new)
            self._switch(new, keep_clients, demote=True, patience_s=DEFAULT_TIMEOUT_S)
            return new
        # FAILOVER would answer the paused writers with READONLY before they could be dropped, so
        # its steps are taken one by one. Writers are paused once the replica is nearly there.
        self._let_catch_up(new, deadline)
        with roles.writes_paused(old, timeout_s + _PAUSE_MARGIN_S):
            self._let_catch_up(new, deadline)
            self._switch(new, keep_clients, demote=True, patience_s=DEFAULT_TIMEOUT_S)
        return new

    def fail_over_by(self, sentinels: RealSentinels, timeout_s: float) -> Node:
        """SENTINEL FAILOVER alone would lose the writes that the old master takes meanwhile."""
        __tracebackhide__ = True
        old = self._members.topology.master
        self._check_can_hand_over(old)
        self._convergence.wait_in_sync((), timeout_s)
        with (
            sentinels.trusting_the_master(),
            roles.writes_paused(old, 3 * timeout_s + _PAUSE_MARGIN_S),
        ):
            self._convergence.wait_in_sync((), timeout_s)
            sentinels.request_failover(timeout_s)
            new = wait_until(
                lambda: (elected := self.learn_from(sentinels)) is not old and elected,
                lambda: f"a master to replace {old.name}\n{self._report()}",
                timeout=timeout_s,
            )
            self._strays.add(old)
            self._strays.tell([old], DEFAULT_TIMEOUT_S)
        assert new
        return new

    def learn_from(self, sentinels: RealSentinels) -> Node:
        """Take over the master that real Sentinels have elected, and return it."""
        members, port = self._members, sentinels.master_port()
        old = members.topology.master
        elected = next((node for node in members.nodes if node.port == port), old)
        if elected is not old:
            members.topology = members.topology.with_master(elected)
            self._strays.forget(elected)
            # The Sentinels demote it in their own time, unless `heal` does so first.
            self._strays.add(old, withheld=True)
        return elected

    def learn_conversions(self, sentinels: RealSentinels) -> None:
        """An old master that the Sentinels have demoted must not have its clients dropped again."""
        self.learn_from(sentinels)
        for node in self._strays.withheld():
            with contextlib.suppress(OSError, ReplyError):
                if node._answering and node._command("ROLE")[0] == b"slave":
                    self._strays.forget(node)

    def _let_catch_up(self, replica: Node, deadline: float) -> None:
        __tracebackhide__ = True
        with contextlib.suppress(WaitTimeoutError):
            return self._convergence.wait_in_sync((replica,), max(deadline - time.monotonic(), 0))
        raise self._fell_behind(replica)

    def _fell_behind(self, replica: Node) -> AssertionError:
        return AssertionError(f"{replica.name} did not catch up to take over\n{self._report()}")

    def _switch(self, new: Node, keep_clients: bool, demote: bool, patience_s: float) -> None:
        members, strays = self._members, self._strays
        self._make_master(new, keep_clients)
        old = members.topology.master
        replicas = [node for node in members.topology.replicas_of(old) if node is not new]
        strays.add(old, withheld=True)  # so that no Sentinel takes it for demoted already
        members.topology = members.topology.with_master(new)
        for node in (*replicas, old):
            strays.add(node, keep_clients=keep_clients, withheld=node is old and not demote)
        # Clients that act on events leave the old master before it drops them.
        members.notice_change()
        strays.tell([*replicas, old], patience_s)

    def _make_master(self, node: Node, keep_clients: bool) -> None:
        strays = self._strays
        was_stray, was_withheld = node in strays, node in strays.withheld()
        try:
            if not strays.recall(node, DEFAULT_TIMEOUT_S):
                raise TimeoutError("timed out")
            roles.become_master(node, keep_clients=keep_clients)
        except BaseException as error:
            # Unless it refused, the request may yet run, and must then be undone.
            if was_stray or not isinstance(error, HarnessError):
                strays.add(node, keep_clients=not was_stray, withheld=was_withheld)
                strays.tell([node], _PROMOTE_PATIENCE_S)
            if isinstance(error, OSError):
                raise HarnessError(f"{node.name} cannot be promoted: {error}") from None
            raise

    def _check_can_hand_over(self, master: Node) -> None:
        self._check_reachable(master, "hand over")
        try:
            master.info("replication")
        except (ReplyError, TimeoutError) as error:
            raise HarnessError(f"{master.name} cannot hand over: {error}; use promote()") from None

    def _check_reachable(self, node: Node, action: str) -> None:
        if not self._members.can_reach(node):
            state = "frozen" if node.frozen else "isolated" if node.running else "down"
            raise HarnessError(f"{node.name} is {state}, so it cannot {action}")
