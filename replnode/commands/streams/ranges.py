"""Counting a stream's entries, and listing those between two ids."""

from replnode.commands.streams.ids import parse_end, parse_start
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import NULL_ARRAY, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.stream import Stream, StreamId
from replnode.store.stream.entries import ALL


@command("xlen", 2, "readonly fast", acl="stream", keys=key(1, ""))
def xlen(session: Session, args: Args) -> Reply:
    """Count a stream's entries."""
    stream = session.db.read(args[1], Stream)
    return 0 if stream is None else stream.entries.count


@command("xrange", -4, "readonly", acl="stream", keys=key(1))
def xrange(session: Session, args: Args) -> Reply:
    """Get the entries between two ids."""
    return _list_entries(session, args, parse_start(args[2]), parse_end(args[3]), False)


@command("xrevrange", -4, "readonly", acl="stream", keys=key(1))
def xrevrange(session: Session, args: Args) -> Reply:
    """Get the entries between two ids, newest first."""
    return _list_entries(session, args, parse_start(args[3]), parse_end(args[2]), True)


def _list_entries(
    session: Session, args: Args, start: StreamId, end: StreamId, reverse: bool
) -> Reply:
    count, at = ALL, 4
    while at < len(args):
        if args[at].lower() != b"count" or at + 1 == len(args):
            raise CommandError(SYNTAX_ERROR)
        count, at = integer(args[at + 1]), at + 2
    stream = session.db.read(args[1], Stream)
    if stream is None:
        return []
    if count <= 0:
        return NULL_ARRAY
    if reverse:
        return stream.entries.backwards(start, end, count)
    return stream.entries.between(start, end, count)
