"""SRANDMEMBER, HRANDFIELD and ZRANDMEMBER read their count, and draw that many, through here."""

from random import Random
from typing import Any

from replnode.engine.arguments import SYNTAX_ERROR, integer_between
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import CommandError
from replnode.resp.requests import Args
from replnode.store import positions

MAX_REPEATED_PICKS = 10_000_000  # a reply is built whole, and the data does not bound this one
PICK_LIMIT_NOTE = f"A count below -{MAX_REPEATED_PICKS:,} is refused."


def parse_count(args: Args, with_word: bytes | None = None) -> tuple[int, bool]:
    """The count at `args[2]`, and whether `with_word` follows it."""
    count = integer_between(args[2], -INT64_MAX, INT64_MAX)
    with_values = len(args) > 3
    if with_values and (len(args) > 4 or args[3].lower() != with_word):
        raise CommandError(SYNTAX_ERROR)
    if with_values and abs(count) > INT64_MAX // 2:
        raise CommandError("ERR value is out of range")
    return count, with_values


def pick(entries: dict[bytes, Any], rng: Random, count: int) -> list[bytes]:
    """Up to `count` distinct keys, or exactly `-count` that may repeat."""
    if count >= 0:
        return positions.sample(entries, rng, count)
    if -count > MAX_REPEATED_PICKS:
        raise CommandError(f"ERR value is out of range, at most {MAX_REPEATED_PICKS} can be drawn")
    return positions.choices(entries, rng, -count)
