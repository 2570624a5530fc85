"""This has moved to `replnode.server.faults.clients`."""

from replnode.server.faults.clients import ClientFaultCommands

__all__ = ["ClientFaultCommands"]
