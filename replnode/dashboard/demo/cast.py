"""Names the three nodes of both demos and gives their settings.

The names are no roles, since the roles change with every failover.
"""

import re
from typing import Any

_SHARED: dict[str, Any] = {
    "repl_diskless_sync_delay": 4,
    "repl_backlog_size": "256kb",  # half a minute of the demos' writes
    "loading_process_events_interval_bytes": 65536,  # so that INFO shows a load's progress
}
_ON_DISK = {**_SHARED, "appendonly": True, "save": (300, 1), "replica_priority": 100}
# As a master it would restart empty and wipe the others, so it is never promoted.
_IN_MEMORY = {**_SHARED, "save": "", "repl_diskless_load": "swapdb", "replica_priority": 0}

DIRECTIVES = {"ash": _ON_DISK, "birch": _IN_MEMORY, "cedar": _ON_DISK}
FIRST_MASTER, *FIRST_REPLICAS = DIRECTIVES
# Compose's services and the page's routes call each node after the role in which it starts.
NAME_OF_SERVICE = dict(zip(("master", "replica-1", "replica-2"), DIRECTIVES, strict=True))

_SERVICE_OF_NAME = {name: service for service, name in NAME_OF_SERVICE.items()}
_ANY_NAME = re.compile(rf"\b(?:{'|'.join(DIRECTIVES)})\b")


def with_service_names(text: str) -> str:
    return _ANY_NAME.sub(lambda name: _SERVICE_OF_NAME[name[0]], text)
