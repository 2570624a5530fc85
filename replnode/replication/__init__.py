"""Replication, as master and as replica.

To learn PSYNC, read `states`, then `wire` (what is said, with no I/O), then `master` and `replica`,
which are the two ends of a link and never import each other. `history` is what they share. The
files here see both ends: changes of role, FAILOVER, INFO and faults. `service` wires it all up.
"""
