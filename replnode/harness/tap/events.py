"""These are the events that a tap yields. They are public, and hold only built-in values."""

import re
from dataclasses import dataclass
from typing import Any

from replnode.harness.errors import HarnessError

_POSITION = re.compile(r"([0-9A-Za-z]{40}|\?):([0-9]{1,18})(?::([0-9]{1,9}))?")


class TapError(HarnessError):
    """The tap cannot attach, or cannot go on; the message says why."""


@dataclass(frozen=True, slots=True)
class Position:
    """A place to resume from. `str()` gives `ID:OFFSET:DB`, which `parse` reads back.

    A master does not repeat its last SELECT to a replica that resumes, so `db` remembers it.
    `replid` is `"?"` for a master that has only SYNC, and so can never resume.
    """

    replid: str
    offset: int
    db: int | None = None

    def __str__(self) -> str:
        return f"{self.replid}:{self.offset}" + ("" if self.db is None else f":{self.db}")

    @classmethod
    def parse(cls, text: str) -> "Position":
        """Read `ID:OFFSET` or `ID:OFFSET:DB`. Raises `ValueError` for any other text."""
        if not (match := _POSITION.fullmatch(text)):
            raise ValueError(f"{text!r} is not ID:OFFSET[:DB], with an id of 40 characters")
        return cls(match[1], int(match[2]), int(match[3]) if match[3] else None)


@dataclass(frozen=True, slots=True)
class SnapshotStart:
    """A full sync begins: forget all that came before."""

    replid: str
    offset: int


@dataclass(frozen=True, slots=True)
class SnapshotKey:
    """One key of the snapshot. Deadlines are Unix milliseconds, and may have passed.

    | `type` | `value` |
    | --- | --- |
    | `"string"` | `bytes` |
    | `"list"` | `list[bytes]` |
    | `"set"` | `set[bytes]` |
    | `"hash"` | `dict[bytes, bytes]` |
    | `"zset"` | `dict[bytes, float]`, in rank order |
    | `"stream"` | a dict of `entries`, `last_id`, `max_deleted_id`, `entries_added` and `groups` |

    A stream with idempotent producers (Redis 8.6) also has `idmp`. A group with entries that
    XNACK released (Redis 8.8) also has `released`, and their `consumer` in `pending` is None.

    An array, or a module's value, is `opaque`: the tap steps over it and carries on. Its `type` is
    what the TYPE command says, such as `"array"` or `"vectorset"`, and its `value` is None.
    """

    db: int
    key: bytes
    type: str
    value: Any
    deadline_ms: int | None
    field_deadlines_ms: dict[bytes, int]

    @property
    def opaque(self) -> bool:
        """Whether the tap stepped over the value, and so has none to give."""
        return self.value is None


@dataclass(frozen=True, slots=True)
class SnapshotLibrary:
    """One function library of the snapshot, with the code that FUNCTION LOAD takes."""

    name: bytes
    code: bytes


@dataclass(frozen=True, slots=True)
class SnapshotEnd:
    """The snapshot was whole, and its checksum right. Commands follow."""

    position: Position


@dataclass(frozen=True, slots=True)
class Resumed:
    """The master continues from `position`, whose id is new after a failover."""

    position: Position


@dataclass(frozen=True, slots=True)
class Command:
    """One command, which ends at `offset`. SELECT, PING and REPLCONF are not reported.

    A transaction is reported once it is whole, from MULTI to EXEC. `position` is where to resume
    once this command is dealt with: for all of a transaction but its EXEC, before the MULTI.
    `db` is None only after resuming from a position with no `db`, until the master selects one.
    """

    db: int | None
    args: tuple[bytes, ...]
    offset: int
    position: Position


TapEvent = SnapshotStart | SnapshotKey | SnapshotLibrary | SnapshotEnd | Resumed | Command
