"""The steered Sentinel endpoint. It runs on threads, so it answers while a test's loop is busy."""

import contextlib
import itertools
import selectors
import socket
import threading
from collections.abc import Callable

from replnode.harness.backends.process.ports import LOOPBACK, ReservedPort
from replnode.harness.cluster.topology import Topology
from replnode.harness.node.node import Node
from replnode.harness.sentinel.queries import Queries
from replnode.harness.sentinel.session import Session
from replnode.resp.encoder import encode_reply
from replnode.resp.replies import CommandError, Reply, raw
from replnode.resp.requests import ProtocolError, RequestParser

_MAX_CLIENTS = 1000
_MAX_REQUEST_BYTES = 64 * 1024
_SEND_TIMEOUT_S = 5.0


class SentinelEndpoint:
    """Tells clients where the master is, as Sentinel would. It watches nothing and holds no
    election: the master changes when the cluster is told to change it.

    A cluster makes and closes it. `stop` and `start` give clients a Sentinel outage.
    """

    def __init__(
        self, master_name: str, topology: Callable[[], Topology], promote: Callable[[Node], None]
    ) -> None:
        self._queries = Queries(master_name, topology, promote)
        self._reservation = ReservedPort()
        self.host, self.port = LOOPBACK, self._reservation.number
        self._connections: list[_Connection] = []
        self._acceptor: tuple[threading.Thread, socket.socket] | None = None

    def __repr__(self) -> str:
        return f"<SentinelEndpoint at {self.host}:{self.port}>"

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port

    def start(self) -> None:
        """Listen, always on the same port. Harmless if it does already."""
        if self._acceptor is None:
            listener = socket.create_server(self.address)
            stopper, stopped = socket.socketpair()
            self._acceptor = _start_thread(lambda: self._accept(listener, stopped)), stopper

    def stop(self) -> None:
        """Stop listening, and close every connection."""
        if self._acceptor is not None:
            (thread, stopper), self._acceptor = self._acceptor, None
            with stopper:
                stopper.send(b".")
                thread.join()
        for connection in self._connections:
            connection.hang_up()
            connection.thread.join()
        self._connections = []

    def _close(self) -> None:
        self.stop()
        self._reservation.release()

    def _announce_switch(self, old: Node, new: Node) -> None:
        payload = raw(f"{self._queries.master_name} {old.host} {old.port} {new.host} {new.port}")
        for connection in self._connections:
            connection.publish(b"+switch-master", payload)

    def _accept(self, listener: socket.socket, stopped: socket.socket) -> None:
        client_ids = itertools.count(1)
        with listener, stopped, selectors.DefaultSelector() as selector:
            listener.setblocking(False)
            for source in (listener, stopped):
                selector.register(source, selectors.EVENT_READ)
            while all(key.fileobj is listener for key, _ in selector.select()):
                with contextlib.suppress(OSError):
                    self._admit(listener.accept()[0], next(client_ids))

    def _admit(self, peer: socket.socket, client_id: int) -> None:
        alive = [connection for connection in self._connections if connection.thread.is_alive()]
        if len(alive) >= _MAX_CLIENTS:
            with peer:
                peer.send(b"-ERR max number of clients reached\r\n")
            return
        connection = _Connection(peer, Session(self._queries, client_id))
        # Listed before it can subscribe, so that it misses no announcement.
        self._connections = [*alive, connection]
        connection.thread.start()


class _Connection:
    def __init__(self, peer: socket.socket, session: Session) -> None:
        self._socket = peer
        self._session = session
        self._sending = threading.Lock()
        self.thread = threading.Thread(target=self._serve, name="replnode-sentinel", daemon=True)

    def publish(self, channel: bytes, payload: bytes) -> None:
        try:
            self._send(self._session.messages_for(channel, payload))
        except OSError:
            self.hang_up()

    def hang_up(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _serve(self) -> None:
        with self._socket, contextlib.suppress(OSError):
            self._socket.settimeout(_SEND_TIMEOUT_S)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                self._answer_requests()
            except ProtocolError as error:
                self._send(CommandError(f"ERR Protocol error: {error}"))

    def _answer_requests(self) -> None:
        parser = RequestParser(max_bulk_bytes=_MAX_REQUEST_BYTES)
        while data := self._receive():
            parser.feed(data)
            while commands := parser.take():
                for command in filter(None, commands):
                    self._send(self._session.execute(command))
                    if self._session.has_quit:
                        return
            if parser.buffered_bytes > 2 * _MAX_REQUEST_BYTES:
                raise ProtocolError("too big request")

    def _receive(self) -> bytes:
        # The socket's timeout is for a client that does not read; an idle one may stay.
        while True:
            with contextlib.suppress(TimeoutError):
                return self._socket.recv(_MAX_REQUEST_BYTES)

    def _send(self, reply: Reply) -> None:
        out = bytearray()
        encode_reply(out, reply, self._session.protocol)
        if out:
            with self._sending:
                self._socket.sendall(out)


def _start_thread(target: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=target, name="replnode-sentinel", daemon=True)
    thread.start()
    return thread
