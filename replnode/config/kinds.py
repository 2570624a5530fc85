"""The kinds of value that most directives take: how each is read from words, and shown."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from replnode.config.errors import ConfigError

INT_MAX = 2**31 - 1
INT_MIN = -INT_MAX - 1
LONG_MAX = 2**63 - 1

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_SIZE = re.compile(r"([0-9]{1,20})(|b|[kmg]b?)", re.IGNORECASE | re.ASCII)
_UNITS = {"gb": 2**30, "mb": 2**20, "kb": 2**10, "g": 10**9, "m": 10**6, "k": 10**3, "b": 1, "": 1}


def parse_integer(word: str) -> int | None:
    return int(word) if _INTEGER.fullmatch(word) else None


def parse_size(word: str) -> int | None:
    found = _SIZE.fullmatch(word)
    return int(found[1]) * _UNITS[found[2].lower()] if found else None


def format_size(size_bytes: int) -> str:
    for unit in ("gb", "mb", "kb"):
        if size_bytes and size_bytes % _UNITS[unit] == 0:
            return f"{size_bytes // _UNITS[unit]}{unit}"
    return str(size_bytes)


class Kind:
    """A value is never changed in place: `parse` returns a new one, or raises `ConfigError`."""

    many_words: ClassVar[bool] = False

    def parse(self, words: Sequence[str], current: Any) -> Any:
        """`words` has exactly one item, unless `many_words` is set."""
        raise NotImplementedError

    def show(self, value: Any) -> str:
        """The value as CONFIG GET gives it."""
        return str(value)

    def lines(self, value: Any) -> list[list[str]]:
        """The value as a file holds it: for each line, the words after the directive's name."""
        shown = self.show(value)
        return [shown.split(" ") if self.many_words else [shown]]

    def syntax(self) -> str:
        """What the user may write, for the docs."""
        raise NotImplementedError


class Flag(Kind):
    def parse(self, words: Sequence[str], current: Any) -> bool:
        word = words[0].lower()
        if word not in ("yes", "no"):
            raise ConfigError("argument must be 'yes' or 'no'")
        return word == "yes"

    def show(self, value: bool) -> str:
        return "yes" if value else "no"

    def syntax(self) -> str:
        return "yes, no"


class Unsupported(Flag):
    """A switch that must stay off."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def parse(self, words: Sequence[str], current: Any) -> bool:
        if super().parse(words, current):
            raise ConfigError(self._reason)
        return False

    def syntax(self) -> str:
        return "no"


@dataclass
class Integer(Kind):
    low: int = 0
    high: int = INT_MAX

    def parse(self, words: Sequence[str], current: Any) -> Any:
        number = self.read(words[0])
        if not self.low <= number <= self.high:
            bounds = f"{self.show(self.low)} and {self.show(self.high)}"
            raise ConfigError(f"argument must be between {bounds} inclusive")
        return number

    def read(self, word: str) -> int:
        number = parse_integer(word)
        if number is None or not -LONG_MAX - 1 <= number <= LONG_MAX:
            raise ConfigError("argument couldn't be parsed into an integer")
        return number

    def syntax(self) -> str:
        if self.high < INT_MAX:
            return f"{self.show(self.low)} to {self.show(self.high)}"
        return "integer" if self.low < -1 else f"{self.low} or more"


class OptionalInteger(Integer):
    """The empty string stands for None."""

    def parse(self, words: Sequence[str], current: Any) -> Any:
        return super().parse(words, current) if words[0] else None

    def show(self, value: int | None) -> str:
        return "" if value is None else str(value)


class Frequency(Integer):
    """Out-of-range values are moved into range, since old files hold `hz 0`."""

    def parse(self, words: Sequence[str], current: Any) -> int:
        number: int = Integer().parse(words, current)
        return max(self.low, min(number, self.high))


class Octal(Integer):
    def read(self, word: str) -> int:
        if not re.fullmatch(r"[0-7]{1,21}", word):
            raise ConfigError("argument couldn't be parsed as an octal number")
        return int(word, 8)

    def show(self, value: int) -> str:
        return f"{value:o}"


class Size(Integer):
    def read(self, word: str) -> int:
        size_bytes = parse_size(word)
        if size_bytes is None:
            raise ConfigError("argument must be a memory value")
        return size_bytes

    def lines(self, value: int) -> list[list[str]]:
        return [[format_size(value)]]

    def syntax(self) -> str:
        return f"size, {format_size(self.low)} or more" if self.low else "size"


class SizeOrUnlimited(Size):
    """-1 means no limit."""

    def read(self, word: str) -> int:
        return -1 if word == "-1" else super().read(word)


class SizeOrPercent(Kind):
    def parse(self, words: Sequence[str], current: Any) -> str:
        word = words[0]
        if (size_bytes := parse_size(word)) is not None and size_bytes <= LONG_MAX:
            return str(size_bytes)
        percent = parse_integer(word[:-1]) if word.endswith("%") else None
        if percent is None or percent < 0:
            raise ConfigError("argument must be a memory or percent value")
        if percent > 100:
            raise ConfigError("percentage argument must be less or equal to 100")
        return word if percent else "0"

    def syntax(self) -> str:
        return "size or percentage"


@dataclass
class Choice(Kind):
    names: Sequence[str]

    def parse(self, words: Sequence[str], current: Any) -> str:
        word = words[0].lower()
        if word not in self.names:
            raise ConfigError(f"argument(s) must be one of the following: {self.syntax()}")
        return word

    def syntax(self) -> str:
        return ", ".join(self.names)


class OptionalChoice(Choice):
    """The empty string stands for none of them."""

    def parse(self, words: Sequence[str], current: Any) -> str:
        return super().parse(words, current) if words[0] else ""


@dataclass
class Text(Kind):
    """`check` returns what is wrong with a value, if anything."""

    check: Callable[[str], str | None] | None = None
    binary: bool = False

    def parse(self, words: Sequence[str], current: Any) -> str:
        word = words[0]
        if "\0" in word and not self.binary:
            raise ConfigError("argument can't contain a NUL byte")
        if self.check and (problem := self.check(word)):
            raise ConfigError(problem)
        return word

    def syntax(self) -> str:
        return "text"
