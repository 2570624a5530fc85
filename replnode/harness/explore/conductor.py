"""Lets the application's requests through one at a time, and strikes at the planned ones.

During a run every request stops at a gate on its node until the conductor's thread lets it on, and
the next request on that connection arrives only once it is answered. So whatever the conductor does
to the cluster happens at an exact place in the application's work, while the application waits.
That is what makes a verdict repeatable:

- Replicas catch up before a request goes to one of them, and before the master is replaced.
- A dying master is replaced first and killed second. When the application learns of the crash,
  the Sentinels already name the new master, and the other replicas already follow it.
- A reply that a dying master does deliver arrives together with the end of its connection.
"""

import threading
import time
from collections import Counter, deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from replnode.faults.rules import Action, Quota
from replnode.harness.errors import HarnessError
from replnode.harness.explore.cases import MASTER_FAULTS, Placement, Plan
from replnode.harness.explore.trace import Sent, Trace
from replnode.harness.faults.director import Standing, Stopped
from replnode.harness.faults.recording import Scope
from replnode.harness.faults.request_fault import RequestFault
from replnode.harness.node.node import Node

if TYPE_CHECKING:
    from replnode.harness.cluster.cluster import Cluster

MAX_REQUESTS = 10_000
_FATES = {
    "lose-request": "never ran: the connection closed",
    "lose-reply": "ran, but its reply was lost",
    "crash-replicated": "ran and was replicated, but never answered",
    "crash-unreplicated": "ran and was answered, but never replicated",
    "demote": "went to the demoted master",
}
# These write nothing, and on a held link their answer would depend on when a replica last spoke.
_ASKS_REPLICAS = ("WAIT", "WAITAOF")


@dataclass(frozen=True)
class _Trap:
    """A fault that has its request, and acts when the node reports a hit."""

    fault: str
    sent: Sent
    rule: RequestFault


class Conductor:
    """Serves the gate for the length of a `with` block, and fills `trace`.

    `clean` is the trace of a run with no fault. The first fault's request is found by its kind, as
    "the second INCRBY", which still means the same request when threads take turns differently.
    """

    def __init__(self, cluster: "Cluster", plan: Plan, clean: Trace) -> None:
        self.trace = Trace()
        self._cluster, self._plan = cluster, plan
        self._director = cluster._members.faults._director
        self._waiting: deque[Stopped] = deque()
        words = [b"*", b"TIMES", b"ALWAYS", b"DELAY", b"0"]
        self._gate = Standing(
            Scope(), words, "explore", Action.DELAY, Quota(times=None), stopped=self._waiting
        )
        kinds = clean.kinds[: plan[0].number] if plan else []
        self._first_target = (kinds[-1], kinds.count(kinds[-1])) if kinds else None
        self._seen: Counter[str] = Counter()
        self._traps: list[_Trap] = []
        self._demoted: set[Node] = set()
        self._misled_connections: set[int] = set()
        self._is_over = False
        self._failure: BaseException | None = None
        self._started_s = time.monotonic()
        self._busy_s, self._busy_since_s = 0.0, 0.0
        self._thread = threading.Thread(target=self._serve, name="replnode-explore", daemon=True)

    def __enter__(self) -> Self:
        self._director.add(self._gate)
        self._started_s = time.monotonic()
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            self._director.catch_up()
        finally:
            with self._director.changed:
                self._is_over = True
                self._director.changed.notify_all()
            self._thread.join()
        if self._failure is not None and kind is None:
            raise HarnessError(f"the fault could not be played: {self._failure}") from self._failure

    def applications_time_s(self) -> float:
        """How long the run has taken, without the time that it has waited for the conductor."""
        return (self._busy_since_s or time.monotonic()) - self._started_s - self._busy_s

    def _serve(self) -> None:
        try:
            while self._take_turn():
                self._busy_s += time.monotonic() - self._busy_since_s
                self._busy_since_s = 0.0
        except BaseException as error:
            self._failure = error
        finally:
            self._busy_since_s = 0.0
            self._director.end([self._gate, *(trap.rule._fault for trap in self._traps)])
            while self._waiting:
                self._director.let_on(self._waiting.popleft(), self._gate)

    def _take_turn(self) -> bool:
        def sprung() -> _Trap | None:
            return next((trap for trap in self._traps if trap.rule._fault.hits), None)

        with self._director.changed:
            self._director.changed.wait_for(
                lambda: self._waiting or self._is_over or self._gate.ended or sprung()
            )
        self._busy_since_s = time.monotonic()
        if self._gate.ended:
            raise HarnessError("the code healed, reset or closed the cluster while it ran")
        if trap := sprung():
            self._traps.remove(trap)
            self._spring(trap)
        elif self._is_over:
            return False
        else:
            self._admit(self._waiting.popleft())
        return True

    def _admit(self, stopped: Stopped) -> None:
        node, trace, trap = stopped.request.node, self.trace, None
        sent = Sent(len(trace.sent) + 1, stopped.request, node is self._cluster.master)
        if not sent.to_master and not self._has_a_reason_to_lag(node):
            self._cluster.wait_in_sync(node)
        if self._may_be_abandoned(sent):
            trace.mention(sent)
        elif len(trace.sent) >= MAX_REQUESTS:
            trace.unlisted += 1
        else:
            trace.sent.append(sent)
            self._seen[sent.kind] += 1
            if placement := self._placement_for(sent):
                trace.placed += 1
                trap = self._strike(placement.fault, sent)
        if node in self._demoted and node is not self._cluster.master:
            self._misled_connections.add(sent.request.connection)
        self._director.let_on(stopped, self._gate, trap.rule._fault if trap else None)

    def _may_be_abandoned(self, sent: Sent) -> bool:
        """A client that gets READONLY may close its connection on the rest of a pipeline. Whether
        that rest still arrives is a race, so it must not shift the numbers of later requests."""
        return sent.request.connection in self._misled_connections and not sent.to_master

    def _placement_for(self, sent: Sent) -> Placement | None:
        if self.trace.placed == len(self._plan):
            return None
        placement = self._plan[self.trace.placed]
        if not self.trace.placed:
            return placement if (sent.kind, self._seen[sent.kind]) == self._first_target else None
        is_dying = any(trap.fault in MASTER_FAULTS for trap in self._traps)
        can_act = placement.fault not in MASTER_FAULTS or (sent.to_master and not is_dying)
        return placement if sent.number == placement.number and can_act else None

    def _strike(self, fault: str, sent: Sent) -> _Trap | None:
        cluster, old = self._cluster, sent.request.node
        if fault in MASTER_FAULTS:
            self._ready_replicas(sent)
        if fault == "demote":
            cluster.promote(new := self._heirs(old)[0], keep_clients=True)
            cluster.wait_in_sync()
            self._demoted.add(old)
            sent.before.append(f"{new.name} took over, and {old.name} became its replica.")
            self._note(fault, sent)
            return None
        if fault == "crash-unreplicated" and sent.request.command not in _ASKS_REPLICAS:
            for replica in self._heirs(old):
                cluster.link(replica).hold()
        picked = cluster.clients(old).on()
        losing = {"lose-request": picked.lose_request, "lose-reply": picked.lose_reply}
        self._traps.append(trap := _Trap(fault, sent, losing.get(fault, picked.hold_reply)()))
        return trap

    def _spring(self, trap: _Trap) -> None:
        self._note(trap.fault, trap.sent)
        if trap.fault in MASTER_FAULTS:
            self._crash(trap)
        trap.rule.release()

    def _crash(self, trap: _Trap) -> None:
        cluster, old = self._cluster, trap.sent.request.node
        is_answered = trap.fault == "crash-unreplicated"
        if not is_answered:
            cluster.wait_in_sync()
        new = self._heirs(old)[0]
        cluster._members.isolated.add(old)  # the Sentinels must already see it as down
        try:
            cluster.promote(new, demote=False)
            if others := [node for node in cluster.replicas if node is not old and node.running]:
                cluster.wait_in_sync(*others)
            if is_answered:
                self._director.hang_up_behind(trap.rule._fault, old)
                old._command("PING")  # the reply leaves at the end of a round, and this is the next
            old.kill()
        finally:
            cluster._members.isolated.discard(old)
        self._forget_requests_to(old)
        event = f"{old.name} died, and {new.name} took over"
        if is_answered:
            later = [s for s in self.trace.sent[trap.sent.number :] if s.request.node is old]
            lost = f"{trap.sent.number}" + (f" to {later[-1].number}" if later else "")
            event += f" without what {lost} wrote"
        self.trace.sent[-1].after.append(f"{event}.")

    def _note(self, fault: str, sent: Sent) -> None:
        sent.fate = _FATES[fault]
        self.trace.struck += 1

    def _forget_requests_to(self, dead: Node) -> None:
        self._director.catch_up()
        with self._director.changed:
            for stopped in [each for each in self._waiting if each.request.node is dead]:
                self._waiting.remove(stopped)

    def _heirs(self, master: Node) -> list[Node]:
        return [n for n in self._cluster._members.topology.replicas_of(master) if n.running]

    def _ready_replicas(self, sent: Sent) -> None:
        """Bring them level with the master, so that a crash loses only what it is meant to."""
        cluster = self._cluster
        for node in cluster.nodes:
            node.thaw()
            if node.running and _lag_faults(node):
                node.faults.inject("LINK", "*", "HEAL")
                if node.is_replnode:
                    node.faults.release_sync()
        if not self._heirs(cluster.master):
            for node in cluster._members.topology.replicas_of(cluster.master):
                node.start()
                sent.before.append(f"{node.name} came back as a replica.")
        cluster.wait_in_sync()

    def _has_a_reason_to_lag(self, replica: Node) -> bool:
        """The test may have set a fault of its own on the way to this replica."""
        node: Node | None = replica
        while node is not None:
            if not node._answering or node in self._cluster._members.strays or _lag_faults(node):
                return True
            node = self._cluster._members.upstream_of(node)
        return False


def _lag_faults(node: Node) -> bool:
    status = node.faults.status()
    return any(value and name.startswith(("link", "sync")) for name, value in status.items())
