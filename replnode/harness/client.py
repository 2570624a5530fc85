"""`Client` is a small blocking RESP client, which shows replies as the server sent them."""

import socket
import ssl
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import hiredis

from replnode.faults.peers import HARNESS_GREETING
from replnode.harness.errors import ReplyError
from replnode.harness.waiting import DEFAULT_TIMEOUT_S
from replnode.output import keep_secret

Argument = bytes | str | int | float

# hiredis's own annotation allows a tuple of only one item.
_pack: Callable[[Any], bytes] = hiredis.pack_command
_INCOMPLETE = object()
_READ_BYTES = 65536
_CLOSED = "the server closed the connection"


class Client:
    """A client is one connection, for one thread at a time. It never reconnects or retries.

    Strings come back as `bytes` (`b"OK"` too), nil as `None`, and in RESP3 maps as dicts, sets
    and pushes as lists. An error reply raises `ReplyError`; one nested in an array stays there as
    a value. A closed connection raises `ConnectionError`, and `timeout` seconds of silence raise
    `TimeoutError`.

    For a server that speaks TLS, `tls` is a context such as
    `ssl.create_default_context(cafile=cluster.ca_file)`.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        protocol: int = 2,
        username: str | None = None,
        password: str | None = None,
        db: int = 0,
        timeout: float = DEFAULT_TIMEOUT_S,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        keep_secret(password if isinstance(password, bytes | None) else str(password))
        self._timeout_s = timeout
        self._reader = hiredis.Reader(replyError=ReplyError, notEnoughData=_INCOMPLETE)
        self._socket = socket.create_connection((host, port), timeout)
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if tls:
                self._socket = tls.wrap_socket(self._socket, server_hostname=host)
            self._greet()
            if password is not None:
                self.execute("AUTH", *([username] if username else []), password)
            if protocol != 2:
                self.execute("HELLO", protocol)
            if db:
                self.execute("SELECT", db)
        except BaseException:
            self.close()
            raise

    def execute(self, *args: Argument) -> Any:
        """Send one command and return its reply."""
        self.send(*args)
        return self.read()

    def pipeline(
        self, commands: Iterable[Sequence[Argument]], *, raise_errors: bool = True
    ) -> list[Any]:
        """Send all the commands at once and return their replies.

        The first error is raised once all are read; with `raise_errors=False` errors are values.
        """
        requests = [_pack(tuple(command)) for command in commands]
        self.send_raw(b"".join(requests))
        replies = [self._next_reply() for _ in requests]
        for reply in replies if raise_errors else ():
            if isinstance(reply, ReplyError):
                raise reply
        return replies

    def send(self, *args: Argument) -> None:
        """Send one command and leave its reply for `read`."""
        self.send_raw(_pack(args))

    def send_raw(self, data: bytes) -> None:
        """Send these bytes as they are."""
        try:
            self._socket.sendall(data)
        except (ssl.SSLEOFError, ssl.SSLZeroReturnError):
            raise ConnectionError(_CLOSED) from None

    def read(self, timeout: float | None = None) -> Any:
        """Return the next reply or pushed message. It may be tried again after a timeout."""
        if timeout is not None:
            self._socket.settimeout(timeout)
        try:
            reply = self._next_reply()
        except (BlockingIOError, ssl.SSLWantReadError):
            raise TimeoutError("timed out") from None
        finally:
            if timeout is not None:
                self._socket.settimeout(self._timeout_s)
        if isinstance(reply, ReplyError):
            raise reply
        return reply

    def read_raw(self, count: int) -> bytes:
        """Return the next `count` bytes, or fewer if the server closes the connection first."""
        if self._reader.has_data():
            raise RuntimeError("read() has already taken bytes that follow its reply")
        data = bytearray()
        while len(data) < count:
            if not (chunk := self._socket.recv(min(count - len(data), _READ_BYTES))):
                break
            data += chunk
        return bytes(data)

    def is_closed(self) -> bool:
        """Say whether either end has closed the connection, with nothing left to read."""
        if self._socket.fileno() < 0:
            return True
        if self._reader.has_data():
            return False
        self._socket.settimeout(0)
        try:
            if isinstance(self._socket, ssl.SSLSocket):  # which cannot peek
                self._reader.feed(data := self._socket.recv(_READ_BYTES))
                return not data
            return not self._socket.recv(1, socket.MSG_PEEK)
        except (BlockingIOError, ssl.SSLWantReadError):
            return False
        except OSError:
            return True
        finally:
            self._socket.settimeout(self._timeout_s)

    def detach(self) -> socket.socket:
        """Hand over the socket, connected and logged in. The client must not be used again."""
        return self._socket

    def close(self) -> None:
        """Close the connection. This does nothing if it is closed already."""
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _greet(self) -> None:
        """An application's connection opens with nothing special."""

    def _next_reply(self) -> Any:
        while (reply := self._reader.gets()) is _INCOMPLETE:
            if not (data := self._socket.recv(_READ_BYTES)):
                raise ConnectionError(_CLOSED)
            self._reader.feed(data)
        return reply


class HarnessClient(Client):
    """A connection that says it is the harness's own, so that client faults pass it by."""

    def _greet(self) -> None:
        self.send_raw(HARNESS_GREETING)


def as_dict(flat: list[Any]) -> dict[bytes, Any]:
    """A RESP2 array of alternating names and values, as a dict."""
    return dict(zip(flat[::2], flat[1::2], strict=True))
