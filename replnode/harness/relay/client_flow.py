"""Drives a `Conversation` from the bytes that pass between a client and a real server.

The server gets the client's own bytes, unchanged unless a fault says otherwise. There is no I/O.
"""

import time
from collections import deque
from collections.abc import Callable

from replnode.faults.clients import ClientFaults
from replnode.faults.conversation import Conversation, Stage
from replnode.faults.link_table import names_of
from replnode.faults.peers import HARNESS_GREETING, Peer, is_fault_command
from replnode.harness.relay.replies import ReplyTracker
from replnode.resp.encoder import encode_command, encode_reply
from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args, ProtocolError, RequestParser

WINDOW_BYTES = 1024 * 1024  # beyond this, what is not yet wanted waits with its sender
_MAX_QUEUED_BYTES = 2**30
_MAX_REQUEST_BYTES = 2**30  # a larger one passes unread, and so does all that follows it


class ClientFlow:
    """`obey` carries out the words after DEBUG FAULT, which the server does not know."""

    def __init__(
        self,
        conversation: Conversation,
        faults: ClientFaults,
        obey: Callable[[Args], Reply],
        host: str,
    ) -> None:
        self.outlet = conversation
        self.asks_to_sync = False  # the next request makes this connection a replication link
        self.unforwarded = bytearray()
        self._faults, self._obey = faults, obey
        self._announced = {b"ip-address": host.encode(), b"listening-port": b"0"}
        self._parser: RequestParser | None = RequestParser(track_ends=True)
        self._requests: deque[tuple[Args, int]] = deque()  # each with where it ends
        self._forwarded = self._next_start = 0  # counted from the connection's first byte
        self._replies = ReplyTracker()
        self._fault_command: Args | None = None  # it is with the server

    @property
    def replica_names(self) -> tuple[str, ...]:
        port = parse_int(self._announced[b"listening-port"]) or 0
        return names_of(text(self._announced[b"ip-address"]), port)

    @property
    def wants_from_client(self) -> bool:
        is_backed_up = bool(self._requests) and len(self.unforwarded) > WINDOW_BYTES
        return self.outlet.half_open or (self.outlet.wants_input and not is_backed_up)

    @property
    def wants_from_server(self) -> bool:
        """The server keeps what its client does not read, and so applies its own limits to it.

        But a picked request waits for the replies before it, which a client that is still sending
        its pipeline does not read. And a delay must be paid once, not for each window.
        """
        conversation = self.outlet
        is_delayed = conversation.is_delayed and not self._replies.idle
        is_wide = is_delayed or conversation.stage in (Stage.PICKED, Stage.RUNNING)
        limit = _MAX_QUEUED_BYTES if is_wide else WINDOW_BYTES
        return conversation.half_open or conversation.queued_bytes < limit

    @property
    def owes_the_server(self) -> bool:
        return bool(self._requests)

    def from_client(self, data: bytes) -> None:
        if not data:
            if self.outlet.half_open:
                self.outlet.abort()
            return
        if self.outlet.who.peer is Peer.NEW:
            self.outlet.glance(data)
            data = data.removeprefix(HARNESS_GREETING)
        if not self.outlet.half_open:
            self.unforwarded += data
            self._parse(data)

    def from_server(self, data: bytes) -> None:
        conversation, now_s = self.outlet, time.monotonic()
        if not data:
            conversation.server_closed()
            return
        pieces = self._replies.split(data)
        if conversation.stage is not Stage.RUNNING and self._fault_command is None:
            conversation.push(b"".join(piece.data for piece in pieces), now_s)
            return
        for piece in pieces:
            if not piece.is_reply:
                conversation.push(piece.data, now_s)
            elif self._fault_command is not None:
                conversation.push(self._answer(self._fault_command, piece.data), now_s)
            else:
                conversation.reply(piece.data, piece.ends_reply, now_s)

    def for_server(self) -> bytes:
        conversation, passed = self.outlet, bytearray()
        while self._requests and self._fault_command is None:
            args, end = self._requests[0]
            if (request := self._clear(args)) is None:
                break
            self._requests.popleft()
            original = self._take(end - self._forwarded)
            passed += original if request is args else encode_command(request)
            self._next_start = end
            if not self._replies.expect(request):
                conversation.reply(b"", True, time.monotonic())
            elif is_fault_command(args):
                self._fault_command = args
        # With no fault about, the server sees part of a request as soon as it would without us.
        is_clear = conversation.at_ease and not self._faults.active
        if not self._requests and (is_clear or (self._parser is None and not conversation.silent)):
            passed += self._take(len(self.unforwarded))
        return bytes(passed)

    def _parse(self, data: bytes) -> None:
        if (parser := self._parser) is None:
            return
        try:
            parser.feed(data)
            while requests := parser.take():
                self._requests.extend(zip(requests, parser.ends or (), strict=True))
        except ProtocolError:  # the server will say what is wrong
            self._parser = None
        if parser.buffered_bytes > _MAX_REQUEST_BYTES:
            self._parser = None

    def _clear(self, args: Args) -> Args | None:
        """What the server gets for the next request, or None if that must wait."""
        conversation, idle = self.outlet, self._replies.idle
        command = args[0].upper() if args else b""
        if command in (b"PSYNC", b"SYNC"):
            conversation.overhear(args)
            self.asks_to_sync = idle and conversation.at_ease
            return None
        if command == b"REPLCONF":
            options = zip((word.lower() for word in args[1::2]), args[2::2], strict=False)
            self._announced |= {name: value for name, value in options if name in self._announced}
        elif command == b"DEBUG" and is_fault_command(args) and not idle:
            return None
        if self._forwarded > self._next_start:
            conversation.overhear(args)
            return args
        return conversation.judge(args, idle)

    def _take(self, size: int) -> bytearray:
        taken = self.unforwarded[:size]
        del self.unforwarded[:size]
        self._forwarded += size
        return taken

    def _answer(self, args: Args, servers_reply: bytes) -> bytes:
        """The server checks the password and the permission. If its only complaint is that it
        does not know the subcommand, the client may set faults."""
        self._fault_command = None
        if not servers_reply.lower().startswith(b"-err unknown subcommand"):
            return servers_reply
        try:
            reply = self._obey(args[2:])
        except CommandError as error:
            reply = error
        encoded = bytearray()
        encode_reply(encoded, reply, self._replies.protocol)
        return bytes(encoded)
