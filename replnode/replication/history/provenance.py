"""Whether a replica's data is exactly what its master's stream made it.

An id and an offset are a promise about the data, so they may be written to a file or offered to
another node only while this holds. It ends in one of three ways, each of which is recorded as it
happens, and it returns only with a full sync:

- The replica writes something of its own. That may be a client's command, a blocked client that
  the master's write has woken, or a key that it expires. All leave an effect in the journal that
  is bound for replicas, which the master's own commands never do, and this class takes those.
- The data changes with no effect at all, as by DEBUG POPULATE. The keyspace counts such changes.
- A write from the master cannot be applied. A read-only replica is then *diverged*.
"""

import sys
from dataclasses import dataclass

from replnode.engine.journal import ANY_DB
from replnode.resp.requests import split_commands
from replnode.store.keyspace import Keyspace

_MESSAGES = (b"publish", b"spublish")  # the only effects that change no data


@dataclass(frozen=True, slots=True)
class Divergence:
    offset: int  # where the write that failed starts, or the transaction around it
    reason: str


class Provenance:
    """The journal's sink for replicas while this node is itself one."""

    offset = sys.maxsize  # what it takes is in no stream, so no replica ever has it

    def __init__(self, keyspace: Keyspace) -> None:
        self._keyspace = keyspace
        self.reset()

    @property
    def is_exact(self) -> bool:
        """Flush the journal first."""
        return not self._differs and self._keyspace.unjournalled == self._unjournalled

    def reset(self, exact: bool = True) -> None:
        """The data has been replaced, or has a new history from here on."""
        self._differs: bool = not exact
        self._unjournalled: int = self._keyspace.unjournalled
        self.divergence: Divergence | None = None

    def append(self, db: int, data: bytes) -> None:
        if db != ANY_DB and not self._differs:  # MULTI and EXEC belong to no database
            commands, end = split_commands(data, 0, None, 0)
            self._differs = end < len(data) or any(c[0].lower() not in _MESSAGES for c in commands)

    def note_failure(self, divergence: Divergence | None) -> None:
        """A write from the master has failed. None if this replica may differ by design."""
        self._differs = True
        self.divergence = self.divergence or divergence
