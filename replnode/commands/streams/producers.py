"""Idempotent producers: the IDMP options of XADD, and the commands XCFGSET and XIDMPRECORD."""

from typing import NamedTuple

from replnode.commands.streams.effects import is_replayed, replicate_newer
from replnode.commands.streams.ids import parse_id
from replnode.engine.arguments import NO_SUCH_KEY, SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.stream import Producers, Stream, StreamId
from replnode.store.stream.ids import format_id
from replnode.store.stream.producers import LONGEST_DURATION_S, MOST_ITEMS, name_of_content

_SETTINGS = {
    b"IDMP-DURATION": (LONGEST_DURATION_S, "seconds"),
    b"IDMP-MAXSIZE": (MOST_ITEMS, "entries"),
}


class Message(NamedTuple):
    producer: bytes
    item: bytes  # empty for IDMPAUTO, until `identify` has seen the fields


def new_stream(session: Session) -> Stream:
    """An empty stream, which keeps the node's present IDMP settings if they are not the usual."""
    producers = Producers(session.config.stream_idmp_duration, session.config.stream_idmp_maxsize)
    return Stream(producers=producers if producers.is_configured else None)


def read_option(args: Args, at: int, earlier: Message | None) -> tuple[Message, int] | None:
    """The IDMP or IDMPAUTO option at a position, and the position after it."""
    option = args[at].upper()
    end = at + {b"IDMP": 3, b"IDMPAUTO": 2}.get(option, len(args))
    if end > len(args):
        return None
    if earlier is not None:
        raise CommandError("ERR syntax error, IDMP/IDMPAUTO specified multiple times")
    for word, role in zip(args[at + 1 : end], ("producer", "idempotent"), strict=False):
        if not word:
            raise CommandError(
                f"ERR syntax error, {option.decode()} requires a non-empty {role} ID"
            )
    return Message(args[at + 1], args[at + 2] if option == b"IDMP" else b""), end


def identify(message: Message, fields: Args) -> Message:
    return message if message.item else Message(message.producer, name_of_content(fields))


def duplicate_of(session: Session, stream: Stream, message: Message) -> StreamId | None:
    """The entry that a message without an id has already become, if any."""
    producers = producers_of(stream)
    earlier = producers.find(*message, session.keyspace.now_ms)
    # Redis passes a duplicate on with its `*`, and every new entry with an id. So the master's
    # word decides, even where this node has already forgotten the message.
    if earlier is None and not session.obeyed:
        return None
    producers.duplicates += 1
    return earlier or stream.last_id


def record(
    session: Session, name: bytes, stream: Stream, message: Message, entry_id: StreamId, alone: bool
) -> None:
    producers = producers_of(stream)
    producers.find(*message, session.keyspace.now_ms)  # forgets what is too old
    producers.record(*message, entry_id)
    command = b"XIDMPRECORD", name, *message, format_id(entry_id)
    replicate_newer(session, (8, 6, 2), *command, alone=alone)


def producers_of(stream: Stream) -> Producers:
    """From now on XINFO shows this stream as Redis 8.8 does."""
    if stream.producers is None:
        stream.producers = Producers()
    return stream.producers


@command("xidmprecord", 5, "write denyoom fast", acl="stream", keys=key(1))
def xidmprecord(session: Session, args: Args) -> Reply:
    """Record which entry a producer's message became: key producer item id."""
    entry_id, message = parse_id(args[4]), Message(args[2], args[3])
    for word, role in zip(message, ("producer", "idempotent"), strict=True):
        if not word:
            raise CommandError(f"ERR {role} ID must be non-empty")
    stream = _existing_stream(session, args[1])
    if entry_id not in stream.entries:
        raise CommandError("ERR No such message in stream")
    earlier = producers_of(stream).find(*message, session.keyspace.now_ms)
    if earlier is None or is_replayed(session):
        record(session, args[1], stream, message, entry_id, alone=True)
        session.keyspace.dirty += 1
    elif earlier != entry_id:
        raise CommandError("ERR IID already exists for this producer with a different stream ID")
    return OK


@command("xcfgset", -2, "write fast", acl="stream", keys=key(1))
def xcfgset(session: Session, args: Args) -> Reply:
    """Set for how long, and how many of each producer's messages, a stream remembers."""
    stream = _existing_stream(session, args[1])
    given: dict[bytes, int] = {}
    for at in range(2, len(args), 2):
        option = args[at].upper()
        if option not in _SETTINGS or at + 1 == len(args):
            raise CommandError(SYNTAX_ERROR)
        if option in given:
            raise CommandError(f"ERR {option.decode()} specified multiple times")
        given[option], (most, unit) = integer(args[at + 1]), _SETTINGS[option]
        if not 1 <= given[option] <= most:
            raise CommandError(f"ERR {option.decode()} must be between 1 and {most} {unit}")
    if not given:
        raise CommandError("ERR At least one parameter must be specified")
    producers = producers_of(stream)
    before = producers.duration_s, producers.max_items
    after = given.get(b"IDMP-DURATION", before[0]), given.get(b"IDMP-MAXSIZE", before[1])
    if after != before:
        producers.duration_s, producers.max_items = after
        producers.forget_all()
        session.keyspace.dirty += 1
        replicate_newer(session, (8, 6), b"XCFGSET", *args[1:])
    return OK


def _existing_stream(session: Session, name: bytes) -> Stream:
    stream = session.db.find(name, Stream)
    if stream is None:
        raise CommandError(NO_SUCH_KEY)
    return stream
