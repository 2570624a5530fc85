"""Reading and writing a socket that never blocks, with or without TLS.

A node's connections under client faults use this, and so does the harness's relay.
"""

import contextlib
import socket
import ssl
import time
from typing import Protocol

READ_BYTES = 64 * 1024
NOT_READY = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Outlet(Protocol):
    """Output that a fault lets out bit by bit."""

    @property
    def finished(self) -> bool: ...
    def pull(self, now_s: float) -> bytes: ...
    def written(self, socket_is_full: bool) -> None: ...


class BufferedSocket:
    """A failure is not raised: reading then gives the end, and what is written is dropped."""

    def __init__(self, sock: socket.socket) -> None:
        self.socket, self.descriptor = sock, sock.fileno()
        self.unsent = bytearray()
        self.is_full = False  # it is worth waiting until the socket is writable
        self.is_broken = False

    def read(self) -> bytes | None:
        """None if nothing has arrived, and no bytes at the end of the input."""
        try:
            return self.socket.recv(READ_BYTES)
        except NOT_READY:
            return None
        except OSError:
            return b""

    def write(self, data: bytes = b"") -> int:
        """Add `data` to what is unsent, and send what the kernel takes. Returns how much."""
        self.unsent += data
        sent = 0
        try:
            if self.unsent:
                sent = self.socket.send(self.unsent)
                del self.unsent[:sent]
        except ssl.SSLWantReadError:  # in a handshake, so room to write would not help
            self.is_full = False
            return 0
        except NOT_READY:
            pass
        except OSError:
            self.unsent.clear()
            self.is_broken = True
        self.is_full = bool(self.unsent)
        return sent

    def deliver(self, outlet: Outlet) -> int:
        """Write all that the outlet lets out now. Returns how much that was."""
        sent = self.write()
        while not self.unsent and (piece := outlet.pull(time.monotonic())):
            if outlet.finished:
                self._keep_for_the_close()
            sent += self.write(piece)
        outlet.written(self.is_full)
        return sent

    def _keep_for_the_close(self) -> None:
        """The last bytes and the end then travel together, so a client always sees both or none."""
        if hasattr(socket, "TCP_CORK"):
            with contextlib.suppress(OSError):  # a Unix socket has no such option
                self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)


def hang_up(sock: socket.socket) -> None:
    # A forked child may hold the descriptor too; the peer must see the end now.
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_WR)
    sock.close()
