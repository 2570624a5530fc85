"""This module keeps the scans that are under way, over a database's keys or a value's members.

Redis walks its table in order of hash, so a name keeps its place whatever happens to it. A scan
there returns a key that is deleted and made again, and carries on over a collection that was
replaced. A Python dict is in order of insertion and has no such places. So a scan here goes
through a list of the names, from the last to the first, and returns those that exist when their
turn comes. The list is made at the second step, since many scans never take one, and it is dropped
at the last. It costs a pointer a name, and only for that long.

A cursor holds the number of its scan and how many names are left. If the list is gone, because the
scan was idle for long or too many were open, a new one is made. Deletions only ever move a name
towards the start, so the scan still returns each name that was never deleted, and it still ends.
"""

import random
import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import compress, islice
from typing import Any

from replnode.store import positions
from replnode.store.reclaim import Reclaimer

# Cursors stay below 10^14, which Lua and JavaScript hold and print exactly.
_SCAN_NUMBERS = 1 << 14
_PLACES = 1 << 32
_FROM_THE_END = _PLACES - 1
_MAX_OPEN_SCANS = 4096
_MAX_LISTED_NAMES = 16_000_000  # in all the lists together, unless there are very few lists
_FEW_SCANS = 4
_MAX_IDLE_S = 300
_MAX_SKIPPED_NAMES = 20_000  # that are gone, in one step


@dataclass(slots=True)
class _Scan:
    subject: Hashable
    first_step: list[bytes]
    names: list[bytes] = field(default_factory=list)
    used_s: float = field(default_factory=time.monotonic)


class Scans:
    def __init__(self, reclaimer: Reclaimer) -> None:
        self._reclaimer = reclaimer
        self._open: dict[int, _Scan] = {}  # the one used longest ago comes first
        self._listed_names = 0
        # A cursor from before a restart, or from another node, should not match a scan here.
        self._last_number = random.randrange(_SCAN_NUMBERS)

    def step(
        self, subject: Hashable, entries: dict[bytes, Any], cursor: int, count: int
    ) -> tuple[int, list[bytes]]:
        """The next cursor and up to `count` names. A scan starts at cursor 0 and ends there.

        `subject` names what is scanned, and `entries` is what that holds now.
        """
        if not cursor:
            return self._start(subject, entries, count)
        number, left = divmod(cursor % (_SCAN_NUMBERS * _PLACES), _PLACES)
        scan = self._resume(number, subject)
        if not scan.names:
            self._list_names(scan, entries)
        names, left = scan.names, min(left, len(scan.names))
        places = range(left - 1, max(left - count - _MAX_SKIPPED_NAMES, 0) - 1, -1)
        present = compress(places, map(entries.__contains__, map(names.__getitem__, places)))
        found = list(islice(present, count))
        left = found[-1] if len(found) == count else places.stop + 1
        reply = [names[place] for place in found]
        if left and entries:
            return number * _PLACES + left, reply
        self._close(number)
        return 0, reply

    def drop_idle(self) -> None:
        """Forget the scans that their clients seem to have given up."""
        before_s = time.monotonic() - _MAX_IDLE_S
        while self._open and next(iter(self._open.values())).used_s < before_s:
            self._close(next(iter(self._open)))

    def _start(
        self, subject: Hashable, entries: dict[bytes, Any], count: int
    ) -> tuple[int, list[bytes]]:
        if len(entries) <= count:
            return 0, list(entries)
        positions.trim(entries)  # deleting what a scan returns leaves its holes at the end
        names = list(islice(reversed(entries), count))
        number = self._last_number = (self._last_number + 1) % _SCAN_NUMBERS
        while number in self._open:
            number = self._last_number = (number + 1) % _SCAN_NUMBERS
        self._open[number] = _Scan(subject, names.copy())
        self._listed_names += len(names)
        self._make_room()
        return number * _PLACES + _FROM_THE_END, names

    def _resume(self, number: int, subject: Hashable) -> _Scan:
        if number in self._open and self._open[number].subject != subject:
            self._close(number)
        scan = self._open[number] = self._open.pop(number, _Scan(subject, []))
        scan.used_s = time.monotonic()
        return scan

    def _list_names(self, scan: _Scan, entries: dict[bytes, Any]) -> None:
        names = scan.names = list(entries)
        # What the first step returned is near the end, unless the whole value was replaced.
        returned = set(scan.first_step)
        near_end = max(len(names) - len(returned) - _MAX_SKIPPED_NAMES, 0)
        names[near_end:] = [name for name in names[near_end:] if name not in returned]
        self._listed_names += len(names)
        self._make_room()

    def _make_room(self) -> None:
        while len(self._open) > _MAX_OPEN_SCANS or (
            len(self._open) > _FEW_SCANS and self._listed_names > _MAX_LISTED_NAMES
        ):
            self._close(next(iter(self._open)))

    def _close(self, number: int) -> None:
        scan = self._open.pop(number)
        self._listed_names -= len(scan.first_step) + len(scan.names)
        self._reclaimer.take(scan.names)
