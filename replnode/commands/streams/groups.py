"""Streams: managing consumer groups and their pending entries."""

from dataclasses import dataclass
from itertools import islice

from replnode.commands.streams.entries import report_bookkeeping
from replnode.commands.streams.ids import (
    format_id,
    parse_end,
    parse_id,
    parse_position,
    parse_start,
)
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import NULL_ARRAY, OK, CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.stream import MIN_ID, UNKNOWN, Consumer, Delivery, Group, Stream


@dataclass(slots=True)
class OpenGroup:
    """A group that a command is working on.

    Reads and claims depend on the clock, so they are replicated as their outcomes.
    """

    session: Session
    key: bytes
    name: bytes
    stream: Stream
    group: Group

    @classmethod
    def of(
        cls, session: Session, key: bytes, name: bytes, stream: Stream | None, context: str = ""
    ) -> "OpenGroup":
        if stream is None or name not in stream.groups:
            raise CommandError(
                f"NOGROUP No such key '{text(key)}' or consumer group '{text(name)}'{context}"
            )
        return cls(session, key, name, stream, stream.groups[name])

    def greet(self, name: bytes) -> Consumer:
        """The consumer, created if it is new, and marked as seen."""
        _add_consumer(self.session, self.key, self.group, name)
        consumer = self.group.consumers[name]
        consumer.seen_ms = self.session.keyspace.now_ms
        return consumer

    def replicate_delivery(self, id_text: bytes, delivery: Delivery) -> None:
        self.session.replicate(
            *(b"XCLAIM", self.key, self.name, delivery.consumer, b"0", id_text),
            *(b"TIME", b"%d" % delivery.delivered_ms, b"RETRYCOUNT", b"%d" % delivery.count),
            *(b"FORCE", b"JUSTID", b"LASTID", format_id(self.group.last_id)),
        )

    def replicate_position(self) -> None:
        self.session.replicate(
            *(b"XGROUP", b"SETID", self.key, self.name, format_id(self.group.last_id)),
            *(b"ENTRIESREAD", b"%d" % self.group.entries_read),
        )


@command("xgroup|create", -5, "write denyoom", acl="stream", keys=key(2))
def create(session: Session, args: Args) -> Reply:
    """Create a consumer group: key group id|$ [MKSTREAM] [ENTRIESREAD n]."""
    entries_read, may_create = _parse_options(args, creating=True)
    name = args[2]
    stream = session.db.find(name, Stream) if may_create else _existing_stream(session, name)
    if len(args) > 8:
        raise bad_subcommand(args)
    newest = MIN_ID if stream is None else stream.last_id
    last_id = newest if args[4] == b"$" else parse_id(args[4])
    if stream is None:
        session.db.put(name, stream := Stream())
        session.db.touch(name)
    if args[3] in stream.groups:
        raise CommandError("BUSYGROUP Consumer Group name already exists")
    stream.groups[args[3]] = Group(last_id, entries_read)
    report_bookkeeping(session, name, "xgroup-create")
    return OK


@command("xgroup|setid", -5, "write", acl="stream", keys=key(2))
def setid(session: Session, args: Args) -> Reply:
    """Move a group to another id: key group id|$ [ENTRIESREAD n]."""
    entries_read, _ = _parse_options(args, creating=False)
    stream = _existing_stream(session, args[2])
    group = named_group(stream, args)
    if len(args) > 7:
        raise bad_subcommand(args)
    group.last_id = stream.last_id if args[4] == b"$" else parse_position(args[4])
    group.entries_read = entries_read
    report_bookkeeping(session, args[2], "xgroup-setid")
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
    return int(_add_consumer(session, args[2], group, args[4]))


@command("xgroup|delconsumer", 5, "write", acl="stream", keys=key(2))
def delconsumer(session: Session, args: Args) -> Reply:
    """Remove a consumer, and forget what is pending for it: key group consumer."""
    group = named_group(_existing_stream(session, args[2]), args)
    if args[4] not in group.consumers:
        return 0
    report_bookkeeping(session, args[2], "xgroup-delconsumer")
    return group.remove_consumer(args[4])


@command("xack", -4, "write fast", acl="stream", keys=key(1))
def xack(session: Session, args: Args) -> Reply:
    """Mark a group's pending entries as done."""
    stream = session.db.read(args[1], Stream)
    if stream is None or args[2] not in stream.groups:
        return 0
    ids = list(map(parse_id, args[3:]))
    acknowledged = sum(map(stream.groups[args[2]].acknowledge, ids))
    session.keyspace.dirty += acknowledged
    return acknowledged


@command("xpending", -3, "readonly", acl="stream", keys=key(1))
def xpending(session: Session, args: Args) -> Reply:
    """Sum up or list the entries that a group has been given and has not acknowledged."""
    if len(args) == 3:
        return _pending_summary(open_group(session, args).group)
    has_idle = args[3].lower() == b"idle"
    if not 6 <= len(args) <= 9:
        raise CommandError(SYNTAX_ERROR)
    min_idle_ms = integer(args[4]) if has_idle else 0
    words = args[5:] if has_idle else args[3:]
    if len(words) < 3:
        raise CommandError(SYNTAX_ERROR)
    count, start, end = max(integer(words[2]), 0), parse_start(words[0]), parse_end(words[1])
    group = open_group(session, args).group
    owner = group.consumers.get(words[3]) if len(words) > 3 else group
    if owner is None:
        return []
    now_ms = session.keyspace.now_ms
    deliveries = ((found, owner.pending[found]) for found in owner.pending.irange(start, end))
    rows = (
        [format_id(entry_id), delivery.consumer, delivery.idle_ms(now_ms), delivery.count]
        for entry_id, delivery in deliveries
        if delivery.idle_ms(now_ms) >= min_idle_ms
    )
    return list(islice(rows, count))


def open_group(session: Session, args: Args) -> OpenGroup:
    """The group of a command that starts with a key and a group's name."""
    return OpenGroup.of(session, args[1], args[2], session.db.read(args[1], Stream))


def named_group(stream: Stream, args: Args) -> Group:
    """The group of a subcommand that starts with a key and a group's name."""
    if args[3] not in stream.groups:
        raise CommandError(
            f"NOGROUP No such consumer group '{text(args[3])}' for key name '{text(args[2])}'"
        )
    return stream.groups[args[3]]


def bad_subcommand(args: Args) -> CommandError:
    return CommandError(
        f"ERR unknown subcommand or wrong number of arguments for '{text(args[1])}'. "
        f"Try {text(args[0].upper())} HELP."
    )


def _add_consumer(session: Session, stream_name: bytes, group: Group, name: bytes) -> bool:
    if name in group.consumers:
        return False
    group.consumers[name] = Consumer(name, session.keyspace.now_ms)
    report_bookkeeping(session, stream_name, "xgroup-createconsumer")
    return True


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
            raise bad_subcommand(args)
    return entries_read, may_create


def _pending_summary(group: Group) -> Reply:
    if not group.pending:
        return [0, None, None, NULL_ARRAY]
    ids = group.pending.keys()
    shares = [
        [name, b"%d" % len(consumer.pending)]
        for name, consumer in sorted(group.consumers.items())
        if consumer.pending
    ]
    return [len(ids), format_id(ids[0]), format_id(ids[-1]), shares]
