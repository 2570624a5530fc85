"""A consumer at work in its group, and how its deliveries reach the replicas and the AOF.

Reads and claims depend on the clock, so they are replicated as their outcomes: an XCLAIM for each
delivery, and an XGROUP SETID for the group's new position and count. Every change to a group is
sent, so that all copies of it are equal but for the times at which its consumers were seen.
"""

from replnode.commands.streams.effects import report_bookkeeping, serves_redis_6
from replnode.engine.session import Session
from replnode.resp.replies import CommandError, text
from replnode.store.stream import Consumer, Group, Stream, StreamId
from replnode.store.stream.as_commands import claim_command
from replnode.store.stream.ids import format_id

_ID_IN_CLAIM = 5


def find_group(
    key: bytes, name: bytes, stream: Stream | None, context: str = ""
) -> tuple[Stream, Group]:
    if stream is None or name not in stream.groups:
        raise CommandError(
            f"NOGROUP No such key '{text(key)}' or consumer group '{text(name)}'{context}"
        )
    return stream, stream.groups[name]


def add_consumer(session: Session, key: bytes, group: Group, name: bytes) -> Consumer:
    consumer = group.consumers[name] = Consumer(name, session.keyspace.now_ms)
    report_bookkeeping(session, key, "xgroup-createconsumer")
    return consumer


class Member:
    """A consumer for the length of one command. It is created if it is new, and marked as seen."""

    __slots__ = (
        "consumer",
        "group",
        "group_name",
        "is_news",
        "is_verbatim",
        "key",
        "session",
        "stream",
    )

    def __init__(
        self, session: Session, key: bytes, stream: Stream, group_name: bytes, name: bytes
    ) -> None:
        self.session, self.key, self.stream, self.group_name = session, key, stream, group_name
        self.group = group = stream.groups[group_name]
        self.is_news = name not in group.consumers  # to the replicas
        self.consumer = (
            add_consumer(session, key, group, name) if self.is_news else group.consumers[name]
        )
        self.consumer.seen_ms = session.keyspace.now_ms
        self.is_verbatim = False  # whether the command itself is the effect

    def replicate(self, *command: bytes) -> None:
        if not self.is_verbatim:
            self.session.replicate(*command)

    def take(self, entry_id: StreamId, id_text: bytes, when_ms: int, count: int) -> None:
        """Make an entry pending for this consumer."""
        self.group.assign(entry_id, self.consumer, when_ms, count)
        self.replicate_delivery(id_text, self.consumer.name, when_ms, count)

    def replicate_delivery(self, id_text: bytes, owner: bytes, when_ms: int, count: int) -> None:
        if self.is_verbatim:
            return
        claim = claim_command(self.key, self.group_name, owner, id_text, when_ms, count)
        self.session.replicate(*claim, b"LASTID", format_id(self.group.last_id))
        self.is_news &= owner != self.consumer.name

    def replicate_first_deliveries(self, id_texts: list[bytes]) -> None:
        session, name = self.session, self.consumer.name
        claim = claim_command(self.key, self.group_name, name, b"", session.keyspace.now_ms, 1)
        claim += b"LASTID", b""
        for id_text in id_texts:
            claim[_ID_IN_CLAIM] = claim[-1] = id_text
            session.replicate(*claim)
        self.is_news = False

    def replicate_consumer(self) -> None:
        """Tell of a new consumer, unless a delivery to it has done so."""
        if self.is_news:
            self.is_news = False
            command = b"XGROUP", b"CREATECONSUMER", self.key, self.group_name, self.consumer.name
            self.replicate(*command)

    def replicate_position(self) -> None:
        group = self.group
        position = format_id(group.last_id)
        if serves_redis_6(self.session):  # claims nothing, and leaves the count alone
            claim = b"XCLAIM", self.key, self.group_name, self.consumer.name, b"0", b"0-0"
            self.replicate(*claim, b"LASTID", position)
        else:
            command = b"XGROUP", b"SETID", self.key, self.group_name, position
            self.replicate(*command, b"ENTRIESREAD", b"%d" % group.entries_read)
