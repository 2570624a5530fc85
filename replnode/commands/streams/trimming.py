"""Trimming a stream: the options that XADD and XTRIM share, and what replicas are told of it."""

from bisect import bisect_left

from replnode.commands.streams.effects import drop_from_groups, replicate_counters
from replnode.commands.streams.ids import parse_id
from replnode.engine.arguments import NOT_AN_INTEGER, SYNTAX_ERROR
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.stream import MIN_ID, Stream, StreamId
from replnode.store.stream.ids import NEVER_DELETED, format_id, pack_id

# What becomes of the groups' references to an entry that is removed.
KEEPREF, DELREF, ACKED = POLICIES = (b"keepref", b"delref", b"acked")

DIFFERS = (
    "When `ACKED` trims an entry behind one that it spares, a real replica of a stream that has "
    "never seen XDEL shows `max-deleted-entry-id` as 0-1."
)

_BLOCKS_PER_TRIM = 100
_DEFAULT_BUDGET, _MAX_BUDGET = 10_000, 1_000_000


class Trimming:
    """The options of a trim. The values below stand until `read` meets the option."""

    threshold_at = 0  # 0: nothing is to be trimmed
    length = -1
    min_id: StreamId | None = None
    approximate = False
    limit: int | None = None
    policy = b""

    def read(self, args: Args, at: int) -> int:
        """Take the option at a position. Returns the next position, or the same if it is none."""
        word, has_value = args[at].lower(), at + 1 < len(args)
        if (word == b"maxlen" or word == b"minid") and has_value:
            if self.threshold_at:
                raise _misuse("MAXLEN and MINID options at the same time are not compatible")
            at += 1
            if args[at] in (b"~", b"=") and at + 1 < len(args):
                self.approximate = args[at] == b"~"
                at += 1
            self.threshold_at = at
            if word == b"maxlen":
                self.length = count_of(args[at], "The MAXLEN argument must be >= 0.")
            else:
                self.min_id = parse_id(args[at])
            return at + 1
        if word == b"limit" and has_value:
            self.limit = count_of(args[at + 1], "The LIMIT argument must be >= 0.")
            return at + 2
        if word in POLICIES and not self.policy:
            self.policy = word
            return at + 1
        return at

    def check(self, session: Session, required: bool) -> None:
        if not self.threshold_at and self.limit:
            raise _misuse("LIMIT cannot be used without specifying a trimming strategy")
        if not self.threshold_at and required:
            raise _misuse("XTRIM must be called with a trimming strategy")
        if self.limit is not None and not self.approximate and not session.obeyed:
            raise _misuse("LIMIT cannot be used without the special ~ option")

    def apply(self, session: Session, stream: Stream) -> int:
        """Trim with no regard for the groups. Returns how many entries went."""
        if stream.entries.count <= self.length:
            return 0
        below = self.min_id and pack_id(*self.min_id)
        return stream.entries.trim(self.length, below, self._budget(session))

    def made_exact(self, args: Args, stream: Stream) -> Args:
        """The command with the outcome in place of `~`, since a replica's blocks may differ."""
        exact = args.copy()
        if self.approximate:
            entries = stream.entries
            exact[self.threshold_at - 1] = b"="
            exact[self.threshold_at] = (
                b"%d" % entries.count if self.min_id is None else format_id(entries.floor_id)
            )
        return exact

    def apply_and_replicate(self, session: Session, name: bytes, stream: Stream) -> int:
        """Trim by any policy, and tell the replicas the outcome in commands that know of none."""
        holes: list[StreamId] = []
        if self.policy in (DELREF, ACKED):
            budget, spare_needed = self._budget(session) or 0, self.policy == ACKED
            ids = stream.trim_one_by_one(self.length, self.min_id, budget, spare_needed)
            if self.policy == DELREF:
                drop_from_groups(session, name, stream, ids)
            removed = len(ids)
            holes = ids[bisect_left(ids, stream.first_id) :] if stream else []
        else:
            removed = self.apply(session, stream)
        if removed > len(holes):
            session.replicate(b"XTRIM", name, b"MAXLEN", b"%d" % (len(stream) + len(holes)))
        if holes:
            session.replicate(b"XDEL", name, *map(format_id, holes))
        if holes and holes[-1] > stream.max_deleted_id:  # XDEL raises that id, and a trim does not
            never = stream.max_deleted_id == MIN_ID
            before = b"MAXDELETEDID", NEVER_DELETED if never else format_id(stream.max_deleted_id)
            replicate_counters(session, name, b"XSETID", name, format_id(stream.last_id), *before)
        return removed

    def _budget(self, session: Session) -> int | None:
        if not self.approximate:
            return None
        if session.obeyed:
            return 0
        if self.limit is not None:
            return self.limit
        usual = _BLOCKS_PER_TRIM * session.config.stream_node_max_entries
        return _MAX_BUDGET if usual > _MAX_BUDGET else usual or _DEFAULT_BUDGET


@command("xtrim", -4, "write", acl="stream", keys=key(1), differs=DIFFERS)
def xtrim(session: Session, args: Args) -> Reply:
    """Drop a stream's oldest entries, down to a length or up to an id."""
    trimming, at = Trimming(), 2
    while at < len(args):
        if (after := trimming.read(args, at)) == at:
            raise CommandError(SYNTAX_ERROR)
        at = after
    trimming.check(session, required=True)
    stream = session.db.find(args[1], Stream)
    if stream is None:
        return 0
    if trimming.policy:
        removed = trimming.apply_and_replicate(session, args[1], stream)
    elif removed := trimming.apply(session, stream):
        session.replicate(*trimming.made_exact(args, stream))
    if removed:
        session.db.changed(args[1], "t", "xtrim", removed)
    return removed


def count_of(word: bytes, complaint: str) -> int:
    number = parse_int(word)
    if number is None:
        raise CommandError(NOT_AN_INTEGER)
    if number < 0:
        raise CommandError(f"ERR {complaint}")
    return number


def _misuse(problem: str) -> CommandError:
    return CommandError(f"ERR syntax error, {problem}")
