"""The node's side of DEBUG FAULT. The rules themselves are in `replnode.faults`."""
