"""Turns the text that a server answers to INFO into a dict."""

import re
from typing import Any

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# Hexadecimal ids that happen to hold only digits are still text, and so is a sentence with a `=`.
_TEXT_FIELDS = frozenset(
    {"run_id", "master_replid", "master_replid2", "redis_git_sha1", "redis_build_id"}
    | {"replica_diverged_reason", "master_sync_refused"}
)


def parse_info(text: bytes) -> dict[str, Any]:
    """Numbers become numbers, and values like `keys=1,expires=0` become dicts."""
    fields: dict[str, Any] = {}
    for line in text.decode(errors="replace").split("\r\n"):
        name, colon, value = line.partition(":")
        if colon and not name.startswith("#"):
            fields[name] = value if name in _TEXT_FIELDS else _parse_value(value)
    return fields


def _parse_value(value: str) -> Any:
    pairs = [item.partition("=") for item in value.split(",")]
    if all(equals for _, equals, _ in pairs):
        return {name: _parse_scalar(item) for name, _, item in pairs}
    return _parse_scalar(value)


def _parse_scalar(value: str) -> str | int | float:
    if match := _NUMBER.fullmatch(value):
        return float(value) if match[1] else int(value)
    return value
