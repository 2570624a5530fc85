"""The rules of `DEBUG FAULT DISK`, which makes a node's writes or fsyncs fail or take long.

This module only says what a fault is. `persistence.disk` is where one strikes.
"""

import errno
from dataclasses import dataclass

from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

MAX_DELAY_MS = 3_600_000

_USUAL_ERRORS = {"write": errno.ENOSPC, "fsync": errno.EIO}  # by operation
_ERRORS = {b"enospc": errno.ENOSPC, b"eio": errno.EIO}
_USAGE = "ERR syntax error, try DEBUG FAULT DISK write|fsync FAIL [ENOSPC|EIO]|SLOW <ms>|HEAL"


@dataclass(frozen=True, slots=True)
class DiskFault:
    error_number: int = 0
    delay_ms: int = 0

    def __str__(self) -> str:
        if self.error_number:
            return f"FAIL {errno.errorcode[self.error_number]}"
        return f"SLOW {self.delay_ms}"


def parse_disk_fault(words: Args) -> tuple[str, DiskFault | None]:
    """The operation and its fault, or None for HEAL. `words` are those after DEBUG FAULT DISK."""
    target, *action = (word.lower() for word in words)
    if (operation := text(target)) not in _USUAL_ERRORS:
        raise CommandError(_USAGE)
    match action:
        case [b"heal"]:
            return operation, None
        case [b"fail"]:
            return operation, DiskFault(_USUAL_ERRORS[operation])
        case [b"fail", name] if name in _ERRORS:
            return operation, DiskFault(_ERRORS[name])
        case [b"slow", delay]:
            if (delay_ms := parse_int(delay)) is None:
                raise CommandError("ERR value is not an integer or out of range")
            if not 0 <= delay_ms <= MAX_DELAY_MS:
                raise CommandError(
                    f"ERR value is out of range, value must between 0 and {MAX_DELAY_MS}"
                )
            return operation, DiskFault(delay_ms=delay_ms)
    raise CommandError(_USAGE)
