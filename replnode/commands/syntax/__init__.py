"""The arguments of every command, and which servers have each command and option.

COMMAND DOCS gives these to clients, and `redis-cli` makes its help and hints of them. Handlers
parse their own arguments. `notation` explains how the families' tables are written.

A server is named as in `redis-7.2` or `valkey-9`, and a command as in `config|get`. The empty name
stands for replnode itself.
"""

import dataclasses
import functools

from replnode.commands.syntax import admin, collections, keys, streams, strings
from replnode.commands.syntax.matching import words_in, words_used
from replnode.commands.syntax.notation import Part, Shape, has, parse_entries
from replnode.resp.requests import Args


@functools.cache
def table() -> dict[str, Part]:
    """Read on first use, so that a node starts sooner. Containers such as CONFIG have no entry."""
    texts = [family.SYNTAX for family in (keys, strings, collections, streams, admin)]
    return dict(parse_entries("".join([*texts, admin.REFUSED])))


def has_command(server: str, name: str) -> bool:
    return name not in table() or has(server, table()[name].mark)


def syntax_of(name: str, server: str = "") -> Part | None:
    """A command's arguments: all that we take, or only those that `server` has."""
    syntax = table().get(name)
    return _known_to(server, syntax) if syntax else None


def unknown_options(server: str, name: str, args: Args) -> dict[int, str]:
    """The options of a request that `server` does not have, by their positions.

    A key or a value that is spelt like an option is not one. Servers that differ only in the order
    in which they take options, or in the values that they accept, are not told apart.
    """
    if _unknown_words(server, name).isdisjoint(arg.upper() for arg in args if len(arg) < 32):
        return {}
    used = words_used(table()[name], args, 1 + name.count("|"))
    return {position: word.text for position, word in used.items() if not has(server, word.mark)}


def has_unknown_options(server: str, name: str) -> bool:
    """Whether any request for this command could have one."""
    return bool(_unknown_words(server, name))


@functools.cache
def _unknown_words(server: str, name: str) -> frozenset[bytes]:
    words = words_in(table()[name]) if name in table() else []
    return frozenset(word.text.encode() for word in words if not has(server, word.mark))


def _known_to(server: str, part: Part) -> Part | None:
    if not has(server, part.mark):
        return None
    kept = [_known_to(server, each) for each in part.parts]
    if part.shape is Shape.CHOICE and not any(kept):
        return None
    if part.shape is Shape.SEQUENCE and any(
        known is None and not each.optional for known, each in zip(kept, part.parts, strict=True)
    ):
        return None
    return dataclasses.replace(part, parts=tuple(filter(None, kept)))
