"""The journal carries the effects of commands to the AOF and the replicas, and encodes them once.

The effects of one unit (a command, a transaction or a script) gather in `pending`. `end_unit` wraps
several in MULTI and EXEC and encodes them into `buffer`, and `flush` hands that to the sinks. The
executor flushes after each batch and before each command that is off the fast path. Anyone
else who reads an offset, forks, or attaches a sink flushes first.
"""

import os
import sys
from typing import NoReturn, Protocol, cast

from replnode import log
from replnode.resp.encoder import encode_command
from replnode.resp.requests import Args

AOF = 1
REPLICAS = 2
EVERYWHERE = AOF | REPLICAS
ANY_DB = -1
_COPIES_ON_THE_WAY = 3  # the one handed to the sinks, and one in each


class Sink(Protocol):
    def append(self, db: int, data: bytes) -> None:
        """Whole commands for database `db`. The sink adds SELECT, unless `db` is ANY_DB.

        A transaction may come in several calls, with nothing between them.
        """


class Stream(Sink, Protocol):
    """The sink for REPLICAS, which counts what it takes."""

    @property
    def offset(self) -> int: ...


class Journal:
    __slots__ = ("attached", "buffer", "db", "flushes", "pending", "sinks", "targets")

    def __init__(self) -> None:
        self.sinks: dict[int, Sink] = {}
        self.attached = 0  # the targets that have a sink
        self.pending: list[tuple[int, Args, int]] = []
        self.buffer = bytearray()
        self.db = 0  # of the commands in `buffer`
        self.targets = EVERYWHERE  # likewise
        self.flushes = 0

    def offset(self) -> int:
        """The offset that covers all that was flushed. With no stream, one beyond any other."""
        stream = cast("Stream | None", self.sinks.get(REPLICAS))
        return sys.maxsize if stream is None else stream.offset

    def attach(self, target: int, sink: Sink) -> None:
        """With no sink attached, effects are not even encoded."""
        self.flush()
        self.sinks[target] = sink
        self.attached |= target

    def detach(self, target: int) -> None:
        self.flush()
        self.sinks.pop(target, None)
        self.attached &= ~target

    def record(self, db: int, args: Args, targets: int = EVERYWHERE) -> None:
        if targets & self.attached:
            self.pending.append((db, args, targets))

    def end_unit(self, atomic: bool = True) -> None:
        effects = self.pending.copy()
        self.pending.clear()
        if atomic and len(effects) > 1:
            effects = [(ANY_DB, [b"MULTI"], EVERYWHERE), *effects, (ANY_DB, [b"EXEC"], EVERYWHERE)]
        for db, args, targets in effects:
            if not self.continues_buffer(db, targets):
                self.flush()
                self.db, self.targets = db, targets
            self.encode(args)

    def continues_buffer(self, db: int, targets: int) -> bool:
        """Whether such an effect goes to the same database and sinks as those in `buffer`."""
        return db == self.db and not (targets ^ self.targets) & self.attached

    def encode(self, args: Args) -> None:
        try:
            self.buffer += encode_command(args)
        except MemoryError:
            self.give_up()

    def flush(self) -> None:
        if not self.buffer:
            return
        try:
            data = bytes(self.buffer)
            self.buffer.clear()
            self.flushes += 1
            # Replicas first: the AOF then reads an offset that covers these bytes.
            for target in (REPLICAS, AOF):
                if target & self.targets and target in self.sinks:
                    self.sinks[target].append(self.db, data)
        except MemoryError:
            self.give_up()

    def require_room(self, size_bytes: int) -> None:
        """Raise MemoryError while a request can still be refused, rather than `give_up` later."""
        if self.sinks:
            bytes(_COPIES_ON_THE_WAY * size_bytes)  # zeroed pages: reserved, but never touched

    def give_up(self) -> NoReturn:
        """Memory holds a write that the sinks never will. It is unanswered, so an exit is safe."""
        log.warning(
            "Out of memory while passing a write to the AOF and the replicas. Exiting, since they "
            "would no longer match this node's data."
        )
        os._exit(1)
