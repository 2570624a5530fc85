"""These commands read, count, store and remove ranges of a sorted set."""

from dataclasses import dataclass

from replnode.commands.sorted_sets.bounds import Parser, Selection, by_name, by_rank, by_score
from replnode.commands.sorted_sets.members import members_reply, report_removal, store_scores
from replnode.commands.streams.effects import serves_redis_6
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.sorted_set import SortedSet, Stretch

_BY: dict[bytes, Parser] = {b"byscore": by_score, b"bylex": by_name}


@dataclass(slots=True)
class _Query:
    """A command leaves `by` and `descending` as None if options may choose them."""

    by: Parser | None = None
    descending: bool | None = None
    with_scores: bool = False
    offset: int = 0
    count: int = -1

    def read_options(self, words: Args, storing: bool) -> None:
        at = 0
        while at < len(words):
            word = words[at].lower()
            if word == b"withscores" and not storing:
                self.with_scores = True
            elif word == b"limit" and at + 2 < len(words):
                self.offset, self.count = integer(words[at + 1]), integer(words[at + 2])
                at += 2
            elif word == b"rev" and self.descending is None:
                self.descending = True
            elif word in _BY and self.by is None:
                self.by = _BY[word]
            else:
                raise CommandError(SYNTAX_ERROR)
            at += 1

    def run(self, session: Session, words: Args, storing: bool = False) -> Stretch:
        """`words` are the key, two bounds and the options."""
        self.read_options(words[3:], storing)
        select = self._selection(words[1], words[2])
        members = session.db.read(words[0], SortedSet)
        if members is None or self.offset < 0:
            return [], []
        ranks = select(members, bool(self.descending))[self.offset :]
        return members.at(ranks if self.count < 0 else ranks[: self.count])

    def reply(self, session: Session, args: Args) -> Reply:
        return members_reply(self.run(session, args[1:]), self.with_scores)

    def _selection(self, first: bytes, second: bytes) -> Selection:
        if self.by is None or self.by is by_rank:
            if self.count != -1:
                raise CommandError(
                    "ERR syntax error, LIMIT is only supported in combination with either "
                    "BYSCORE or BYLEX"
                )
            self.offset = 0
            return by_rank(first, second)
        if self.with_scores and self.by is by_name:
            raise CommandError(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX"
            )
        return self.by(second, first) if self.descending else self.by(first, second)


@command("zrange", -4, "readonly", acl="sortedset", keys=key(1))
def zrange(session: Session, args: Args) -> Reply:
    """Get the members in a range of ranks, scores or names."""
    return _Query().reply(session, args)


@command("zrevrange", -4, "readonly", acl="sortedset", keys=key(1))
def zrevrange(session: Session, args: Args) -> Reply:
    """Get the members in a range of ranks, highest score first."""
    return _Query(by_rank, descending=True).reply(session, args)


@command("zrangebyscore", -4, "readonly", acl="sortedset", keys=key(1))
def zrangebyscore(session: Session, args: Args) -> Reply:
    """Get the members in a range of scores."""
    return _Query(by_score, descending=False).reply(session, args)


@command("zrevrangebyscore", -4, "readonly", acl="sortedset", keys=key(1))
def zrevrangebyscore(session: Session, args: Args) -> Reply:
    """Get the members in a range of scores, highest first."""
    return _Query(by_score, descending=True).reply(session, args)


@command(
    "zrangebylex",
    -4,
    "readonly",
    acl="sortedset",
    keys=key(1),
    differs="On mixed scores, where ranges of names are unspecified, the result may differ.",
)
def zrangebylex(session: Session, args: Args) -> Reply:
    """Get the members in a range of names."""
    return _Query(by_name, descending=False).reply(session, args)


@command("zrevrangebylex", -4, "readonly", acl="sortedset", keys=key(1))
def zrevrangebylex(session: Session, args: Args) -> Reply:
    """Get the members in a range of names, last first."""
    return _Query(by_name, descending=True).reply(session, args)


@command("zrangestore", -5, "write denyoom", acl="sortedset", keys=[key(1), key(2, "r")])
def zrangestore(session: Session, args: Args) -> Reply:
    """Copy a range of a sorted set to another key."""
    members, scores = _Query().run(session, args[2:], storing=True)
    # Redis 6.2 crashes on this command if the first member is a long one.
    result = dict(zip(members, scores, strict=True))
    return store_scores(session, args[1], result, "zrangestore", serves_redis_6(session))


@command("zcount", 4, "readonly fast", acl="sortedset", keys=key(1))
def zcount(session: Session, args: Args) -> Reply:
    """Count the members in a range of scores."""
    return _count(session, args[1], by_score(args[2], args[3]))


@command("zlexcount", 4, "readonly fast", acl="sortedset", keys=key(1))
def zlexcount(session: Session, args: Args) -> Reply:
    """Count the members in a range of names."""
    return _count(session, args[1], by_name(args[2], args[3]))


@command("zremrangebyrank", 4, "write", acl="sortedset", keys=key(1))
def zremrangebyrank(session: Session, args: Args) -> Reply:
    """Remove the members in a range of ranks."""
    return _remove(session, args[1], by_rank(args[2], args[3]), "zremrangebyrank")


@command("zremrangebyscore", 4, "write", acl="sortedset", keys=key(1))
def zremrangebyscore(session: Session, args: Args) -> Reply:
    """Remove the members in a range of scores."""
    return _remove(session, args[1], by_score(args[2], args[3]), "zremrangebyscore")


@command("zremrangebylex", 4, "write", acl="sortedset", keys=key(1))
def zremrangebylex(session: Session, args: Args) -> Reply:
    """Remove the members in a range of names."""
    return _remove(session, args[1], by_name(args[2], args[3]), "zremrangebylex")


def _count(session: Session, name: bytes, select: Selection) -> int:
    members = session.db.read(name, SortedSet)
    return 0 if members is None else len(select(members, False))


def _remove(session: Session, name: bytes, select: Selection, event: str) -> int:
    members = session.db.find(name, SortedSet)
    removed = 0 if members is None else len(members.pop(select(members, False))[0])
    return report_removal(session, name, event, removed)
