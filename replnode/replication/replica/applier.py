"""Runs the master's stream, and passes on its bytes."""

import os
from collections import deque

from replnode import log
from replnode.engine.core import Engine
from replnode.engine.journal import AOF
from replnode.engine.session import Kind, Session
from replnode.engine.table import Command
from replnode.replication.history.history import History
from replnode.replication.replica.connection import Connection
from replnode.replication.wire.errors import DivergedError
from replnode.replication.wire.stream import Batch, StreamReader
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

_READ_BYTES = 64 * 1024
_MAX_PAUSED_BYTES = 64 * 1024 * 1024  # read ahead while the stream is held
# What a handler answers when it broke off half way, through no fault of the command's.
_OWN_FAILURES = ("OOM ", "ERR internal error ")


class Applier:
    def __init__(self, engine: Engine, history: History) -> None:
        self._engine, self._history = engine, history
        self._gate, self._keyspace = engine.gate, engine.keyspace
        self._batches: deque[Batch] = deque()  # waiting for a pause or a disk error to end
        self._expected_dirty = 0
        self._own_failure = ""  # in the batch that is running
        self.read_offset = 0
        self.ack_requests: list[int] = []  # the offsets to answer GETACKs with

    @property
    def has_own_writes(self) -> bool:
        """Whether anyone but the master has changed the data since `mark_pure`."""
        return self._keyspace.dirty != self._expected_dirty

    @property
    def can_resume(self) -> bool:
        return bool(self._batches) and not (self._gate.writes_paused or self._held_by_disk)

    @property
    def _held_by_disk(self) -> bool:
        """Redis exits here. Waiting acknowledges no more than that does, and can recover."""
        config = self._engine.config
        return bool(self._gate.disk_error) and not config.replica_ignore_disk_write_errors

    def mark_pure(self) -> None:
        self._expected_dirty = self._keyspace.dirty

    async def run(self, connection: Connection, received: bytes) -> None:
        """Returns only by an exception: `LinkError`, `ProtocolError` or a cancellation."""
        session = self._open_session(connection)
        reader, start = StreamReader(), self._history.offset
        try:
            while True:
                if received:
                    reader.feed(received)
                    self.read_offset = start + reader.fed_bytes
                    session.last_active_s = connection.heard_s
                self._apply_ready(session, reader, start)
                is_full = self.read_offset - self._history.offset > _MAX_PAUSED_BYTES
                received = await connection.receive(0 if self._batches and is_full else _READ_BYTES)
        finally:
            self._batches.clear()
            self.ack_requests.clear()
            self._engine.sessions.remove(session, connection.close_reason)

    def _open_session(self, connection: Connection) -> Session:
        session = self._engine.open_session(Kind.MASTER, connection)
        session.targets = AOF  # replicas get the master's own bytes instead
        session.db = self._keyspace.databases[max(self._history.stream_db, 0)]
        session.on_error = self._on_error
        return session

    def _apply_ready(self, session: Session, reader: StreamReader, start: int) -> None:
        while True:
            while self.can_resume:
                self._apply(session, self._batches.popleft(), start)
            if (batch := reader.take()) is None:
                return
            if not self._batches and self._held_by_disk:
                log.warning(
                    "The master's stream waits until this replica can write to its disk again. "
                    "To apply it regardless: CONFIG SET replica-ignore-disk-write-errors yes"
                )
            self._batches.append(batch)

    def _apply(self, session: Session, batch: Batch, start: int) -> None:
        dirty, self._own_failure = self._keyspace.dirty, ""
        try:
            self._engine.executor.run(session, batch.commands)
            if self._own_failure:
                raise DivergedError(f"This replica could not apply '{self._own_failure}'")
            self._history.relay(batch.data, session.db.index)
        except MemoryError:
            raise DivergedError("This replica ran out of memory half way through a write") from None
        self._expected_dirty += self._keyspace.dirty - dirty
        self.ack_requests += [start + offset for offset in batch.ack_requests]
        self._engine.events.round_needed.emit()

    def _on_error(self, error: CommandError, command: Command | None, args: Args) -> None:
        counts, config = self._engine.stats.counts, self._engine.config
        counts["unexpected_error_replies"] += 1
        if command is None:
            counts["unknown_commands_from_master"] += 1
        name = command.name if command else text(args[0][:128])
        if error.message.startswith(_OWN_FAILURES):
            self._own_failure = name
        # An unknown command's error quotes its arguments, which are data and not for the log.
        message = error.message.removeprefix("ERR ") if command else "unknown command"
        log.warning(
            f"== CRITICAL == This replica is sending an error to its master: '{message}' "
            f"after processing the command '{name}'"
        )
        # A writable replica may differ from its master by design.
        if config.propagation_error_behavior != "ignore" and config.replica_read_only:
            log.warning(
                "This replica panicked sending an error to its master "
                f"(propagation-error-behavior is {config.propagation_error_behavior}). Exiting."
            )
            os._exit(1)
