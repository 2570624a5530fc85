"""The replica's side of the handshake, with no I/O. `conversation` says how to drive it.

| it sends | and waits for |
| --- | --- |
| PING | a status, or an error that asks for AUTH |
| AUTH, each REPLCONF and INFO, together | one reply each; only AUTH has to succeed |
| PSYNC | `+FULLRESYNC`, `+CONTINUE` or an offer of a second channel, after any bare newlines |
| SYNC, if PSYNC is unknown | nothing: the snapshot follows |
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from replnode.replication.wire.conversation import Conversation, Steps
from replnode.replication.wire.conversation import Greeting as Greeting
from replnode.replication.wire.errors import LinkError, excerpt
from replnode.resp.encoder import encode_command

# Tells a replnode master that the version in the greeting does not come from a Valkey.
OWN_CAPABILITY = b"replnode"
OWN_WRITES_CAPABILITY = b"replnode-own-writes"
RDB_CHANNEL_CAPABILITY = b"rdb-channel-repl"
DUAL_CHANNEL_CAPABILITY = b"dual-channel"

# What may stand for a host in REPLICAOF and REPLCONF. It goes into INFO, which Sentinel acts on.
HOST_PATTERN = re.compile(rb"[\w.:%\[\]-]{1,255}")
FULL_RESYNC = re.compile(rb"\+FULLRESYNC ([0-9A-Za-z]{40}) (\d{1,18})")
CONTINUE = re.compile(rb"\+CONTINUE(?: ([0-9A-Za-z]{40}))? ?")
_RDB_CHANNEL_SYNC = re.compile(rb"\+RDBCHANNELSYNC (\d{1,20})")
_NEEDS_AUTH = (b"-NOAUTH", b"-NOPERM", b"-ERR operation not permitted")
_TRY_LATER = (b"-NOMASTERLINK", b"-LOADING")


@dataclass(frozen=True, slots=True)
class FullResync:
    """A snapshot follows. `replid` is None after SYNC, which has no offsets."""

    replid: str | None
    offset: int


@dataclass(frozen=True, slots=True)
class Continue:
    """The stream follows from the offset asked for, from now on under `replid`."""

    replid: str


@dataclass(frozen=True, slots=True)
class RdbChannelOffer:
    """A full sync is needed, on Redis 8's second channel. It goes on in `second_channel`."""

    client_id: int  # the master's name for this connection


@dataclass(frozen=True, slots=True)
class DualChannelOffer:
    """A full sync is needed, on Valkey's second channel. It goes on in `second_channel`."""


# An offer comes only if the greeting asked for it.
Answer = FullResync | Continue | RdbChannelOffer | DualChannelOffer


class Handshake(Conversation[Answer]):
    def __init__(self, greeting: Greeting, inspect: Callable[[bytes], None] | None = None) -> None:
        """`inspect` is shown the master's INFO before PSYNC, and may raise `LinkError`."""
        self.asked_to_sync = False
        self.psync_error = ""  # what made it fall back to SYNC
        self._greeting = greeting
        self._inspect = inspect
        super().__init__(self._converse())

    def _converse(self) -> Steps[Answer]:
        greeting = self._greeting
        self._send(b"PING")
        option_count = 0 if greeting.waits_for_pong else self._introduce()
        reply = yield from self._line()
        if not reply.startswith((b"+", *_NEEDS_AUTH)):
            raise LinkError(f"Error reply to PING from master: '{excerpt(reply)}'")
        option_count = option_count or self._introduce()
        yield from self._auth_reply(greeting)
        for _ in range(option_count):
            yield from self._line()  # a master may not know an option, and that does no harm
        if self._inspect:
            self._inspect((yield from self._info_reply()))
        return (yield from self._ask_to_sync())

    def _introduce(self) -> int:
        """Send all that comes between PING and PSYNC. Returns the number of REPLCONFs."""
        greeting = self._greeting
        options: list[tuple[bytes, ...]] = [(b"listening-port", b"%d" % greeting.listening_port)]
        if greeting.ip_address:
            options.append((b"ip-address", greeting.ip_address))
        if not greeting.wants_compression:
            unchecked = () if greeting.wants_checksum else (b"rdb-no-checksum", b"1")
            options.append((b"rdb-no-compress", b"1", *unchecked))
        capabilities = [b"capa", b"eof", b"capa", b"psync2"]
        if greeting.is_replnode:
            capabilities += b"capa", OWN_CAPABILITY
        if greeting.is_replnode and greeting.has_own_writes:
            capabilities += b"capa", OWN_WRITES_CAPABILITY
        if greeting.rdb_channel:
            capabilities += b"capa", RDB_CHANNEL_CAPABILITY
        if greeting.dual_channel:
            capabilities += b"capa", DUAL_CHANNEL_CAPABILITY
        requests = [*options, tuple(capabilities)]
        if greeting.version:
            requests.append((b"version", greeting.version))
        self._send_auth(greeting)
        for request in requests:
            self._send(b"REPLCONF", *request)
        if self._inspect:
            self._send(b"INFO")
        return len(requests)

    def _ask_to_sync(self) -> Steps[Answer]:
        resume, failover = self._greeting.resume, self._greeting.failover
        replid, wanted = (resume[0], resume[1] + 1) if resume else ("?", -1)
        self._send(b"PSYNC", replid.encode(), b"%d" % wanted, *([b"FAILOVER"] if failover else []))
        self.asked_to_sync = True
        reply = yield from self._line()
        if match := FULL_RESYNC.fullmatch(reply):
            return FullResync(match[1].decode(), int(match[2]))
        if resume and (match := CONTINUE.fullmatch(reply)):
            return Continue(match[1].decode() if match[1] else replid)
        if self._greeting.rdb_channel and (match := _RDB_CHANNEL_SYNC.fullmatch(reply)):
            return RdbChannelOffer(int(match[1]))
        if self._greeting.dual_channel and reply == b"+DUALCHANNELSYNC":
            return DualChannelOffer()
        if reply.startswith(_TRY_LATER):
            raise LinkError(
                f"Master is currently unable to PSYNC but should be in the future: {excerpt(reply)}"
            )
        if failover or not reply.startswith(b"-ERR"):
            raise LinkError(f"Unexpected reply to PSYNC from master: {excerpt(reply)}")
        self.psync_error = excerpt(reply)
        self._send(b"SYNC")
        return FullResync(None, 0)


def encode_ack(offset: int, fsynced_offset: int | None = None) -> bytes:
    """REPLCONF ACK. Only a replica with an AOF has an offset that it has fsynced."""
    fsynced = [] if fsynced_offset is None else [b"FACK", b"%d" % fsynced_offset]
    return encode_command([b"REPLCONF", b"ACK", b"%d" % offset, *fsynced])
