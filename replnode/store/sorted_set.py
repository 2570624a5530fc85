"""A sorted set keeps its members in order of score, and then of name.

A dict gives each member's score. The order is held in blocks of some hundred members, each block
as two parallel lists, so it costs two pointers a member and a change moves only one block. Every
change keeps the order up to date, and no command has to pay for the ones before it.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from operator import lt

Scored = tuple[float, bytes]
Stretch = tuple[list[bytes], list[float]]  # consecutive members, and their scores

_BLOCK_SIZE = 512  # when it is cut; it is cut again once it is outside the two limits below
_MIN_BLOCK_SIZE = 64
_MAX_BLOCK_SIZE = 1024
_GROUP_BLOCKS = 32


class SortedSet:
    """Read `scores` and the blocks freely, but change them only through the methods."""

    __slots__ = ("_bounds", "_group_sizes", "member_blocks", "score_blocks", "scores")

    def __init__(self, scores: dict[bytes, float] | None = None) -> None:
        """Takes `scores` over. It is quickest when they are in order, either way round."""
        self.scores = {} if scores is None else scores
        members, values = _in_order(self.scores)
        self.member_blocks, self.score_blocks = [members], [values]
        # A pair that is past all of one block, and not past any of the next, between each two.
        self._bounds: Sequence[Scored] = ()
        # The members in each run of `_GROUP_BLOCKS` blocks, so that a rank needs few additions.
        # It is set, and kept up, only while there are bounds.
        self._group_sizes: list[int]
        if len(members) > _MAX_BLOCK_SIZE:
            self._recut(0, 1)

    def __len__(self) -> int:
        return len(self.scores)

    def __iter__(self) -> Iterator[Scored]:
        return chain.from_iterable(map(zip, self.score_blocks, self.member_blocks))

    def __reversed__(self) -> Iterator[Scored]:
        for scores, members in zip(self.score_blocks[::-1], self.member_blocks[::-1], strict=True):
            yield from zip(reversed(scores), reversed(members), strict=True)

    def __getitem__(self, rank: int) -> Scored:
        block, at = self._place_of(rank)
        return self.score_blocks[block][at], self.member_blocks[block][at]

    def copy(self) -> "SortedSet":
        twin = SortedSet()
        twin.scores, twin._bounds = self.scores.copy(), self._bounds
        twin.member_blocks = list(map(list.copy, self.member_blocks))
        twin.score_blocks = list(map(list.copy, self.score_blocks))
        if self._bounds:
            twin._group_sizes = self._group_sizes.copy()
        return twin

    def add(self, member: bytes, score: float) -> None:
        old = self.scores.get(member)
        if old is not None:
            member = self._unlink(old, member)  # the object that the dict holds too
        self.scores[member] = score
        block, at = self._place_for(score, member)
        members = self.member_blocks[block]
        members.insert(at, member)
        self.score_blocks[block].insert(at, score)
        if len(members) > _MAX_BLOCK_SIZE:
            self._recut(block, block + 1)
        elif self._bounds:
            self._group_sizes[block // _GROUP_BLOCKS] += 1

    def discard(self, member: bytes) -> bool:
        score = self.scores.pop(member, None)
        if score is not None:
            self._unlink(score, member)
        return score is not None

    def rank(self, score: float, member: bytes) -> int:
        """The number of members that come before this pair, which need not be in the set."""
        block, at = self._place_for(score, member)
        if not block:
            return at
        group, within = divmod(block, _GROUP_BLOCKS)
        beside = self.member_blocks[block - within : block]
        return sum(self._group_sizes[:group]) + sum(map(len, beside)) + at

    def count_below(self, score: float, or_equal: bool = False) -> int:
        """The number of members with a lower score, which is the rank of the next one."""
        if or_equal:
            if score == math.inf:
                return len(self.scores)
            score = math.nextafter(score, math.inf)
        return self.rank(score, b"")

    def between(self, low: float, high: float) -> Iterator[Scored]:
        """The pairs from the score `low` up to, and without, `high`, read as they are asked for."""
        ranks = range(self.count_below(low), self.count_below(high))
        for start in range(0, len(ranks), _BLOCK_SIZE):
            members, scores = self.at(ranks[start : start + _BLOCK_SIZE])
            yield from zip(scores, members, strict=True)

    def at(self, ranks: range) -> Stretch:
        """What is at some ranks, which count up or down by one."""
        count = len(ranks)
        if not count:
            return [], []
        block, at = self._place_of(ranks.start if ranks.step > 0 else ranks.stop + 1)
        members = self.member_blocks[block][at : at + count]
        scores = self.score_blocks[block][at : at + count]
        while missing := count - len(members):
            block += 1
            members += self.member_blocks[block][:missing]
            scores += self.score_blocks[block][:missing]
        if ranks.step < 0:
            members.reverse()
            scores.reverse()
        return members, scores

    def pop(self, ranks: range) -> Stretch:
        """Remove and return what `at` would give."""
        taken = members, _ = self.at(ranks)
        if members:
            self._cut_out(*self._place_of(min(ranks[0], ranks[-1])), len(members))
            for member in members:
                del self.scores[member]
        return taken

    def _place_for(self, score: float, member: bytes) -> tuple[int, int]:
        """The block, and the index in it, where a pair is or belongs."""
        block = bisect_right(self._bounds, (score, member)) if self._bounds else 0
        scores = self.score_blocks[block]
        at = bisect_left(scores, score)
        if at < len(scores) and scores[at] == score:
            members = self.member_blocks[block]
            if members[at] < member:
                at = bisect_left(members, member, at, bisect_right(scores, score, at))
        return block, at

    def _place_of(self, rank: int) -> tuple[int, int]:
        blocks = self.member_blocks
        if rank < len(blocks[0]):
            return 0, rank
        if (at := rank - len(self.scores) + len(blocks[-1])) >= 0:
            return len(blocks) - 1, at
        block = 0
        for size in self._group_sizes:
            if rank < size:
                break
            rank -= size
            block += _GROUP_BLOCKS
        while rank >= len(blocks[block]):
            rank -= len(blocks[block])
            block += 1
        return block, rank

    def _unlink(self, score: float, member: bytes) -> bytes:
        block, at = self._place_for(score, member)
        del self.score_blocks[block][at]
        member = self.member_blocks[block].pop(at)
        if self._bounds:
            self._shrank(block, 1)
        return member

    def _cut_out(self, first: int, at: int, count: int) -> None:
        block, left = first, count
        while left:
            end = min(at + left, len(self.member_blocks[block]))
            del self.member_blocks[block][at:end], self.score_blocks[block][at:end]
            block, at, left = block + 1, 0, left - (end - at)
        if block > first + 1:
            self._recut(max(first - 1, 0), block + 1)
        elif self._bounds:
            self._shrank(first, count)

    def _shrank(self, block: int, count: int) -> None:
        if len(self.member_blocks[block]) >= _MIN_BLOCK_SIZE:
            self._group_sizes[block // _GROUP_BLOCKS] -= count
        else:
            first = max(block - 1, 0)
            self._recut(first, first + 2)

    def _recut(self, first: int, stop: int) -> None:
        """Join some blocks, and cut them anew into equal ones."""
        members: list[bytes] = []
        scores: list[float] = []
        for block in range(first, min(stop, len(self.member_blocks))):
            members += self.member_blocks[block]
            scores += self.score_blocks[block]
        pieces = max(len(members) // _BLOCK_SIZE, 1)
        starts = [len(members) * piece // pieces for piece in range(pieces)]
        spans = list(map(slice, starts, [*starts[1:], None], repeat(None)))
        self.member_blocks[first:stop] = map(members.__getitem__, spans)
        self.score_blocks[first:stop] = map(scores.__getitem__, spans)
        bounds = list(self._bounds)  # a copy of the set may share them
        bounds[first : stop - 1] = [(scores[start], members[start]) for start in starts[1:]]
        self._bounds = bounds
        sizes = list(map(len, self.member_blocks))
        groups = range(0, len(sizes), _GROUP_BLOCKS)
        self._group_sizes = [sum(sizes[start : start + _GROUP_BLOCKS]) for start in groups]


def _in_order(scores: dict[bytes, float]) -> Stretch:
    members, values = list(scores), list(scores.values())
    if len(members) < 2:
        return members, values
    if (values[0], members[0]) > (values[-1], members[-1]):
        members.reverse()
        values.reverse()
    if all(map(lt, values, islice(values, 1, None))):
        return members, values
    following = zip(values, members, strict=True)
    next(following)
    if all(map(lt, zip(values, members, strict=True), following)):
        return members, values
    members.sort()
    members.sort(key=scores.__getitem__)
    return members, list(map(scores.__getitem__, members))
