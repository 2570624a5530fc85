"""WAIT and WAITAOF: a client waits until its last write is safe in enough places."""

import sys
from collections.abc import Callable
from dataclasses import dataclass

from replnode.engine.arguments import (
    integer,
    integer_between,
    non_negative,
    timeout_from_milliseconds,
)
from replnode.engine.core import Engine
from replnode.engine.session import Block, Session
from replnode.engine.table import command
from replnode.persistence.service import Persistence
from replnode.replication.history.history import History
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args

_NO_AOF = "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled."


@dataclass(slots=True)
class Wait:
    reply: Callable[[], Reply]  # as things stand now
    is_enough: Callable[[Reply], bool]


class Waiting:
    def __init__(
        self, engine: Engine, persistence: Persistence, history: History, attached: AttachedReplicas
    ) -> None:
        self._blocking, self._gate, self._journal = engine.blocking, engine.gate, engine.journal
        self._persistence, self._history, self._attached = persistence, history, attached
        self._acks_wanted = False
        self.waits: dict[Session, Wait] = {}

    @command("wait", 3, acl="connection")
    def wait(self, session: Session, args: Args) -> Reply:
        """Wait until this client's writes have reached some number of replicas."""
        if self._history.following:
            raise CommandError(
                "ERR WAIT cannot be used with replica instances. Please also note that since Redis "
                "4.0 if a replica is configured to be writable (which is not the default) writes "
                "to replicas are just local and are not propagated."
            )
        wanted, offset = integer(args[1]), self._offset_of(session)
        timeout_ms = timeout_from_milliseconds(args[2], session.keyspace.now_ms)

        def count() -> int:
            return sum(r.online and r.acked_offset >= offset for r in self._attached)

        return self._start(session, Wait(count, lambda count: count >= wanted), timeout_ms)

    @command("waitaof", 4, "noscript", acl="connection")
    def waitaof(self, session: Session, args: Args) -> Reply:
        """Wait until this client's writes are fsynced here, or on some number of replicas."""
        local, wanted = integer_between(args[1], 0, 1), non_negative(args[2])
        timeout_ms = timeout_from_milliseconds(args[3], session.keyspace.now_ms)
        if self._history.following:
            raise CommandError(
                "ERR WAITAOF cannot be used with replica instances. Please also note that writes "
                "to replicas are just local and are not propagated."
            )
        offset = self._offset_of(session)

        def counts() -> Reply:
            if local and not self._persistence.aof_enabled:
                return CommandError(_NO_AOF)
            fsynced = self._persistence.fsynced_offset
            replicas = sum(r.online and r.fsynced_offset >= offset for r in self._attached)
            return [int(fsynced is not None and fsynced >= offset), replicas]

        def is_enough(reply: Reply) -> bool:
            return isinstance(reply, CommandError) or (reply[0] >= local and reply[1] >= wanted)

        return self._start(session, Wait(counts, is_enough), timeout_ms)

    def proceed(self) -> None:
        """Once a round while any client waits. One GETACK serves all those of the round."""
        if self._acks_wanted and not self._gate.writes_paused:
            self._acks_wanted = False
            self.request_acks()
        for session, wait in list(self.waits.items()):
            if wait.is_enough(reply := wait.reply()):
                self._blocking.release(session, reply)

    def request_acks(self) -> None:
        self._history.announce(b"REPLCONF", b"GETACK", b"*")

    def _offset_of(self, session: Session) -> int:
        """The offset that covers all of the client's writes, those of a running script too."""
        # A transaction's or a script's writes reach the stream and the AOF only when it ends.
        if self._journal.pending and session.config.imitated.waits_for_open_unit:
            return sys.maxsize
        # Its last write may be from a longer history, which a full sync has since replaced.
        return min((session.caller or session).write_offset, self._history.offset)

    def _start(self, session: Session, wait: Wait, timeout_ms: int) -> Reply:
        reply = wait.reply()
        if wait.is_enough(reply) or not session.can_block:
            return reply
        self.waits[session], self._acks_wanted = wait, True
        return Block(timeout_ms, wait.reply, on_end=lambda: self._forget(session))

    def _forget(self, session: Session) -> None:
        del self.waits[session]
