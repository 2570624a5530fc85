"""The subcommands of DEBUG FAULT that belong to no one subsystem: the clock, HEAL and STATUS."""

from typing import Any, Protocol

from replnode.engine.arguments import SYNTAX_ERROR, integer_between
from replnode.engine.session import Session
from replnode.engine.table import debug_subcommand
from replnode.resp.replies import OK, CommandError, Reply, raw
from replnode.resp.requests import Args

_MAX_ADVANCE_MS = 1000 * 365 * 24 * 3600 * 1000


class Faulty(Protocol):
    def heal(self) -> None: ...
    def faults(self) -> dict[str, Any]: ...


class FaultCommands:
    def __init__(self, *subsystems: Faulty) -> None:
        self._subsystems = subsystems

    @debug_subcommand("fault clock", -4)
    def clock(self, session: Session, args: Args) -> Reply:
        """ADVANCE the clock that deadlines use by some milliseconds, or RESET it."""
        match args[3].lower(), args[4:]:
            case b"advance", [step]:
                session.keyspace.clock.offset_ms += integer_between(step, 0, _MAX_ADVANCE_MS)
            case b"reset", []:
                session.keyspace.clock.offset_ms = 0
            case _:
                raise CommandError(SYNTAX_ERROR)
        return OK

    @debug_subcommand("fault heal", 3)
    def heal(self, session: Session, args: Args) -> Reply:
        """Remove every fault. The clock stays where it is."""
        for subsystem in self._subsystems:
            subsystem.heal()
        return OK

    @debug_subcommand("fault status", 3)
    def status(self, session: Session, args: Args) -> Reply:
        """Show the faults in force."""
        faults: dict[str, Any] = {"clock_offset_ms": session.keyspace.clock.offset_ms}
        for subsystem in self._subsystems:
            faults |= subsystem.faults()
        return {raw(name): raw(v) if isinstance(v, str) else v for name, v in faults.items()}
