"""Reads and shows the values that have a grammar of their own, such as `save` and `bind`."""

import errno
import os
import re
import stat
from collections.abc import Sequence
from typing import Any, NamedTuple

from replnode.config.errors import ConfigError
from replnode.config.kinds import (
    LONG_MAX,
    Choice,
    Kind,
    Text,
    format_size,
    parse_integer,
    parse_size,
)

WRONG_COUNT = "wrong number of arguments"
BAD_EVENT_CLASS = "Invalid event class character. Use 'Ag$lshzxeKEtmdn'."
_MAX_BIND_ADDRESSES = 16


class BufferLimit(NamedTuple):
    """Zero means no limit."""

    hard_bytes: int
    soft_bytes: int
    soft_seconds: int


def _unless_blank(words: Sequence[str]) -> Sequence[str]:
    return () if list(words) == [""] else words


def _within(number: int | None, low: int, high: int, problem: str) -> int:
    if number is None or not low <= number <= high:
        raise ConfigError(problem)
    return number


def file_name(directive: str, noun: str = "filename") -> Text:
    """A name inside `dir`."""

    def check(name: str) -> str | None:
        if not name:
            return f"{directive} can't be empty"
        if "/" in name or "\\" in name or name in (".", ".."):
            return f"{directive} can't be a path, just a {noun}"
        return None

    return Text(check)


class Directory(Text):
    """An absolute path. A relative one starts from the previous value, as after a chdir."""

    def parse(self, words: Sequence[str], current: str | None) -> str:
        word = super().parse(words, current)
        if not word:
            raise ConfigError(os.strerror(errno.ENOENT))
        try:
            path = os.path.realpath(os.path.join(current or "", word), strict=True)
            if not stat.S_ISDIR(os.stat(path).st_mode):
                raise ConfigError(os.strerror(errno.ENOTDIR))
        except OSError as error:
            raise ConfigError(error.strerror) from None
        return path

    def syntax(self) -> str:
        return "path"


class SavePoints(Kind):
    many_words = True

    def parse(self, words: Sequence[str], current: Any) -> list[tuple[int, int]]:
        problem = "Invalid save parameters"
        numbers = [parse_integer(word) for word in _unless_blank(words)]
        if len(numbers) % 2:
            raise ConfigError(problem)
        return [
            (_within(seconds, 1, LONG_MAX, problem), _within(changes, 0, LONG_MAX, problem))
            for seconds, changes in zip(numbers[::2], numbers[1::2], strict=True)
        ]

    def show(self, value: list[tuple[int, int]]) -> str:
        return " ".join(f"{seconds} {changes}" for seconds, changes in value)

    def lines(self, value: list[tuple[int, int]]) -> list[list[str]]:
        return [[str(seconds), str(changes)] for seconds, changes in value] or [[""]]

    def syntax(self) -> str:
        return "seconds changes ..."


class BufferLimits(Kind):
    """Classes that are not named keep their limits."""

    many_words = True

    def parse(
        self, words: Sequence[str], current: dict[str, BufferLimit] | None
    ) -> dict[str, BufferLimit]:
        if len(words) % 4:
            raise ConfigError("Wrong number of arguments in buffer limit configuration.")
        limits = dict(current or {})
        problem = "Error in hard, soft or soft_seconds setting in buffer limit configuration."
        for start in range(0, len(words), 4):
            name, hard, soft, seconds = words[start : start + 4]
            name = "replica" if name.lower() == "slave" else name.lower()
            if name not in ("normal", "replica", "pubsub"):
                raise ConfigError("Invalid client class specified in buffer limit configuration.")
            numbers = parse_size(hard), parse_size(soft), parse_integer(seconds)
            limits[name] = BufferLimit(*(_within(n, 0, LONG_MAX, problem) for n in numbers))
        return limits

    def show(self, value: dict[str, BufferLimit]) -> str:
        return " ".join(
            f"{'slave' if name == 'replica' else name} {hard} {soft} {seconds}"
            for name, (hard, soft, seconds) in value.items()
        )

    def lines(self, value: dict[str, BufferLimit]) -> list[list[str]]:
        return [
            [name, format_size(hard), format_size(soft), str(seconds)]
            for name, (hard, soft, seconds) in value.items()
        ]

    def syntax(self) -> str:
        return "class hard soft seconds ..."


class Addresses(Kind):
    many_words = True

    def parse(self, words: Sequence[str], current: Any) -> list[str]:
        if len(words) > _MAX_BIND_ADDRESSES:
            raise ConfigError("Too many bind addresses specified.")
        return [_host(word) for word in _unless_blank(words)]

    def show(self, value: list[str]) -> str:
        return " ".join(value)

    def syntax(self) -> str:
        return "address ..."


class Master(Kind):
    many_words = True

    def parse(self, words: Sequence[str], current: Any) -> tuple[str, int] | None:
        if len(words) != 2:
            raise ConfigError(WRONG_COUNT)
        host, port = words
        if (host.lower(), port.lower()) == ("no", "one"):
            return None
        return _host(host), _within(parse_integer(port), 0, 65535, "Invalid master port")

    def show(self, value: tuple[str, int] | None) -> str:
        return f"{value[0]} {value[1]}" if value else ""

    def lines(self, value: tuple[str, int] | None) -> list[list[str]]:
        return [[value[0], str(value[1])]] if value else []

    def syntax(self) -> str:
        return "host port"


def _host(word: str) -> str:
    if not re.fullmatch(r"[^\s\0\"']+", word):
        raise ConfigError("a host can't be empty, or contain spaces, quotes or NUL bytes")
    return word


class EventClasses(Kind):
    """The letters in a fixed order, with `A` spelt out."""

    _ALL = "g$lshzxetd"
    _LETTERS = _ALL + "anocKEmSTIV"  # `a` is for Redis 8's arrays, of which we never hold any

    def parse(self, words: Sequence[str], current: Any) -> str:
        given = set(words[0].replace("A", self._ALL))
        if not given <= set(self._LETTERS):
            raise ConfigError(BAD_EVENT_CLASS)
        if given.issuperset(self._ALL):
            given.discard("a")
        return "".join(letter for letter in self._LETTERS if letter in given)

    def show(self, value: str) -> str:
        return value.replace(self._ALL, "A")

    def syntax(self) -> str:
        return "letters of KEAg$lshzxetdnmocaSTIV"


class ShutdownOptions(Choice):
    """The options as one string, a space between them."""

    many_words = True

    def __init__(self) -> None:
        super().__init__(("default", "save", "nosave", "now", "force"))

    def parse(self, words: Sequence[str], current: Any) -> str:
        # Valkey's other two options only matter in cluster mode.
        words = ["default" if word.lower() in ("safe", "failover") else word for word in words]
        given = {Choice.parse(self, [word], current) for word in words or [""]}
        if {"save", "nosave"} <= given:
            raise ConfigError("shutdown options SAVE and NOSAVE can't be used simultaneously")
        return " ".join(name for name in self.names[1:] if name in given) or "default"


class SlotStatistics(Choice):
    """A switch in Valkey, and in Redis also a list of what to count."""

    many_words = True

    def __init__(self) -> None:
        super().__init__(("yes", "no", "cpu", "net", "mem"))

    def parse(self, words: Sequence[str], current: Any) -> str:
        return " ".join(Choice.parse(self, [word], current) for word in words or [""])


class OomScores(Kind):
    many_words = True

    def parse(self, words: Sequence[str], current: Any) -> str:
        if len(words) != 3:
            raise ConfigError(WRONG_COUNT)
        for word in words:
            problem = "Invalid oom-score-adj-values, elements must be between -2000 and 2000."
            _within(parse_integer(word), -2000, 2000, problem)
        return " ".join(words)

    def syntax(self) -> str:
        return "three integers"


class Percentiles(Kind):
    many_words = True

    def parse(self, words: Sequence[str], current: Any) -> str:
        return " ".join(self._normalise(word) for word in _unless_blank(words))

    @staticmethod
    def _normalise(word: str) -> str:
        if not re.fullmatch(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?", word):
            raise ConfigError("Invalid latency-tracking-info-percentiles parameters")
        if not 0 <= float(word) <= 100:
            raise ConfigError(
                "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"
            )
        return f"{abs(float(word)):f}".rstrip("0").rstrip(".")

    def syntax(self) -> str:
        return "percentile ..."
