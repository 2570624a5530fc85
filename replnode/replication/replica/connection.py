"""One connection to our master, from the first packet to the last.

What it receives passes through the link's fault, if there is one. What it sends is small, and is
queued so that synchronous code can send it.
"""

import contextlib
import math
import socket
import ssl
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import trio

from replnode.config import Config
from replnode.engine.session import Link
from replnode.faults.link import LinkFault, Shaper
from replnode.faults.peers import HARNESS_GREETING
from replnode.replication.wakeup import Wakeup
from replnode.replication.wire.conversation import Conversation
from replnode.replication.wire.errors import LinkError

_MAX_QUEUED_BYTES = 1024 * 1024  # behind a fault
_MAX_OUTBOX_BYTES = 64 * 1024
_REPLY_READ_BYTES = 16 * 1024
_BROKEN = (OSError, trio.BrokenResourceError)

T = TypeVar("T")


class Connection(Link):
    """Also the link of the master's session, so CLIENT KILL can close it."""

    def __init__(self, fault: LinkFault, counts: Counter[str]) -> None:
        super().__init__()
        self._scope = trio.CancelScope()
        self.close_reason = ""
        self.error: LinkError | None = None  # if that is what closed it
        self.heard_s = time.monotonic()
        self.waiting_since_s: float | None = self.heard_s  # None while the delay is ours
        self._counts = counts
        self._shaper = Shaper()
        self._shaper.fault = fault
        self._stream: trio.abc.Stream
        self._nursery: trio.Nursery
        self._outbox = bytearray()
        self._outbox_wakeup = Wakeup()
        self._wait_scope = trio.CancelScope()
        self._ended: str | None = None

    async def run(
        self,
        address: tuple[str, int],
        config: Config,
        tls: ssl.SSLContext | None,
        converse: Callable[["Connection"], Awaitable[None]],
    ) -> None:
        """Connect and `converse`, until that ends, or an error or `close` sets `close_reason`."""
        with self._scope, contextlib.ExitStack() as sockets:
            async with trio.open_nursery() as self._nursery:
                try:
                    plain = await _connect(*address, config)
                    sockets.enter_context(plain.socket)
                    self._describe(plain.socket)
                    self._stream = plain if tls is None else await _secure(plain, address[0], tls)
                    if config.replica_greeting:
                        self.write(HARNESS_GREETING)
                    self.start_soon(self._write_out)
                    await converse(self)
                    self._scope.cancel()
                except LinkError as error:
                    self.error = error.with_traceback(None)
                    self.close(str(error))
                except MemoryError:
                    self.close("Out of memory for what the master sends")

    def start_soon(self, task: Callable[..., Awaitable[None]], *args: Any) -> None:
        """Run a task for as long as this connection lasts."""
        self._nursery.start_soon(task, *args)

    async def talk(self, conversation: Conversation[T]) -> T:
        """Carry one of `wire`'s exchanges through. Raises `LinkError`."""
        result = None
        while result is None:
            self.write(conversation.take_output())
            result = conversation.feed(await self.receive(_REPLY_READ_BYTES))
        self.write(conversation.take_output())
        return result

    def close(self, reason: str, after_reply: bool = False) -> None:
        self.close_reason = self.close_reason or reason
        self._scope.cancel()

    def set_fault(self, fault: LinkFault) -> None:
        self._shaper.fault = fault
        self._outbox_wakeup.ring()
        self.interrupt()

    def write(self, data: bytes) -> None:
        """If the master reads nothing, more ACKs are of no use, and are dropped."""
        if data and len(self._outbox) < _MAX_OUTBOX_BYTES:
            self._outbox += data
            self._outbox_wakeup.ring()

    def interrupt(self) -> None:
        """Make a `receive` that is waiting return nothing."""
        self._wait_scope.cancel()

    async def receive(self, limit_bytes: int) -> bytes:
        """May return nothing. With no limit it only waits for `interrupt`. Raises `LinkError`."""
        self.waiting_since_s = (self.waiting_since_s or time.monotonic()) if limit_bytes else None
        data = await self._receive(limit_bytes)
        # A command may have changed our master since these bytes were read.
        await trio.lowlevel.checkpoint_if_cancelled()
        if data:
            self.heard_s, self.waiting_since_s = time.monotonic(), None
            self._counts["total_net_repl_input_bytes"] += len(data)
        return data

    async def _receive(self, limit_bytes: int) -> bytes:
        shaper = self._shaper
        if shaper.severed:
            raise LinkError("DEBUG FAULT LINK CUT-AFTER")
        if self._ended and not shaper.queued_bytes and not shaper.fault.blackhole:
            raise LinkError(self._ended)
        due_s = shaper.next_due() if limit_bytes else math.inf
        with trio.move_on_after(max(due_s - time.monotonic(), 0)) as self._wait_scope:
            if not limit_bytes or self._ended or shaper.queued_bytes >= _MAX_QUEUED_BYTES:
                await trio.sleep_forever()
            elif data := await self._read(limit_bytes):
                shaper.push(data, time.monotonic())
        return shaper.pull(time.monotonic()) if limit_bytes else b""

    async def _read(self, limit_bytes: int) -> bytes:
        try:
            data = bytes(await self._stream.receive_some(limit_bytes))
        except _BROKEN as error:
            self._ended = _explain(error)
            return b""
        if not data:
            self._ended = "the master closed the connection"
        return data

    async def _write_out(self) -> None:
        with contextlib.suppress(*_BROKEN):  # the reader reports it
            while True:
                while not self._outbox or self._shaper.fault.blackhole:
                    await self._outbox_wakeup.wait()
                data, self._outbox = self._outbox, bytearray()
                await self._stream.send_all(data)

    def _describe(self, connected: trio.socket.SocketType) -> None:
        self.descriptor = connected.fileno()
        with contextlib.suppress(OSError):  # already reset, which the first read will say
            self.host = connected.getpeername()[0]
            self.address = "{}:{}".format(*connected.getpeername())
            self.local_address = "{}:{}".format(*connected.getsockname())


async def _connect(host: str, port: int, config: Config) -> trio.SocketStream:
    """Trio resolves a name in a thread, and does so each time."""
    try:
        source = config.bind_source_addr or None
        stream = await trio.open_tcp_stream(host, port, local_address=source)
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, bool(config.tcp_keepalive))
    except (OSError, UnicodeError) as error:
        raise LinkError(f"Error condition on socket for SYNC: {_explain(error)}") from None
    return stream


async def _secure(plain: trio.SocketStream, host: str, tls: ssl.SSLContext) -> trio.abc.Stream:
    try:
        # Redis closes without a TLS goodbye; the stream's own framing shows what is whole.
        stream = trio.SSLStream(plain, tls, server_hostname=host, https_compatible=True)
        await stream.do_handshake()
    except (*_BROKEN, ValueError) as error:
        raise LinkError(f"Error condition on socket for SYNC: TLS: {_explain(error)}") from None
    return stream


def _explain(error: BaseException) -> str:
    """Trio wraps the system's error, which is the one worth reading."""
    if isinstance(error, BaseExceptionGroup):
        return _explain(error.exceptions[0])
    if error.__cause__ is not None:
        return _explain(error.__cause__)
    return str(getattr(error, "strerror", None) or error)
