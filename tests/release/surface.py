"""Describes the public surface of whichever replnode is on the path, as plain data.

A release is recorded by running this file with that release first on the path:

    PYTHONPATH=CHECKOUT python tests/release/surface.py > tests/release/COMMIT/surface.json

It therefore imports nothing from the tests, and of replnode as little as it can.
"""

import argparse
import importlib
import inspect
import json
from unittest import mock

from replnode import harness
from replnode.cli.main import SUBCOMMANDS
from replnode.config.table import BY_NAME, OBSOLETE
from replnode.harness import pytest_plugin

_PROTOCOLS = ("__init__", "__enter__", "__exit__", "__iter__", "__next__")


def parameters(function):
    """Each as `name kind`, or `name kind default`."""
    return [
        f"{each.name} {each.kind.name.lower()}"
        + ("" if each.default is each.empty else f" {each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def _members(cls, instance, constructible):
    members = {}
    for name in dir(cls):
        if name.startswith("_") and name not in _PROTOCOLS[not constructible :]:
            continue
        if hasattr(Exception, name) and not inspect.isfunction(getattr(cls, name)):
            continue
        member = getattr(cls, name)
        members[name] = parameters(member) if inspect.isroutine(member) else "attribute"
    names = list(getattr(cls, "__dataclass_fields__", ()))
    names += [name for name in getattr(instance, "__dict__", ()) if not name.startswith("_")]
    return dict(sorted({**dict.fromkeys(names, "attribute"), **members}.items()))


def _python(cluster, client):
    """Types that are not exported are named by the expression that gives one."""
    instances = {"Cluster": cluster, "Node": cluster.master, "Client": client}
    found = {}
    for name in harness.__all__:
        value = getattr(harness, name)
        if inspect.isclass(value):
            found[name] = _members(value, instances.get(name), constructible=True)
        elif callable(value):
            found[name] = {"__call__": parameters(value)}
    for name, value in {
        "Cluster.link()": cluster.link(cluster.replicas[0]),
        "Cluster.sentinels[0]": cluster.sentinels[0],
        "Node.faults": cluster.master.faults,
    }.items():
        found[name] = _members(type(value), value, constructible=False)
    return found


def _exception_bases():
    values = {name: getattr(harness, name) for name in harness.__all__}
    return {
        name: [base.__name__ for base in value.__mro__[1:-2]]
        for name, value in values.items()
        if inspect.isclass(value) and issubclass(value, Exception)
    }


def _fixtures():
    members = vars(pytest_plugin).items()
    return [name for name, value in members if "Fixture" in type(value).__name__]


class _Parsing(BaseException):
    """Carries a subcommand's parser out of its `main`, before anything runs."""


def _flags(subcommand):
    def stop(parser, *_):
        raise _Parsing(parser)

    module = importlib.import_module(f"replnode.cli.{subcommand.replace('-', '_')}")
    try:
        with mock.patch.multiple(
            argparse.ArgumentParser, parse_known_args=stop, parse_known_intermixed_args=stop
        ):
            module.main([])
    except _Parsing as parsing:
        actions = parsing.args[0]._actions
    positions = (f"argument {number}" for number in range(1, 100))
    return {
        name: {
            "values": 1 if action.nargs is None else action.nargs,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for action in actions
        for name in action.option_strings or [next(positions)]
    }


def _commands(client):
    arities = {}
    for described in client.execute("COMMAND"):
        for name, arity, *_ in (described, *described[9]):
            arities[name.decode()] = arity
    return dict(sorted(arities.items()))


def _routes():
    from replnode.dashboard import web

    with mock.patch("starlette.applications.Router") as router:
        web._application(mock.Mock(), mock.Mock())
    routes = router.call_args.args[0]
    return sorted(
        f"{method} {route.path or '/'}"
        for route in routes
        for method in getattr(route, "methods", ["GET"])
    )


def describe():
    with harness.Cluster(replicas=1, sentinel=True) as cluster, cluster.master.client() as client:
        help_lines = [
            line if isinstance(line, str) else line.decode()
            for line in client.execute("DEBUG", "HELP")[1:]
        ]
        return {
            "python": _python(cluster, client),
            "exception bases": _exception_bases(),
            "fixtures": _fixtures(),
            "subcommands": {name: _flags(name) for name in SUBCOMMANDS},
            "directives": {name: BY_NAME[name].default_text for name in sorted(BY_NAME)},
            "directive aliases": {n: each.name for n, each in BY_NAME.items() if n != each.name},
            "obsolete directives": list(OBSOLETE),
            "commands": _commands(client),
            "debug subcommands": [line for line in help_lines if not line.startswith(" ")],
            "routes": _routes(),
        }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
