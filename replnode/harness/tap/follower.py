"""Follows a master for a tap: it turns the bytes into events, and attaches again after a loss."""

import re
import threading
import time
from collections.abc import Callable, Generator, Iterator

from replnode.harness.tap.attachment import Attachment, Route
from replnode.harness.tap.events import (
    Command,
    Position,
    Resumed,
    SnapshotEnd,
    SnapshotKey,
    SnapshotLibrary,
    SnapshotStart,
    TapError,
    TapEvent,
)
from replnode.harness.tap.link import TapLink
from replnode.output import printable
from replnode.rdb import Entry, OpaqueKey, Parser, RdbError
from replnode.replication.wire.errors import LinkError
from replnode.replication.wire.handshake import (
    Continue,
    FullResync,
    encode_ack,
)
from replnode.replication.wire.snapshot_framing import PayloadReader
from replnode.replication.wire.stream import Batch, StreamReader
from replnode.resp.requests import ProtocolError

_NO_ID = "?"
_RETRY_PAUSE_S = 0.2
_NOT_READY = re.compile(r"-(LOADING|NOMASTERLINK|MASTERDOWN|BUSY)\b")
_NOT_DATA = frozenset({b"", b"ping", b"select", b"replconf"})


class Follower:
    """Its generators yield None when `deadline_s` passes with nothing to report."""

    def __init__(
        self,
        route: Route,
        position: Position | None,
        retry_s: float,
        describe_key: Callable[[Entry | OpaqueKey], SnapshotKey],
    ) -> None:
        self._route, self._retry_s, self._describe_key = route, retry_s, describe_key
        self.position = position
        self.deadline_s: float | None = None
        self.closed = threading.Event()
        self._attachment = Attachment(route)
        self._failing_since_s: float | None = None
        self._was_attached = False
        self._takes_acks = True

    def close(self) -> None:
        self.closed.set()
        self._attachment.close()

    def attach(self) -> FullResync | Continue:
        while True:
            self._attachment, at = Attachment(self._route), self.position
            try:
                if self.closed.is_set():
                    raise LinkError("the tap was closed")
                return self._attachment.open((at.replid, at.offset) if at else None)
            except (OSError, LinkError) as error:
                self._pause_or_give_up(error)
            except BaseException:
                self._attachment.close()
                raise

    def follow(self, answer: FullResync | Continue) -> Iterator[TapEvent | None]:
        self._was_attached, self._failing_since_s = True, None
        try:
            while True:
                try:
                    yield from self._sync_and_stream(answer)
                except (OSError, LinkError) as error:
                    self._pause_or_give_up(error)
                answer = self.attach()
        except (RdbError, ProtocolError) as error:
            part = "snapshot" if isinstance(error, RdbError) else "stream"
            message = f"cannot read the {part} of {self._route.url}: {error}"
            raise TapError(printable(message)) from None
        except TapError:
            if not self.closed.is_set():
                raise
        finally:
            self._attachment.close()

    def _pause_or_give_up(self, error: Exception) -> None:
        self._attachment.close()
        now_s = time.monotonic()
        self._failing_since_s = self._failing_since_s or now_s
        may_pass = self._was_attached or _NOT_READY.search(str(error))
        in_time = now_s - self._failing_since_s < self._retry_s
        if not (may_pass and in_time) or self.closed.wait(_RETRY_PAUSE_S):
            what = "lost" if self._was_attached else "cannot attach to"
            raise TapError(printable(f"{what} {self._route.url}: {error}")) from None

    def _receive(self, link: TapLink) -> Generator[None, None, bytes]:
        while True:
            wait_s = None if self.deadline_s is None else self.deadline_s - time.monotonic()
            if data := link.receive(wait_s):
                return data
            yield None

    def _sync_and_stream(self, answer: FullResync | Continue) -> Iterator[TapEvent | None]:
        if isinstance(answer, Continue):
            assert self.position is not None
            self.position = start = Position(answer.replid, self.position.offset, self.position.db)
            yield Resumed(start)
        else:
            self.position = start = yield from self._snapshot(answer)
            yield SnapshotEnd(start)
        self._failing_since_s = None
        link, reader = self._attachment.main, StreamReader(keep_data=False)
        self._acknowledge(link, start.offset, at_once=True)
        while True:
            reader.feed((yield from self._receive(link)))
            while batch := reader.take():
                yield from self._commands(link, batch, start.offset)

    def _snapshot(self, offer: FullResync) -> Generator[TapEvent | None, None, Position]:
        replid, self.position = offer.replid or _NO_ID, None
        yield SnapshotStart(replid, offer.offset)
        entries: list[Entry | OpaqueKey] = []
        payload, parser = PayloadReader(), Parser(entries.append, on_opaque=entries.append)
        while not payload.done:
            parser.feed(payload.feed((yield from self._receive(self._attachment.snapshot_link))))
            yield from map(self._describe_key, entries)
            entries.clear()
            if parser.leftover:
                raise RdbError("Bytes follow the end of the RDB", offset=parser.offset)
        parser.finish()
        self._attachment.end_snapshot(payload.leftover)
        for name, code in parser.libraries.items():
            yield SnapshotLibrary(name, code)
        # A master that has only SYNC may not know ACK, but a diskless one waits for it.
        self._takes_acks = offer.replid is not None or payload.size is None
        # A replica passes on its own master's stream, and says here which database that is in.
        db = parser.aux.get(b"repl-stream-db", b"")
        return Position(replid, offer.offset, int(db) if db.isdigit() else 0)

    def _commands(self, link: TapLink, batch: Batch, base: int) -> Iterator[Command]:
        assert self.position is not None
        position, in_transaction = self.position, False
        replid, db = position.replid, position.db
        for args, end in zip(batch.commands, batch.ends, strict=True):
            name = args[0].lower() if args else b""
            if name == b"select":
                db = _selected(args)
            elif name in (b"multi", b"exec", b"discard") and len(args) == 1:
                in_transaction = name == b"multi"
            elif name == b"replconf" and position.offset - base in batch.ack_requests:
                self._acknowledge(link, position.offset, at_once=True)
            if not in_transaction:
                self.position = position = Position(replid, base + end, db)
            if name not in _NOT_DATA:
                yield Command(db, tuple(args), base + end, position)
            self._acknowledge(link, position.offset)

    def _acknowledge(self, link: TapLink, offset: int, at_once: bool = False) -> None:
        if self._takes_acks:
            link.heartbeat = encode_ack(offset)
            if at_once:
                link.send(link.heartbeat)


def _selected(args: list[bytes]) -> int:
    if len(args) != 2 or not args[1].isdigit() or len(args[1]) > 9:
        raise ProtocolError("SELECT without a database number")
    return int(args[1])
