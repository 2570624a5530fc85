"""The three nodes of both demos, as the harness's directives."""

from typing import Any

_SHARED: dict[str, Any] = {
    "repl_diskless_sync_delay": 4,
    "repl_backlog_size": "256kb",  # half a minute of the demos' writes
    "loading_process_events_interval_bytes": 65536,  # so that INFO shows a load's progress
}
_ON_DISK = {**_SHARED, "appendonly": True, "save": (300, 1), "replica_priority": 100}
# As a master it would restart empty and wipe the others, so it is never promoted.
_IN_MEMORY = {**_SHARED, "save": "", "repl_diskless_load": "swapdb", "replica_priority": 0}

MASTER = "master"
REPLICAS = ("replica-1", "replica-2")
DIRECTIVES = {MASTER: _ON_DISK, REPLICAS[0]: _IN_MEMORY, REPLICAS[1]: _ON_DISK}
