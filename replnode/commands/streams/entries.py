"""Streams: adding, trimming, deleting and listing entries."""

from itertools import islice

from replnode.commands.streams.ids import (
    entry_reply,
    format_id,
    parse_end,
    parse_id,
    parse_start,
    step_id,
)
from replnode.engine.arguments import NO_SUCH_KEY, SYNTAX_ERROR, integer, wrong_arity
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import NULL_ARRAY, OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.stream import MAX_ID, MAX_ID_PART, MIN_ID, Stream, StreamId
from replnode.store.stream_blocks import BlockLimits

_BLOCKS_PER_TRIM = 100
_DEFAULT_TRIM_BUDGET, _MAX_TRIM_BUDGET = 10_000, 1_000_000
_TOO_LOW = "ERR The ID specified in XADD is equal or smaller than the target stream top item"

_ROUGH_TRIMS = "After a load, or a change of `stream-node-max-*`, `~` may trim another amount."


class _Trimming:
    """The options that XADD and XTRIM share. They run from the key up to `end`."""

    def __init__(self, args: Args, adding: bool) -> None:
        self.threshold: int | StreamId | None = None  # a length or an id
        self.threshold_at = 0
        self.approximate = False
        self.limit: int | None = None
        self.may_create = True
        self.end = 2
        while self.end < len(args) and self._read_option(args, adding):
            self.end += 1
        if not adding and self.end < len(args):
            raise CommandError(SYNTAX_ERROR)

    def check(self, session: Session, required: bool) -> None:
        if self.threshold is None and self.limit:
            problem = "LIMIT cannot be used without specifying a trimming strategy"
        elif self.threshold is None and required:
            problem = "XTRIM must be called with a trimming strategy"
        elif self.limit is not None and not self.approximate and not session.obeyed:
            problem = "LIMIT cannot be used without the special ~ option"
        else:
            return
        raise CommandError(f"ERR syntax error, {problem}")

    def apply(self, session: Session, stream: Stream) -> int:
        if self.threshold is None:
            return 0
        limits = block_limits(session)
        budget = None
        if self.approximate:
            usual = min(_BLOCKS_PER_TRIM * limits.entries, _MAX_TRIM_BUDGET) or _DEFAULT_TRIM_BUDGET
            budget = 0 if session.obeyed else usual if self.limit is None else self.limit
        if isinstance(self.threshold, int):
            return stream.trim_to_length(self.threshold, limits, budget)
        return stream.trim_before(self.threshold, limits, budget)

    def made_exact(self, args: Args, stream: Stream) -> Args:
        """The command with the outcome in place of `~`, since a replica's blocks may differ."""
        exact = args.copy()
        if self.approximate:
            by_length = isinstance(self.threshold, int)
            reached = b"%d" % len(stream) if by_length else format_id(stream.oldest_block_id())
            exact[self.threshold_at - 1 : self.threshold_at + 1] = b"=", reached
        return exact

    def _read_option(self, args: Args, adding: bool) -> bool:
        word = args[self.end].lower()
        has_value = self.end + 1 < len(args)
        if word in (b"maxlen", b"minid") and has_value:
            self._read_threshold(args, by_length=word == b"maxlen")
        elif word == b"limit" and has_value:
            self.end += 1
            self.limit = _count(args[self.end], "The LIMIT argument must be >= 0.")
        elif word == b"nomkstream" and adding:
            self.may_create = False
        else:
            return False
        return True

    def _read_threshold(self, args: Args, by_length: bool) -> None:
        if self.threshold is not None:
            raise CommandError(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible"
            )
        self.end += 1
        if args[self.end] in (b"~", b"=") and self.end + 1 < len(args):
            self.approximate = args[self.end] == b"~"
            self.end += 1
        self.threshold_at = self.end
        if by_length:
            self.threshold = _count(args[self.end], "The MAXLEN argument must be >= 0.")
        else:
            self.threshold = parse_id(args[self.end])


@command("xadd", -5, "write denyoom fast", acl="stream", keys=key(1), differs=_ROUGH_TRIMS)
def xadd(session: Session, args: Args) -> Reply:
    """Append an entry to a stream, and trim the stream if asked."""
    db, name = session.db, args[1]
    trimming = _Trimming(args, adding=True)
    id_at = trimming.end
    time_ms, sequence = _parse_new_id(args[id_at]) if id_at < len(args) else (None, None)
    trimming.check(session, required=False)
    fields = args[id_at + 1 :]
    if not fields or len(fields) % 2:
        raise wrong_arity("xadd")
    if time_ms == sequence == 0:
        raise CommandError("ERR The ID specified in XADD must be greater than 0-0")
    stream = db.find(name, Stream)
    if stream is None:
        if not trimming.may_create:
            return None
        db.put(name, stream := Stream())
    stream.append(_next_id(stream.last_id, time_ms, sequence, session.keyspace.now_ms), fields)
    db.changed(name, "t", "xadd")
    if trimming.apply(session, stream):
        db.announce(name, "t", "xtrim")
    added = format_id(stream.last_id)
    if sequence is None or trimming.approximate:
        effect = trimming.made_exact(args, stream)
        if sequence is None:
            effect[id_at] = added
        session.replicate(*effect)
    return added


@command("xtrim", -4, "write", acl="stream", keys=key(1), differs=_ROUGH_TRIMS)
def xtrim(session: Session, args: Args) -> Reply:
    """Drop a stream's oldest entries, down to a length or up to an id."""
    trimming = _Trimming(args, adding=False)
    trimming.check(session, required=True)
    stream = session.db.find(args[1], Stream)
    if stream is None or not (removed := trimming.apply(session, stream)):
        return 0
    session.db.changed(args[1], "t", "xtrim", removed)
    session.replicate(*trimming.made_exact(args, stream))
    return removed


@command("xdel", -3, "write fast", acl="stream", keys=key(1))
def xdel(session: Session, args: Args) -> Reply:
    """Delete entries from a stream."""
    stream = session.db.find(args[1], Stream)
    if stream is None:
        return 0
    limits, ids = block_limits(session), list(map(parse_id, args[2:]))
    deleted = sum(stream.delete(entry_id, limits) for entry_id in ids)
    if deleted:
        session.db.changed(args[1], "t", "xdel", deleted)
    return deleted


@command("xlen", 2, "readonly fast", acl="stream", keys=key(1, ""))
def xlen(session: Session, args: Args) -> Reply:
    """Count a stream's entries."""
    return len(session.db.read(args[1], Stream) or ())


@command("xrange", -4, "readonly", acl="stream", keys=key(1))
def xrange(session: Session, args: Args) -> Reply:
    """Get the entries between two ids."""
    return _list_entries(session, args, parse_start(args[2]), parse_end(args[3]), reverse=False)


@command("xrevrange", -4, "readonly", acl="stream", keys=key(1))
def xrevrange(session: Session, args: Args) -> Reply:
    """Get the entries between two ids, newest first."""
    return _list_entries(session, args, parse_start(args[3]), parse_end(args[2]), reverse=True)


@command("xsetid", -3, "write denyoom fast", acl="stream", keys=key(1))
def xsetid(session: Session, args: Args) -> Reply:
    """Set a stream's last id and its counters."""
    last_id = parse_id(args[2])
    added, max_deleted_id = _parse_counters(args[3:], last_id)
    stream = session.db.find(args[1], Stream)
    if stream is None:
        raise CommandError(NO_SUCH_KEY)
    if last_id < stream.max_deleted_id:
        raise _too_small("ID", "current max_deleted_entry_id")
    if last_id < stream.top_id:
        raise _too_small("ID", "the target stream top item")
    if added is not None and added < len(stream):
        raise _too_small("entries_added", "the target stream length")
    stream.last_id = last_id
    if added is not None:
        stream.entries_added = added
    if max_deleted_id != MIN_ID:
        stream.max_deleted_id = max_deleted_id
    report_bookkeeping(session, args[1], "xsetid")
    return OK


def block_limits(session: Session) -> BlockLimits:
    return BlockLimits(session.config.stream_node_max_entries, session.config.stream_node_max_bytes)


def report_bookkeeping(session: Session, name: bytes, event: str) -> None:
    """Report a change that leaves the entries alone. In Redis those do not disturb WATCH."""
    session.keyspace.dirty += 1
    session.db.announce(name, "t", event)


def _count(word: bytes, complaint: str) -> int:
    number = integer(word)
    if number < 0:
        raise CommandError(f"ERR {complaint}")
    return number


def _parse_new_id(word: bytes) -> tuple[int | None, int | None]:
    """None stands for a part that the stream is to choose."""
    if word == b"*":
        return None, None
    if word.endswith(b"-*"):
        return parse_id(word[:-1] + b"0")[0], None
    return parse_id(word)


def _next_id(last_id: StreamId, time_ms: int | None, sequence: int | None, now_ms: int) -> StreamId:
    if last_id == MAX_ID:
        raise CommandError(
            "ERR The stream has exhausted the last possible ID, unable to add more items"
        )
    if time_ms is None:
        return (now_ms, 0) if now_ms > last_id[0] else step_id(last_id, 1)
    if sequence is None:
        sequence = last_id[1] + 1 if time_ms == last_id[0] else 0
    if (time_ms, sequence) <= last_id or sequence > MAX_ID_PART:
        raise CommandError(_TOO_LOW)
    return time_ms, sequence


def _list_entries(
    session: Session, args: Args, start: StreamId, end: StreamId, reverse: bool
) -> Reply:
    count = None
    for at in range(4, len(args), 2):
        if args[at].lower() != b"count" or at + 1 == len(args):
            raise CommandError(SYNTAX_ERROR)
        count = max(integer(args[at + 1]), 0)
    stream = session.db.read(args[1], Stream)
    if stream is None:
        return []
    if count == 0:
        return NULL_ARRAY
    ids = stream.entries.irange(start, end, reverse=reverse)
    return [entry_reply(stream, entry_id) for entry_id in islice(ids, count)]


def _parse_counters(words: Args, last_id: StreamId) -> tuple[int | None, StreamId]:
    added, max_deleted_id = None, MIN_ID
    for at in range(0, len(words), 2):
        option = words[at].lower() if at + 1 < len(words) else None
        if option == b"entriesadded":
            added = _count(words[at + 1], "entries_added must be positive")
        elif option == b"maxdeletedid":
            max_deleted_id = parse_id(words[at + 1])
            if last_id < max_deleted_id:
                raise _too_small("ID", "the provided max_deleted_entry_id")
        else:
            raise CommandError(SYNTAX_ERROR)
    return added, max_deleted_id


def _too_small(subject: str, floor: str) -> CommandError:
    return CommandError(f"ERR The {subject} specified in XSETID is smaller than {floor}")
