"""Runs the master's stream through the executor, and passes its bytes on to our own replicas.

The offset moves only once a batch has run. While writes are paused or the disk fails, the stream is
read ahead up to a bound, and waits.
"""

import os
from collections import deque
from typing import Protocol

from replnode import log
from replnode.engine.core import Engine
from replnode.engine.journal import AOF
from replnode.replication.history.history import History
from replnode.replication.replica.connection import Connection
from replnode.replication.replica.failed_writes import FailedWrites
from replnode.replication.wire.errors import DivergedError
from replnode.replication.wire.stream import Batch, StreamReader

_READ_BYTES = 64 * 1024
_MAX_PAUSED_BYTES = 64 * 1024 * 1024  # read ahead while the stream is held
_HARMLESS = (b"ping", b"select", b"replconf", b"publish", b"spublish", b"multi", b"exec")


class Source(Protocol):
    """Where the stream is read: the connection itself, or a buffer in front of it."""

    async def receive(self, limit_bytes: int) -> bytes: ...


class Applier:
    def __init__(self, engine: Engine, history: History) -> None:
        self._engine, self._history = engine, history
        self._gate = engine.gate
        self._batches: deque[Batch] = deque()  # waiting for a pause or a disk error to end
        self.read_offset = 0
        self.ack_requests: list[int] = []  # the offsets to answer GETACKs with

    @property
    def can_resume(self) -> bool:
        return bool(self._batches) and not (self._gate.writes_paused or self._held_by_disk)

    @property
    def _held_by_disk(self) -> bool:
        """Redis exits here. Waiting acknowledges no more than that does, and can recover."""
        config = self._engine.config
        return bool(self._gate.disk_error) and not config.replica_ignore_disk_write_errors

    async def run(self, connection: Connection, source: Source, received: bytes) -> None:
        """Returns only by an exception: `LinkError`, `ProtocolError` or a cancellation."""
        failures = FailedWrites(self._engine, self._history, connection)
        session = failures.session
        reader, start = StreamReader(), self._history.offset
        try:
            while True:
                if received:
                    reader.feed(received)
                    self.read_offset = start + reader.fed_bytes
                    session.last_active_s = connection.heard_s
                self._apply_ready(failures, reader, start)
                is_full = self.read_offset - self._history.offset > _MAX_PAUSED_BYTES
                received = await source.receive(0 if self._batches and is_full else _READ_BYTES)
        finally:
            self._batches.clear()
            self.ack_requests.clear()
            self._engine.sessions.remove(session, connection.close_reason)

    def _apply_ready(self, failures: FailedWrites, reader: StreamReader, start: int) -> None:
        while True:
            while self.can_resume:
                self._apply(failures, self._batches.popleft(), start)
            if (batch := reader.take()) is None:
                return
            if not self._batches and self._held_by_disk:
                if not self._engine.config.imitated.survives_disk_failure:
                    self._exit_if_it_writes(batch)
                    self._apply(failures, batch, start)
                    continue
                log.warning(
                    "The master's stream waits until this replica can write to its disk again. "
                    "To apply it regardless: CONFIG SET replica-ignore-disk-write-errors yes"
                )
            self._batches.append(batch)

    def _exit_if_it_writes(self, batch: Batch) -> None:
        if any(args and args[0].lower() not in _HARMLESS for args in batch.commands):
            log.warning("Replica was unable to write command to disk.")
            os._exit(1)

    def _apply(self, failures: FailedWrites, batch: Batch, start: int) -> None:
        session = failures.session
        # Our replicas get the master's own bytes, and with no AOF the effects are not even encoded.
        session.targets = AOF if AOF in self._engine.journal.sinks else 0
        try:
            self._engine.executor.run(session, failures.begin(batch))
            if name := failures.own_failure:
                raise DivergedError(f"This replica could not apply '{name}'")
            self._history.relay(batch.data, failures.stream_db)
            failures.end()
        except MemoryError:
            raise DivergedError("This replica ran out of memory half way through a write") from None
        self.ack_requests += [start + offset for offset in batch.ack_requests]
        self._engine.events.round_needed.emit()
