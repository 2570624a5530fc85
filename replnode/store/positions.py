"""This module draws keys at random from a plain dict, without walking it and with no index.

CPython keeps a dict's entries in an array, in order of insertion, where a deletion leaves a hole.
Drawing positions until one holds an entry is a fair sample. The compiled module reads a position
directly. Without it, `PyDict_Next` from the stable C API does, but has to walk over any holes.

Drawing may rebuild the dict in place, so never do it while iterating over the same dict.
"""

import ctypes
from collections.abc import Callable
from random import Random
from typing import Any, TypeVar

from replnode.native import loops

K = TypeVar("K")

_SMALLEST_ENTRY_BYTES = 2 * ctypes.sizeof(ctypes.c_void_p)
_MAX_POSITIONS_PER_ENTRY = 32  # growth alone never leaves a dict nearly this sparse
_COPIES_PER_DRAW = 100  # keys that `list()` copies in the time of one draw
_SKIPS_PER_MOVE = 32  # holes that a probe skips in the time that compaction moves one entry
_TRIM_CHANCE = 1 / 64
_LAST_FRACTION = 1 - 2**-40
_READS_POSITIONS = bool(loops and loops.KNOWS_DICT_LAYOUT)

# Indexing gives a private function object. It has no `argtypes`, which would double its cost.
_dict_next = ctypes.pythonapi["PyDict_Next"]


def choice(entries: dict[K, Any], rng: Random) -> K:
    """One key, each as likely as any other. The dict must not be empty."""
    _compact_if_sparse(entries)
    key: K = _draw(entries, rng)
    return key


def choices(entries: dict[K, Any], rng: Random, count: int) -> list[K]:
    """`count` keys, which may repeat. The dict must not be empty."""
    _compact_if_sparse(entries)
    if len(entries) <= count * _COPIES_PER_DRAW:
        return rng.choices(list(entries), k=count)
    return [_draw(entries, rng) for _ in range(count)]


def sample(entries: dict[K, Any], rng: Random, count: int) -> list[K]:
    """`count` distinct keys, or all of them in order if there are no more than that."""
    _compact_if_sparse(entries)
    if len(entries) <= count:
        return list(entries)
    if len(entries) <= count * _COPIES_PER_DRAW:
        return rng.sample(list(entries), count)
    drawn: dict[K, None] = {}
    while len(drawn) < count:
        drawn[_draw(entries, rng)] = None
    return list(drawn)


def trim(entries: dict[Any, Any]) -> None:
    """Drop the holes after the last entry, which `popitem` does as it looks for that entry."""
    if _READS_POSITIONS and loops.key_at(entries, _LAST_FRACTION) is not None:
        return  # there are none, and putting the entry back would bring the next resize nearer
    key, value = entries.popitem()
    entries[key] = value


def _draw_compiled(entries: dict[K, Any], rng: Random) -> K:
    key: K | None = None
    while key is None:
        key = loops.key_at(entries, rng.random())
    return key


def _draw_in_python(entries: dict[K, Any], rng: Random) -> K:
    following = ctypes.c_ssize_t()
    key: ctypes.py_object[K] = ctypes.py_object()  # borrowed: read it before the dict changes
    arguments = (ctypes.py_object(entries), ctypes.byref(following), ctypes.byref(key), None)
    while True:
        position = following.value = int(rng.random() * _position_limit(entries))
        # Time lost in holes buys a proportionate chance of closing them, which amortises it.
        if not _dict_next(*arguments):
            if rng.random() < _TRIM_CHANCE:
                trim(entries)
        elif not (skipped := following.value - 1 - position):
            return key.value
        elif rng.random() * len(entries) * _SKIPS_PER_MOVE < skipped - _SKIPS_PER_MOVE:
            _compact(entries)


_draw: Callable[[dict[Any, Any], Random], Any] = (
    _draw_compiled if _READS_POSITIONS else _draw_in_python
)


def _position_limit(entries: dict[Any, Any]) -> int:
    """A number above every position in use."""
    return entries.__sizeof__() // _SMALLEST_ENTRY_BYTES


def _compact_if_sparse(entries: dict[Any, Any]) -> None:
    """So few entries are left by then that moving them is quick."""
    if _position_limit(entries) > (len(entries) + 2) * _MAX_POSITIONS_PER_ENTRY:
        _compact(entries)


def _compact(entries: dict[Any, Any]) -> None:
    packed = dict(entries)
    entries.clear()
    entries.update(packed)
