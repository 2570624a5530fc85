"""These commands add, remove and look up single members of a sorted set."""

import math
from collections.abc import Collection, Sequence
from itertools import chain

from replnode.commands import sampling
from replnode.commands.common import added_in, store_result
from replnode.commands.keys.scan import scan_collection
from replnode.engine.arguments import SYNTAX_ERROR, double, wrong_arity
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import format_float, parse_float
from replnode.resp.replies import NULL_ARRAY, CommandError, Pairs, Reply
from replnode.resp.requests import Args
from replnode.store import positions
from replnode.store.sorted_set import Scored, SortedSet, Stretch

_ADD_OPTIONS = frozenset({b"nx", b"xx", b"gt", b"lt", b"ch", b"incr"})
_NO_OPTIONS: frozenset[bytes] = frozenset()


@command("zadd", -4, "write denyoom fast", acl="sortedset", keys=key(1))
def zadd(session: Session, args: Args) -> Reply:
    """Add members to a sorted set, or change their scores."""
    if len(args) == 4 and (score := parse_float(args[2])) is not None:
        return _add(session, args[1], ((score, args[3]),), _NO_OPTIONS)
    options, rest = leading_options(args, _ADD_OPTIONS)
    if not rest or len(rest) % 2:
        raise CommandError(SYNTAX_ERROR)
    if options >= {b"nx", b"xx"}:
        raise CommandError("ERR XX and NX options at the same time are not compatible")
    if len(options & {b"nx", b"gt", b"lt"}) > 1:
        raise CommandError("ERR GT, LT, and/or NX options at the same time are not compatible")
    if b"incr" not in options:
        pairs = list(zip(map(double, rest[::2]), rest[1::2], strict=True))
        return _add(session, args[1], pairs, options)
    if len(rest) > 2:
        raise CommandError("ERR INCR option supports a single increment-element pair")
    return _increment(session, args[1], double(rest[0]), rest[1], options)


@command("zincrby", 4, "write denyoom fast", acl="sortedset", keys=key(1, "rw"))
def zincrby(session: Session, args: Args) -> Reply:
    """Add a number to a member's score."""
    return _increment(session, args[1], double(args[2]), args[3], _NO_OPTIONS)


@command("zrem", -3, "write fast", acl="sortedset", keys=key(1))
def zrem(session: Session, args: Args) -> Reply:
    """Remove members from a sorted set."""
    members = session.db.find(args[1], SortedSet)
    removed = 0 if members is None else sum(map(members.discard, args[2:]))
    return report_removal(session, args[1], "zrem", removed)


@command("zcard", 2, "readonly fast", acl="sortedset", keys=key(1, ""))
def zcard(session: Session, args: Args) -> Reply:
    """Count a sorted set's members."""
    return len(read_scores(session, args[1]))


@command("zscore", 3, "readonly fast", acl="sortedset", keys=key(1))
def zscore(session: Session, args: Args) -> Reply:
    """Get a member's score."""
    members = session.db.read(args[1], SortedSet)
    return None if members is None else members.scores.get(args[2])


@command("zmscore", -3, "readonly fast", acl="sortedset", keys=key(1))
def zmscore(session: Session, args: Args) -> Reply:
    """Get the scores of several members."""
    return list(map(read_scores(session, args[1]).get, args[2:]))


@command("zrank", -3, "readonly fast", acl="sortedset", keys=key(1))
def zrank(session: Session, args: Args) -> Reply:
    """Get a member's position, counted from the lowest score."""
    return _rank(session, args, descending=False)


@command("zrevrank", -3, "readonly fast", acl="sortedset", keys=key(1))
def zrevrank(session: Session, args: Args) -> Reply:
    """Get a member's position, counted from the highest score."""
    return _rank(session, args, descending=True)


@command(
    "zrandmember", -2, "readonly", acl="sortedset", keys=key(1), differs=sampling.PICK_LIMIT_NOTE
)
def zrandmember(session: Session, args: Args) -> Reply:
    """Get members of a sorted set at random."""
    rng = session.keyspace.random
    if len(args) == 2:
        scores = read_scores(session, args[1])
        return positions.choice(scores, rng) if scores else None
    count, with_scores = sampling.parse_count(args, b"withscores")
    members = session.db.read(args[1], SortedSet)
    if members is None:
        return []
    if count >= len(members):
        return members_reply(members.at(range(len(members))[::-1]), with_scores)
    picked = sampling.pick(members.scores, rng, count)
    return Pairs((member, members.scores[member]) for member in picked) if with_scores else picked


@command(
    "zscan", -3, "readonly", acl="sortedset", keys=key(1), differs=added_in("Valkey 8", "NOSCORES")
)
def zscan(session: Session, args: Args) -> Reply:
    """Walk a sorted set's members and scores, some at a time."""
    return scan_collection(
        session,
        args,
        SortedSet,
        lambda value: value.scores,
        _scanned_score,
    )


def _scanned_score(members: SortedSet, member: bytes, is_large: bool) -> bytes:
    """Only here does Redis print 2.3 as 2.2999999999999998, and only for a skiplist."""
    score = members.scores[member]
    return b"%.17g" % score if is_large else format_float(score)


def leading_options(args: Args, known: frozenset[bytes]) -> tuple[frozenset[bytes], Args]:
    """The option words that follow the key, in lower case, and the arguments after them."""
    at = 2
    while at < len(args) and args[at].lower() in known:
        at += 1
    return frozenset(map(bytes.lower, args[2:at])), args[at:]


def read_scores(session: Session, name: bytes) -> dict[bytes, float]:
    members = session.db.read(name, SortedSet)
    return {} if members is None else members.scores


def members_reply(stretch: Stretch, with_scores: bool) -> Reply:
    members, scores = stretch
    return Pairs(zip(members, scores)) if with_scores else members  # noqa: B905 (a keyword is slow)


def report_removal(session: Session, name: bytes, event: str, count: int) -> int:
    if count:
        session.db.changed(name, "z", event, count)
        session.db.remove_if_empty(name)
    return count


def store_scores(
    session: Session, name: bytes, scores: dict[bytes, float], event: str, spelt_out: bool = False
) -> int:
    """Replace a key with a new sorted set, or delete it if that is empty.

    `spelt_out` replicates the result in place of a command that older servers could not run.
    """
    if _drops_sign_of_zero(session, scores):
        scores = {member: score or 0.0 for member, score in scores.items()}
    existed = name in session.db.values
    result = SortedSet(scores)
    store_result(session.db, name, result, "z", event)
    if spelt_out and session.config.imitated.sends_oldest_forms:
        if existed:
            session.replicate(b"DEL", name)
        for block in zip(result.score_blocks, result.member_blocks, strict=True) if result else ():
            pairs = zip(map(format_float, block[0]), block[1], strict=True)
            session.replicate(b"ZADD", name, *chain.from_iterable(pairs))
    return len(result)


def _drops_sign_of_zero(session: Session, members: Collection[bytes]) -> bool:
    """Redis keeps a small set's whole scores as integers, so it reads -0 back as 0."""
    config = session.config
    few = len(members) <= config.zset_max_listpack_entries
    return few and max(map(len, members), default=0) <= config.zset_max_listpack_value


def _add(session: Session, name: bytes, pairs: Sequence[Scored], options: frozenset[bytes]) -> int:
    db = session.db
    found = db.find(name, SortedSet)
    members = SortedSet() if found is None else found
    scores = members.scores
    added = changes = 0
    for score, member in pairs:
        old = scores.get(member)
        if score != old and (not options or _permits(options, old, score)):
            members.add(member, score or _kept_zero(session, members, member, score))
            changes += 1
            added += old is None
    if changes:
        if found is None:
            db.put(name, members)
        db.changed(name, "z", "zadd", changes)
    return changes if b"ch" in options else added


def _increment(
    session: Session, name: bytes, amount: float, member: bytes, options: frozenset[bytes]
) -> float | None:
    db = session.db
    members = db.find(name, SortedSet)
    old = None if members is None else members.scores.get(member)
    score = amount if old is None else old + amount
    if math.isnan(score) and b"nx" not in options:
        raise CommandError("ERR resulting score is not a number (NaN)")
    if options and not _permits(options, old, score):
        return None
    if members is None:
        db.put(name, members := SortedSet())
    if score != old:
        members.add(member, score or _kept_zero(session, members, member, score))
        db.changed(name, "z", "zincr")
    return score


def _kept_zero(session: Session, members: SortedSet, member: bytes, zero: float) -> float:
    if math.copysign(1, zero) > 0 or len(members) > session.config.zset_max_listpack_entries:
        return zero
    return 0.0 if _drops_sign_of_zero(session, {member, *members.scores}) else zero


def _permits(options: frozenset[bytes], old: float | None, new: float) -> bool:
    if old is None:
        return b"xx" not in options
    if b"gt" in options:
        return new > old
    if b"lt" in options:
        return new < old
    return b"nx" not in options


def _rank(session: Session, args: Args, descending: bool) -> Reply:
    if len(args) > 4:
        raise wrong_arity("zrevrank" if descending else "zrank")
    with_score = len(args) == 4
    if with_score and args[3].lower() != b"withscore":
        raise CommandError(SYNTAX_ERROR)
    members = session.db.read(args[1], SortedSet)
    if members is None or (score := members.scores.get(args[2])) is None:
        return NULL_ARRAY if with_score else None
    rank = members.rank(score, args[2])
    if descending:
        rank = len(members) - 1 - rank
    return [rank, score] if with_score else rank
