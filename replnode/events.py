"""Named events, for telling other parts of a node that something has happened.

An event suits news that needs no answer and that may have any number of listeners. A part that
needs an answer takes its collaborator as an argument instead, so that it cannot be built without.
"""

from collections.abc import Callable
from typing import Generic, ParamSpec

P = ParamSpec("P")


class Event(Generic[P]):
    """Calls its listeners at once, in the order in which they subscribed."""

    __slots__ = ("_listeners",)

    def __init__(self) -> None:
        self._listeners: list[Callable[P, object]] = []

    def subscribe(self, *listeners: Callable[P, object]) -> None:
        self._listeners += listeners

    def emit(self, *args: P.args, **keywords: P.kwargs) -> None:
        for listener in self._listeners:
            listener(*args, **keywords)
