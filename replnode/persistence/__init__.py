"""Keeps a node's data on disk, and brings it back at the start.

`snapshots` makes RDB files and `aof` keeps the log of writes; both use the one forked `child`. All
of them change files through `disk`. `service` is what the rest of the node sees.
"""
