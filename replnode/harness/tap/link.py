"""This is a tap's connection, which a thread keeps alive however slow the consumer is.

A master drops a replica that says nothing, and one that stops reading a diskless snapshot. So the
thread reads ahead into a spool, and repeats `heartbeat`. One lock guards the spool and the socket,
since a TLS socket cannot be used by two threads at once.
"""

import contextlib
import selectors
import socket
import ssl
import threading
import time

from replnode.harness.tap.spool import Spool
from replnode.harness.urls import ServerUrl
from replnode.replication.wire.errors import LinkError

_HEARTBEAT_S = 0.25
_LONGEST_WAIT_S = 86400.0  # sockets and locks refuse an infinite timeout
_READ_BYTES = 64 * 1024
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class TapLink:
    def __init__(
        self, url: ServerUrl, tls: ssl.SSLContext | None, timeout_s: float, buffer_bytes: int
    ) -> None:
        self.heartbeat = b""
        self.may_be_silent = False  # while another connection shows that the master is alive
        self._given_back = b""
        self._timeout_s = timeout_s
        self._socket = socket.create_connection(
            (url.host, url.port), min(timeout_s, _LONGEST_WAIT_S)
        )
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls is not None:
            self._socket = tls.wrap_socket(self._socket, server_hostname=url.host)
        self._socket.setblocking(False)
        self._spool = Spool(buffer_bytes)
        self._unsent = b""
        self._changed = threading.Condition()
        self._ended: str | None = None
        self._thread = threading.Thread(target=self._run, name="replnode-tap", daemon=True)
        self._thread.start()

    def receive(self, wait_s: float | None) -> bytes:
        """Empty if nothing came in time. Raises `LinkError` once all that came has been taken."""
        if self._given_back:
            data, self._given_back = self._given_back, b""
            return data
        wait_s = None if wait_s is None else min(wait_s, _LONGEST_WAIT_S)
        with self._changed:
            self._changed.wait_for(lambda: self._spool or self._ended, wait_s)
            if self._ended and not self._spool:
                raise LinkError(self._ended)
            self._changed.notify_all()
            return self._spool.take()

    def give_back(self, data: bytes) -> None:
        """What the last `receive` gave beyond the end of its reader's part. It comes again next."""
        self._given_back = data + self._given_back

    def send(self, data: bytes) -> None:
        """Dropped while earlier bytes wait for a master that is not reading."""
        # If the link is broken, reading finds that out, after the bytes that came before.
        with self._changed, contextlib.suppress(OSError):
            self._unsent = self._unsent or data
            if self._unsent and not self._ended:
                self._unsent = self._unsent[self._socket.send(self._unsent) :]

    def close(self) -> None:
        with self._changed, contextlib.suppress(OSError):
            self._end("the tap was closed")
            self._spool.clear()
            self._socket.shutdown(socket.SHUT_RDWR)
        # The collector can close a forgotten tap from any thread, this link's own included.
        if self._thread is not threading.current_thread():
            self._thread.join()

    def _end(self, reason: str) -> None:
        self._ended = self._ended or reason
        self._changed.notify_all()

    def _run(self) -> None:
        reason = "the tap's thread failed"
        try:
            with selectors.DefaultSelector() as selector:
                selector.register(self._socket, selectors.EVENT_READ)
                self._pump(selector)
        except (OSError, LinkError) as error:
            reason = str(error)
        finally:
            with self._changed:
                self._end(reason)
                self._socket.close()

    def _pump(self, selector: selectors.BaseSelector) -> None:
        heard_s = beat_s = time.monotonic()
        while not self._ended:
            now_s = time.monotonic()
            if now_s >= beat_s:
                self.send(self.heartbeat)
                beat_s = now_s + _HEARTBEAT_S
            if self.may_be_silent:
                heard_s = now_s
            if self._read_ahead(beat_s - now_s):
                heard_s = time.monotonic()
            elif now_s - heard_s > self._timeout_s:
                raise LinkError(f"the master sent nothing for {self._timeout_s:g} s")
            else:
                selector.select(beat_s - now_s)

    def _read_ahead(self, wait_s: float) -> bool:
        """False if the master has nothing for us. A full spool is no fault of the master's."""
        with self._changed:
            if self._ended or not self._spool.room_bytes:
                self._changed.wait_for(lambda: self._ended or self._spool.room_bytes, wait_s)
                return True
            try:
                data = self._socket.recv(min(_READ_BYTES, self._spool.room_bytes))
            except _WOULD_BLOCK:
                return False
            if not data:
                raise LinkError("the master closed the connection")
            self._spool.put(data)
            self._changed.notify_all()
            return True
