"""Drives a `Conversation` for one connection of a node, for as long as faults may touch it.

Output enters the conversation only when the connection is flushed, at the end of a round. So a
fault never sees, or reports, the reply to a write that is not yet durable.
"""

import math
import time

from replnode.commands.admin.clients import client_type
from replnode.engine.core import Engine
from replnode.faults.clients import ClientFaults
from replnode.faults.conversation import Stage
from replnode.faults.peers import IN_DOUBT, REPLICA_OPENINGS, Identity, Peer, is_sentinel_name
from replnode.resp.requests import Args
from replnode.server.client_loop import ClientLoop
from replnode.server.client_socket import BufferedSocket, hang_up
from replnode.server.connection import MAX_OUTPUT_BYTES, Connection
from replnode.server.poller import READABLE, WRITABLE

_REASON = "DEBUG FAULT CLIENT"


class ClientUnderFaults:
    """It may outlive the connection: a silent client must not learn that the node closed it."""

    def __init__(
        self, connection: Connection, faults: ClientFaults, loop: ClientLoop, engine: Engine
    ) -> None:
        self._connection, self._session = connection, connection.session
        self._faults, self._loop, self._executor = faults, loop, engine.executor
        self._socket = BufferedSocket(connection.lend_socket())
        self.descriptor = connection.descriptor  # the compiled round looks at it
        self._conversation = faults.converse(self._session.id, _identity(connection), self._wake)
        self._unanswered: Args | None = None  # let through, and running or paused
        self._events = 0
        self._is_open = self._has_socket = True
        self._is_stalled = self._input_ended = False
        if (transaction := self._session.transaction) is not None:
            self._conversation.transaction = [args for _, args in transaction.queue]
        self._watch()

    @property
    def queued_bytes(self) -> int:
        return self._conversation.queued_bytes + len(self._socket.unsent)

    def read_greeting(self) -> None:
        """A connection that the harness has just made must not be counted as an application's."""
        if self._conversation.who.peer is Peer.NEW:
            self._on_ready(READABLE)

    def run_next(self) -> bool:
        connection, conversation = self._connection, self._conversation
        request = self._unanswered
        if request is None and self.queued_bytes <= MAX_OUTPUT_BYTES:
            args = connection.commands[connection.position]
            request = conversation.judge(args, idle=not connection.output)
        self._is_stalled = request is None
        self._loop.unflushed[connection] = None
        if request is None:
            return False
        self._unanswered = request  # a long script has the loop flush clients while it runs
        has_run = self._executor.run(self._session, [request])
        connection.position += has_run
        self._unanswered = None if has_run else request
        return True

    def take_output(self, then_close: str | None) -> None:
        connection, conversation = self._connection, self._conversation
        output, now_s = bytes(connection.output), time.monotonic()
        connection.output.clear()
        awaited = conversation.stage is Stage.RUNNING
        if self._session.block is None and self._unanswered is None:
            conversation.reply(output, True, now_s)
        else:
            awaited = False
            conversation.push(output, now_s)
        if (output or awaited) and self._is_stalled:
            connection.resume()
        if then_close is not None:
            connection.close(then_close)
            return
        self.flush()
        if self._has_socket and self.queued_bytes:
            connection.enforce_output_limit()

    def connection_closed(self) -> None:
        self._is_open = False
        self._conversation.server_closed()
        self._wake()

    def flush(self) -> None:
        """Write what is due, and then close the socket, give it back, or wait."""
        if not self._has_socket:
            return
        conversation, socket = self._conversation, self._socket
        if not conversation.aborted and (sent := socket.deliver(conversation)):
            self._loop.bytes_written += sent
            if self._is_stalled and self._is_open:
                self._connection.resume()
        if (
            conversation.aborted
            or socket.is_broken
            or (conversation.finished and not socket.unsent)
        ):
            self._connection.close(_REASON)
            self._let_go()
            hang_up(socket.socket)
        elif self._is_needless():
            self._let_go()
            self._connection.output[:0] = socket.unsent
            self._connection.peer = conversation.who.peer
            self._connection.take_socket_back()
        else:
            self._watch()

    def _is_needless(self) -> bool:
        conversation = self._conversation
        is_spared = conversation.who.peer is Peer.SPARED
        is_unsettled = self._unanswered is not None or not conversation.at_ease
        return (is_spared or not self._faults.active) and not is_unsettled

    def _wake(self) -> None:
        if self._is_open:
            self._loop.unflushed[self._connection] = None
            self._connection.resume()
        else:
            self._loop.unflushed[self] = None
            self._loop.wake()

    def _on_ready(self, events: int) -> None:
        connection, conversation = self._connection, self._conversation
        self._loop.unflushed[connection if self._is_open else self] = None
        if events == WRITABLE or not self._events & READABLE:
            return
        if (data := self._socket.read()) is None:
            return
        if not data:
            self._input_ended = True
            if conversation.half_open:
                conversation.abort()
            connection.read_nothing(0)
            return
        conversation.glance(data)
        if self._is_open and not conversation.half_open:
            connection.take_input(data)
            if conversation.who.peer is Peer.SPARED:
                self.flush()

    def _watch(self) -> None:
        conversation, loop, descriptor = self._conversation, self._loop, self._socket.descriptor
        # Requests that wait their turn must run before the end of the input is seen.
        has_backlog = self._is_stalled and self._session.block is None
        reads = conversation.wants_input and not self._input_ended and not has_backlog
        events = (READABLE if reads or conversation.half_open else 0) | (
            WRITABLE if self._socket.is_full else 0
        )
        if events != self._events:
            self._events = events
            loop.unwatch(descriptor)
            if events:
                loop.watch(descriptor, self._on_ready, events)
        due_s = math.inf if self._socket.unsent else conversation.next_due_s()
        if due_s < math.inf:
            loop.alarms[self] = due_s
        else:
            loop.alarms.pop(self, None)

    def _let_go(self) -> None:
        self._has_socket = False
        self._loop.unwatch(self._socket.descriptor)
        self._loop.alarms.pop(self, None)
        del self._faults.conversations[self._conversation.number]
        del self._conversation  # it points back here, and the collector skips old objects


def _identity(connection: Connection) -> Identity:
    """The node has noted how the connection opened, but not the requests since then."""
    session, peer = connection.session, connection.peer
    last = session.last_command.name.upper().encode() if session.last_command else None
    is_in_use = last not in (None, *REPLICA_OPENINGS) or client_type(session) == "pubsub"
    if is_sentinel_name(session.name):
        peer = Peer.SENTINEL
    elif peer in IN_DOUBT and (is_in_use or session.name):
        peer = Peer.APPLICATION
    return Identity(peer, session.name)
