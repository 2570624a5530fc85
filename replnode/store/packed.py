"""Keeps the collections that nobody is using as one `bytes` object each.

As Python objects, a hash of four fields takes several times what it takes in Redis. In its RDB
encoding it takes less, and a save or a load only has to copy it. So a list, set, hash or sorted set
of up to 16,384 items and 1 MiB is stored as `Packed`, and is unpacked in place when a command looks
it up. Nothing watches its use after that, so a busy key pays nothing. It is simply packed again:

- soon, if it is new or was read for the first time, which keeps a bulk load or a sweep small;
- after 20 to 40 seconds otherwise, so that a key in steady use is seldom unpacked;
- or once no key at all has been used for a second, since the node then has time to spare.

A collection that anything else still refers to is left alone, so a handler can hold one safely.
Packing needs the compiled loops. Without them, every collection stays as it is.
"""

import time
from collections.abc import Sequence
from typing import Any

from replnode.native import loops
from replnode.store.sorted_set import SortedSet
from replnode.store.values import Hash, Packed, Set, Stored, Value

_IN_USE_S = 20
_QUIET_S = 1
# Work is counted in items, with some for each key. A slice takes a few milliseconds.
_SLICE_ITEMS = 30_000
_QUIET_SLICE_ITEMS = 100_000
_RECENT_ITEMS = 4096
_ITEMS_PER_KEY = 10

compiled_reader = loops.ValueReader((Set, Hash, SortedSet, Packed)) if loops else None
_packer = loops.EntryWriter(compiled_reader) if loops else None


def unpacked(value: Any) -> Any:
    """A stored value as commands know it. A packed one gives a copy."""
    return compiled_reader.unpack(value) if compiled_reader and type(value) is Packed else value


def packed(value: Value) -> Stored:
    """The packed form of a value that can have one, or else the value."""
    return (_packer and _packer.pack(value, 0)) or value


class _Queue:
    """Keys in two generations, each with the flags that it is to be packed with."""

    __slots__ = ("due", "young")

    def __init__(self) -> None:
        self.young: dict[bytes, int] = {}
        self.due: dict[bytes, int] = {}

    def age(self) -> None:
        if not self.due:
            self.due, self.young = self.young, {}


class Packing:
    """Unpacks and packs the values of one database."""

    __slots__ = ("_in_use", "_in_use_since_s", "_last", "_recent", "_recent_items", "_values")

    def __init__(self, values: dict[bytes, Stored]) -> None:
        self._values = values
        self._recent, self._in_use = _Queue(), _Queue()
        self._in_use_since_s = time.monotonic()
        self._last, self._recent_items = b"", 0

    @property
    def is_behind(self) -> bool:
        return bool(self._recent.due or self._in_use.due)

    def add(self, key: bytes, flags: int = 0) -> None:
        """Have a collection packed soon."""
        if _packer is None:
            return
        recent = self._recent
        recent.young[key] = flags
        # A new collection is still empty, so the one before it is weighed in its place.
        self._recent_items += _ITEMS_PER_KEY + len(self._values.get(self._last, b""))
        self._last = key
        if self._recent_items >= _RECENT_ITEMS:
            self._recent_items = 0
            self._pack(recent, _SLICE_ITEMS)
            recent.age()

    def unpack(self, key: bytes, stored: Packed, writing: bool) -> Any:
        value = self._values[key] = unpacked(stored)
        if writing or stored[0] & Packed.USED_BEFORE:
            self._in_use.young[key] = Packed.USED_BEFORE
        else:
            self.add(key, Packed.USED_BEFORE)
        return value

    def run(self, items: int, is_quiet: bool) -> int:
        """Pack about so many of the items that are due. Returns what is left of that allowance."""
        items = self._pack(self._in_use, self._pack(self._recent, items))
        self._recent.age()
        if is_quiet or time.monotonic() >= self._in_use_since_s + _IN_USE_S:
            self._in_use_since_s = time.monotonic()
            self._in_use.age()
        return items

    def _pack(self, queue: _Queue, items: int) -> int:
        values, due = self._values, queue.due
        while due and items > 0 and _packer is not None:
            key, flags = due.popitem()
            items -= _ITEMS_PER_KEY
            if (value := loops.unshared_value(values, key)) is None:
                if type(values.get(key)) in Packed.TYPES:
                    self._in_use.young[key] = flags
            elif (result := _packer.pack(value, flags)) is not None:
                values[key] = result
                items -= len(value) + len(result) // 16
        return items


class IdlePacking:
    """The periodic work, for all the databases of a node."""

    def __init__(self) -> None:
        self._uses, self._used_s, self._has_released = 0, time.monotonic(), True

    def run(self, packings: Sequence[Packing], uses: int) -> None:
        """One slice of it. `uses` is a count that changes whenever a key is read or written."""
        if uses != self._uses:
            self._uses, self._used_s, self._has_released = uses, time.monotonic(), False
        is_quiet = time.monotonic() >= self._used_s + _QUIET_S
        items = _QUIET_SLICE_ITEMS if is_quiet else _SLICE_ITEMS
        for packing in packings:
            items = packing.run(items, is_quiet)
        if is_quiet and not (self._has_released or any(each.is_behind for each in packings)):
            self._has_released = True
            release_free_memory()


def release_free_memory() -> None:
    if loops:
        loops.release_free_memory()
