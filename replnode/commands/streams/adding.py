"""XADD, and XSETID, which sets where the next entry's id goes on from."""

from replnode.commands.streams import producers
from replnode.commands.streams.effects import (
    is_replayed,
    replicate_counters,
    report_bookkeeping,
    serves_redis_6,
)
from replnode.commands.streams.ids import parse_id
from replnode.commands.streams.trimming import DIFFERS, Trimming, count_of
from replnode.engine.arguments import NO_SUCH_KEY, SYNTAX_ERROR, wrong_arity
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.stream import MAX_ID, MAX_ID_PART, MIN_ID, Stream, StreamId
from replnode.store.stream.ids import NEVER_DELETED, format_id

_TOO_LOW = "ERR The ID specified in XADD is equal or smaller than the target stream top item"
_ANY_ID = None, None
_DIFFERS = (
    "With `IDMP` or `IDMPAUTO`, replicas get a plain XADD and an EVAL that runs XIDMPRECORD where "
    f"that is known. They are not told of duplicates, so they do not count them. {DIFFERS}"
)


@command("xadd", -5, "write denyoom fast", acl="stream", keys=key(1), differs=_DIFFERS)
def xadd(session: Session, args: Args) -> Reply:
    """Append an entry to a stream, and trim the stream if asked."""
    db, name, config = session.db, args[1], session.config
    trimming, may_create, message, at = Trimming(), True, None, 2
    while at < len(args) and args[at][:1].isalpha():
        if (after := trimming.read(args, at)) != at:
            at = after
        elif args[at].lower() == b"nomkstream":
            may_create, at = False, at + 1
        elif (found := producers.read_option(args, at, message)) is not None:
            message, at = found
        else:
            break
    time_ms, sequence = _ANY_ID if at == len(args) or args[at] == b"*" else _parse_id(args[at])
    if message is not None and time_ms is not None and not session.obeyed:
        raise CommandError(
            "ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs"
        )
    if trimming.limit is not None:
        trimming.check(session, required=False)
    fields = args[at + 1 :]
    if not fields or len(fields) % 2:
        raise wrong_arity("xadd")
    if time_ms == sequence == 0:
        raise CommandError("ERR The ID specified in XADD must be greater than 0-0")
    stream = db.find(name, Stream)
    if stream is None:
        if not may_create:
            return None
        db.put(name, stream := producers.new_stream(session))
    if message is not None:
        message = producers.identify(message, fields)
        if time_ms is None and (earlier := producers.duplicate_of(session, stream, message)):
            return format_id(earlier)

    entry_id = _next_id(stream.last_id, time_ms, sequence, session.keyspace.now_ms)
    stream.append(entry_id, fields, config.stream_node_max_entries, config.stream_node_max_bytes)
    db.changed(name, "t", "xadd")
    added = b"%d-%d" % entry_id
    if message is None and not trimming.policy:
        removed = trimming.threshold_at and trimming.apply(session, stream)
        if sequence is None or trimming.approximate:
            effect = trimming.made_exact(args, stream)
            if sequence is None:
                effect[at] = added
            session.replicate(*effect)
    else:  # in parts, so that a replica that knows neither option still gets the entry
        session.replicate(b"XADD", name, added, *fields)
        if message is not None:
            producers.record(session, name, stream, message, entry_id, alone=False)
        removed = trimming.threshold_at and trimming.apply_and_replicate(session, name, stream)
    if removed:
        db.announce(name, "t", "xtrim")
    return added


@command("xsetid", -3, "write denyoom fast", acl="stream", keys=key(1))
def xsetid(session: Session, args: Args) -> Reply:
    """Set a stream's last id and its counters."""
    last_id = parse_id(args[2])
    added, max_deleted_id = _parse_counters(session, args[3:], last_id)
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
    stream.entries.clear_above(last_id)
    if added is not None:
        stream.entries_added = added
    if max_deleted_id is not None:
        stream.max_deleted_id = max_deleted_id
    report_bookkeeping(session, args[1], "xsetid")
    if len(args) > 3 and not is_replayed(session):
        if serves_redis_6(session):
            session.replicate(*args[:3])
        counters = (b"0-1" if word == NEVER_DELETED else word for word in args[3:])
        replicate_counters(session, args[1], *args[:3], *counters)
    return OK


def _parse_id(word: bytes) -> tuple[int, int | None]:
    """None stands for a sequence number that the stream is to choose."""
    if word[-2:] == b"-*":
        return parse_id(word[:-1] + b"0")[0], None
    return parse_id(word)


def _next_id(last_id: StreamId, time_ms: int | None, sequence: int | None, now_ms: int) -> StreamId:
    if last_id == MAX_ID:
        raise CommandError(
            "ERR The stream has exhausted the last possible ID, unable to add more items"
        )
    last_ms, last_sequence = last_id
    if time_ms is None:
        if now_ms > last_ms:
            return now_ms, 0
        return (last_ms, last_sequence + 1) if last_sequence < MAX_ID_PART else (last_ms + 1, 0)
    if sequence is None:
        sequence = last_sequence + 1 if time_ms == last_ms else 0
    if (time_ms, sequence) <= last_id or sequence > MAX_ID_PART:
        raise CommandError(_TOO_LOW)
    return time_ms, sequence


def _parse_counters(
    session: Session, words: Args, last_id: StreamId
) -> tuple[int | None, StreamId | None]:
    added, max_deleted_id = None, None
    for at in range(0, len(words), 2):
        option = words[at].lower() if at + 1 < len(words) else None
        if option == b"entriesadded":
            added = count_of(words[at + 1], "entries_added must be positive")
        elif option != b"maxdeletedid":
            raise CommandError(SYNTAX_ERROR)
        elif words[at + 1] == NEVER_DELETED and is_replayed(session):
            max_deleted_id = MIN_ID
        elif (given := parse_id(words[at + 1])) > last_id:
            raise _too_small("ID", "the provided max_deleted_entry_id")
        else:
            max_deleted_id = None if given == MIN_ID else given
    return added, max_deleted_id


def _too_small(subject: str, floor: str) -> CommandError:
    return CommandError(f"ERR The {subject} specified in XSETID is smaller than {floor}")
