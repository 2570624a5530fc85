"""Shows a progress line during a long read, if standard error is a terminal."""

import sys
import time
from typing import Self

from replnode.output import unguarded

REDRAW_S = 0.1
LARGE_BYTES = 8 * 1024 * 1024
CLEAR_LINE = "\r\x1b[K"


class Progress:
    """A context manager that leaves the line empty. It stays quiet for a small file."""

    def __init__(self, label: str, total_bytes: int) -> None:
        self._label = label
        self._total_bytes = total_bytes
        self._enabled = total_bytes >= LARGE_BYTES and sys.stderr.isatty()
        self._next_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._enabled:
            print(CLEAR_LINE, end="", file=unguarded(sys.stderr), flush=True)

    def update(self, done_bytes: int) -> None:
        if self._enabled and time.monotonic() >= self._next_s:
            self._next_s = time.monotonic() + REDRAW_S
            share = f"{done_bytes / self._total_bytes:.0%} of {self._total_bytes / 1e6:.0f} MB"
            print(
                f"{CLEAR_LINE}{self._label}: {share}",
                end="",
                file=unguarded(sys.stderr),
                flush=True,
            )
