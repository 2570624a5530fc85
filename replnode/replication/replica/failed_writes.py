"""What a replica does about a command from its master that it fails, or does not know.

There will always be a newer command. The replica logs it and goes on with the stream, as Redis
does, but it no longer pretends to hold the master's data: a read-only replica is *diverged* until
its next full sync, and `history.provenance` keeps it from acknowledging or offering anything more.

A SELECT that fails needs more care, or the writes after it would land in the wrong database.
"""

import os

from replnode import log
from replnode.engine.core import Engine
from replnode.engine.session import Kind, Link
from replnode.engine.table import READONLY, Command
from replnode.output import printable
from replnode.replication.history.history import History
from replnode.replication.history.provenance import Divergence
from replnode.replication.wire.stream import Batch
from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args
from replnode.store.keyspace import Database

# What a handler answers when it broke off half way, through no fault of the command's.
_OWN_FAILURES = ("OOM ", "ERR internal error ")
_NO_BATCH = Batch(0, [], [], b"", [], [])
_NOT_WRITES = ("ping", "replconf", "publish", "spublish")
_OF_NO_DATABASE = frozenset(
    b"select multi exec discard flushall swapdb function script".split()
    + [name.encode() for name in _NOT_WRITES]
)


class FailedWrites:
    """Opens the session in which one link's stream runs, and watches over it."""

    def __init__(self, engine: Engine, history: History, link: Link) -> None:
        self._config, self._counts = engine.config, engine.stats.counts
        self._databases, self._history = engine.keyspace.databases, history
        self.session = engine.open_session(Kind.MASTER, link, on_error=self._note)
        self._batch = _NO_BATCH
        # The database that the stream has selected, while it is one that this node does not have.
        self._lacked: int | None = None
        if history.stream_db < len(self._databases):
            self.session.db = self._databases[max(history.stream_db, 0)]
        else:
            self._lacked = history.stream_db
        self.own_failure = ""  # the command of this batch that failed through our own fault

    @property
    def stream_db(self) -> int:
        """The database that the stream has selected, whether or not this node has it."""
        return self.session.db.index if self._lacked is None else self._lacked

    def begin(self, batch: Batch) -> list[Args]:
        """Returns the commands to run, which leaves out those for a database that we lack."""
        self._batch, self.own_failure = batch, ""
        commands = batch.commands
        if self._lacked is None and all(self._target(commands[i]) for i in batch.selects):
            return commands
        kept = []
        for args in filter(None, commands):
            name = args[0].lower()
            if name == b"select":
                self._lacked = None if self._target(args) else self._index_lacked(args)
            if name in _OF_NO_DATABASE or self._lacked is None:
                kept.append(args)
        return kept

    def end(self) -> None:
        """Let go of the batch, so that the next is parsed into memory that is still cached."""
        self._batch = _NO_BATCH

    def _note(self, error: CommandError, command: Command | None, args: Args) -> None:
        self._counts["unexpected_error_replies"] += 1
        if command is None:
            self._counts["unknown_commands_from_master"] += 1
        name = command.name if command else printable(text(args[0]), 128)
        if error.message.startswith(_OWN_FAILURES):
            self.own_failure = name
        # An unknown command's error quotes its arguments, which are data and not for the log.
        message = error.message.removeprefix("ERR ") if command else "unknown command"
        log.warning(
            f"== CRITICAL == This replica is sending an error to its master: '{message}' "
            f"after processing the command '{name}'"
        )
        self._exit_if_told_to()
        if name == "exec":
            self._select_as_the_transaction_would(args)
        if command is None or not (command.flags & READONLY or name in _NOT_WRITES):
            self._record(args, name, message)

    def _exit_if_told_to(self) -> None:
        behavior = self._config.propagation_error_behavior
        if behavior != "ignore" and self._config.replica_read_only:
            log.warning(
                "This replica panicked sending an error to its master "
                f"(propagation-error-behavior is {behavior}). Exiting."
            )
            os._exit(1)

    def _record(self, args: Args, name: str, message: str) -> None:
        history, batch = self._history, self._batch
        if history.provenance.divergence or not self._config.replica_read_only:
            history.provenance.note_failure(None)  # a writable replica may differ by design
            return
        first = batch.unit_start(self._index_of(args))
        # The history takes a batch only once it has run, so it stands at this one's start.
        offset = history.offset + (batch.ends[first - 1] - batch.start if first else 0)
        reason = f"could not apply '{name.upper()}' at offset {offset}: {printable(message, 200)}"
        history.provenance.note_failure(Divergence(offset, reason))
        log.warning(
            f"This replica has diverged from its master: it {reason}. Until its next full sync it "
            "acknowledges nothing more, and serves no other replica"
        )

    def _select_as_the_transaction_would(self, exec_args: Args) -> None:
        """A transaction that is discarded takes its SELECTs with it, but the master's ran."""
        end = self._index_of(exec_args)
        for index in self._batch.selects:
            if index < end and (database := self._target(self._batch.commands[index])):
                self.session.db = database

    def _index_of(self, args: Args) -> int:
        return next((i for i, each in enumerate(self._batch.commands) if each is args), 0)

    def _index_lacked(self, select: Args) -> int:
        return max(parse_int(select[-1]) or 0, len(self._databases))

    def _target(self, select: Args) -> Database | None:
        index = parse_int(select[1]) if len(select) == 2 else None
        exists = index is not None and 0 <= index < len(self._databases)
        return self._databases[index or 0] if exists else None
