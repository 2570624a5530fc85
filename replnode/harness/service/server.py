"""Serves RESP with a thread for each client, so it answers while a test's own loop is busy."""

import contextlib
import itertools
import select
import selectors
import socket
import ssl
import threading
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from replnode.harness.errors import HarnessError
from replnode.harness.service.session import Session
from replnode.resp.encoder import encode_reply
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import ProtocolError, RequestParser

S = TypeVar("S", bound=Session)

_MAX_CLIENTS = 1000
_MAX_REQUEST_BYTES = 64 * 1024
# This is for a client that does not read, or stops in a TLS handshake. An idle one may stay.
_STALL_TIMEOUT_S = 5.0


class Server(Generic[S]):
    """`open_session` is given each new client's id."""

    def __init__(
        self,
        hosts: Sequence[str],
        port: int,
        tls: ssl.SSLContext | None,
        open_session: Callable[[int], S],
    ) -> None:
        self._hosts, self._port, self._tls = hosts, port, tls
        self._open_session = open_session
        self._connections: list[_Connection[S]] = []
        self._acceptor: tuple[threading.Thread, socket.socket] | None = None

    @property
    def running(self) -> bool:
        return self._acceptor is not None

    def start(self) -> None:
        if self._acceptor is not None:
            return
        with contextlib.ExitStack() as undo:
            listeners = [undo.enter_context(self._listen(host)) for host in self._hosts]
            undo.pop_all()
        stopper, stopped = socket.socketpair()
        self._acceptor = _thread(lambda: self._accept(listeners, stopped)), stopper
        self._acceptor[0].start()

    def stop(self) -> None:
        """Stop listening, and close every connection."""
        if self._acceptor is not None:
            (thread, stopper), self._acceptor = self._acceptor, None
            with stopper:
                stopper.send(b".")
                thread.join()
        self.hang_up()

    def hang_up(self) -> None:
        for connection in self._connections:
            connection.hang_up()

    def push(self, message_for: Callable[[S], Reply]) -> None:
        """Send each client what the function returns for its session."""
        for connection in self._connections:
            try:
                connection.send(message_for(connection.session))
            except OSError:
                connection.hang_up()

    def _listen(self, host: str) -> socket.socket:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            return socket.create_server((host, self._port), family=family)
        except OSError as error:
            raise HarnessError(f"cannot listen on {host}:{self._port}: {error.strerror}") from None

    def _accept(self, listeners: list[socket.socket], stopped: socket.socket) -> None:
        client_ids = itertools.count(1)
        with contextlib.ExitStack() as cleanup, selectors.DefaultSelector() as selector:
            for source in (*listeners, stopped):
                cleanup.enter_context(source).setblocking(False)
                selector.register(source, selectors.EVENT_READ, source)
            while stopped not in (ready := [key.data for key, _ in selector.select()]):
                for listener in ready:
                    with contextlib.suppress(OSError):
                        self._admit(listener.accept()[0], next(client_ids))

    def _admit(self, peer: socket.socket, client_id: int) -> None:
        alive = [connection for connection in self._connections if connection.thread.is_alive()]
        if len(alive) >= _MAX_CLIENTS:
            with peer:
                peer.send(b"-ERR max number of clients reached\r\n")
            return
        if self._tls:
            peer = self._tls.wrap_socket(peer, server_side=True, do_handshake_on_connect=False)
        connection = _Connection(peer, self._open_session(client_id))
        # Listed before it can subscribe, so that it misses no announcement.
        self._connections = [*alive, connection]
        connection.thread.start()


class _Connection(Generic[S]):
    def __init__(self, peer: socket.socket, session: S) -> None:
        self.session = session
        self.thread = _thread(self._serve)
        self._socket = peer
        # Other threads push messages, and TLS cannot read and write at once.
        self._using_socket = threading.Lock()

    def send(self, reply: Reply) -> None:
        out = bytearray()
        encode_reply(out, reply, self.session.protocol)
        if out:
            with self._using_socket:
                self._socket.settimeout(_STALL_TIMEOUT_S)
                self._socket.sendall(out)

    def hang_up(self) -> None:
        with contextlib.suppress(OSError):
            # SSLSocket's own method would switch to plain text under the serving thread.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def _serve(self) -> None:
        try:
            with contextlib.suppress(OSError):
                self._socket.settimeout(_STALL_TIMEOUT_S)
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if isinstance(self._socket, ssl.SSLSocket):
                    self._socket.do_handshake()
                try:
                    self._answer_requests()
                except ProtocolError as error:
                    self.send(CommandError(f"ERR Protocol error: {error}"))
        finally:
            with self._using_socket:
                self._socket.close()

    def _answer_requests(self) -> None:
        parser = RequestParser(max_bulk_bytes=_MAX_REQUEST_BYTES)
        while data := self._receive():
            parser.feed(data)
            while commands := parser.take():
                for command in filter(None, commands):
                    self.send(self.session.execute(command))
                    if self.session.has_quit:
                        return
            if parser.buffered_bytes > 2 * _MAX_REQUEST_BYTES:
                raise ProtocolError("too big request")

    def _receive(self) -> bytes:
        readable = select.poll()
        readable.register(self._socket, select.POLLIN)
        while True:
            with self._using_socket, contextlib.suppress(BlockingIOError, ssl.SSLWantReadError):
                self._socket.setblocking(False)
                return self._socket.recv(_MAX_REQUEST_BYTES)
            readable.poll()


def _thread(target: Callable[[], None]) -> threading.Thread:
    return threading.Thread(target=target, name="replnode-service", daemon=True)
