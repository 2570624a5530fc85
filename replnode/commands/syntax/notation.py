"""Reads the notation in which this folder writes down each command's arguments.

An entry is the names of one or more commands, a colon, and their arguments. It may go on over
indented lines. A command without arguments needs no colon.

    lpop rpop: key [count]

| written | means |
| --- | --- |
| `NX`, `*`, `""` | this very word, in any case |
| `member` | a value. Its name gives its type (see `_TYPES`), unless one follows: `value:int` |
| `[a b]`, `(a b)` | an optional group, and a required one |
| `a \\| b` | one of the two |
| `a...` | one or more; after a value named `num...`, just that many |
| `IFEQ@8.6+valkey` | only Redis from 8.6 on and Valkey have this word, and what it leads |

A command's name takes the same mark. Whatever has no mark is in Redis 7.2 and all later servers.
A mark names the first of Redis 7.4, 8.6 and 8.8 that has the word.
"""

import dataclasses
import enum
import functools
import re
from collections import deque
from collections.abc import Iterator

_PIECES = re.compile(r"\.\.\.|[][()|]|[^][()|.\s]+(?:\.\d[^][()|.\s]*)?")
_ENTRY = re.compile(r"^\S.*(?:\n .*)*", re.MULTILINE)
_TYPES = {
    "key": "key source destination newkey",
    "int": "count cursor db index offset start stop end seconds milliseconds port increment limit",
    "float": "score longitude latitude radius width height timeout",
    "time": "unix-seconds unix-milliseconds",
    "pattern": "pattern",
}
_TYPE_BY_NAME = {name: kind for kind, names in _TYPES.items() for name in names.split()}


class Shape(enum.Enum):
    WORD = enum.auto()
    VALUE = enum.auto()
    SEQUENCE = enum.auto()
    CHOICE = enum.auto()


@dataclasses.dataclass(frozen=True, slots=True)
class Part:
    shape: Shape
    text: str = ""  # the word, or the value's name
    type: str = ""  # of a value: str, or a key of `_TYPES`
    parts: tuple["Part", ...] = ()
    mark: str = ""
    optional: bool = False
    repeats: bool = False


@functools.cache
def has(server: str, mark: str) -> bool:
    """Whether a server such as `redis-7.4` or `valkey-9` has what bears this mark.

    The empty name is that of replnode itself, which has everything.
    """
    if not (server and mark):
        return True
    product, _, version = server.partition("-")
    names = mark.split("+")
    if product == "valkey":
        return "valkey" in names
    return any(name[0].isdigit() and _numbers(name) <= _numbers(version) for name in names)


def parse_entries(text: str) -> Iterator[tuple[str, Part]]:
    """Each command's name, with a sequence that holds its arguments and bears its mark."""
    for entry in _ENTRY.findall(text):
        names, _, arguments = entry.partition(":")
        pieces = deque(_PIECES.findall(arguments))
        whole = _alternatives(pieces)
        if pieces:
            raise ValueError(f"unbalanced brackets in the syntax of {names}")
        is_plain = whole.shape is Shape.SEQUENCE and not (whole.optional or whole.repeats)
        for marked in names.split():
            name, _, mark = marked.partition("@")
            yield name, Part(Shape.SEQUENCE, parts=whole.parts if is_plain else (whole,), mark=mark)


def _numbers(version: str) -> list[int]:
    return [int(number) for number in version.split(".")]


def _alternatives(pieces: deque[str]) -> Part:
    found = [_sequence(pieces)]
    while pieces and pieces[0] == "|":
        pieces.popleft()
        found.append(_sequence(pieces))
    return found[0] if len(found) == 1 else Part(Shape.CHOICE, parts=tuple(found))


def _sequence(pieces: deque[str]) -> Part:
    found = []
    while pieces and pieces[0] not in ("|", "]", ")"):
        found.append(_part(pieces))
    return found[0] if len(found) == 1 else Part(Shape.SEQUENCE, parts=tuple(found))


def _part(pieces: deque[str]) -> Part:
    piece = pieces.popleft()
    if piece in ("[", "("):
        part = _alternatives(pieces)
        if not pieces or piece + pieces.popleft() not in ("[]", "()"):
            raise ValueError(f"a {piece} is not closed")
        part = dataclasses.replace(part, optional=part.optional or piece == "[")
    elif piece[0].islower():
        name, _, kind = piece.partition(":")
        usual = "int" if name.startswith("num") else _TYPE_BY_NAME.get(name, "str")
        part = Part(Shape.VALUE, name, kind or usual)
    else:
        word, _, mark = piece.partition("@")
        part = Part(Shape.WORD, word.strip('"'), mark=mark)
    if pieces and pieces[0] == "...":
        pieces.popleft()
        part = dataclasses.replace(part, repeats=True)
    return part
