"""Shows on a terminal how far a long exploration has come, and leaves no trace of that."""

import contextlib
import os
import sys
import time
from typing import Self, TextIO

from replnode.output import unguarded

_QUIET_S = 1.0
# Written from where the cursor stands and without wrapping, so that pytest's own line survives.
_BEGIN, _END = "\x1b7\x1b[?7l", "\x1b[K\x1b[?7h\x1b8"


class Progress:
    def __init__(self) -> None:
        self._started_s = time.monotonic()
        self._cleanup = contextlib.ExitStack()
        self._terminal: TextIO | None = None

    def __enter__(self) -> Self:
        if os.environ.get("TERM") == "dumb":
            return self
        if sys.stderr and sys.stderr.isatty():
            self._terminal = unguarded(sys.stderr)
        elif _is_captured_by_pytest():
            with contextlib.suppress(OSError):
                terminal = self._cleanup.enter_context(open("/dev/tty", "w"))
                if os.tcgetpgrp(terminal.fileno()) == os.getpgrp():
                    self._terminal = terminal
        return self

    def __exit__(self, *exception: object) -> None:
        with self._cleanup:
            self._draw("")

    def update(self, done: int, total: int, failed: int, case: str) -> None:
        self._draw(f" explore: case {done + 1} of {total}, {failed} failed ({case})")

    def _draw(self, text: str) -> None:
        if self._terminal and time.monotonic() - self._started_s > _QUIET_S:
            with contextlib.suppress(OSError):
                print(_BEGIN + text + _END, end="", file=self._terminal, flush=True)


def _is_captured_by_pytest() -> bool:
    """The workers of pytest-xdist would write over each other."""
    is_in_a_test = "PYTEST_CURRENT_TEST" in os.environ and "_pytest" in sys.modules
    return is_in_a_test and "PYTEST_XDIST_WORKER" not in os.environ
