"""Scanning and sampling a plain dict without walking it, and with no index beside it.

CPython keeps a dict's entries in an array, in order of insertion. A deletion leaves a hole, and
a resize closes the holes, so an entry only ever moves down. `PyDict_Next`, which is in the stable
C API, reads the first entry at or after any position. Two things follow:

- A scan that goes from high positions to low cannot miss an entry that stays, and it ends.
- Drawing positions until one holds an entry is a fair sample.

Both may rebuild the dict in place, so never call them while iterating over the same dict.
"""

import ctypes
from random import Random
from typing import Any, TypeVar

K = TypeVar("K")

_SMALLEST_ENTRY_BYTES = 2 * ctypes.sizeof(ctypes.c_void_p)
_MAX_WINDOWS = 10  # bounds one scan step in a sparse dict
_MAX_POSITIONS_PER_ENTRY = 12  # growth alone never leaves a dict this sparse
_COPIES_PER_DRAW = 100  # keys that `list()` copies in the time of one draw
_SKIPS_PER_MOVE = 32  # holes that a probe skips in the time that compaction moves one entry
_TRIM_CHANCE = 1 / 64

# Indexing gives a private function object. It has no `argtypes`, which would double its cost.
_dict_next = ctypes.pythonapi["PyDict_Next"]


class _Probe:
    """Reads one dict by position."""

    __slots__ = ("_arguments", "_next", "key")

    def __init__(self, entries: dict[Any, Any]) -> None:
        self._next = ctypes.c_ssize_t()
        # A borrowed reference: read `key.value` before the dict changes.
        self.key: ctypes.py_object[Any] = ctypes.py_object()
        self._arguments = (
            ctypes.py_object(entries),
            *map(ctypes.byref, (self._next, self.key)),
            None,
        )

    def seek(self, position: int) -> int | None:
        """Move to the first entry at or after `position`, and say where that is."""
        self._next.value = position
        return self._next.value - 1 if _dict_next(*self._arguments) else None

    def end_below(self, limit: int) -> int:
        """One past the last entry below `limit`, or 0. Crosses a run of holes by doubling."""
        step = 1
        while limit:
            low = max(limit - step, 0)
            found = self.seek(low)
            if found is not None and found < limit:
                return self._bisect(found, limit)
            limit, step = low, step * 2
        return 0

    def _bisect(self, occupied: int, limit: int) -> int:
        while occupied + 1 < limit:
            middle = (occupied + limit) // 2
            found = self.seek(middle)
            if found is not None and found < limit:
                occupied = found
            else:
                limit = middle
        return limit


def scan(entries: dict[K, Any], cursor: int, count: int) -> tuple[int, list[K]]:
    """The next cursor and up to `count` keys. A scan starts at cursor 0 and ends there.

    A key that is present throughout is returned at least once.
    """
    if not cursor and len(entries) <= count:
        return 0, list(entries)
    if not cursor:
        trim(entries)  # deleting what a scan returns leaves its holes at the top
    probe = _Probe(entries)
    limit = _position_limit(entries)
    end = probe.end_below(min(cursor, limit) or limit)
    keys: list[K] = []
    for _ in range(_MAX_WINDOWS):
        if not end or len(keys) == count:
            break
        start = position = max(end - (count - len(keys)), 0)
        while position < end and (found := probe.seek(position)) is not None:
            keys.append(probe.key.value)
            position = found + 1
        end = probe.end_below(start)
    return end, keys


def choice(entries: dict[K, Any], rng: Random) -> K:
    """One key, each as likely as any other. The dict must not be empty."""
    return choices(entries, rng, 1)[0]


def choices(entries: dict[K, Any], rng: Random, count: int) -> list[K]:
    """`count` keys, which may repeat. The dict must not be empty."""
    _compact_if_sparse(entries)
    if len(entries) <= count * _COPIES_PER_DRAW:
        return rng.choices(list(entries), k=count)
    probe = _Probe(entries)
    return [_draw(entries, probe, rng) for _ in range(count)]


def sample(entries: dict[K, Any], rng: Random, count: int) -> list[K]:
    """`count` distinct keys, or all of them in order if there are no more than that."""
    _compact_if_sparse(entries)
    if len(entries) <= count:
        return list(entries)
    if len(entries) <= count * _COPIES_PER_DRAW:
        return rng.sample(list(entries), count)
    probe = _Probe(entries)
    drawn: dict[K, None] = {}
    while len(drawn) < count:
        drawn[_draw(entries, probe, rng)] = None
    return list(drawn)


def _draw(entries: dict[K, Any], probe: _Probe, rng: Random) -> K:
    while True:
        position = int(rng.random() * _position_limit(entries))
        found = probe.seek(position)
        if found == position:
            key: K = probe.key.value
            return key
        # Time lost in holes buys a proportionate chance of closing them, which amortises it.
        if found is None:
            if rng.random() < _TRIM_CHANCE:
                trim(entries)
        elif rng.random() * len(entries) * _SKIPS_PER_MOVE < found - position - _SKIPS_PER_MOVE:
            _compact(entries)


def _position_limit(entries: dict[Any, Any]) -> int:
    """A number above every position in use."""
    return entries.__sizeof__() // _SMALLEST_ENTRY_BYTES


def _compact_if_sparse(entries: dict[Any, Any]) -> None:
    if _position_limit(entries) > (len(entries) + 2) * _MAX_POSITIONS_PER_ENTRY:
        _compact(entries)


def _compact(entries: dict[Any, Any]) -> None:
    packed = dict(entries)
    entries.clear()
    entries.update(packed)


def trim(entries: dict[Any, Any]) -> None:
    """Drop the holes after the last entry, which `popitem` does as it looks for that entry."""
    key, value = entries.popitem()
    entries[key] = value
