"""`DEBUG FAULT LINK`: which fault is on which link, whether to a replica or to our own master.

What a fault does to the bytes is decided in `faults.link`. A replica whose link has no fault has no
shaper, and pays nothing.
"""

import math
import time

from replnode.engine.session import Kind, Session, Sessions
from replnode.engine.table import debug_subcommand
from replnode.faults.link import LinkFault, Shaper
from replnode.faults.link_table import MASTER, LinkTable, names_of, not_a_replica, parse_order
from replnode.replication.master.attached_replica import Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.replica.master_link import MasterLink
from replnode.replication.wakeup import Wakeup
from replnode.resp.replies import OK, Reply
from replnode.resp.requests import Args


class LinkFaults:
    def __init__(
        self, sessions: Sessions, attached: AttachedReplicas, master_link: MasterLink
    ) -> None:
        self._sessions, self._attached, self._master_link = sessions, attached, master_link
        self._table = LinkTable()
        self._swallowed: list[Replica] = []  # they asked to sync through a black hole
        self.wakeup = Wakeup()  # rings when a shaper may have something to send

    @debug_subcommand("fault link", -5)
    def fault_link(self, session: Session, args: Args) -> Reply:
        """Hold, slow down, cut or heal the link to a replica, or to the MASTER."""
        target, action, _ = order = parse_order(args[3:])
        reply = OK if action == "heal" else self._judge_target(target, action)
        self._table.obey(order)
        if action == "drop":
            self._drop(target)
        self._apply()
        return reply

    def heal(self) -> None:
        self._table.clear()
        self._apply()

    def status(self) -> dict[str, str]:
        return self._table.status()

    def admit(self, replica: Replica) -> bool:
        """Whether a request to sync gets through."""
        fault = self._fault_of(replica)
        if fault is not None and fault.blackhole and not fault.cut:
            replica.session.kind, replica.session.replica = Kind.REPLICA, replica
            self._swallowed = [r for r in (*self._swallowed, replica) if not r.gone]
            return False
        self._shape(replica)
        return not replica.gone

    async def run(self) -> None:
        while True:
            due_s = min(map(self._pump, self._attached), default=math.inf)
            await self.wakeup.wait(due_s - time.monotonic())

    def _judge_target(self, target: str, action: str) -> Reply:
        """The reply to give. A port that no replica has announced may be that of one to come."""
        if target == MASTER:
            is_master = self._master_link.address is None
            return "matched nothing: this node follows no master at present" if is_master else OK
        if any(target in _names(replica) for replica in self._attached):
            return OK
        for session in self._sessions:
            address = session.link.address
            is_peer = session.kind is not Kind.MASTER and not session.link.is_unix_socket
            if is_peer and target in (address, address.rpartition(":")[2]):
                raise not_a_replica(target, f"connection id={session.id}")
        master = self._master_link.address
        if master and target == "{}:{}".format(*master).lower():
            return "matched nothing: that is this node's master, whose link is named MASTER"
        return "matched nothing: no such replica is connected" if action == "drop" else OK

    def _fault_of(self, replica: Replica) -> LinkFault | None:
        return self._table.fault_of(*_names(replica))

    def _drop(self, target: str) -> None:
        if target == MASTER:
            self._master_link.disconnect("DEBUG FAULT LINK DROP")
        for replica in self._attached:
            if target in _names(replica):
                replica.disconnect("DEBUG FAULT LINK DROP")

    def _apply(self) -> None:
        for replica in self._attached:
            self._shape(replica)
        for replica in self._swallowed:
            fault = self._fault_of(replica)
            if fault is None or fault.cut or not fault.blackhole:
                replica.disconnect("its request to sync was lost in DEBUG FAULT LINK BLACKHOLE")
        self._master_link.set_fault(self._table.fault_of(MASTER) or LinkFault())
        self.wakeup.ring()

    def _shape(self, replica: Replica) -> None:
        fault = self._fault_of(replica)
        if fault is not None and fault.cut:
            replica.disconnect("DEBUG FAULT LINK CUT")
        elif fault is not None or replica.shaper is not None:
            replica.shaper = replica.shaper or Shaper()
            replica.shaper.fault = fault or LinkFault()

    def _pump(self, replica: Replica) -> float:
        """Send what is due. Returns when more will be."""
        shaper = replica.shaper
        if shaper is None or replica.gone:
            return math.inf
        if piece := shaper.pull(time.monotonic()):
            replica.link.send(piece)
            replica.link.flush()
            replica.refill()
        if shaper.severed:
            replica.finish("DEBUG FAULT LINK CUT-AFTER")
        elif not shaper.queued_bytes and self._fault_of(replica) is None:
            replica.shaper = None
        return shaper.next_due()


def _names(replica: Replica) -> tuple[str, ...]:
    return names_of(replica.host, replica.profile.port)
