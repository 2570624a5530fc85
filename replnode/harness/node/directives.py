"""Checks directives that are given as Python values, and writes the redis.conf for them."""

import os
import re
from collections.abc import Mapping
from typing import Any

from replnode.harness.errors import HarnessError
from replnode.output import keep_secret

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
    for name, value in result.items():
        _keep_secrets(name, value)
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
    return "".join(
        " ".join([name, *map(_word, arguments)]) + "\n"
        for name, value in directives.items()
        for arguments in lines_of(name, value)
    )


def lines_of(name: str, value: object) -> list[tuple[object, ...]]:
    """The arguments of each line that this directive has in the file."""
    items = value if isinstance(value, list) else [value]
    return [_arguments(name, item) for item in items if item is not None]


def _keep_secrets(name: str, value: object) -> None:
    for arguments in lines_of(name, value):
        for word in (os.fsdecode(a) if isinstance(a, bytes) else str(a) for a in arguments):
            if name.endswith(("pass", "auth")):
                keep_secret(word)
            elif name == "user" and word.startswith((">", "<")):
                keep_secret(word[1:])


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
