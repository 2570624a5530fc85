"""The node's side of DEBUG FAULT. The rules themselves are in `replnode.faults`."""

from replnode.server.faults.commands import FaultCommands

__all__ = ["FaultCommands"]
