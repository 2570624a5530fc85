"""This module frees large values a little at a time, as Redis does on a background thread.

Dropping a value of a million items would hold the node for as long as it takes to free each one.
Such a value is handed to the `Reclaimer` instead, which takes it apart between commands.
"""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from replnode.store.lists import List
from replnode.store.sorted_set import SortedSet

_STEP_ITEMS = 4096  # also the most that a value may have and still be freed at once
_MAX_WAITING_VALUES = 256  # beyond this, memory matters more than a pause
_CONTAINERS = (dict, List, list, SortedSet)


class Reclaimer:
    def __init__(self) -> None:
        self._waiting: deque[Iterator[None]] = deque()

    def __len__(self) -> int:
        """The number of values that are not wholly freed yet."""
        return len(self._waiting)

    def take(self, value: object) -> None:
        """Free a value that nothing else uses, later if it is large."""
        if _is_large(value) and len(self._waiting) < _MAX_WAITING_VALUES:
            self._waiting.append(_dismantle(value))

    def run(self, budget_s: float) -> bool:
        """Work for about `budget_s` at most. Returns whether anything is left."""
        stop_at = time.monotonic() + budget_s
        while self._waiting:
            for _ in self._waiting[0]:
                if time.monotonic() >= stop_at:
                    return True
            self._waiting.popleft()
        return False


def _is_large(value: object) -> bool:
    return isinstance(value, _CONTAINERS) and len(value) > _STEP_ITEMS


def _dismantle(value: Any) -> Iterator[None]:
    """Empties a container, and pauses after each step."""
    if isinstance(value, SortedSet):
        while value.member_blocks:
            del value.member_blocks[-1], value.score_blocks[-1]
            yield
        value = value.scores
    if deadlines := getattr(value, "deadlines", None):
        yield from _dismantle(deadlines)
    while value:
        step = range(min(len(value), _STEP_ITEMS))
        if isinstance(value, dict):  # it may be a whole database, with large values of its own
            for inner in filter(_is_large, [value.popitem()[1] for _ in step]):
                yield from _dismantle(inner)
        else:
            for _ in step:
                value.pop()
        yield
