"""XGROUP, which manages a stream's consumer groups and their consumers."""

from replnode.commands.streams.effects import (
    replicate_counters,
    report_bookkeeping,
    serves_redis_6,
)
from replnode.commands.streams.ids import parse_id, parse_position
from replnode.commands.streams.members import add_consumer
from replnode.commands.streams.producers import new_stream
from replnode.engine.arguments import integer, wrong_subcommand
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.stream import MIN_ID, UNKNOWN, Group, Stream


@command("xgroup|create", -5, "write denyoom", acl="stream", keys=key(2))
def create(session: Session, args: Args) -> Reply:
    """Create a consumer group: key group id|$ [MKSTREAM] [ENTRIESREAD n]."""
    entries_read, may_create = _parse_options(args, creating=True)
    name = args[2]
    stream = session.db.find(name, Stream) if may_create else _existing_stream(session, name)
    if len(args) > 8:
        raise wrong_subcommand(args)
    newest = MIN_ID if stream is None else stream.last_id
    last_id = newest if args[4] == b"$" else parse_id(args[4])
    if stream is None:
        session.db.put(name, stream := new_stream(session))
        session.db.touch(name)
    if args[3] in stream.groups:
        raise CommandError("BUSYGROUP Consumer Group name already exists")
    stream.groups[args[3]] = Group(last_id, _capped(session, stream, entries_read))
    report_bookkeeping(session, name, "xgroup-create")
    _replicate_for_redis_6(session, args, entries_read, b"MKSTREAM")
    return OK


@command("xgroup|setid", -5, "write", acl="stream", keys=key(2))
def setid(session: Session, args: Args) -> Reply:
    """Move a group to another id: key group id|$ [ENTRIESREAD n]."""
    entries_read, _ = _parse_options(args, creating=False)
    stream = _existing_stream(session, args[2])
    group = named_group(stream, args)
    if len(args) > 7:
        raise wrong_subcommand(args)
    group.last_id = stream.last_id if args[4] == b"$" else parse_position(args[4])
    group.entries_read = _capped(session, stream, entries_read)
    report_bookkeeping(session, args[2], "xgroup-setid")
    _replicate_for_redis_6(session, args, entries_read)
    return OK


@command(
    "xgroup|destroy", 4, "write", acl="stream", keys=key(2), differs="It fails a WATCH of the key."
)
def destroy(session: Session, args: Args) -> Reply:
    """Delete a consumer group: key group."""
    if _existing_stream(session, args[2]).groups.pop(args[3], None) is None:
        return 0
    session.db.changed(args[2], "t", "xgroup-destroy")  # its blocked readers must hear of it
    return 1


@command("xgroup|createconsumer", 5, "write denyoom", acl="stream", keys=key(2))
def createconsumer(session: Session, args: Args) -> Reply:
    """Add a consumer to a group: key group consumer."""
    group = named_group(_existing_stream(session, args[2]), args)
    if args[4] in group.consumers:
        return 0
    add_consumer(session, args[2], group, args[4])
    return 1


@command("xgroup|delconsumer", 5, "write", acl="stream", keys=key(2))
def delconsumer(session: Session, args: Args) -> Reply:
    """Remove a consumer, and forget what is pending for it: key group consumer."""
    group = named_group(_existing_stream(session, args[2]), args)
    if args[4] not in group.consumers:
        return 0
    report_bookkeeping(session, args[2], "xgroup-delconsumer")
    return group.remove_consumer(args[4])


def named_group(stream: Stream, args: Args) -> Group:
    """The group of a subcommand that starts with a key and a group's name."""
    if args[3] not in stream.groups:
        raise CommandError(
            f"NOGROUP No such consumer group '{text(args[3])}' for key name '{text(args[2])}'"
        )
    return stream.groups[args[3]]


def _capped(session: Session, stream: Stream, entries_read: int) -> int:
    caps = session.config.imitated.caps_entries_read
    return min(entries_read, stream.entries_added) if caps else entries_read


def _replicate_for_redis_6(session: Session, args: Args, entries_read: int, *more: bytes) -> None:
    """Send the group's count in a command of its own."""
    if len(args) > 6 and serves_redis_6(session):
        session.replicate(*args[:5], *more)
        if entries_read != UNKNOWN:
            count = b"ENTRIESREAD", b"%d" % entries_read
            replicate_counters(session, args[2], b"XGROUP", b"SETID", *args[2:5], *count)


def _existing_stream(session: Session, name: bytes) -> Stream:
    stream = session.db.find(name, Stream)
    if stream is None:
        raise CommandError(
            "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may "
            "want to use the MKSTREAM option to create an empty stream automatically."
        )
    return stream


def _parse_options(args: Args, creating: bool) -> tuple[int, bool]:
    entries_read, may_create = UNKNOWN, False
    words = iter(args[5:])
    for word in map(bytes.lower, words):
        if word == b"mkstream" and creating:
            may_create = True
        elif word == b"entriesread" and (value := next(words, None)) is not None:
            entries_read = integer(value)
            if entries_read < UNKNOWN:
                raise CommandError("ERR value for ENTRIESREAD must be positive or -1")
        else:
            raise wrong_subcommand(args)
    return entries_read, may_create
