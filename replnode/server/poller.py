"""Gathers many sockets behind one descriptor, so that a single Trio task can wait for them all."""

import select
import selectors
from typing import Protocol

READABLE = 0x001
WRITABLE = 0x004  # these two are epoll's values


class Poller(Protocol):
    """The part of `select.epoll` that the client loop uses."""

    def fileno(self) -> int: ...
    def register(self, descriptor: int, events: int, /) -> None: ...
    def modify(self, descriptor: int, events: int, /) -> None: ...
    def unregister(self, descriptor: int, /) -> None: ...
    def poll(self, timeout_s: float, /) -> list[tuple[int, int]]: ...


class SelectorPoller:
    """For systems without epoll: kqueue on macOS, through the slower `selectors` interface."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()

    def fileno(self) -> int:
        return self._selector.fileno()

    def register(self, descriptor: int, events: int, /) -> None:
        self._selector.register(descriptor, _selector_events(events))

    def modify(self, descriptor: int, events: int, /) -> None:
        self._selector.modify(descriptor, _selector_events(events))

    def unregister(self, descriptor: int, /) -> None:
        self._selector.unregister(descriptor)

    def poll(self, timeout_s: float, /) -> list[tuple[int, int]]:
        return [
            (
                key.fd,
                (READABLE if events & selectors.EVENT_READ else 0)
                | (WRITABLE if events & selectors.EVENT_WRITE else 0),
            )
            for key, events in self._selector.select(timeout_s)
        ]


def _selector_events(events: int) -> int:
    reading = selectors.EVENT_READ if events & READABLE else 0
    return reading | (selectors.EVENT_WRITE if events & WRITABLE else 0)


def open_poller() -> Poller:
    return select.epoll() if hasattr(select, "epoll") else SelectorPoller()
