"""The master's stream, with no I/O: bytes in, batches of whole commands out.

A replica's offset moves only over whole commands and whole transactions, so that a cut link can
always resume from it. A batch therefore never ends inside either.
"""

import itertools
from dataclasses import dataclass

from replnode.resp.requests import Args, RequestParser


def _spellings(word: bytes) -> frozenset[bytes]:
    cases = zip(word.upper(), word.lower(), strict=True)
    return frozenset(map(bytes, itertools.product(*cases)))


# With every spelling in a set, the common commands need no `lower()`.
_OPENS = _spellings(b"multi")
_CLOSES = _spellings(b"exec") | _spellings(b"discard")
_SELECTS = _spellings(b"select")
_NOTABLE = _OPENS | _CLOSES | _SELECTS | _spellings(b"replconf")


@dataclass(slots=True)
class Batch:
    """Offsets here count from the first byte fed."""

    start: int
    commands: list[Args]  # a bare newline is the command `[]`
    ends: list[int]  # the offset after each command
    data: bytes  # the commands as they came
    ack_requests: list[int]  # for each REPLCONF GETACK, the offset before it
    selects: list[int]  # the index of each SELECT among the commands

    def unit_start(self, index: int) -> int:
        """The index of the MULTI that the command at `index` runs under, or else its own."""
        for earlier in range(index, -1, -1):
            args = self.commands[earlier]
            if len(args) == 1 and args[0] in _OPENS:
                return earlier
            if len(args) == 1 and args[0] in _CLOSES and earlier < index:
                break
        return index


class StreamReader:
    """Call `feed`, then `take` until it returns None."""

    def __init__(self, keep_data: bool = True) -> None:
        """Without `keep_data` a batch's `data` is empty, which saves a copy of the stream."""
        self._keeps_data = keep_data
        self.fed_bytes = 0
        self.taken_bytes = 0
        self._parser = RequestParser(allow_inline=False, track_ends=True)
        self._data = bytearray()
        self._commands: list[Args] = []  # parsed, and in a transaction that is still open
        self._ends: list[int] = []
        self._ack_requests: list[int] = []
        self._selects: list[int] = []
        self._opened_at: int | None = None

    def feed(self, data: bytes) -> None:
        self.fed_bytes += len(data)
        if self._keeps_data:
            self._data += data
        self._parser.feed(data)

    def take(self) -> Batch | None:
        """Raises `ProtocolError`, but only once all that came before the damage is taken."""
        while commands := self._parser.take():
            first = len(self._commands)
            self._commands += commands
            self._ends += self._parser.ends or ()
            for index in [i for i, args in enumerate(commands) if args and args[0] in _NOTABLE]:
                self._note(first + index)
            count = len(self._commands) if self._opened_at is None else self._opened_at
            if count:
                return self._cut(count)
        return None

    def _note(self, index: int) -> None:
        args = self._commands[index]
        if args[0] in _OPENS:
            if self._opened_at is None and len(args) == 1:
                self._opened_at = index
        elif args[0] in _CLOSES:
            if len(args) == 1:
                self._opened_at = None
        elif args[0] in _SELECTS:
            self._selects.append(index)
        elif self._opened_at is None and len(args) > 1 and args[1].lower() == b"getack":
            self._ack_requests.append(self._ends[index - 1] if index else self.taken_bytes)

    def _cut(self, count: int) -> Batch:
        commands, ends = self._commands, self._ends
        self._commands, self._ends = commands[count:], ends[count:]
        del commands[count:], ends[count:]
        size = ends[-1] - self.taken_bytes
        selects = [index for index in self._selects if index < count]
        self._selects = [index - count for index in self._selects[len(selects) :]]
        with memoryview(self._data) as view:
            data = bytes(view[:size])
        batch = Batch(self.taken_bytes, commands, ends, data, self._ack_requests, selects)
        del self._data[:size]
        self.taken_bytes += size
        self._ack_requests = []
        if self._opened_at is not None:
            self._opened_at = 0
        return batch
