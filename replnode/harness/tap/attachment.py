"""One attempt to attach to a master: the handshake, and the connections that it ends with.

Usually there is one connection. A master that takes up the offer of a second channel sends its
snapshot on another, while the stream already fills the first one's spool.
"""

import ssl
from dataclasses import dataclass
from typing import TypeVar

from replnode.harness.tap.link import TapLink
from replnode.harness.urls import ServerUrl
from replnode.replication.wire.conversation import Conversation, Greeting
from replnode.replication.wire.errors import LinkError
from replnode.replication.wire.handshake import (
    Continue,
    DualChannelOffer,
    FullResync,
    Handshake,
    RdbChannelOffer,
)
from replnode.replication.wire.second_channel import SnapshotRequest, StreamRequest

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Route:
    """How to reach the master, and what to offer it."""

    url: ServerUrl
    tls: ssl.SSLContext | None
    timeout_s: float
    buffer_bytes: int
    rdb_channel: bool
    dual_channel: bool


class Attachment:
    """After `open`, `main` carries the stream, and `snapshot_link` any snapshot."""

    main: TapLink
    snapshot_link: TapLink

    def __init__(self, route: Route) -> None:
        self._route = route
        self._links: list[TapLink] = []
        self._is_closed = False

    def open(self, resume: tuple[str, int] | None) -> FullResync | Continue:
        route = self._route
        greeting = Greeting(
            user=route.url.user,
            password=route.url.password,
            resume=resume,
            waits_for_pong=False,
            rdb_channel=route.rdb_channel,
            dual_channel=route.dual_channel,
        )
        self.main = self.snapshot_link = self._connect()
        answer = _converse(self.main, Handshake(greeting))
        if isinstance(answer, RdbChannelOffer | DualChannelOffer):
            answer = self._open_second_channel(greeting, answer)
        self.main.heartbeat = b"\n"
        return answer

    def end_snapshot(self, leftover: bytes) -> None:
        """`leftover` is what followed the snapshot on its connection."""
        if self.snapshot_link is self.main:
            self.main.give_back(leftover)
        else:
            self.snapshot_link.close()
            self.main.may_be_silent = False

    def close(self) -> None:
        """Any thread may call this, also during `open`."""
        self._is_closed = True
        for link in self._links:
            link.close()

    def _open_second_channel(
        self, greeting: Greeting, offer: RdbChannelOffer | DualChannelOffer
    ) -> FullResync:
        # The second connection sends no keep-alives. The master closes it without reading them,
        # and the reset that follows could cost us the end of the snapshot.
        self.main.may_be_silent = True
        self.snapshot_link = self._connect()
        start = _converse(self.snapshot_link, SnapshotRequest(greeting, offer))
        if isinstance(offer, DualChannelOffer):
            self.main.may_be_silent = False
            _converse(self.main, StreamRequest(start))
            self.main.may_be_silent = True
        return FullResync(start.replid, start.offset)

    def _connect(self) -> TapLink:
        route = self._route
        self._links.append(
            link := TapLink(route.url, route.tls, route.timeout_s, route.buffer_bytes)
        )
        if self._is_closed:
            link.close()
            raise LinkError("the tap was closed")
        return link


def _converse(link: TapLink, conversation: Conversation[T]) -> T:
    result = None
    while result is None:
        link.send(conversation.take_output())
        result = conversation.feed(link.receive(None))
    link.send(conversation.take_output())
    link.give_back(conversation.leftover)
    return result
