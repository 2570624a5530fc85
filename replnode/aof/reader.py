"""Reads the commands of an AOF, and tells a torn tail from damage.

A tail is torn when the file ends inside a command or a transaction, as a crash leaves it. Cutting
it off loses nothing that was promised. Anything else is damage, and cutting there would.
"""

import re
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

from replnode.aof.annotations import MAX_LINE_BYTES, Annotation
from replnode.resp.requests import Args, split_commands

_CHUNK_BYTES = 32 << 10
_USUAL_MAX_STRING_BYTES = 512 << 20
_LENGTH = re.compile(rb"[*$](\d{1,18})\r\n")
_LENGTH_CUT_SHORT = re.compile(rb"[*$](\d{1,18}\r?)?")
_LAST_COMMAND = re.compile(rb".*\r\n(?=\*\d+\r\n\$)", re.DOTALL)
_TRANSACTION_WORDS = {b"multi", b"exec", b"discard"}
_name = itemgetter(0)


class AofError(Exception):
    """Damage, at this offset in the file."""

    def __init__(self, cause: str, offset: int) -> None:
        super().__init__(f"{cause} at offset {offset}")
        self.cause = cause
        self.offset = offset


class Batch(NamedTuple):
    commands: list[Args]
    start: int  # offsets in the file
    ends: list[int]

    def start_of(self, index: int) -> int:
        return self.ends[index - 1] if index else self.start


class AofReader:
    """Iterate over it for batches and annotations. That raises AofError at damage.

    `valid_bytes` is where the last whole command or transaction so far ends. If the file's size is
    more than that once the iteration is over, the rest is a torn tail.
    """

    def __init__(
        self, read: Callable[[int], bytes], offset: int = 0, max_string_bytes: int = 0
    ) -> None:
        self._read = read
        self._max_string_bytes = max(max_string_bytes, _USUAL_MAX_STRING_BYTES)
        self.tail_has_commands = False  # a torn tail ends in what looks like a whole command
        self._data = b""
        self._base = offset  # where `_data` starts in the file
        self._position = 0
        self._transaction_start: int | None = None
        self._open_string_start = 0  # in the file: the last string that ran past the data
        self._open_string_bytes = 0

    @property
    def offset(self) -> int:
        return self._base + self._position

    @property
    def in_transaction(self) -> bool:
        return self._transaction_start is not None

    @property
    def valid_bytes(self) -> int:
        return self.offset if self._transaction_start is None else self._transaction_start

    def __iter__(self) -> Iterator[Batch | Annotation]:
        while self._refill():
            try:
                while item := self._next():
                    yield item
            except AofError:
                if not self._drop_zero_padding():
                    raise
                break
        self._check_tail()

    def _refill(self) -> bool:
        # Doubling keeps the repeated attempts at one huge command linear.
        rest = self._data[self._position :]
        more = self._read(max(_CHUNK_BYTES, len(rest)))
        self._base, self._data, self._position = self.offset, rest + more, 0
        return bool(more)

    def _next(self) -> Batch | Annotation | None:
        data, start = self._data, self.offset
        if data.startswith(b"#", self._position):
            return self._next_annotation()
        ends: list[int] = []
        commands, _ = split_commands(data, self._position, ends, self._base)
        if not commands:
            parsed = self._parse_command(self._position)
            if parsed is None:
                return None
            commands, ends = [parsed[0]], [self._base + parsed[1]]
        batch = Batch(commands, start, ends)
        if any(name.lower() in _TRANSACTION_WORDS for name in set(map(_name, commands))):
            self._follow_transactions(batch)
        self._position = batch.ends[-1] - self._base
        return batch

    def _next_annotation(self) -> Annotation | None:
        start, limit = self.offset, self._position + MAX_LINE_BYTES
        newline = self._data.find(b"\n", self._position, limit)
        if newline < 0:
            if len(self._data) >= limit:
                raise AofError("Annotation too long", start)
            return None
        text = self._data[self._position : newline].removesuffix(b"\r")
        self._position = newline + 1
        return Annotation(text, start, self.offset)

    def _follow_transactions(self, batch: Batch) -> None:
        """Ends the batch before a MULTI or EXEC that is out of place; the next one then fails."""
        for index, args in enumerate(batch.commands):
            name = args[0].lower()
            if name in _TRANSACTION_WORDS:
                start = batch.start_of(index)
                if self.in_transaction == (name == b"multi"):
                    if index == 0:
                        raise AofError(f"Unexpected {name.decode().upper()}", start)
                    del batch.commands[index:], batch.ends[index:]
                    return
                self._transaction_start = start if name == b"multi" else None

    def _parse_command(self, start: int) -> tuple[Args, int] | None:
        """The command and its end, or None if the data ends first."""
        self._open_string_start = 0
        header = self._parse_length(b"*", start)
        if header is None:
            return None
        count, position = header
        if count == 0:
            raise AofError("Empty command", self._base + start)
        args = []
        for _ in range(count):
            header = self._parse_length(b"$", position)
            if header is None:
                return None
            size, position = header
            end = position + size
            ending = self._data[end : end + 2]
            if not b"\r\n".startswith(ending):
                raise AofError(f"Expected \\r\\n, got: {ending.hex()}", self._base + end)
            if len(ending) < 2:
                self._open_string_start, self._open_string_bytes = self._base + position, size
                return None
            args.append(self._data[position:end])
            position = end + 2
        return args, position

    def _parse_length(self, prefix: bytes, position: int) -> tuple[int, int] | None:
        found = self._data[position : position + 1]
        if found and found != prefix:
            cause = f"Expected prefix {repr(prefix)[1:]}, got: {repr(found)[1:]}"
            raise AofError(cause, self._base + position)
        if match := _LENGTH.match(self._data, position):
            return int(match[1]), match.end()
        if not found or _LENGTH_CUT_SHORT.fullmatch(self._data, position):
            return None
        raise AofError("Invalid length", self._base + position)

    def _drop_zero_padding(self) -> bool:
        """A power cut can leave a file at its full size, with zeros for the blocks never written.

        True if the tail is merely torn once they are gone.
        """
        if not self._data.endswith(b"\0"):
            return False
        while chunk := self._read(_CHUNK_BYTES):
            if chunk.strip(b"\0"):
                return False
        self._data = self._data.rstrip(b"\0")
        return self._next() is None

    def _check_tail(self) -> None:
        """A length damaged into a huge one looks like a torn tail, but whole commands follow it.

        So they do in a torn value that itself holds RESP. Only a length that no value can have is
        sure to be damage.
        """
        is_impossible = self._open_string_bytes > self._max_string_bytes
        if self._open_string_start <= self.offset:
            return
        last = _LAST_COMMAND.match(self._data, self._open_string_start - self._base)
        if last is None:
            return
        try:
            parsed = self._parse_command(last.end())
        except AofError:
            return
        self.tail_has_commands = parsed is not None
        if is_impossible and parsed and self._data[parsed[1] : parsed[1] + 1] in (b"", b"#"):
            raise AofError("A length runs over the commands after it", self.offset)
