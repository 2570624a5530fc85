"""Chooses scenarios by the names and shell patterns that a user gives."""

import fnmatch
from collections.abc import Iterable

from replnode.harness.conformance.master.products import Product
from replnode.harness.conformance.scenarios import SCENARIOS
from replnode.harness.conformance.scenarios.scenario import Scenario


def select(patterns: Iterable[str], master: Product | None = None) -> list[Scenario]:
    """The scenarios that match any of the patterns, each of which must match one.

    Given a `master`, a pattern means only its scenarios, unless it matches none of them.
    """
    names: set[str] = set()
    for pattern in patterns:
        matches = [each for each in SCENARIOS if fnmatch.fnmatch(each.name, pattern)]
        if not matches:
            raise ValueError(f"no scenario matches {pattern!r}; --list names them")
        own = [each for each in matches if master in each.masters]
        names.update(each.name for each in own or matches)
    return [scenario for scenario in SCENARIOS if scenario.name in names]
