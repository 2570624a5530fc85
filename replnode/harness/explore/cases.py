"""The words of an exploration: the faults, where one is placed, and what a case comes to."""

import difflib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from replnode.harness.errors import HarnessError

FAULTS = {
    "lose-request": "the connection closes, and the request never runs",
    "lose-reply": "it runs, and the connection closes unanswered",
    "crash-replicated": "it runs and reaches the replica; the master dies unanswered",
    "crash-unreplicated": "it runs and is answered, but reaches no replica; the master dies",
    "demote": "the master was demoted just before, and keeps its connections",
}
MASTER_FAULTS = ("crash-replicated", "crash-unreplicated", "demote")
CLEAN = "clean"

Verdict = Literal["passed", "failed", "hung", "not reached"]

_PLACEMENT = re.compile(r"([1-9][0-9]{0,8}):(.+)")


class Placement(NamedTuple):
    """One fault at one request. Requests are numbered from 1 in the order of their arrival."""

    number: int
    fault: str

    def __str__(self) -> str:
        return f"{self.number}:{self.fault}"


Plan = tuple[Placement, ...]


@dataclass(frozen=True)
class Outcome:
    """An outcome says how one run of the code ended. `explore` passes it to `check`."""

    result: Any
    """This is what `run` returned, or None if it raised."""
    error: BaseException | None
    """This is what `run` raised, or None if it returned."""
    case: str
    """This is the name of the case, such as `"3:lose-reply"`, or `"clean"` for a run with no
    fault."""


@dataclass(frozen=True)
class Case:
    """A case is one run of the code under one choice of faults. `str()` gives its name."""

    name: str
    """This is what `only=` takes to replay it, such as `"3:lose-reply"`."""
    verdict: Verdict
    """It is `"passed"`, `"failed"`, `"hung"`, or `"not reached"` if a fault found nothing to act
    on."""
    reason: str = ""
    """This says why the case did not pass."""
    outcome: Outcome | None = field(default=None, repr=False)
    """This is what `check` was given, or None if the run hung."""
    story: str = field(default="", repr=False)
    """It tells what was sent, where it ran, what was lost, and how the run and the check ended."""
    seconds: float = field(default=0.0, repr=False, compare=False)
    """This is how long the case took, with the reset before it."""

    def __str__(self) -> str:
        return self.name


def name_of(plan: Plan) -> str:
    return "+".join(map(str, plan)) or CLEAN


def parse_plan(name: str) -> Plan:
    """The inverse of `name_of`."""
    found = [_PLACEMENT.fullmatch(part) for part in name.split("+")]
    plan = tuple(Placement(int(match[1]), match[2]) for match in found if match)
    numbers = [placement.number for placement in plan]
    if len(plan) < len(found) or numbers != sorted(set(numbers)):
        raise HarnessError(
            f"{name!r} names no case; a name is like 3:lose-reply, or 3:lose-reply+4:demote"
        )
    known_names([placement.fault for placement in plan], FAULTS)
    return plan


def listed(names: str | Case | Iterable[object]) -> list[str]:
    """Names may come as a list, or as one string with commas between them."""
    if isinstance(names, Case):
        return [names.name]
    if not isinstance(names, Iterable):
        raise HarnessError(f"expected a name or a list of names, not {names!r}")
    items = names.split(",") if isinstance(names, str) else map(str, names)
    return list(dict.fromkeys(item.strip() for item in items))


def known_names(faults: str | Iterable[str], known: Collection[str]) -> list[str]:
    """The faults that were asked for, in the order of `known`."""
    if not (names := listed(faults)):
        raise HarnessError(f"no fault is named; there are {', '.join(known)}")
    for name in names:
        if name not in known:
            alike = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {alike[0]}? " if alike else ""
            raise HarnessError(f"{name!r} is no fault; {hint}there are {', '.join(known)}")
    return [name for name in known if name in names]
