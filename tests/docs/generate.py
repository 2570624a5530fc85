"""Fill in the docs' tables of directives and commands: `python -m tests.docs.generate`."""

import importlib
import inspect
import itertools
import pkgutil
import re
from pathlib import Path

from replnode.commands.admin.command import group_of
from replnode.config.directive import Trait
from replnode.config.table import DIRECTIVES, OBSOLETE, REFUSED
from tests.docs import reference

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGES = (DOCS / "configuration.md", DOCS / "commands.md", DOCS / "python.md")

_REGION = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_PACKAGES_WITH_COMMANDS = ("engine", "commands", "persistence", "replication", "server")
_MARKS = {Trait.FIXED: "start only", Trait.PROTECTED: "protected", Trait.EXTENSION: "replnode only"}
_TITLES = {
    "generic": "Keys",
    "string": "Strings",
    "bitmap": "Bitmaps",
    "hyperloglog": "HyperLogLog",
    "list": "Lists",
    "set": "Sets",
    "hash": "Hashes",
    "sorted-set": "Sorted sets",
    "geo": "Geo",
    "stream": "Streams",
    "pubsub": "Pub/sub",
    "transactions": "Transactions",
    "scripting": "Scripts and functions",
    "connection": "Connections",
    "server": "Server",
    "debug": "DEBUG",
}


def declared_commands():
    """Every declaration in the source, DEBUG's subcommands included, by name."""
    found = {}
    for name in _PACKAGES_WITH_COMMANDS:
        package = importlib.import_module(f"replnode.{name}")
        for info in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            members = list(vars(importlib.import_module(info.name)).values())
            methods = [
                each for cls in filter(inspect.isclass, members) for each in vars(cls).values()
            ]
            for function in filter(inspect.isfunction, members + methods):
                found.update({each.name: each for each in getattr(function, "declarations", ())})
    return dict(sorted(found.items()))


def render(page):
    regions = {
        "directives": _directives,
        "inert": _inert,
        "refused": _refused,
        "commands": _commands,
        "reference": reference.render,
        "differences": _differences,
    }
    return _REGION.sub(lambda found: found[1] + regions[found[2]]() + found[3], page)


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = [[cell.replace("|", "\\|") for cell in line] for line in lines]
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def _code(names):
    return ", ".join(f"`{name}`" for name in names if name)


def _by_topic(has_effect):
    chosen = (directive for directive in DIRECTIVES if directive.has_effect == has_effect)
    return itertools.groupby(chosen, lambda directive: directive.topic)


def _directive_row(directive):
    marks = [f" *({mark})*" for trait, mark in _MARKS.items() if trait in directive.traits]
    return [
        _code([directive.name, *directive.aliases]),
        directive.kind.syntax(),
        _code([directive.default_text]),
        directive.summary + "".join(marks),
    ]


def _directives():
    header = ["Directive", "Value", "Default", "Meaning"]
    return "\n".join(
        f"### {topic}\n\n{_table(header, map(_directive_row, directives))}"
        for topic, directives in _by_topic(has_effect=True)
    )


def _inert():
    rows = [[topic, _code(each.name for each in group)] for topic, group in _by_topic(False)]
    return _table(["Why", "Directives"], [*rows, ["Redis ignores them too", _code(OBSOLETE)]])


def _refused():
    return _table(["Directive", "Why"], ([f"`{name}`", why] for name, why in REFUSED.items()))


def _rows(commands, text_of):
    """Commands that share a text share a row."""
    names = {}
    for command in commands:
        names.setdefault(text_of(command), []).append(command.name.replace("|", " ").upper())
    return [[_code(sharing), text] for text, sharing in names.items()]


def _commands():
    groups = {group: [] for group in _TITLES}
    for name, command in declared_commands().items():
        groups["debug" if name.startswith("debug ") else group_of(command)].append(command)
    return "\n".join(
        f"### {_TITLES[group]}\n\n"
        + _table(["Command", "What it does"], _rows(commands, lambda each: each.summary))
        for group, commands in groups.items()
    )


def _differences():
    differing = [command for command in declared_commands().values() if command.differs]
    return _table(["Command", "Difference"], _rows(differing, lambda each: each.differs))


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(render(path.read_text()))
