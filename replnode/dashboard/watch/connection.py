"""Talks RESP2 on Trio to nodes that may misbehave, and accepts only small replies.

hiredis would reserve memory for whatever array length a node claims, so replies are read here.
"""

import contextlib
import ssl
from collections.abc import AsyncIterator, Sequence
from typing import Any

import trio

from replnode.dashboard.watch.target import Address, Target
from replnode.harness.errors import ReplyError
from replnode.resp.encoder import encode_command
from replnode.resp.replies import raw

Command = Sequence[str | int]

TIMEOUT_S = 3.0
_MAX_REPLY_BYTES = 1024 * 1024
_MAX_DEPTH = 4
_NOT_RESP = "it does not speak the Redis protocol"


class Connection:
    """Raises `OSError` once the connection is of no more use, and `ReplyError` for a refusal."""

    def __init__(self, stream: trio.abc.Stream, peer: Address) -> None:
        self.peer = peer
        self._stream = stream
        self._buffer = bytearray()
        self._received_bytes = 0

    async def execute(self, *command: str | int) -> Any:
        return (await self.pipeline([command]))[0]

    async def pipeline(self, commands: Sequence[Command]) -> list[Any]:
        request = b"".join(encode_command([raw(str(word)) for word in c]) for c in commands)
        self._received_bytes = len(self._buffer)
        async with _bounded():
            await self._stream.send_all(request)
            replies = [await self._reply(_MAX_DEPTH) for _ in commands]
        for reply in replies:
            if isinstance(reply, ReplyError):
                raise reply
        return replies

    async def _reply(self, depth_left: int) -> Any:
        while (end := self._buffer.find(b"\r\n")) < 0:
            await self._receive()
        line = self._take(end)
        kind, rest = line[:1], line[1:]
        if kind == b"+":
            return rest
        if kind == b"-":
            return ReplyError(rest.decode(errors="replace"))
        if not depth_left or len(rest) > 20 or not rest.removeprefix(b"-").isdigit():
            raise ConnectionError(_NOT_RESP)
        number = int(rest)
        if kind == b":":
            return number
        if number < 0:
            return None
        if kind == b"*":
            return [await self._reply(depth_left - 1) for _ in range(number)]
        if kind != b"$":
            raise ConnectionError(_NOT_RESP)
        while len(self._buffer) < number + 2:
            await self._receive()
        return self._take(number)

    def _take(self, size: int) -> bytes:
        taken = bytes(self._buffer[:size])
        del self._buffer[: size + 2]
        return taken

    async def _receive(self) -> None:
        if not (data := await self._stream.receive_some()):
            raise ConnectionError("it closed the connection")
        self._received_bytes += len(data)
        if self._received_bytes > _MAX_REPLY_BYTES:
            raise ConnectionError("its reply is larger than 1 MB")
        self._buffer += data


@contextlib.asynccontextmanager
async def connect(target: Target) -> AsyncIterator[Connection]:
    """Open a connection, without logging in."""
    host, port = target.address
    async with _bounded():
        tcp = await trio.open_tcp_stream(host, port)
    stream: trio.abc.Stream = tcp
    try:
        if target.tls:
            stream = trio.SSLStream(tcp, ssl.create_default_context(), server_hostname=host)
        yield Connection(stream, tcp.socket.getpeername()[:2])
    finally:
        await trio.aclose_forcefully(stream)


async def ask(address: Address, *commands: Command) -> Any:
    """Run commands on a connection of their own, and return the last reply."""
    async with connect(Target(address)) as connection:
        return (await connection.pipeline(commands))[-1]


def text_pairs(reply: Any) -> dict[str, str]:
    """The names and values of a flat array that are strings."""
    items = reply if isinstance(reply, list) else []
    return {
        name.decode(errors="replace"): value.decode(errors="replace")
        for name, value in zip(items[::2], items[1::2], strict=False)
        if isinstance(name, bytes) and isinstance(value, bytes)
    }


@contextlib.asynccontextmanager
async def _bounded() -> AsyncIterator[None]:
    try:
        with trio.fail_after(TIMEOUT_S):
            yield
    except trio.TooSlowError:
        raise TimeoutError("it does not answer") from None
    except trio.BrokenResourceError as error:
        raise ConnectionError(str(error.__cause__ or "the connection broke")) from None
    except UnicodeError:
        raise ConnectionError("its host name is malformed") from None
