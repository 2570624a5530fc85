"""Formats sizes, counts and lists of names as people write them."""

from collections.abc import Sequence


def size(count: int) -> str:
    if count < 1000:
        return f"{count} B"
    value, units = count / 1000, ["kB", "MB", "GB"]
    while value >= 1000 and len(units) > 1:
        value, units = value / 1000, units[1:]
    return f"{value:.{1 if value < 100 else 0}f} {units[0]}"


def keys(count: int) -> str:
    return "1 key" if count == 1 else f"{count:,} keys"


def listed(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
