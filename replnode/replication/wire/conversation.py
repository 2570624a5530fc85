"""The shape that every exchange with a master has: requests go out, and reply lines come back.

An exchange is written as a generator that yields whenever it needs more bytes, so it reads from top
to bottom and still does no I/O. Its driver sends what `take_output` gives, passes what arrives to
`feed`, and repeats until `feed` returns a result. `leftover` is then whatever followed the last
reply: the start of the snapshot or of the stream.
"""

import re
from collections.abc import Generator
from dataclasses import dataclass
from typing import Generic, TypeVar

from replnode.replication.wire.errors import LinkError, excerpt
from replnode.replication.wire.reply_lines import take_line
from replnode.resp.encoder import encode_command

_MAX_INFO_BYTES = 1024 * 1024
_BULK_HEADER = re.compile(rb"\$(\d{1,9})")

T = TypeVar("T")
Steps = Generator[None, None, T]


@dataclass(frozen=True, slots=True)
class Greeting:
    """What a replica tells its master."""

    listening_port: int = 0
    ip_address: bytes = b""
    user: bytes = b""
    password: bytes = b""
    resume: tuple[str, int] | None = None  # a replication id, and the last offset applied
    failover: bool = False
    rdb_channel: bool = False  # it can take a snapshot on Redis 8's second connection
    dual_channel: bool = False  # or on Valkey's
    waits_for_pong: bool = True  # or says in its first write that it is a replica
    is_replnode: bool = True
    has_own_writes: bool = False
    wants_compression: bool = True  # of its snapshot
    wants_checksum: bool = True
    # Valkey picks the snapshot's format by this, and sends field deadlines only to 9.0 and later.
    version: bytes = b"9.0.0"


class Conversation(Generic[T]):
    def __init__(self, steps: Steps[T]) -> None:
        self._input = bytearray()
        self._output = bytearray()
        self._steps = steps
        next(steps)

    @property
    def leftover(self) -> bytes:
        return bytes(self._input)

    def take_output(self) -> bytes:
        output = bytes(self._output)
        self._output.clear()
        return output

    def feed(self, data: bytes) -> T | None:
        """Raises `LinkError` if the master refuses, or is no master."""
        self._input += data
        try:
            next(self._steps)
        except StopIteration as finished:
            result: T = finished.value
            return result
        return None

    def _send(self, *args: bytes) -> None:
        self._output += encode_command(list(args))

    def _send_auth(self, greeting: Greeting) -> None:
        if greeting.password:
            self._send(b"AUTH", *filter(None, [greeting.user]), greeting.password)

    def _auth_reply(self, greeting: Greeting) -> Steps[None]:
        if greeting.password and (reply := (yield from self._line())).startswith(b"-"):
            # A master with no AUTH command quotes the arguments back.
            hidden = reply.partition(b", with args")[0]
            raise LinkError(f"Unable to AUTH to MASTER: {excerpt(hidden)}")

    def _line(self) -> Steps[bytes]:
        while (line := take_line(self._input)) is None:
            yield
        return line

    def _expect(self, pattern: re.Pattern[bytes], request: str) -> Steps[re.Match[bytes]]:
        reply = yield from self._line()
        if not (match := pattern.fullmatch(reply)):
            raise LinkError(f"Unexpected reply to {request} from master: {excerpt(reply)}")
        return match

    def _info_reply(self) -> Steps[bytes]:
        """Nothing if the master answers with an error."""
        header = yield from self._line()
        if header.startswith(b"-"):
            return b""
        match = _BULK_HEADER.fullmatch(header)
        if not match or (size := int(match[1])) > _MAX_INFO_BYTES:
            raise LinkError(f"Unexpected reply to INFO from master: {excerpt(header)}")
        while len(self._input) < size:
            yield
        text = bytes(self._input[:size])
        del self._input[:size]
        return text


class InfoRequest(Conversation[bytes]):
    """Asks a master for its INFO on a connection of its own. The result is empty if it refuses."""

    def __init__(self, greeting: Greeting) -> None:
        super().__init__(self._converse(greeting))

    def _converse(self, greeting: Greeting) -> Steps[bytes]:
        self._send_auth(greeting)
        self._send(b"INFO")
        yield from self._auth_reply(greeting)
        return (yield from self._info_reply())
