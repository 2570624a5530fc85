"""These commands combine sorted sets. They take a plain set too, whose members all score 1."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

from replnode.commands.common import added_in
from replnode.commands.sorted_sets.members import members_reply, store_scores
from replnode.engine.arguments import SYNTAX_ERROR, double, integer, non_negative
from replnode.engine.session import Session
from replnode.engine.table import command, counted_keys, key
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.keyspace import WRONG_TYPE
from replnode.store.sorted_set import SortedSet
from replnode.store.values import Set

Scores = dict[bytes, float]

_STORING_KEYS = (key(1), counted_keys(2, "r"))
_WEIGHING = frozenset({b"weights", b"aggregate"})
_COUNT_NOTE = added_in("Redis 8.8", "AGGREGATE COUNT")


def _zero_if_nan(number: float) -> float:
    return 0.0 if math.isnan(number) else number


_AGGREGATES: dict[bytes, Callable[[float, float], float]] = {
    b"sum": lambda a, b: _zero_if_nan(a + b),
    b"min": min,
    b"max": max,
    b"count": lambda a, b: _zero_if_nan(a + b),  # of the weights alone
}


@dataclass(slots=True)
class _Source:
    members: Mapping[bytes, float | None]
    weight: float = 1.0
    scored: bool = True

    def score(self, member: bytes) -> float:
        score = self.members[member]
        return self.weight if score is None or not self.scored else score * self.weight


class _Operation:
    """The keys from `count_at` on, and whichever of the `allowed` options follow them."""

    def __init__(
        self, session: Session, args: Args, count_at: int, allowed: frozenset[bytes] = frozenset()
    ) -> None:
        count = integer(args[count_at])
        if count < 1:
            name = text(args[0].lower())
            raise CommandError(f"ERR at least 1 input key is needed for '{name}' command")
        end = count_at + 1 + count
        if end > len(args):
            raise CommandError(SYNTAX_ERROR)
        self.sources = [_read_source(session, name) for name in args[count_at + 1 : end]]
        self.aggregate = _AGGREGATES[b"sum"]
        self.is_newer = False  # than Redis 8.6, so that replicas are sent the result
        self.with_scores = False
        self.limit = 0
        while end < len(args):
            word = args[end].lower()
            if word not in allowed:
                raise CommandError(SYNTAX_ERROR)
            end += 1 + self._read_option(word, args[end + 1 : end + 1 + count])

    def union(self) -> Scores:
        result: Scores = {}
        for source in self._smallest_first():
            for member in source.members:
                score = _zero_if_nan(source.score(member))
                result[member] = (
                    self.aggregate(result[member], score) if member in result else score
                )
        return result

    def shared_members(self) -> Iterator[bytes]:
        first, *others = self._smallest_first()
        return (name for name in first.members if all(name in other.members for other in others))

    def intersection(self) -> Scores:
        first, *others = self._smallest_first()
        result = {member: _zero_if_nan(first.score(member)) for member in self.shared_members()}
        for source in others:
            for member, score in result.items():
                result[member] = self.aggregate(score, source.score(member))
        return result

    def difference(self) -> Scores:
        first, *others = self.sources
        result = {member: first.score(member) for member in first.members}
        for source in others:
            for member in result.keys() & source.members.keys():
                del result[member]
        return result

    def reply(self, scores: Scores) -> Reply:
        return members_reply(SortedSet(scores).at(range(len(scores))), self.with_scores)

    def _smallest_first(self) -> list[_Source]:
        # Sums of doubles depend on their order, and this one is Redis's.
        return sorted(self.sources, key=lambda source: len(source.members))

    def _read_option(self, word: bytes, values: Args) -> int:
        """Returns the number of values that it took."""
        if word == b"withscores":
            self.with_scores = True
            return 0
        if word == b"weights" and len(values) == len(self.sources):
            for source, weight in zip(self.sources, values, strict=True):
                source.weight = double(weight, "ERR weight value is not a float")
            return len(values)
        if word == b"aggregate" and values and values[0].lower() in _AGGREGATES:
            self.aggregate = _AGGREGATES[values[0].lower()]
            self.is_newer |= values[0].lower() == b"count"
            for source in self.sources:
                source.scored = values[0].lower() != b"count"
        elif word == b"limit" and values:
            self.limit = non_negative(values[0], "ERR LIMIT can't be negative")
        else:
            raise CommandError(SYNTAX_ERROR)
        return 1


def _read_source(session: Session, name: bytes) -> _Source:
    value = session.db.read(name)
    if type(value) is SortedSet:
        return _Source(value.scores)
    if value is None or type(value) is Set:
        return _Source(value or {})
    raise CommandError(WRONG_TYPE)


@command("zunion", -3, "readonly", acl="sortedset", keys=counted_keys(1), differs=_COUNT_NOTE)
def zunion(session: Session, args: Args) -> Reply:
    """Get the members that are in any of some sorted sets."""
    operation = _Operation(session, args, 1, _WEIGHING | {b"withscores"})
    return operation.reply(operation.union())


@command("zinter", -3, "readonly", acl="sortedset", keys=counted_keys(1), differs=_COUNT_NOTE)
def zinter(session: Session, args: Args) -> Reply:
    """Get the members that are in all of some sorted sets."""
    operation = _Operation(session, args, 1, _WEIGHING | {b"withscores"})
    return operation.reply(operation.intersection())


@command("zdiff", -3, "readonly", acl="sortedset", keys=counted_keys(1))
def zdiff(session: Session, args: Args) -> Reply:
    """Get the members that only the first of some sorted sets has."""
    operation = _Operation(session, args, 1, frozenset({b"withscores"}))
    return operation.reply(operation.difference())


@command("zintercard", -3, "readonly", acl="sortedset", keys=counted_keys(1))
def zintercard(session: Session, args: Args) -> Reply:
    """Count the members that are in all of some sorted sets."""
    operation = _Operation(session, args, 1, frozenset({b"limit"}))
    return sum(1 for _ in islice(operation.shared_members(), operation.limit or None))


@command(
    "zunionstore", -4, "write denyoom", acl="sortedset", keys=_STORING_KEYS, differs=_COUNT_NOTE
)
def zunionstore(session: Session, args: Args) -> Reply:
    """Store the union of some sorted sets."""
    operation = _Operation(session, args, 2, _WEIGHING)
    return store_scores(session, args[1], operation.union(), "zunionstore", operation.is_newer)


@command(
    "zinterstore", -4, "write denyoom", acl="sortedset", keys=_STORING_KEYS, differs=_COUNT_NOTE
)
def zinterstore(session: Session, args: Args) -> Reply:
    """Store the intersection of some sorted sets."""
    operation = _Operation(session, args, 2, _WEIGHING)
    return store_scores(
        session, args[1], operation.intersection(), "zinterstore", operation.is_newer
    )


@command("zdiffstore", -4, "write denyoom", acl="sortedset", keys=_STORING_KEYS)
def zdiffstore(session: Session, args: Args) -> Reply:
    """Store the members that only the first of some sorted sets has."""
    return store_scores(session, args[1], _Operation(session, args, 2).difference(), "zdiffstore")
