"""Finds which of a request's arguments are a command's own words, such as NX, and not values.

It reads as the servers' parsers do: from the left, with a word preferred to a value, and with
neighbouring options in any order. It does not judge a request, and skips what it cannot place.
"""

from collections.abc import Sequence

from replnode.commands.syntax.notation import Part, Shape
from replnode.resp.numbers import parse_int
from replnode.resp.requests import Args


def words_used(syntax: Part, args: Args, start: int) -> dict[int, Part]:
    """By their positions in `args`, whose arguments begin at `start`."""
    reader = _Reader(args, start, {word.text.encode() for word in words_in(syntax)})
    reader.read(syntax)
    return reader.used


def words_in(part: Part) -> list[Part]:
    if part.shape is Shape.WORD:
        return [part]
    return [word for each in part.parts for word in words_in(each)]


def _first_parts(part: Part) -> list[Part]:
    """The words and values with which `part` can begin."""
    found = [] if part.parts else [part]
    for each in part.parts:
        found += _first_parts(each)
        if part.shape is Shape.SEQUENCE and not each.optional:
            break
    return found


def _is_option(part: Part) -> bool:
    return all(first.shape is Shape.WORD for first in _first_parts(part))


class _Reader:
    def __init__(self, arguments: Args, start: int, words: set[bytes]) -> None:
        self._arguments, self._words = arguments, words
        self._position = start
        self._count: int | None = None  # of the next part that repeats
        self.used: dict[int, Part] = {}

    def read(self, part: Part) -> None:
        if not part.repeats:
            self._read_once(part)
            return
        count, self._count = self._count, None
        for done in range(min(self._left, self._left if count is None else count)):
            before = self._position
            is_open_ended = count is None and done and part.shape is Shape.VALUE
            if not (is_open_ended and self._next_word() in self._words):
                self._read_once(part)
            if self._position == before:
                return

    @property
    def _left(self) -> int:
        return len(self._arguments) - self._position

    def _next_word(self) -> bytes | None:
        return self._arguments[self._position][:32].upper() if self._left else None

    def _starting_here(self, parts: Sequence[Part]) -> Part | None:
        word = self._next_word()
        for part in parts:
            if any(e.shape is Shape.WORD and e.text.encode() == word for e in _first_parts(part)):
                return part
        return None

    def _read_once(self, part: Part) -> None:
        if not self._left:
            return
        match part.shape:
            case Shape.WORD if self._starting_here([part]):
                self.used[self._position] = part
                self._position += 1
            case Shape.VALUE:
                if part.text.startswith("num"):
                    self._count = parse_int(self._arguments[self._position])
                self._position += 1
            case Shape.CHOICE:
                values = (each for each in part.parts if not _is_option(each))
                if chosen := self._starting_here(part.parts) or next(values, None):
                    self.read(chosen)
            case Shape.SEQUENCE:
                self._read_sequence(part.parts)

    def _read_sequence(self, parts: Sequence[Part]) -> None:
        options: list[Part] = []
        for index, part in enumerate(parts):
            # A word that leads values comes once, so that the first value may be spelt like it.
            if _is_option(part) and (index or part.optional):
                options.append(part)
                continue
            self._read_options(options)
            options = []
            if part.repeats and index + 1 < len(parts) and parts[index + 1].repeats:
                self._count = self._left // 2  # as many keys as ids
            self.read(part)
        self._read_options(options)

    def _read_options(self, options: list[Part]) -> None:
        while option := self._starting_here(options):
            self.read(option)
