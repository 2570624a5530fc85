"""Holds a full sync at the phase that `DEBUG FAULT SYNC STOP` names, on either end of a link."""

from replnode.engine.session import Session
from replnode.engine.table import debug_subcommand
from replnode.faults.sync import parse_sync_fault
from replnode.replication.wakeup import Wakeup
from replnode.resp.replies import OK, Reply
from replnode.resp.requests import Args


class SyncStop:
    def __init__(self) -> None:
        self.phase: str | None = None
        self._changed = Wakeup()

    @debug_subcommand("fault sync", -4)
    def fault_sync(self, session: Session, args: Args) -> Reply:
        """STOP window|forked|transfer|load|loading makes a full sync wait there, until RELEASE."""
        self.phase = parse_sync_fault(args[3:])
        self._changed.ring()
        return OK

    def release(self) -> None:
        self.phase = None
        self._changed.ring()

    def status(self) -> dict[str, str]:
        reached = self._changed.waiting and self.phase
        return {"sync_stop": self.phase or "", "sync_stopped_at": reached or ""}

    async def reach(self, phase: str) -> None:
        """A sync calls this as it comes to each phase."""
        while self.phase == phase:
            await self._changed.wait()
