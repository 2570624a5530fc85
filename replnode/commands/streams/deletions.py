"""Deleting entries by id, with or without regard for the groups that still need them."""

from replnode.commands.streams.effects import drop_from_groups
from replnode.commands.streams.ids import parse_id
from replnode.commands.streams.trimming import ACKED, DELREF, POLICIES
from replnode.engine.arguments import SYNTAX_ERROR, integer_between
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.stream import Stream, StreamId
from replnode.store.stream.ids import format_id

_NOT_FOUND, _DELETED, _STILL_NEEDED = -1, 1, 2


@command("xdel", -3, "write fast", acl="stream", keys=key(1))
def xdel(session: Session, args: Args) -> Reply:
    """Delete entries from a stream."""
    stream = session.db.find(args[1], Stream)
    if stream is None:
        return 0
    deleted = sum(map(stream.delete, list(map(parse_id, args[2:]))))
    if deleted:
        session.db.changed(args[1], "t", "xdel", deleted)
    return deleted


@command("xdelex", -5, "write fast", acl="stream", keys=key(1))
def xdelex(session: Session, args: Args) -> Reply:
    """Delete entries, and say what became of each: key [KEEPREF|DELREF|ACKED] IDS n id..."""
    stream = session.db.find(args[1], Stream)
    policy, words = _parse_options(args, 2)
    if stream is None:
        return [_NOT_FOUND] * len(words)
    return _delete(session, args[1], stream, list(map(parse_id, words)), policy)


@command("xackdel", -6, "write fast", acl="stream", keys=key(1))
def xackdel(session: Session, args: Args) -> Reply:
    """Acknowledge entries and delete them: key group [KEEPREF|DELREF|ACKED] IDS n id..."""
    stream = session.db.read(args[1], Stream)
    policy, words = _parse_options(args, 3)
    if stream is None or args[2] not in stream.groups:
        return [_NOT_FOUND] * len(words)
    ids = list(map(parse_id, words))
    were_pending = list(map(stream.groups[args[2]].acknowledge, ids))
    done = [entry_id for entry_id, pending in zip(ids, were_pending, strict=True) if pending]
    if done:
        session.keyspace.dirty += len(done)
        session.replicate(b"XACK", args[1], args[2], *map(format_id, done))
    # An entry that was pending but is gone already counts as deleted.
    outcomes = map(abs, _delete(session, args[1], stream, done, policy))
    return [next(outcomes) if pending else _NOT_FOUND for pending in were_pending]


def _delete(
    session: Session, name: bytes, stream: Stream, ids: list[StreamId], policy: bytes
) -> list[int]:
    if policy == DELREF:
        session.keyspace.dirty += drop_from_groups(session, name, stream, ids)
    outcomes, deleted = [], []
    for entry_id in ids:
        if policy == ACKED and stream.is_needed(entry_id):
            outcomes.append(_STILL_NEEDED)
        elif stream.delete(entry_id):
            outcomes.append(_DELETED)
            deleted.append(format_id(entry_id))
        else:
            outcomes.append(_NOT_FOUND)
    if deleted:
        session.db.changed(name, "t", "xdel", len(deleted))
        session.replicate(b"XDEL", name, *deleted)
    return outcomes


def _parse_options(args: Args, at: int) -> tuple[bytes, Args]:
    """The policy, if one is given, and the ids as text."""
    policy, words = b"", list[bytes]()
    while at < len(args):
        option = args[at].lower()
        if option in POLICIES and not policy:
            policy, at = option, at + 1
        elif option == b"ids" and at + 1 < len(args):
            error = "ERR Number of IDs must be a positive integer"
            end = at + 2 + integer_between(args[at + 1], 1, error=error)
            if end > len(args):
                raise CommandError("ERR The `numids` parameter must match the number of arguments")
            words, at = args[at + 2 : end], end
        else:
            raise CommandError(SYNTAX_ERROR)
    if not words:
        raise CommandError("ERR IDS option is required")
    return policy, words
