"""Records what was said on the wire, in lines that hold no password and no control character."""

import threading
import time
from collections import deque

from replnode.harness.tap.words import show_words
from replnode.output import printable

_MAX_LINES = 200
_LINE_CHARACTERS = 160
_WORD_BYTES = 1024  # so that a password which starts within a line is still whole, and so is hidden


class Transcript:
    """Keeps the latest lines, and counts repeats. Any thread may add one."""

    def __init__(self) -> None:
        self._started_s = time.monotonic()
        self._lines: deque[tuple[float, str, int]] = deque(maxlen=_MAX_LINES)
        self._lock = threading.Lock()

    def add(self, speaker: str, text: str) -> None:
        line = f"{speaker:<9} {_shortened(text)}"
        with self._lock:
            at_s, count = time.monotonic() - self._started_s, 0
            if self._lines and self._lines[-1][1] == line:
                at_s, _, count = self._lines.pop()
            self._lines.append((at_s, line, count + 1))

    def __str__(self) -> str:
        with self._lock:
            return "\n".join(
                f"{at_s:7.3f}  {line}" + (f"  ({count} times)" if count > 1 else "")
                for at_s, line, count in self._lines
            )


def show_command(args: list[bytes]) -> str:
    words = [word[:_WORD_BYTES] for word in args[:_LINE_CHARACTERS]]
    if args and args[0].lower() in (b"auth", b"hello") and len(args) > 1:
        return f"{show_words(words[:1])} (arguments hidden)"
    return _shortened(show_words(words)) or "a bare newline"


def _shortened(text: str) -> str:
    return printable(text, _LINE_CHARACTERS) + ("..." if len(text) > _LINE_CHARACTERS else "")
