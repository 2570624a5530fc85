"""The node's log, in Redis's line format. No line holds a password or a control character.

Each line is one `os.write` and takes no lock, so a forked child can log too. A log file is opened
for each line, so that it can be rotated.
"""

import contextlib
import os
import re
import time

from replnode.output import printable

LEVELS = ("debug", "verbose", "notice", "warning", "nothing")
_MARKS = ".-*#"
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MAX_MESSAGE_CHARS = 2048
# Messages quote a key after the word, and describe a client as CLIENT LIST does.
_USER_DATA = re.compile(r"""(?<=\bkey )(['"]).*\1|(?<= name=)\S+|(?<= user=)\S+""")

_hides_user_data = False
_threshold = LEVELS.index("notice")
_path = ""
_role = "M"


def configure(level: str, path: str, hide_user_data: bool = False) -> None:
    """An empty `path` means standard output."""
    global _threshold, _path, _hides_user_data
    _threshold, _path, _hides_user_data = LEVELS.index(level), path, hide_user_data


def set_role(role: str) -> None:
    """M for a master, S for a replica, C for the forked child."""
    global _role
    _role = role


def debug(message: str) -> None:
    _write(0, message)


def verbose(message: str) -> None:
    _write(1, message)


def notice(message: str) -> None:
    _write(2, message)


def warning(message: str) -> None:
    _write(3, message)


def _write(level: int, message: str) -> None:
    if level < _threshold:
        return
    now = time.time()
    local = time.localtime(now)
    stamp = time.strftime(f"%d {_MONTHS[local.tm_mon - 1]} %Y %H:%M:%S", local)
    if _hides_user_data:
        message = _USER_DATA.sub("*redacted*", printable(message))
    text = printable(message, _MAX_MESSAGE_CHARS)
    line = f"{os.getpid()}:{_role} {stamp}.{int(now % 1 * 1000):03d} {_MARKS[level]} {text}\n"
    data = line.encode(errors="backslashreplace")
    with contextlib.suppress(OSError):
        if _path:
            with open(_path, "ab", buffering=0) as file:
                file.write(data)
        else:
            os.write(1, data)
