"""One client's socket on a node: it reads the requests, runs them, and writes the replies.

While client faults are on, an `Interposer` stands between the connection and its socket. Without
one, all that faults cost a connection is a look at its first bytes, which tell whose it is.
"""

import errno
import ipaddress
import os
import socket
import ssl
import time
from typing import Protocol

from replnode import log
from replnode.engine.core import Engine
from replnode.engine.session import Kind, Link
from replnode.faults.peers import HARNESS_GREETING, Peer, coming_from, opening_with
from replnode.native import loops
from replnode.resp.encoder import encode_reply
from replnode.resp.replies import CommandError
from replnode.resp.requests import Args, ProtocolError, RequestParser
from replnode.server.client_limits import ClientLimits
from replnode.server.client_loop import ClientLoop
from replnode.server.client_socket import NOT_READY, READ_BYTES, hang_up
from replnode.server.poller import READABLE, WRITABLE

# Redis lets a normal client's output grow without end. Here its commands wait beyond this.
MAX_OUTPUT_BYTES = 2**30


class Interposer(Protocol):
    """Takes over the socket, and decides when requests run and when output leaves."""

    @property
    def queued_bytes(self) -> int: ...

    def run_next(self) -> bool:
        """Run the connection's next request. False if it must wait."""

    def take_output(self, then_close: str | None) -> None:
        """Take the connection's output. `then_close` is a reason to close it afterwards."""

    def connection_closed(self) -> None:
        """Close the socket, now or later."""


class Connection(Link):
    def __init__(self, sock: socket.socket, loop: ClientLoop, engine: Engine) -> None:
        super().__init__()
        self._socket, self._loop, self._engine = sock, loop, engine
        self._executor, self._config = engine.executor, engine.config
        self._sessions, self._limits = engine.sessions, ClientLimits(engine)
        self._resting = loop.resting
        self.descriptor = sock.fileno()
        self._describe_ends()
        self._parser = RequestParser(
            engine.config.proto_max_bulk_len, require_room=engine.journal.require_room
        )
        self.commands: list[Args] = []
        self.position = 0
        self._may_rest = loops is not None and not isinstance(sock, ssl.SSLSocket)
        self._running = self._closed = self._awaiting_room = False
        self._close_reason: str | None = None  # set while the last replies leave
        self.peer = coming_from(self.host)
        self.interposer: Interposer | None = None
        self.session = engine.open_session(Kind.CLIENT, self)
        loop.watch(self.descriptor, self._on_ready)

    @property
    def input_bytes(self) -> int:  # type: ignore[override]
        return self._parser.buffered_bytes

    @property
    def pending_bytes(self) -> int:
        return len(self.output) + (self.interposer.queued_bytes if self.interposer else 0)

    def lend_socket(self) -> socket.socket:
        """For an interposer that is being made, which watches the socket from now on."""
        self._stop_resting()
        self._loop.unwatch(self.descriptor)
        self._awaiting_room = False
        return self._socket

    def take_socket_back(self) -> None:
        self.interposer = None
        self._loop.watch(self.descriptor, self._on_ready)
        self._loop.unflushed[self] = None
        self.resume()

    def send(self, data: bytes | memoryview = b"") -> None:
        if self._closed:
            self.output.clear()
            return
        self._stop_resting()
        self.output += data
        self._loop.unflushed[self] = None
        self._loop.wake()
        self.enforce_output_limit()

    def exchange(self, timeout_s: float) -> bytes:
        # Earlier replies may answer writes.
        if self.output and not self._loop.durability.make_durable():
            self.close("its write could not be made durable")
        if self._closed:
            return b""
        try:
            self._socket.settimeout(timeout_s)
            self._socket.sendall(self.output)
            self._loop.bytes_written += len(self.output)
            self.output.clear()
            data = self._socket.recv(READ_BYTES)
            self._socket.setblocking(False)
        except OSError as error:
            self.close(f"waiting for it failed: {error.strerror or error}")
            return b""
        self._loop.bytes_read += len(data)
        if not data:
            self.close("the peer closed the connection")
        return data

    def resume(self) -> None:
        self._loop.resumed[self] = None
        self._loop.wake()

    def close(self, reason: str, after_reply: bool = False) -> None:
        if self._closed:
            return
        if after_reply:
            self._close_reason = reason
            self.session.closing = True
            self.send()
            return
        self._stop_resting()
        self._closed = True
        if self.interposer is None:
            self._loop.unwatch(self.descriptor)
            hang_up(self._socket)
        else:
            self.interposer.connection_closed()
            self.interposer = None
        self.output.clear()
        self._parser, self.commands = RequestParser(), []
        log.verbose(f"Client closed connection id={self.session.id} addr={self.address}: {reason}")
        self._sessions.remove(self.session, reason)
        self.session.link = _Closed(self)  # breaks the reference cycle

    def serve_input(self) -> None:
        self.advance()
        if self.session.transaction is not None or not self._parser.drained:
            self._close_for(self._limits.check_input(self.session, self._parser.buffered_bytes))

    def advance(self) -> None:
        """Run the requests that have arrived, as far as the session can."""
        if self._running:  # one of its own commands is serving others while busy
            return
        self._stop_resting()
        session, output = self.session, self.output
        self._running = True
        try:
            while session.block is None and not session.closing:
                if self.position >= len(self.commands):
                    parser = self._parser
                    if parser.drained:
                        self.commands.clear()
                        break
                    parser.max_bulk_bytes = self._config.proto_max_bulk_len
                    trusted = session.authenticated or not self._engine.accounts.needs_password()
                    self.position, self.commands = 0, parser.take(trusted)
                    if not self.commands:
                        break
                if len(output) > MAX_OUTPUT_BYTES:
                    break
                if self.interposer is None:
                    self.position = self._executor.run(session, self.commands, self.position)
                elif not self.interposer.run_next():
                    break
                is_large = len(output) >= self._engine.least_output_limit
                if is_large or self._limits.over_soft_limit_since_s:
                    self.enforce_output_limit()
        except ProtocolError as error:
            self._refuse(error)
        except MemoryError:  # for a request or a reply; a handler's own is an error reply
            self.drop_for_lack_of_memory()
        finally:
            self._running = False
        if output:
            self._loop.unflushed[self] = None

    def flush(self) -> None:
        output = self.output
        if self._closed:
            return
        self._stop_resting()
        if self.interposer is not None:
            self.interposer.take_output(self._close_reason)
            return
        if output:
            try:
                sent = self._socket.send(output)
            except ssl.SSLWantReadError:  # mid-handshake: room to write is no reason to try again
                return
            except NOT_READY:
                sent = 0
            except OSError as error:
                self.close(f"writing failed: {error.strerror or error}")
                return
            if len(output) > MAX_OUTPUT_BYTES:
                self.resume()
            del output[:sent]
            self._loop.bytes_written += sent
            if sent and (output or self._awaiting_room) and self.session.kind is Kind.CLIENT:
                self.session.last_active_s = time.monotonic()
        if self._awaiting_room is (not output):
            self._awaiting_room = bool(output)
            self._loop.poller.modify(self.descriptor, READABLE | (WRITABLE if output else 0))
        if output:
            return
        if self._close_reason is not None:
            self.close(self._close_reason)
        elif self.session.kind is Kind.REPLICA:
            self.session.replica.refill()
        elif self._may_rest and self._is_at_rest():
            self.position = 0
            self._resting[self.descriptor] = self

    def enforce_output_limit(self) -> None:
        """Replication applies a replica's limit, since most of its output is in the backlog."""
        if self.session.kind is Kind.CLIENT and not self._closed:
            self._close_for(self._limits.check_output(self.session, self.pending_bytes))

    def take_input(self, data: bytes) -> None:
        session = self.session
        if session.closing:
            self._loop.unflushed[self] = None
            return
        self._stop_resting()
        if self.peer is Peer.NEW:
            self.peer = opening_with(data)
            if not (data := data.removeprefix(HARNESS_GREETING)):
                return
        self._loop.bytes_read += len(data)
        session.last_active_s = time.monotonic()
        try:
            self._parser.feed(data)
        except MemoryError:
            self.drop_for_lack_of_memory()
        self._loop.arrived.append(self)

    def read_nothing(self, error_number: int) -> None:
        """0 is the end of the input."""
        if not error_number:
            self.close("the peer closed the connection")
        elif error_number not in (errno.EAGAIN, errno.EINTR):
            self.close(f"reading failed: {os.strerror(error_number)}")

    def drop_for_lack_of_memory(self) -> None:
        self.close("there is no memory for its request or reply")
        log.warning(f"Out of memory serving {self.address}; its connection is closed")

    def _on_ready(self, events: int) -> None:
        if events & WRITABLE:
            self._loop.unflushed[self] = None
            if events == WRITABLE:
                return
        try:
            data = self._socket.recv(READ_BYTES)
        except NOT_READY:
            if self.output:  # it may have been waiting for a TLS handshake
                self._loop.unflushed[self] = None
        except OSError as error:
            self.close(f"reading failed: {error.strerror or error}")
        else:
            if data:
                self.take_input(data)
            else:
                self.read_nothing(0)

    def _is_at_rest(self) -> bool:
        """Nothing is under way, and the next request is likely to be plain, like the last."""
        session = self.session
        return (
            session.last_command is not None
            and session.last_command.name.encode() in self._executor.table.fast_path
            and session.kind is Kind.CLIENT
            and self._executor.fast_path_for(session) is not None
            and self._parser.drained
            and not (self.commands or self._running or session.block or session.closing)
            and self._limits.over_soft_limit_since_s is None
        )

    def _stop_resting(self) -> None:
        if self._resting.get(self.descriptor) is self:  # once closed, the number may be another's
            del self._resting[self.descriptor]

    def _close_for(self, breach: str | None) -> None:
        if breach is not None:
            self.close(breach)

    def _refuse(self, error: ProtocolError) -> None:
        reply = self._executor.reject(
            self.session, None, [], CommandError(f"ERR Protocol error: {error}")
        )
        if self.session.kind is Kind.CLIENT:
            encode_reply(self.output, reply, self.session.protocol)
        self.close(f"protocol error: {error}", after_reply=True)

    def _describe_ends(self) -> None:
        if self._socket.family == socket.AF_UNIX:
            self.is_unix_socket = True
            self.address = self.local_address = f"{self._socket.getsockname()}:0"
            return
        peer = self._socket.getpeername()
        self.host = peer[0]
        self.address, self.local_address = _joined(peer), _joined(self._socket.getsockname())
        self.is_local = ipaddress.ip_address(self.host).is_loopback


class _Closed(Link):
    """What is left of a connection: its address, for log lines."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self.address, self.host = connection.address, connection.host


def _joined(address: tuple[str, int]) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
