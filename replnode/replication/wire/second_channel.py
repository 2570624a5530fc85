"""The replica's side of a full sync on two connections, with no I/O.

On one connection, the writes made during a sync wait in the master's output buffer, whose limit
may end the sync. On two, the snapshot comes on the second while the stream already flows on the
main one, and waits in the replica. Redis 8 and Valkey each have a dialect, and `Handshake` ends in
an offer of one of them.

| | Redis 8: `RdbChannelOffer` | Valkey: `DualChannelOffer` |
| --- | --- | --- |
| second connection | `SnapshotRequest`, which names the main one | `SnapshotRequest` |
| main connection | nothing: the stream just starts | `StreamRequest`, which names the second |

After that the second connection carries a snapshot in the usual framing, and the main one the
stream from the snapshot's offset.
"""

import re
from dataclasses import dataclass

from replnode.replication.wire.conversation import Conversation, Greeting, Steps
from replnode.replication.wire.errors import LinkError
from replnode.replication.wire.handshake import (
    CONTINUE,
    FULL_RESYNC,
    OWN_CAPABILITY,
    Continue,
    DualChannelOffer,
    RdbChannelOffer,
)

_OK = re.compile(rb"\+.*")
_END_OFFSET = re.compile(rb"\$ENDOFF:(\d{1,18}) ([0-9A-Za-z]{40}) -?\d{1,9} (\d{1,20})")


@dataclass(frozen=True, slots=True)
class SnapshotStart:
    """A snapshot of this position follows on the second connection."""

    replid: str
    offset: int
    client_id: int | None = None  # Valkey's name for the second connection


class SnapshotRequest(Conversation[SnapshotStart]):
    """All that is said on the second connection. The result comes once the master has forked."""

    def __init__(self, greeting: Greeting, offer: RdbChannelOffer | DualChannelOffer) -> None:
        super().__init__(self._converse(greeting, offer))

    def _converse(
        self, greeting: Greeting, offer: RdbChannelOffer | DualChannelOffer
    ) -> Steps[SnapshotStart]:
        options = [b"capa", b"eof", b"rdb-only", b"1", b"rdb-channel", b"1"]
        if isinstance(offer, RdbChannelOffer):
            options += b"main-ch-client-id", b"%d" % offer.client_id
        options += b"listening-port", b"%d" % greeting.listening_port
        if greeting.ip_address:
            options += b"ip-address", greeting.ip_address
        if isinstance(offer, DualChannelOffer):  # its master cannot pair the two before it forks
            options += b"version", greeting.version
            if greeting.is_replnode:
                options += b"capa", OWN_CAPABILITY
        self._send_auth(greeting)
        self._send(b"REPLCONF", *options)
        yield from self._auth_reply(greeting)
        yield from self._expect(_OK, "REPLCONF on the RDB channel")

        if isinstance(offer, RdbChannelOffer):
            self._send(b"PSYNC", b"?", b"-1")
            match = yield from self._expect(FULL_RESYNC, "PSYNC on the RDB channel")
            return SnapshotStart(match[1].decode(), int(match[2]))
        self._send(b"SYNC")
        match = yield from self._expect(_END_OFFSET, "SYNC on the RDB channel")
        return SnapshotStart(match[2].decode(), int(match[1]), int(match[3]))


class StreamRequest(Conversation[Continue]):
    """Valkey's second PSYNC on the main connection, for the stream that follows the snapshot."""

    def __init__(self, start: SnapshotStart) -> None:
        super().__init__(self._converse(start))

    def _converse(self, start: SnapshotStart) -> Steps[Continue]:
        self._send(b"REPLCONF", b"set-rdb-client-id", b"%d" % (start.client_id or 0))
        yield from self._expect(_OK, "REPLCONF set-rdb-client-id")
        self._send(b"PSYNC", start.replid.encode(), b"%d" % (start.offset + 1))
        match = yield from self._expect(CONTINUE, "PSYNC on the main channel")
        if match[1] and match[1].decode() != start.replid:
            raise LinkError("The master changed its replication ID during the full sync")
        return Continue(start.replid)


def encode_end_offset(replid: str, offset: int, db: int, client_id: int) -> bytes:
    """What a master says on Valkey's second connection in place of `+FULLRESYNC`."""
    return b"$ENDOFF:%d %b %d %d\r\n" % (offset, replid.encode(), db, client_id)
