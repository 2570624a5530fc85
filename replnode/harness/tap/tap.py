"""Attach to a master as a replica, and iterate over what it sends."""

import re
import ssl
import threading
import time
import weakref
from collections.abc import Generator, Iterator
from typing import Self

from replnode.harness.tap.events import (
    Command,
    Position,
    Resumed,
    SnapshotEnd,
    SnapshotLibrary,
    SnapshotStart,
    TapError,
    TapEvent,
)
from replnode.harness.tap.link import TapLink
from replnode.harness.tap.values import plain_key
from replnode.harness.urls import parse_url
from replnode.output import printable
from replnode.rdb import Entry, OpaqueKey, Parser, RdbError
from replnode.replication.wire.errors import LinkError
from replnode.replication.wire.handshake import (
    Continue,
    FullResync,
    Greeting,
    Handshake,
    encode_ack,
)
from replnode.replication.wire.snapshot_framing import PayloadReader
from replnode.replication.wire.stream import Batch, StreamReader
from replnode.resp.requests import ProtocolError

_NO_ID = "?"
_RETRY_PAUSE_S = 0.2
_NOT_READY = re.compile(r"-(LOADING|NOMASTERLINK|MASTERDOWN|BUSY)\b")
_NOT_DATA = frozenset({b"", b"ping", b"select", b"replconf"})


class Tap:
    """An iterator over a master's snapshot, and then its commands, which ends only on `close`.

    - `url` is `redis://[[user]:password@]host[:port]`, or `rediss://` with an optional
      `ssl_context`. The constructor returns once attached, so later writes come as commands.
    - With `resume`, the first event is `Resumed` if the master agrees, or else `SnapshotStart`.
    - A lost link, or a master that is not ready, is tried again for `retry` seconds. A link counts
      as lost after `timeout` seconds of silence. Every failure is a `TapError`.
    - An event is acknowledged, for WAIT, when the next is asked for. Meanwhile a thread keeps the
      link alive and reads up to `buffer_bytes` ahead, mostly into a temporary file.

    One thread may iterate; any may call `close`.
    """

    def __init__(
        self,
        url: str,
        *,
        resume: Position | str | None = None,
        retry: float = 30.0,
        timeout: float = 60.0,
        buffer_bytes: int = 1024**3,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        if not (timeout > 0 and retry >= 0 and buffer_bytes > 0):
            raise ValueError("timeout and buffer_bytes must be above 0, and retry at least 0")
        start = None if resume is None else Position.parse(str(resume))
        self._follower = _Follower(url, start, retry, timeout, buffer_bytes, ssl_context)
        self._events = self._follower.follow(*self._follower.attach())
        # A forgotten tap would otherwise stay a replica, and fill its buffer.
        weakref.finalize(self, self._follower.close)

    @property
    def position(self) -> Position | None:
        """Where to resume after the events given so far. None while a snapshot is not whole."""
        return self._follower.position

    def poll(self, timeout: float = 0.0) -> TapEvent | None:
        """The next event, or None if there is none within `timeout` seconds or the tap is closed.

        While it attaches again after a lost link, it can take longer.
        """
        return self._advance(time.monotonic() + timeout)

    def close(self) -> None:
        self._follower.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> TapEvent:
        if (event := self._advance(None)) is None:
            raise StopIteration
        return event

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _advance(self, deadline_s: float | None) -> TapEvent | None:
        self._follower.deadline_s = deadline_s
        try:
            return None if self._follower.closed.is_set() else next(self._events)
        except StopIteration:
            if self._follower.closed.is_set():
                return None
            raise TapError("the tap has failed; a new one can resume from its position") from None


class _Follower:
    """Its generators yield None when `deadline_s` passes with nothing to report."""

    def __init__(
        self,
        url: str,
        position: Position | None,
        retry_s: float,
        timeout_s: float,
        buffer_bytes: int,
        tls: ssl.SSLContext | None,
    ) -> None:
        self._url = parse_url(url)
        if tls is not None and not self._url.tls:
            raise ValueError("TLS settings need a rediss:// URL")
        self._tls = (tls or ssl.create_default_context()) if self._url.tls else None
        self._retry_s, self._timeout_s, self._buffer_bytes = retry_s, timeout_s, buffer_bytes
        self.position = position
        self.deadline_s: float | None = None
        self.closed = threading.Event()
        self._link: TapLink | None = None
        self._failing_since_s: float | None = None
        self._was_attached = False
        self._takes_acks = True

    def close(self) -> None:
        self.closed.set()
        if self._link is not None:
            self._link.close()

    def attach(self) -> tuple[TapLink, FullResync | Continue, bytes]:
        while True:
            try:
                return self._shake_hands()
            except (OSError, LinkError) as error:
                self._pause_or_give_up(error)

    def follow(
        self, link: TapLink, answer: FullResync | Continue, received: bytes
    ) -> Iterator[TapEvent | None]:
        self._was_attached, self._failing_since_s = True, None
        try:
            while True:
                try:
                    yield from self._sync_and_stream(link, answer, received)
                except (OSError, LinkError) as error:
                    self._pause_or_give_up(error)
                link, answer, received = self.attach()
        except (RdbError, ProtocolError) as error:
            part = "snapshot" if isinstance(error, RdbError) else "stream"
            raise TapError(printable(f"cannot read the {part} of {self._url}: {error}")) from None
        except TapError:
            if not self.closed.is_set():
                raise
        finally:
            link.close()

    def _pause_or_give_up(self, error: Exception) -> None:
        if self._link is not None:
            self._link.close()
        now_s = time.monotonic()
        self._failing_since_s = self._failing_since_s or now_s
        may_pass = self._was_attached or _NOT_READY.search(str(error))
        in_time = now_s - self._failing_since_s < self._retry_s
        if not (may_pass and in_time) or self.closed.wait(_RETRY_PAUSE_S):
            what = "lost" if self._was_attached else "cannot attach to"
            raise TapError(printable(f"{what} {self._url}: {error}")) from None

    def _shake_hands(self) -> tuple[TapLink, FullResync | Continue, bytes]:
        url, at = self._url, self.position
        resume = (at.replid, at.offset) if at else None
        handshake = Handshake(Greeting(user=url.user, password=url.password, resume=resume))
        self._link = link = TapLink(url, self._tls, self._timeout_s, self._buffer_bytes)
        answer = None
        try:
            while answer is None:
                if self.closed.is_set():
                    raise LinkError("the tap was closed")
                link.send(handshake.take_output())
                answer = handshake.feed(link.receive(None))
        except BaseException:
            link.close()
            raise
        link.send(handshake.take_output())
        link.heartbeat = b"\n"
        return link, answer, handshake.leftover

    def _receive(self, link: TapLink) -> Generator[None, None, bytes]:
        while True:
            wait_s = None if self.deadline_s is None else self.deadline_s - time.monotonic()
            if data := link.receive(wait_s):
                return data
            yield None

    def _sync_and_stream(
        self, link: TapLink, answer: FullResync | Continue, received: bytes
    ) -> Iterator[TapEvent | None]:
        if isinstance(answer, Continue):
            assert self.position is not None
            self.position = start = Position(answer.replid, self.position.offset, self.position.db)
            yield Resumed(start)
        else:
            start, received = yield from self._snapshot(link, answer, received)
            self.position = start
            yield SnapshotEnd(start)
        self._failing_since_s = None
        self._acknowledge(link, start.offset, at_once=True)
        reader = StreamReader()
        while True:
            reader.feed(received)
            while batch := reader.take():
                yield from self._commands(link, batch, start.offset)
            received = yield from self._receive(link)

    def _snapshot(
        self, link: TapLink, offer: FullResync, received: bytes
    ) -> Generator[TapEvent | None, None, tuple[Position, bytes]]:
        replid, self.position = offer.replid or _NO_ID, None
        yield SnapshotStart(replid, offer.offset)
        entries: list[Entry | OpaqueKey] = []
        payload, parser = PayloadReader(), Parser(entries.append, on_opaque=entries.append)
        while True:
            parser.feed(payload.feed(received))
            yield from map(plain_key, entries)
            entries.clear()
            if parser.leftover:
                raise RdbError("Bytes follow the end of the RDB", offset=parser.offset)
            if payload.done:
                break
            received = yield from self._receive(link)
        parser.finish()
        for name, code in parser.libraries.items():
            yield SnapshotLibrary(name, code)
        # A master that has only SYNC may not know ACK, but a diskless one waits for it.
        self._takes_acks = offer.replid is not None or payload.size is None
        # A replica passes on its own master's stream, and says here which database that is in.
        db = parser.aux.get(b"repl-stream-db", b"")
        return Position(replid, offer.offset, int(db) if db.isdigit() else 0), payload.leftover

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
