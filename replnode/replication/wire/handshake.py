"""The replica's side of the handshake, with no I/O.

| it sends | and waits for |
| --- | --- |
| PING | a status, or an error that asks for AUTH |
| AUTH, each REPLCONF and INFO, together | one reply each; only AUTH has to succeed |
| PSYNC | `+FULLRESYNC` or `+CONTINUE`, after any number of bare newlines |
| SYNC, if PSYNC is unknown | nothing: the snapshot follows |

Send what `take_output` gives, pass what arrives to `feed`, and repeat until `feed` returns a
result. `leftover` is then the start of the snapshot or of the stream.
"""

import re
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeVar

from replnode.replication.wire.errors import LinkError, excerpt
from replnode.replication.wire.reply_lines import take_line
from replnode.resp.encoder import encode_command

# Valkey picks the snapshot's format by this, and sends field deadlines only to 9.0 and later.
VALKEY_VERSION = b"9.0.0"
# Tells a replnode master that the version above does not come from a Valkey.
OWN_CAPABILITY = b"replnode"

_MAX_INFO_BYTES = 1024 * 1024
_NEEDS_AUTH = (b"-NOAUTH", b"-NOPERM", b"-ERR operation not permitted")
_TRY_LATER = (b"-NOMASTERLINK", b"-LOADING")
_FULL_RESYNC = re.compile(rb"\+FULLRESYNC ([0-9A-Za-z]{40}) (\d{1,18})")
_CONTINUE = re.compile(rb"\+CONTINUE(?: ([0-9A-Za-z]{40}))? ?")
_BULK_HEADER = re.compile(rb"\$(\d{1,9})")

T = TypeVar("T")
_Steps = Generator[None, None, T]  # yields whenever it needs more bytes


@dataclass(frozen=True, slots=True)
class Greeting:
    """What a replica tells its master."""

    listening_port: int = 0
    ip_address: bytes = b""
    user: bytes = b""
    password: bytes = b""
    resume: tuple[str, int] | None = None  # a replication id, and the last offset applied
    failover: bool = False


@dataclass(frozen=True, slots=True)
class FullResync:
    """A snapshot follows. `replid` is None after SYNC, which has no offsets."""

    replid: str | None
    offset: int


@dataclass(frozen=True, slots=True)
class Continue:
    """The stream follows from the offset asked for, from now on under `replid`."""

    replid: str


class Handshake:
    def __init__(self, greeting: Greeting, inspect: Callable[[bytes], None] | None = None) -> None:
        """`inspect` is shown the master's INFO before PSYNC, and may raise `LinkError`."""
        self.asked_to_sync = False
        self.psync_error = ""  # what made it fall back to SYNC
        self._greeting = greeting
        self._inspect = inspect
        self._input = bytearray()
        self._output = bytearray()
        self._steps = self._converse()
        next(self._steps)

    @property
    def leftover(self) -> bytes:
        return bytes(self._input)

    def take_output(self) -> bytes:
        output = bytes(self._output)
        self._output.clear()
        return output

    def feed(self, data: bytes) -> FullResync | Continue | None:
        """Raises `LinkError` if the master refuses, or is no master."""
        self._input += data
        try:
            next(self._steps)
        except StopIteration as finished:
            result: FullResync | Continue = finished.value
            return result
        return None

    def _converse(self) -> _Steps[FullResync | Continue]:
        self._send(b"PING")
        reply = yield from self._line()
        if not reply.startswith((b"+", *_NEEDS_AUTH)):
            raise LinkError(f"Error reply to PING from master: '{excerpt(reply)}'")
        yield from self._introduce()
        return (yield from self._ask_to_sync())

    def _introduce(self) -> _Steps[None]:
        greeting = self._greeting
        options = [(b"listening-port", b"%d" % greeting.listening_port)]
        if greeting.ip_address:
            options.append((b"ip-address", greeting.ip_address))
        capabilities = (b"capa", b"eof", b"capa", b"psync2", b"capa", OWN_CAPABILITY)
        requests = [*options, capabilities, (b"version", VALKEY_VERSION)]
        if greeting.password:
            self._send(b"AUTH", *filter(None, [greeting.user]), greeting.password)
        for request in requests:
            self._send(b"REPLCONF", *request)
        if self._inspect:
            self._send(b"INFO")

        if greeting.password and (reply := (yield from self._line())).startswith(b"-"):
            # A master with no AUTH command quotes the arguments back.
            hidden = reply.partition(b", with args")[0]
            raise LinkError(f"Unable to AUTH to MASTER: {excerpt(hidden)}")
        for _ in requests:
            yield from self._line()  # a master may not know an option, and that does no harm
        if self._inspect and (info := (yield from self._bulk())) is not None:
            self._inspect(info)

    def _ask_to_sync(self) -> _Steps[FullResync | Continue]:
        resume, failover = self._greeting.resume, self._greeting.failover
        replid, wanted = (resume[0], resume[1] + 1) if resume else ("?", -1)
        self._send(b"PSYNC", replid.encode(), b"%d" % wanted, *([b"FAILOVER"] if failover else []))
        self.asked_to_sync = True
        reply = yield from self._line()
        if match := _FULL_RESYNC.fullmatch(reply):
            return FullResync(match[1].decode(), int(match[2]))
        if resume and (match := _CONTINUE.fullmatch(reply)):
            return Continue(match[1].decode() if match[1] else replid)
        if reply.startswith(_TRY_LATER):
            raise LinkError(
                f"Master is currently unable to PSYNC but should be in the future: {excerpt(reply)}"
            )
        if failover or not reply.startswith(b"-ERR"):
            raise LinkError(f"Unexpected reply to PSYNC from master: {excerpt(reply)}")
        self.psync_error = excerpt(reply)
        self._send(b"SYNC")
        return FullResync(None, 0)

    def _send(self, *args: bytes) -> None:
        self._output += encode_command(list(args))

    def _line(self) -> _Steps[bytes]:
        while (line := take_line(self._input)) is None:
            yield
        return line

    def _bulk(self) -> _Steps[bytes | None]:
        """None for an error reply."""
        header = yield from self._line()
        if header.startswith(b"-"):
            return None
        match = _BULK_HEADER.fullmatch(header)
        if not match or (size := int(match[1])) > _MAX_INFO_BYTES:
            raise LinkError(f"Unexpected reply to INFO from master: {excerpt(header)}")
        while len(self._input) < size:
            yield
        text = bytes(self._input[:size])
        del self._input[:size]
        return text


def encode_ack(offset: int, fsynced_offset: int | None = None) -> bytes:
    """REPLCONF ACK. Only a replica with an AOF has an offset that it has fsynced."""
    fsynced = [] if fsynced_offset is None else [b"FACK", b"%d" % fsynced_offset]
    return encode_command([b"REPLCONF", b"ACK", b"%d" % offset, *fsynced])
