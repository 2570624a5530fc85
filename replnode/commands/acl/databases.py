"""Says which databases a request uses, for Valkey's ACL rules `db=`, `alldbs` and `resetdbs`."""

from collections.abc import Iterator

from replnode.engine.table import Command
from replnode.resp.numbers import parse_int
from replnode.resp.requests import Args

_EVERY_DATABASE = -1  # which no list of databases holds
_NAMED_AT = {"select": (1,), "swapdb": (1, 2), "move": (2,)}
_DATA_CATEGORIES = frozenset(("keyspace", "read", "write"))


def databases_used(command: Command, args: Args, selected: int | None) -> Iterator[tuple[int, int]]:
    """Each with the position of the argument that names it, which is 0 for the selected one."""
    if command.name == "flushall":
        yield 0, _EVERY_DATABASE
    positions: tuple[int, ...] = _NAMED_AT.get(command.name, ())
    if command.name == "copy":
        positions = tuple(at for at in range(4, len(args)) if args[at - 1].lower() == b"db")
    for position in positions:
        index = parse_int(args[position])
        if index is not None and index >= 0:  # otherwise the command itself refuses it
            yield position, index
    uses_data = command.keys or not _DATA_CATEGORIES.isdisjoint(command.categories)
    if selected is not None and uses_data and command.name != "swapdb":
        yield 0, selected
