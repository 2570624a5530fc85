"""Gives the kit's master its sockets.

A thread for each connection answers the handshake, and then only listens. From PSYNC on, the
scenario decides every byte that is sent. It waits on `Master.changed`, which guards all that the
threads record.
"""

import contextlib
import socket
import socketserver
import threading
import time
from collections import deque

from replnode.harness.conformance.master.greeter import Door, Greeter, SyncRequest
from replnode.harness.conformance.master.history import History
from replnode.harness.conformance.master.products import REDIS_7, Product
from replnode.harness.conformance.master.transcript import Transcript, show_command
from replnode.harness.errors import HarnessError
from replnode.resp.encoder import encode_reply
from replnode.resp.numbers import parse_int
from replnode.resp.requests import ProtocolError, RequestParser

_MAX_CONNECTIONS = 64
_MAX_REQUEST_BYTES = 1024 * 1024
_MAX_ACKS = 10_000
_MAX_NOTES = 5
# An ACK that is ahead by less than this cannot satisfy a WAIT for a write that has not arrived.
_SHORTEST_WRITE_BYTES = len(b"*1\r\n$7\r\nFLUSHDB\r\n")
_BYTE_PAUSE_S = 0.001
_ACCEPT_POLL_S = 0.05


class Link:
    def __init__(self, master: "Master", connection: socket.socket, number: int) -> None:
        self._master, self._socket, self.number = master, connection, number
        self.greeter = Greeter(master.product, master.door, master.history, number)
        self.request: SyncRequest | None = None
        self.closed = self._is_cut = False
        self.acks: deque[int] = deque(maxlen=_MAX_ACKS)
        self.acked = -1  # the highest of them, which is all that a master keeps
        self.heard_s = time.monotonic()

    def send(self, data: bytes, *descriptions: str) -> None:
        """A client that has gone is noticed by the next wait, which knows what it was for."""
        for text in descriptions:
            self._master.transcript.add(f"master #{self.number}", text)
        with contextlib.suppress(OSError):
            if not self._master.byte_by_byte:
                self._socket.sendall(data)
                return
            for index in range(len(data)):
                time.sleep(_BYTE_PAUSE_S)
                self._socket.sendall(data[index : index + 1])

    def say(self, line: str) -> None:
        self.send(line.encode() + b"\r\n", line)

    def forget_acks(self) -> None:
        with self._master.changed:
            self.acks.clear()
            self.acked = -1

    def greet_again(self) -> None:
        """After `+DUALCHANNELSYNC` a connection is not yet a replica, and still gets replies."""
        self.request = None

    def cut(self) -> None:
        """Reading goes on, since a reset could cost the client bytes that it has been sent."""
        self._is_cut = True
        self.send(b"", "closes the connection")
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def abort(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def serve(self) -> None:
        parser = RequestParser(max_bulk_bytes=_MAX_REQUEST_BYTES)
        try:
            while data := self._receive():
                parser.feed(data)
                self._handle(parser)
                if parser.buffered_bytes > _MAX_REQUEST_BYTES:
                    raise ProtocolError("too big a request")
        except ProtocolError as error:
            self._master.report(f"sent bytes that are no request: {error}")
        finally:
            self._record("closes the connection")
            with self._master.changed:
                self.closed = True
                self._master.changed.notify_all()

    def _receive(self) -> bytes:
        while True:
            try:
                return self._socket.recv(65536)
            except TimeoutError:
                continue  # the timeout is there for sending
            except OSError:
                return b""

    def _handle(self, parser: RequestParser) -> None:
        replies = bytearray()
        with self._master.changed:
            self.heard_s = time.monotonic()
            while commands := parser.take():
                for args in commands:
                    self._record(show_command(args))
                    if args and self.request:
                        self._hear_replica(args)
                    elif args:
                        self._greet(args, replies)
            self._master.changed.notify_all()
        if replies:
            self.send(bytes(replies), replies.decode(errors="replace").removesuffix("\r\n"))

    def _greet(self, args: list[bytes], replies: bytearray) -> None:
        name = args[0].lower()
        self._master.saw_psync |= name == b"psync"
        if name == b"sync" and self._master.saw_psync and not self.greeter.is_on(b"rdb-channel"):
            self._master.note("falls back to SYNC, which can never resume")
        answer = self.greeter.answer(args, replies_pending=bool(replies))
        if isinstance(answer, SyncRequest):
            self.request = answer
            self._master.waiting.append(self)
        else:
            encode_reply(replies, answer, self.greeter.protocol)

    def _hear_replica(self, args: list[bytes]) -> None:
        words = [word.lower() for word in args[:2]]
        if words[0] in (b"sync", b"psync") or words == [b"replconf", b"getack"]:
            return
        if words != [b"replconf", b"ack"] or len(args) % 2 == 0:
            sent = show_command(args)
            self._master.report(
                f"sent {sent} after PSYNC; Redis drops a replica that needs replies"
            )
        elif (offset := parse_int(args[2])) is None:
            self._master.note(f"sent {show_command(args)}, which a master ignores")
        elif not self._is_cut:  # a real master would never have read it
            self._hear_ack(offset)

    def _hear_ack(self, offset: int) -> None:
        limit = min(self._master.sent, self._master.history.offset)
        if offset >= limit + _SHORTEST_WRITE_BYTES:
            self._master.report(
                f"acknowledged offset {offset}, when it could claim at most {limit}; "
                "WAIT would count writes that it does not have"
            )
            return
        if offset > limit:
            self._master.note("acknowledges a few bytes more than it has")
        self.acks.append(offset)
        self.acked = max(self.acked, offset)

    def _record(self, text: str) -> None:
        self._master.transcript.add(f"client #{self.number}", text)


class Master(socketserver.ThreadingTCPServer):
    """Listens from the start, so its port is known, but accepts only after `open`."""

    allow_reuse_address = True

    def __init__(
        self, host: str, port: int, send_timeout_s: float, product: Product = REDIS_7
    ) -> None:
        self.product = product
        self.history, self.door, self.transcript = History(), Door(), Transcript()
        self.changed = threading.Condition()
        self.waiting: deque[Link] = deque(maxlen=_MAX_CONNECTIONS)  # for an answer to PSYNC
        self.misdeed: str | None = None
        self.notes: list[str] = []
        self.sent = 0  # how far the stream has been sent
        self.connection_count = 0
        self.saw_psync = self.byte_by_byte = False
        self._links: set[Link] = set()
        self._send_timeout_s = send_timeout_s
        self._acceptor = threading.Thread(target=self.serve_forever, args=[_ACCEPT_POLL_S])
        self._closing = False
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), socketserver.BaseRequestHandler)
        except (OSError, TypeError) as error:  # the second for a name that cannot be encoded
            raise HarnessError(f"cannot listen on {host}:{port}: {error}") from None
        self.port: int = self.socket.getsockname()[1]

    def open(self) -> None:
        self._acceptor.start()

    def report(self, misdeed: str) -> None:
        with self.changed:
            self.misdeed = self.misdeed or misdeed
            self.changed.notify_all()

    def note(self, oddity: str) -> None:
        """Record what is unusual, but harmless against a real master."""
        with self.changed:
            if oddity not in self.notes and len(self.notes) < _MAX_NOTES:
                self.notes.append(oddity)

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        with self.changed:
            if self._closing or len(self._links) == _MAX_CONNECTIONS:
                return
            self.connection_count += 1
            self._links.add(link := Link(self, request, self.connection_count))
        with contextlib.suppress(OSError):
            request.settimeout(self._send_timeout_s)
            request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.serve()
        with self.changed:
            self._links.remove(link)

    def server_close(self) -> None:
        if self._acceptor.is_alive():
            self.shutdown()
        self.socket.close()  # first, so that a client which comes straight back finds the next
        with self.changed:
            self._closing = True
            for link in self._links:
                link.abort()
        super().server_close()
