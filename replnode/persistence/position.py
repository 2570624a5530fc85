"""Where in a replication history the data stands, and how the files record it.

A position is a promise that the data is exactly what that history holds at that offset. Wherever
that is in doubt there is no position, and the node does a full sync.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from replnode.config import Config
from replnode.store.keyspace import Keyspace

# Marks a snapshot from a replica whose data is not what the stream made it.
INEXACT_AUX = b"replnode-inexact"

_FIELDS = re.compile(rb"([0-9a-zA-Z]{40}) (\d{1,18}) (\d{1,9})")


@dataclass(frozen=True, slots=True)
class Position:
    replid: str
    offset: int  # the last byte applied; PSYNC asks for the next one
    stream_db: int  # the database that the stream has selected there
    is_exact: bool = True  # if not, a stream can follow it, but nobody may continue from it later

    def to_aux(self) -> dict[bytes, bytes]:
        if not self.is_exact:
            return {b"repl-stream-db": b"%d" % self.stream_db, INEXACT_AUX: b"1"}
        return {
            b"repl-stream-db": b"%d" % self.stream_db,
            b"repl-id": self.replid.encode(),
            b"repl-offset": b"%d" % self.offset,
        }

    @classmethod
    def from_aux(cls, aux: Mapping[bytes, bytes]) -> "Position | None":
        names = (b"repl-id", b"repl-offset", b"repl-stream-db")
        return cls.from_words(b" ".join(aux.get(name, b"") for name in names))

    def to_words(self) -> bytes:
        return b"%b %d %d" % (self.replid.encode(), self.offset, self.stream_db)

    @classmethod
    def from_words(cls, words: bytes) -> "Position | None":
        match = _FIELDS.fullmatch(words)
        return match and cls(match[1].decode(), int(match[2]), int(match[3]))


class History(Protocol):
    """What persistence asks of replication."""

    following: bool  # whether this node is a replica

    @property
    def offset(self) -> int:
        """It covers every effect journalled so far. WAITAOF compares with it."""

    @property
    def bypassed(self) -> bool:
        """Whether the data has had a change that is in no stream."""

    def position_for_files(self) -> Position | None:
        """None unless the data is exactly what the history holds at its offset."""


class Positions:
    """The position that a file may record.

    A change that bypasses the journal, as DEBUG POPULATE's does, is not in the AOF until a rewrite.
    """

    def __init__(self, config: Config, keyspace: Keyspace, history: History) -> None:
        self._config, self._keyspace = config, keyspace
        self._history = history
        self._at_base = self.mark()

    def mark(self) -> int:
        """Stands for the changes so far that bypassed the journal."""
        return self._keyspace.unjournalled

    def note_base(self, mark_at_fork: int) -> None:
        self._at_base = mark_at_fork

    def of_memory(self) -> Position | None:
        return self._history.position_for_files()

    def of_aof(self) -> Position | None:
        """Redis never continues from an AOF, so we do only where nothing can have come apart."""
        is_whole = self.mark() == self._at_base and not self._history.bypassed
        return self.of_memory() if is_whole and self._config.imitated.continues_from_aof else None


@dataclass(slots=True)
class Restored:
    """What the load at start found."""

    position: Position | None = None
    from_aof: bool = False
    # Keys that a master dropped from the snapshot because their deadlines had passed. Replicas
    # that continue from `position` still hold them, and need a DEL for each.
    expired_keys: list[tuple[int, bytes]] = field(default_factory=list)
