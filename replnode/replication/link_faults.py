"""DEBUG FAULT LINK and DEBUG FAULT SYNC. A link with no fault has no shaper, and pays nothing."""

import math
import re
import time
from collections.abc import Callable

from replnode.engine.arguments import integer_between
from replnode.engine.session import Kind, Session
from replnode.engine.table import debug_subcommand
from replnode.faults.link import LinkFault, Shaper
from replnode.replication.master.attached_replica import Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.wakeup import Wakeup
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args

PHASES = ("window", "forked", "transfer", "load")

_MASTER = "master"
_TARGET = re.compile(r"\*|master|([\x21-\x7e]{1,255}:)?(0|[1-9]\d{0,4})")
_SWITCHES = ("hold", "blackhole", "cut")
_AMOUNTS = {
    "delay": "delay_ms",
    "throttle": "throttle",
    "fragment": "fragment",
    "cut-after": "cut_after",
}
_LINK_USAGE = (
    "ERR usage: DEBUG FAULT LINK <port|host:port|*|MASTER> HOLD | DELAY ms | THROTTLE bytes_per_s"
    " | FRAGMENT bytes | CUT | DROP | BLACKHOLE | CUT-AFTER bytes | HEAL"
)


class SyncStop:
    """Makes full syncs wait at one phase."""

    def __init__(self) -> None:
        self.phase: str | None = None
        self._released = Wakeup()

    @debug_subcommand("fault sync", -4)
    def fault_sync(self, session: Session, args: Args) -> Reply:
        """STOP window|forked|transfer|load makes a full sync wait there, until RELEASE."""
        match [text(word).lower() for word in args[3:]]:
            case ["stop", phase] if phase in PHASES:
                self.phase = phase
                self._released.ring()
            case ["release"]:
                self.release()
            case _:
                raise CommandError(f"ERR usage: DEBUG FAULT SYNC STOP {'|'.join(PHASES)} | RELEASE")
        return OK

    def release(self) -> None:
        self.phase = None
        self._released.ring()

    def status(self) -> dict[str, str]:
        reached = self._released.waiting and self.phase
        return {"sync_stop": self.phase or "", "sync_stopped_at": reached or ""}

    async def reach(self, phase: str) -> None:
        while self.phase == phase:
            await self._released.wait()


class LinkFaults:
    """Faults by target. A replica's link has those of the narrowest target that names it."""

    def __init__(self, attached: AttachedReplicas) -> None:
        self._attached = attached
        self._faults: dict[str, LinkFault] = {}
        self._swallowed: list[Replica] = []  # they asked to sync through a black hole
        self.wakeup = Wakeup()  # rings when a shaper may have something to send
        self.on_master_fault: Callable[[LinkFault], None] = lambda fault: None
        self.drop_master: Callable[[str], None] = lambda reason: None

    @debug_subcommand("fault link", -5)
    def fault_link(self, session: Session, args: Args) -> Reply:
        """Hold, slow down, cut or heal the link to a replica, or to the MASTER."""
        target, action = text(args[3]).lower(), text(args[4]).lower()
        if not _TARGET.fullmatch(target) or len(args) != 5 + (action in _AMOUNTS):
            raise CommandError(_LINK_USAGE)
        if action in _AMOUNTS:
            amount = integer_between(args[5], 0, 2**48)
            setattr(self._faults.setdefault(target, LinkFault()), _AMOUNTS[action], amount)
        elif action in _SWITCHES:
            setattr(self._faults.setdefault(target, LinkFault()), action, True)
        elif action == "heal":
            self._heal(target)
        elif action == "drop":
            self._drop(target)
        else:
            raise CommandError(_LINK_USAGE)
        self._apply()
        return OK

    def heal(self) -> None:
        self._faults.clear()
        self._apply()

    def status(self) -> dict[str, str]:
        described = {f"link {target}": fault.describe() for target, fault in self._faults.items()}
        return {name: words for name, words in described.items() if words}

    def admit(self, replica: Replica) -> bool:
        """Whether a request to sync gets through."""
        fault = self._fault_of(replica)
        if fault is not None and fault.blackhole and not fault.cut:
            replica.session.kind = Kind.REPLICA
            self._swallowed = [r for r in (*self._swallowed, replica) if not r.gone]
            return False
        self._shape(replica)
        return not replica.gone

    async def run(self) -> None:
        while True:
            due_s = min(map(self._pump, self._attached), default=math.inf)
            await self.wakeup.wait(due_s - time.monotonic())

    def _fault_of(self, replica: Replica) -> LinkFault | None:
        return next((self._faults[name] for name in _names(replica) if name in self._faults), None)

    def _heal(self, target: str) -> None:
        for name in list(self._faults):
            if target in (name, name.rpartition(":")[2]) or (target == "*" and name != _MASTER):
                del self._faults[name]

    def _drop(self, target: str) -> None:
        if target == _MASTER:
            self.drop_master("DEBUG FAULT LINK DROP")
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
        self.on_master_fault(self._faults.get(_MASTER, LinkFault()))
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
            self._attached.refill(replica)
        if shaper.severed:
            replica.finish("DEBUG FAULT LINK CUT-AFTER")
        elif not shaper.queued_bytes and self._fault_of(replica) is None:
            replica.shaper = None
        return shaper.next_due()


def _names(replica: Replica) -> tuple[str, ...]:
    port = replica.profile.port
    return f"{replica.host.lower()}:{port}", str(port), "*"
