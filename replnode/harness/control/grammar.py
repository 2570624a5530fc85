"""Reads a control command by its usage line, so that help and parsing cannot disagree.

A usage line is made of these parts:

    WORD              must be there, in any case
    <kind>            a value, passed on by position
    [<kind>]          the same, or None if it is left out
    <kind>...         one or more values, and `[<kind>...]` for any number
    [FLAG]            passed on as `flag=True`
    [OPTION <kind>]   passed on as `option=value`

Flags and options that stand next to each other may come in any order.
"""

import re
from dataclasses import dataclass, field

_PART = re.compile(r"\[[^]]*\]|\S+")
_VALUE = re.compile(r"(\[)?<([\w-]+)>(\.\.\.)?\]?")
_OPTION = re.compile(r"\[([A-Z-]+)(?: <([\w-]+)>)?\]")

Value = tuple[str, bytes]
"""A kind, and the word that was given for it."""


@dataclass
class Match:
    values: list[Value | None] = field(default_factory=list)
    options: dict[str, Value | None] = field(default_factory=dict)
    """A flag has no value."""


def match(usage: str, words: list[bytes]) -> Match | None:
    """None unless `words` have the shape that `usage` describes."""
    parts, rest, found = _PART.findall(usage), list(words), Match()
    while parts:
        if value := _VALUE.fullmatch(parts[0]):
            parts.pop(0)
            is_optional, kind, repeats = value.groups()
            taken = [] if is_optional or not rest else [rest.pop(0)]
            if not (taken or is_optional):
                return None
            keywords = _leading_options(parts)
            while rest and (repeats or not taken) and _upper(rest[0]) not in keywords:
                taken.append(rest.pop(0))
            found.values += [(kind, word) for word in taken] if taken or repeats else [None]
        elif options := _leading_options(parts):
            del parts[: len(options)]
            while rest and _upper(rest[0]) in options:
                name = _upper(rest.pop(0))
                if (kind := options[name]) and not rest:
                    return None
                found.options[name.lower().replace("-", "_")] = (
                    (kind, rest.pop(0)) if kind else None
                )
        elif not rest or _upper(rest.pop(0)) != parts.pop(0):
            return None
    return None if rest else found


def _leading_options(parts: list[str]) -> dict[str, str | None]:
    options = {}
    for part in parts:
        if not (option := _OPTION.fullmatch(part)):
            break
        options[option[1]] = option[2]
    return options


def _upper(word: bytes) -> str:
    return word.upper().decode("latin-1")
