"""Records what our own writers did, and holds the data to the rules that follow from that.

A write appends its unique id to a log; a transaction appends it to a mirror in another database
too. A reign is one node's time as master. The promised writes are those that the present master
must hold, and a change of master decides which promises carry over:

- after a coordinated failover, all of them, and every write that the old master acknowledged;
- after a promotion, the writes that WAIT confirmed on that replica since it last started. If there
  is any, the replica also held all that came before, so the earlier promises stand too.
"""

import itertools
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Literal

_IDS_SHOWN = 5


@dataclass(slots=True)
class Write:
    id: bytes
    transaction: bool
    reign: int | None
    """None if so much changed while it was under way that its reign is unknown."""
    sent_at: float
    outcome: Literal["unknown", "acknowledged", "refused"] = "unknown"
    answered_at: float = 0.0
    confirmed_on: Collection[int] = ()
    """The ports of the replicas that WAIT found to hold it."""


@dataclass(frozen=True)
class Snapshot:
    node: str
    log: list[bytes]
    mirror: list[bytes]


@dataclass
class History:
    writes: dict[bytes, Write] = field(default_factory=dict)
    _promised: set[bytes] = field(default_factory=set)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def begin(self, write_id: bytes, transaction: bool, reign: int) -> Write:
        """Call this before the write is sent."""
        write = Write(write_id, transaction, reign, time.monotonic())
        with self._lock:
            self.writes[write_id] = write
        return write

    def acknowledged(self, reign: int | None = None) -> list[Write]:
        with self._lock:
            writes = [write for write in self.writes.values() if write.outcome == "acknowledged"]
        return [write for write in writes if reign in (None, write.reign)]

    def end_reign_cleanly(self, reign: int) -> None:
        self._promised.update(write.id for write in self.acknowledged(reign))

    def end_reign_by_promotion(self, reign: int, port: int, started_at: float) -> int:
        """Returns how many of that reign's writes the new master must hold."""
        confirmed = {
            write.id
            for write in self.acknowledged(reign)
            if port in write.confirmed_on and write.sent_at > started_at
        }
        self._promised = self._promised | confirmed if confirmed else set()
        return len(confirmed)

    def check(self, master: Snapshot) -> Iterator[str]:
        """Yields a line for each rule that a master's data breaks."""
        yield from self.check_part(master)
        log, mirror = set(master.log), set(master.mirror)
        known = {key for key in log | mirror if key in self.writes}
        mirrored = {key for key in log & known if self.writes[key].transaction}
        broken = {
            "are half-applied transactions": mirrored ^ (mirror & known),
            "were confirmed, yet are lost": self._promised - log,
        }
        yield from _describe(master.node, broken)

    def check_part(self, part: Snapshot) -> Iterator[str]:
        """The rules that hold for any part of any node's data, however far behind it is."""
        held = {*part.log, *part.mirror}
        known = {key: self.writes[key] for key in held if key in self.writes}
        broken = {
            "were never sent": held - known.keys(),
            "were refused, yet applied": {k for k, w in known.items() if w.outcome == "refused"},
            "appear twice": _repeated(part.log) | _repeated(part.mirror),
        }
        return _describe(part.node, broken)

    def outages_s(self) -> list[float]:
        """For each change of master, the time between the acknowledgements on either side of it."""
        spans: dict[int, list[float]] = {}
        for write in self.acknowledged():
            if write.reign is not None:
                spans.setdefault(write.reign, []).append(write.answered_at)
        ordered = [spans[reign] for reign in sorted(spans)]
        return [max(0.0, min(b) - max(a)) for a, b in itertools.pairwise(ordered)]


def _describe(node: str, broken: dict[str, set[bytes]]) -> Iterator[str]:
    for rule, ids in broken.items():
        if ids:
            shown = b", ".join(sorted(ids)[:_IDS_SHOWN]).decode(errors="backslashreplace")
            yield f"on {node}, {len(ids)} writes {rule}, such as {shown}"


def _repeated(ids: list[bytes]) -> set[bytes]:
    return {key for key, count in Counter(ids).items() if count > 1}
