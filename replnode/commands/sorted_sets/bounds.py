"""Part of a sorted set is named by rank, by score or by name. Here each becomes some ranks."""

import bisect
import re
from collections.abc import Callable
from itertools import dropwhile, takewhile
from operator import itemgetter
from typing import NamedTuple

from replnode.engine.arguments import integer
from replnode.resp.numbers import parse_float
from replnode.resp.replies import CommandError
from replnode.store.sorted_set import SortedSet

# Given a set and whether to go from its top down, the ranks in the order of the reply.
Selection = Callable[[SortedSet, bool], range]
Parser = Callable[[bytes, bytes], Selection]

_BEYOND_A_DOUBLE = re.compile(rb"[+-]?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?")
_LONGEST_WALK = 128


def by_rank(start_text: bytes, stop_text: bytes) -> Selection:
    start, stop = integer(start_text), integer(stop_text)

    def select(members: SortedSet, descending: bool) -> range:
        ranks = _directed(range(len(members)), descending)
        return ranks[start : stop + 1 or None]

    return select


def by_score(low_text: bytes, high_text: bytes) -> Selection:
    low, high = _score(low_text.removeprefix(b"(")), _score(high_text.removeprefix(b"("))

    def select(members: SortedSet, descending: bool) -> range:
        start = members.count_below(low, or_equal=low_text.startswith(b"("))
        stop = members.count_below(high, or_equal=not high_text.startswith(b"("))
        return _directed(range(start, stop), descending)

    return select


def by_name(low_text: bytes, high_text: bytes) -> Selection:
    low, high = _Cut.parse(low_text, after=b"("), _Cut.parse(high_text, after=b"[")

    def select(members: SortedSet, descending: bool) -> range:
        if len(members) <= _LONGEST_WALK and _has_mixed_scores(members):
            return _walk([member for _, member in members], low, high, descending)
        return _directed(range(low.rank(members), high.rank(members)), descending)

    return select


class _Cut(NamedTuple):
    """A place between names: just before `name`, or after them all if that is None."""

    name: bytes | None

    @classmethod
    def parse(cls, bound: bytes, after: bytes) -> "_Cut":
        """`after` is the bracket that puts the cut after the bound's own name."""
        if bound in (b"-", b"+"):
            return cls(b"" if bound == b"-" else None)
        if not bound.startswith((b"(", b"[")):
            raise CommandError("ERR min or max not valid string range item")
        return cls(bound[1:] + b"\0" if bound.startswith(after) else bound[1:])

    def follows(self, member: bytes) -> bool:
        return self.name is None or member < self.name

    def rank(self, members: SortedSet) -> int:
        if self.name is None:
            return len(members)
        if _has_mixed_scores(members):
            return bisect.bisect_left(members, self.name, key=itemgetter(1))
        return members.rank(members[0][0], self.name)


def _has_mixed_scores(members: SortedSet) -> bool:
    return members.score_blocks[0][0] != members.score_blocks[-1][-1]


def _walk(names: list[bytes], low: _Cut, high: _Cut, descending: bool) -> range:
    """With mixed scores the names are not in order, and the result is unspecified.

    Redis gives the first stretch that fits. So do we, or its ZREMRANGEBYLEX would split us.
    """
    if low.follows(names[-1]) or not high.follows(names[0]):
        return range(0)
    ranks = _directed(range(len(names)), descending)
    near, far = (high, low) if descending else (low, high)
    reached = dropwhile(lambda rank: near.follows(names[rank]) != descending, ranks)
    stretch = list(takewhile(lambda rank: far.follows(names[rank]) != descending, reached))
    return range(stretch[0], stretch[-1] + ranks.step, ranks.step) if stretch else range(0)


def _directed(ranks: range, descending: bool) -> range:
    return ranks[::-1] if descending else ranks


def _score(bound: bytes) -> float:
    """More lenient than a score: it may be empty, start with spaces, or overflow."""
    number = parse_float(bound.lstrip() if bound else b"0")
    if number is not None:
        return number
    if _BEYOND_A_DOUBLE.fullmatch(bound):
        return float(bound)
    raise CommandError("ERR min or max is not a float")
