"""A group's pending entries: listing them, acknowledging them, and releasing them."""

from itertools import islice

from replnode.commands.streams.effects import replicate_newer
from replnode.commands.streams.ids import parse_end, parse_id, parse_start
from replnode.commands.streams.members import find_group
from replnode.commands.streams.producers import producers_of
from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import NULL_ARRAY, CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.stream import UNKNOWN, Group, Stream
from replnode.store.stream.ids import format_id

# What each mode of XNACK adds to the number of deliveries.
_MODES = {b"silent": -1, b"fail": 0, b"fatal": INT64_MAX}
_MOST_IDS = 2**31 - 1
_IDS_PER_EFFECT = 5000  # Lua can pass on no more than 8000 arguments


@command("xack", -4, "write fast", acl="stream", keys=key(1))
def xack(session: Session, args: Args) -> Reply:
    """Mark a group's pending entries as done."""
    stream = session.db.read(args[1], Stream)
    if stream is None or (group := stream.groups.get(args[2])) is None:
        return 0
    acknowledged = 0
    for entry_id in list(map(parse_id, args[3:])):
        acknowledged += group.acknowledge(entry_id)
    session.keyspace.dirty += acknowledged
    return acknowledged


@command(
    "xnack", -7, "write fast", acl="stream", keys=key(1), differs="It fails a WATCH of the key."
)
def xnack(session: Session, args: Args) -> Reply:
    """Release pending entries, so that any consumer may claim them at once."""
    stream, group = find_group(args[1], args[2], session.db.find(args[1], Stream))
    change = _MODES.get(args[3].lower())
    if change is None:
        raise CommandError("ERR mode must be SILENT, FAIL, or FATAL")
    words, retry_count, force = _parse_release(args)
    released = 0
    for entry_id in list(map(parse_id, words)):
        delivery = group.pending.find(entry_id)
        if delivery is not None or (force and entry_id in stream.entries):
            count = min(max((delivery.count if delivery else 0) + change, 0), INT64_MAX)
            group.release(entry_id, count if retry_count is None else retry_count)
            released += 1
    if released:
        producers_of(stream)
        session.keyspace.dirty += released
        session.db.touch(args[1])  # readers that wait with CLAIM must hear of it
    count_option = () if retry_count is None else (b"RETRYCOUNT", b"%d" % retry_count)
    for start in range(0, len(words) if released else 0, _IDS_PER_EFFECT):
        ids = words[start : start + _IDS_PER_EFFECT]
        effect = *args[1:4], b"IDS", b"%d" % len(ids), *ids, *count_option, *[b"FORCE"] * force
        replicate_newer(session, (8, 8), b"XNACK", *effect)
    return released


@command("xpending", -3, "readonly", acl="stream", keys=key(1))
def xpending(session: Session, args: Args) -> Reply:
    """Sum up or list the entries that a group has been given and has not acknowledged."""
    if len(args) == 3:
        return _summary(find_group(args[1], args[2], session.db.read(args[1], Stream))[1])
    has_idle = args[3].lower() == b"idle"
    if not 6 <= len(args) <= 9:
        raise CommandError(SYNTAX_ERROR)
    min_idle_ms = integer(args[4]) if has_idle else 0
    words = args[5:] if has_idle else args[3:]
    if len(words) < 3:
        raise CommandError(SYNTAX_ERROR)
    count, start, end = max(integer(words[2]), 0), parse_start(words[0]), parse_end(words[1])
    _, group = find_group(args[1], args[2], session.db.read(args[1], Stream))
    owner = group.consumers.get(words[3]) if len(words) > 3 else group
    if owner is None:
        return []
    now_ms = session.keyspace.now_ms
    rows = (
        [format_id(entry_id), b"", UNKNOWN, delivery.count]
        if delivery.consumer is None
        else [format_id(entry_id), delivery.consumer, delivery.idle_ms(now_ms), delivery.count]
        for entry_id, delivery in owner.pending.between(start, end)
        if delivery.has_idled(min_idle_ms, now_ms)
    )
    return list(islice(rows, count))


def _summary(group: Group) -> Reply:
    pending = group.pending
    if not pending:
        return [0, None, None, NULL_ARRAY]
    shares = [
        [name, b"%d" % len(consumer.pending)]
        for name, consumer in sorted(group.consumers.items())
        if consumer.pending
    ]
    return [len(pending), format_id(next(iter(pending))), format_id(pending.last_id()), shares]


def _parse_release(args: Args) -> tuple[Args, int | None, bool]:
    """The ids as text, RETRYCOUNT, and FORCE."""
    words, retry_count, force, at = list[bytes](), None, False, 4
    while at < len(args):
        option, has_value = args[at].lower(), at + 1 < len(args)
        if option == b"force":
            force, at = True, at + 1
        elif option == b"ids" and has_value:
            error = "ERR numids must be a positive integer"
            end = at + 2 + integer_between(args[at + 1], 1, _MOST_IDS, error)
            if end > len(args):
                raise CommandError("ERR number of IDs doesn't match numids")
            words, at = args[at + 2 : end], end
        elif option == b"retrycount" and has_value:
            retry_count, at = integer(args[at + 1]), at + 2
            if retry_count < 0:
                raise CommandError("ERR Invalid RETRYCOUNT value, must be >= 0")
        else:
            raise CommandError(f"ERR Unrecognized XNACK option '{text(args[at])}'")
    if not words:
        raise CommandError("ERR syntax error, expected IDS keyword")
    return words, retry_count, force
