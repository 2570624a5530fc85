"""A program written against a release keeps working: nothing recorded goes, or changes shape."""

import json
from pathlib import Path

import pytest

from tests.release import surface

RECORDED = json.loads((Path(__file__).parent / "c13cc04/surface.json").read_text())
_POSITIONAL = ("positional_only", "positional_or_keyword")


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface.describe()))


def broken_calls(old, new):
    """Why a call that fitted the `old` parameters may fail, or mean something else, with `new`."""
    old, new = ([[*each.split(" ", 2), None][:3] for each in side] for side in (old, new))
    by_name = {name: (kind, default) for name, kind, default in new}
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("var_"):
            if kind not in [each[1] for each in new]:
                yield f"no longer takes any number of {name}"
            elif kind == "var_positional" and new[position][1] != kind:
                yield f"another parameter takes the first of {name}"
        elif name not in by_name:
            yield f"{name} is gone"
        elif kind in _POSITIONAL and (
            [each[0] for each in new].index(name) != position or by_name[name][0] not in _POSITIONAL
        ):
            yield f"{name} has moved"
        elif kind != "positional_only" == by_name[name][0]:
            yield f"{name} cannot be given by name"
        elif default not in (None, by_name[name][1]):
            yield f"the default of {name} has changed"
    for name, kind, default in new:
        if default is None and not kind.startswith("var_") and name not in [e[0] for e in old]:
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("changed", "is_compatible"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4, **rest: 0, True),
        (lambda a=0, b=1, d=3, **more: 0, True),
        (lambda a, *, d=3, **rest: 0, False),
        (lambda a, c=2, b=1, *, d=3, **rest: 0, False),
        (lambda a, *, b=1, d=3, **rest: 0, False),
        (lambda a, /, b=1, *, d=3, **rest: 0, False),
        (lambda a, b=2, *, d=3, **rest: 0, False),
        (lambda a, b, *, d=3, **rest: 0, False),
        (lambda a, b=1, *, d=3, e, **rest: 0, False),
        (lambda a, b=1, *, d=3: 0, False),
    ],
)
def test_which_changes_of_signature_count(changed, is_compatible):
    old = surface.parameters(lambda a, b=1, *, d=3, **rest: 0)
    assert is_compatible == (not list(broken_calls(old, surface.parameters(changed))))


def test_the_python_interface(today):
    problems = []
    for owner, members in RECORDED["python"].items():
        for name, old in members.items():
            new = today["python"][owner].get(name)
            if isinstance(old, list) and isinstance(new, list):
                problems += [f"{owner}.{name}: {problem}" for problem in broken_calls(old, new)]
            elif new != old:
                problems.append(f"{owner}.{name} is gone, or is no longer the same kind of thing")
    assert not problems


def test_exceptions_are_still_caught_by_their_bases(today):
    for name, bases in RECORDED["exception bases"].items():
        assert set(bases) <= set(today["exception bases"][name]), name


@pytest.mark.parametrize("part", ["fixtures", "debug subcommands", "routes"])
def test_no_name_is_gone(today, part):
    assert not set(RECORDED[part]) - set(today[part])


@pytest.mark.parametrize("subcommand", RECORDED["subcommands"])
def test_subcommands_take_the_same_flags(today, subcommand):
    old, new = RECORDED["subcommands"][subcommand], today["subcommands"][subcommand]
    assert not old.keys() - new.keys()
    for name, flag in new.items():
        before = old.get(name, {**flag, "required": False})
        assert flag["values"] in (before["values"], {1: "?", "+": "*"}.get(before["values"])), name
        assert before["required"] or not flag["required"], name
        assert not flag["choices"] or set(before["choices"] or [None]) <= set(flag["choices"]), name


def test_directives_keep_their_names_and_defaults(today):
    assert not RECORDED["directives"].items() - today["directives"].items()
    assert not RECORDED["directive aliases"].items() - today["directive aliases"].items()
    accepted = {*today["obsolete directives"], *today["directives"]}
    assert not set(RECORDED["obsolete directives"]) - accepted


def test_commands_take_as_many_arguments_as_before(today):
    for name, old in RECORDED["commands"].items():
        new = today["commands"].get(name)
        assert new is not None, f"{name} is gone"
        assert new == old or 0 < -new <= abs(old), name
