"""A relay's listening sockets. They are open only while the server behind them listens too."""

import contextlib
import math
import socket
import time
from collections.abc import Iterator, Sequence

from replnode.harness.relay.passage import READ, Watch

_SHORTEST_PAUSE_S = 0.001
_LONGEST_PAUSE_S = 0.05
_BACKLOG = 511


class Entrance:
    def __init__(
        self, hosts: Sequence[str], port: int, server_address: tuple[str, int], watch: Watch
    ) -> None:
        self.due_s = math.inf  # when to call `try_to_open`
        self._hosts, self._port, self._server_address = hosts, port, server_address
        self._watch = watch
        self._listeners: list[socket.socket] = []
        self._waiting_since_s = 0.0

    def await_server(self) -> None:
        self.close()
        self._waiting_since_s = self.due_s = time.monotonic()

    def try_to_open(self) -> None:
        try:
            if not self._listeners:
                socket.create_connection(self._server_address, _LONGEST_PAUSE_S).close()
            for host in self._hosts[len(self._listeners) :]:
                family = socket.AF_INET6 if ":" in host else socket.AF_INET
                listener = socket.create_server((host, self._port), family=family, backlog=_BACKLOG)
                listener.setblocking(False)
                self._listeners.append(listener)
            self.due_s = math.inf
        except OSError:
            pause_s = (time.monotonic() - self._waiting_since_s) / 10
            self.due_s = time.monotonic() + min(max(pause_s, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
        self._set_watch(READ)

    def arrivals(self) -> Iterator[socket.socket]:
        for listener in list(self._listeners):
            try:
                while listener in self._listeners:
                    yield listener.accept()[0]
            except (BlockingIOError, ConnectionError):
                pass
            except OSError:  # out of descriptors, so let them wait in the kernel for a while
                self._set_watch(0)
                self.due_s = time.monotonic() + _LONGEST_PAUSE_S

    def close(self) -> None:
        self._set_watch(0)
        self.due_s = math.inf
        while self._listeners:
            with self._listeners.pop() as listener, contextlib.suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)  # a fork of this process may hold it too

    def _set_watch(self, events: int) -> None:
        for listener in self._listeners:
            self._watch(listener.fileno(), events, self)
