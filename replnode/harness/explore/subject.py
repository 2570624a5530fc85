"""What the explorer needs of the code under test, be that Python functions or programs."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from replnode.harness.explore.cases import Outcome

Stopwatch = Callable[[], float]
"""Gives the seconds that count toward the timeout."""


def start_stopwatch() -> Stopwatch:
    started_s = time.monotonic()
    return lambda: time.monotonic() - started_s


@dataclass(frozen=True)
class Ending:
    """How a run or a check ended."""

    summary: str
    """One line, such as `run returned 10`."""
    details: str = ""
    """Where it raised or hung, or what it printed."""
    result: Any = None
    error: BaseException | None = None
    has_hung: bool = False
    is_still_running: bool = False
    """It hung and could not be stopped, so it might disturb any later case."""

    @property
    def went_wrong(self) -> bool:
        return self.has_hung or self.error is not None

    def lines(self) -> list[str]:
        return [self.summary, *(f"  {line}" for line in self.details.splitlines())]


class Subject(Protocol):
    def set_up(self) -> None: ...
    def run(self, stopwatch: Stopwatch) -> Ending: ...
    def check(self, outcome: Outcome) -> Ending: ...

    def replay(self, case: str) -> str:
        """What the user adds to run that case alone."""
