"""Directives given as Python values, and the redis.conf that says the same."""

import os
import re
from collections.abc import Mapping
from typing import Any

from replnode.harness.errors import HarnessError

Directives = Mapping[str, Any]

# A string given for one of these is several arguments, as it would be in the file.
_SEVERAL_WORDS = frozenset(
    {
        "bind",
        "client-output-buffer-limit",
        "latency-tracking-info-percentiles",
        "oom-score-adj-values",
        "rename-command",
        "replicaof",
        "save",
        "sentinel",
        "shutdown-on-sigint",
        "shutdown-on-sigterm",
        "slaveof",
        "user",
    }
)
_NAME = re.compile(r"[a-z0-9-]+")
_BARE_WORD = re.compile(rb"[\w./:@*+~<>=&|-]+")
_NEEDS_ESCAPE = re.compile(rb'[^ -~]|["\\]')


def normalise(directives: Directives) -> dict[str, Any]:
    """Spell the names as redis.conf does: `repl_timeout` is `repl-timeout`."""
    result = {name.lower().replace("_", "-"): value for name, value in directives.items()}
    for name in result:
        if not _NAME.fullmatch(name) or name in ("name", "self"):
            raise HarnessError(f"{name!r} is not the name of a directive")
    if _word(result.get("daemonize")).lower() == "yes":
        raise HarnessError("a node cannot daemonize, since the harness could then not end it")
    if (port := result.get("port")) is not None:
        if not re.fullmatch(r"[0-9]{1,5}", str(port)):
            raise HarnessError(f"port must be a number, not {port!r}")
        result["port"] = int(port)
    return result


def render(directives: Directives) -> str:
    """None leaves a directive out, a tuple is its arguments, and a list gives a line an item."""
    lines = []
    for name, value in directives.items():
        for item in value if isinstance(value, list) else [value]:
            if item is not None:
                lines.append(" ".join([name, *map(_word, _arguments(name, item))]) + "\n")
    return "".join(lines)


def _arguments(name: str, value: object) -> tuple[object, ...]:
    if isinstance(value, tuple):
        return value
    if isinstance(value, str) and value.strip() and name in _SEVERAL_WORDS:
        return tuple(value.split())
    return (value,)


def _word(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    data = value if isinstance(value, bytes) else os.fsencode(str(value))
    if _BARE_WORD.fullmatch(data):
        return data.decode()
    return '"' + _NEEDS_ESCAPE.sub(lambda match: b"\\x%02x" % match[0][0], data).decode() + '"'
