"""The gate holds the states in which a node refuses or postpones commands, such as loading.

Each subsystem sets the attributes that it knows about, and admission reads them.

The gate also derives how the keyspace treats lapsed keys, so nobody else sets `keyspace.expiry`.
"""

from typing import Any

from replnode.engine.blocking import Blocking
from replnode.engine.table import ALLOW_BUSY, LOADING, NO_ASYNC_LOADING, STALE, WRITE
from replnode.store.keyspace import Expiry, Keyspace

READONLY_ERROR = "READONLY You can't write against a read only replica."
NOREPLICAS_ERROR = "NOREPLICAS Not enough good replicas to write."
OOM_ERROR = "OOM command not allowed when used memory > 'maxmemory'."
LOADING_ERROR = "LOADING Redis is loading the dataset in memory"
MASTERDOWN_ERROR = (
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."
)


class Gate:
    is_replica = False
    read_only = False  # a replica with replica-read-only
    stale = False  # a replica whose link is down, and which must not serve stale data
    loading = False
    async_loading = False  # loading on the side, while the old data is served
    too_few_replicas = False
    disk_error: str | None = None  # the whole MISCONF error
    busy: str | None = None  # the whole BUSY error
    out_of_memory = False  # as of the start of the request that is running
    obeying = False  # the master's stream or the AOF is running

    # Derived from the above.
    reads_open = True
    writes_open = True
    writes_paused = False
    all_paused = False

    def __init__(self, keyspace: Keyspace, blocking: Blocking) -> None:
        self._keyspace: Keyspace
        self._pauses: dict[str, bool]
        self._blocking: Blocking
        vars(self).update(_keyspace=keyspace, _pauses={}, _blocking=blocking)

    def __setattr__(self, name: str, value: Any) -> None:
        if getattr(self, name) != value:
            vars(self)[name] = value
            self._derive()

    def pause(self, purpose: str, everything: bool = False) -> None:
        """Postpone writes, or all commands, until `resume(purpose)`."""
        self._pauses[purpose] = everything or self._pauses.get(purpose, False)
        self._derive()

    def resume(self, purpose: str) -> None:
        if self._pauses.pop(purpose, None) is not None:
            self._derive()
            self._blocking.resume_postponed()

    def is_paused_for(self, purpose: str) -> bool:
        return purpose in self._pauses

    def write_refusal(self) -> str | None:
        if self.disk_error:
            return self.disk_error
        if self.too_few_replicas:
            return NOREPLICAS_ERROR
        return READONLY_ERROR if self.read_only else None

    def refusal(self, any_flags: int, all_flags: int) -> str | None:
        """The error for commands of which some have `any_flags` and all have `all_flags`."""
        if any_flags & WRITE and (error := self.write_refusal()):
            return error
        if self.stale and not all_flags & STALE:
            return MASTERDOWN_ERROR
        if self.async_loading:
            if any_flags & NO_ASYNC_LOADING:
                return LOADING_ERROR
        elif self.loading and not all_flags & LOADING:
            return LOADING_ERROR
        return self.busy if not all_flags & ALLOW_BUSY else None

    def _derive(self) -> None:
        paused, all_paused = bool(self._pauses), any(self._pauses.values())
        loading = self.loading and not self.async_loading
        reads_open = not (self.stale or loading or self.busy or all_paused)
        writes_open = reads_open and not (paused or self.async_loading or self.write_refusal())
        vars(self).update(
            writes_paused=paused,
            all_paused=all_paused,
            reads_open=reads_open,
            writes_open=writes_open,
        )
        keyspace = self._keyspace
        if self.obeying or loading:
            keyspace.expiry = Expiry.IGNORE
        else:
            keyspace.expiry = Expiry.HIDE if self.is_replica or paused else Expiry.DELETE
        if not self.is_replica:
            keyspace.local_deadlines = None
        elif keyspace.local_deadlines is None:
            keyspace.local_deadlines = {}
