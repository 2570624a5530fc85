"""Counters for INFO."""

from array import array
from collections import Counter

from replnode.engine.table import MAX_COMMANDS

_MAX_ERROR_CODES = 128


class Stats:
    def __init__(self) -> None:
        # By `Command.index`. Arrays, so that the compiled loop can add to them in place.
        self.calls = array("q", bytes(8 * MAX_COMMANDS))
        self.nanoseconds = array("q", bytes(8 * MAX_COMMANDS))
        self.rejected: Counter[int] = Counter()
        self.failed: Counter[int] = Counter()
        self.errors: Counter[str] = Counter()  # by code
        # Fields of INFO stats by name; anyone may add to one.
        self.counts: Counter[str] = Counter()

    def count_error(self, message: str) -> None:
        self.counts["total_error_replies"] += 1
        code, space, _ = message[:32].partition(" ")
        code = code if space else "ERR"
        # Scripts can invent codes without end.
        if code in self.errors or len(self.errors) < _MAX_ERROR_CODES:
            self.errors[code] += 1

    def reset(self) -> None:
        for counters in (self.calls, self.nanoseconds):
            counters[:] = array("q", bytes(8 * MAX_COMMANDS))
        for counter in (self.rejected, self.failed, self.errors, self.counts):
            counter.clear()

    def total_calls(self) -> int:
        return sum(self.calls)
