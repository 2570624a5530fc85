"""A relay stands at a real server's address, so that the server can take replnode's faults.

The server listens on a hidden port and announces the relay's. Clients, replicas and Sentinels
therefore all pass through the relay, and none of them can tell. It is one thread of the harness's
process, and it mirrors its server: it refuses connections while the server is down, and forgets
its faults when the server's process ends.
"""

import contextlib
import itertools
import math
import os
import selectors
import socket
import ssl
import threading
import time
from collections.abc import Iterator, Sequence

from replnode.faults.channel import CHORES
from replnode.faults.peers import Identity, coming_from
from replnode.harness.backends.process.ports import LOOPBACK, ReservedPort
from replnode.harness.client import Argument
from replnode.harness.relay.channel_end import ChannelEnd
from replnode.harness.relay.client_flow import ClientFlow
from replnode.harness.relay.entrance import Entrance
from replnode.harness.relay.fault_commands import FaultCommands
from replnode.harness.relay.passage import READ, Passage
from replnode.resp.replies import Reply
from replnode.resp.requests import Args
from replnode.server.client_socket import READ_BYTES

_NO_DESCRIPTOR = -1
_MAX_READS_TO_CATCH_UP = 256
_WILDCARDS = {"0.0.0.0": LOOPBACK, "::": "::1"}


class Relay:
    """`tls` is a context to serve clients with, and one to reach the server with.

    Any thread may call the methods.
    """

    def __init__(
        self,
        name: str,
        hosts: Sequence[str],
        port: int,
        tls: tuple[ssl.SSLContext, ssl.SSLContext] | None = None,
    ) -> None:
        self._reservation = ReservedPort()
        self.server_port = self._reservation.number
        self._server_address = _WILDCARDS.get(hosts[0], hosts[0]), self.server_port
        self._client_tls = tls[0] if tls else None
        self._server_tls = tls[1] if tls else None
        self._lock = threading.Lock()
        self._selector = selectors.DefaultSelector()
        self._watched: dict[int, int] = {}
        self._passages: dict[int, Passage] = {}
        self._restless: set[int] = set()  # the numbers of passages that a fault has changed
        self._timed: dict[Passage, float] = {}
        self._numbers = itertools.count(1)
        self._faults = FaultCommands(self._passages.values())
        self._entrance = Entrance(hosts, port, self._server_address, self._watch)
        self._channel: ChannelEnd | None = None
        self._exit_notice: int | None = None  # a descriptor that is readable once the server ends
        self._server_runs = self._is_closed = False
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._watch(self._ear.fileno(), READ, self._ear)
        self._thread = threading.Thread(
            target=self._run, name=f"replnode-relay-{name}", daemon=True
        )
        self._thread.start()

    def server_started(self, pid: int) -> None:
        with self._changing():
            self._server_runs = True
            self._entrance.await_server()
            # Without this, as on macOS, the harness or a refused connection brings the news.
            with contextlib.suppress(AttributeError, OSError):
                self._exit_notice = os.pidfd_open(pid)
                self._watch(self._exit_notice, READ, self)

    def server_ended(self) -> None:
        with self._changing():
            self._end_with_server()

    def obey(self, *words: Argument) -> Reply:
        """Carry out `DEBUG FAULT` with these words, whatever the server is doing.

        Raises `CommandError`.
        """
        with self._changing():
            self._catch_up()
            return self._obey([w if isinstance(w, bytes) else str(w).encode() for w in words])

    def open_channel(self) -> socket.socket:
        """The harness's end of a new channel for client faults."""
        ours, theirs = socket.socketpair()
        with self._changing():
            self._close_channel()
            self._channel = ChannelEnd(ours, self._faults.clients, self._watch)
        return theirs

    def close(self) -> None:
        with self._changing():
            if self._is_closed:
                return
            self._end_with_server()
            self._close_channel()
            self._is_closed = True
        self._thread.join()
        for resource in (self._selector, self._bell, self._ear):
            resource.close()
        self._reservation.release()

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """When this ends, the change has taken effect on every connection."""
        with self._lock:
            try:
                yield
            finally:
                self._settle()
                with contextlib.suppress(OSError):
                    self._bell.send(b".")

    def _run(self) -> None:
        timeout_s = None
        while True:
            ready = self._selector.select(timeout_s)
            with self._lock:
                if self._is_closed:
                    return
                for key, _ in ready:
                    self._handle(key.data, key.fd)
                now_s = time.monotonic()
                if self._entrance.due_s <= now_s:
                    self._entrance.try_to_open()
                self._restless.update(
                    p.number for p, due_s in self._timed.items() if due_s <= now_s
                )
                self._settle()
                due_s = min([self._entrance.due_s, *self._timed.values()])
            timeout_s = None if due_s == math.inf else min(max(due_s - time.monotonic(), 0), 3600)

    def _handle(self, owner: object, descriptor: int) -> None:
        if isinstance(owner, Passage):
            self._pump(owner, descriptor)
        elif isinstance(owner, ChannelEnd):
            for words in owner.receive():
                if words[0] not in CHORES:
                    self._catch_up()
                owner.channel.obey(words)
                self._settle()
        elif owner is self._entrance:
            self._admit_arrivals()
        elif owner is self._ear:
            self._ear.recv(READ_BYTES)
        elif descriptor == self._exit_notice and _is_readable(descriptor):
            self._end_with_server()

    def _obey(self, words: Args) -> Reply:
        self._restless.update(self._passages)
        return self._faults.obey(words)

    def _admit_arrivals(self) -> None:
        for client in self._entrance.arrivals():
            number = next(self._numbers)
            try:
                self._passages[number] = self._make_passage(client, number)
            except OSError:  # it has left already, or there is no descriptor for the server's side
                self._faults.clients.conversations.pop(number, None)
                client.close()
            else:
                self._pump(self._passages[number], None)

    def _make_passage(self, client: socket.socket, number: int) -> Passage:
        host, faults = client.getpeername()[0], self._faults
        who = Identity(coming_from(host))
        conversation = faults.clients.converse(number, who, lambda: self._restless.add(number))
        if self._client_tls is not None:
            client = self._client_tls.wrap_socket(client, True, do_handshake_on_connect=False)
        flow = ClientFlow(conversation, faults.clients, self._obey, host)
        server = self._server_address, self._server_tls
        return Passage(client, *server, flow, faults.links, self._watch)

    def _pump(self, passage: Passage, ready: int | None) -> bool:
        has_read = passage.pump(ready)
        self._timed.pop(passage, None)
        if not passage.is_closed:
            if (due_s := passage.due_s) < math.inf:
                self._timed[passage] = due_s
        elif self._passages.pop(passage.number, None):
            del self._faults.clients.conversations[passage.number]
            if passage.was_refused and self._server_runs:
                self._entrance.await_server()
        return has_read

    def _settle(self) -> None:
        while self._restless:
            if passage := self._passages.get(self._restless.pop()):
                self._pump(passage, _NO_DESCRIPTOR)

    def _catch_up(self, max_reads: int = 2) -> None:
        """Pass on what has arrived, so that a new fault does not touch what was sent before it."""
        self._admit_arrivals()
        for passage in list(self._passages.values()):
            for _ in range(max_reads):
                if not self._pump(passage, None):
                    break

    def _end_with_server(self) -> None:
        """What the server wrote still arrives, but what a fault kept back dies with it."""
        if not self._server_runs:
            return
        self._server_runs = False
        self._entrance.close()
        self._catch_up(_MAX_READS_TO_CATCH_UP)
        for passage in list(self._passages.values()):
            passage.close()
            self._pump(passage, None)
        self._close_channel()
        self._faults.heal()
        self._faults.clients.record(False)
        self._faults.clients.apply()
        if self._exit_notice is not None:
            self._watch(self._exit_notice, 0, self)
            os.close(self._exit_notice)
            self._exit_notice = None

    def _close_channel(self) -> None:
        if self._channel is not None:
            self._channel.close()

    def _watch(self, descriptor: int, events: int, owner: object) -> None:
        before = self._watched.get(descriptor, 0)
        if events == before:
            return
        if not events:
            self._selector.unregister(descriptor)
            del self._watched[descriptor]
            return
        (self._selector.modify if before else self._selector.register)(descriptor, events, owner)
        self._watched[descriptor] = events


def _is_readable(descriptor: int) -> bool:
    """An event can be old by the time that it is handled, and its number be a new process's."""
    with selectors.DefaultSelector() as selector:
        selector.register(descriptor, READ)
        return bool(selector.select(0))
