"""The type that holds a list: a `deque` of `bytes`, with two more methods.

The compiled module has a twin that packs the items into nodes of a few KiB, and makes an object of
one only when it is read. A long list then takes about as much memory as it does in Redis. The twin
has only the methods that `tests/fuzz/test_lists.py` compares.
"""

from collections import deque
from itertools import islice
from typing import TYPE_CHECKING

from replnode.native import loops

_MAX_INDEXED_ITEMS = 32


class ListInPython(deque[bytes]):
    __slots__ = ()

    def between(self, start: int, stop: int) -> list[bytes]:
        """The items from `start` up to, and without, `stop`. Both must lie within the list."""
        # Indexing skips whole blocks and rotating copies them; neither visits each item.
        if stop - start <= _MAX_INDEXED_ITEMS:
            return list(map(self.__getitem__, range(start, stop)))
        self.rotate(-start)
        try:
            return list(islice(self, stop - start))
        finally:
            self.rotate(start)

    def keep(self, start: int, stop: int) -> None:
        """Drop all but what `between` gives."""
        for _ in range(len(self) - stop):
            self.pop()
        for _ in range(start):
            self.popleft()


if TYPE_CHECKING or not loops:  # noqa: SIM108 (mypy takes only this form for an alias)
    List = ListInPython
else:
    List = loops.List
