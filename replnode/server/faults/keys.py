"""Finds the keys of a request, for client faults that pick requests by key.

The relay has no command table, so this reads the commands' declarations themselves.
"""

import functools
import importlib
import pkgutil
from collections.abc import Iterator

from replnode import commands, engine
from replnode.engine.table import Command
from replnode.resp.requests import Args


def keys_of(args: Args) -> list[bytes]:
    """Channels count as keys. A command that replnode lacks is taken to have its key first."""
    declared = _declared()
    name = args[0].lower()
    found = declared.get(b"|".join([name, *args[1:2]]).lower()) or declared.get(name)
    if found is None:
        return args[1:2]
    if not found.accepts(args):
        return []
    places = [*found.keys, *([found.channels] if found.channels else [])]
    return [args[at] for place in places for at in place.positions(args) if at < len(args)]


@functools.cache
def _declared() -> dict[bytes, Command]:
    return {declaration.name.encode(): declaration for declaration in _declarations()}


def _declarations() -> Iterator[Command]:
    for package in (commands, engine):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for member in vars(importlib.import_module(module.name)).values():
                for function in vars(member).values() if isinstance(member, type) else [member]:
                    yield from getattr(function, "declarations", ())
