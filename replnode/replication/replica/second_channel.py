"""The replica's side of a full sync on two connections. `wire.second_channel` has what is said.

The snapshot comes on a second connection, and is received and loaded as on one. Meanwhile the main
connection's stream goes into a buffer, from which it is applied afterwards.
"""

from replnode import log
from replnode.replication.replica.connection import Connection
from replnode.replication.replica.dialer import Dialer
from replnode.replication.replica.receiver import Download, Receiver
from replnode.replication.replica.stream_buffer import StreamBuffer
from replnode.replication.wire.errors import LinkError
from replnode.replication.wire.handshake import DualChannelOffer, FullResync, RdbChannelOffer
from replnode.replication.wire.second_channel import SnapshotRequest, StreamRequest


class SecondChannel:
    """One sync. Its failure on either connection ends both."""

    def __init__(
        self,
        dialer: Dialer,
        receiver: Receiver,
        main: Connection,
        buffer: StreamBuffer,
        offer: RdbChannelOffer | DualChannelOffer,
    ) -> None:
        self._dialer, self._receiver, self._main = dialer, receiver, main
        self._buffer, self._offer = buffer, offer
        self._second = dialer.prepare()
        self._loaded = False
        self.download = Download(self._second)
        self.awaited = self._second  # the connection whose silence would mean a timeout

    async def sync(self, address: tuple[str, int], received: bytes) -> None:
        """`received` is what followed the offer on the main connection. Raises `LinkError`."""
        if isinstance(self._offer, RdbChannelOffer):
            log.notice("Starting the RDB channel: the snapshot comes on a second connection")
            self._main.start_soon(self._fill_buffer, received)
        else:
            log.notice("Starting the dual channel: the snapshot comes on a second connection")
        await self._dialer.dial(self._second, address, self._converse)
        if not self._loaded:
            raise self._second.error or LinkError(self._second.close_reason)
        self._main.waiting_since_s = None

    async def _converse(self, second: Connection) -> None:
        request = SnapshotRequest(self._dialer.greeting(), self._offer)
        start = await second.talk(request)
        if isinstance(self._offer, DualChannelOffer):
            self.awaited, stream_request = self._main, StreamRequest(start)
            await self._main.talk(stream_request)
            self.awaited = second
            self._main.start_soon(self._fill_buffer, stream_request.leftover)
        position = FullResync(start.replid, start.offset)
        await self._receiver.receive(position, self.download, request.leftover)
        self._loaded = True

    async def _fill_buffer(self, received: bytes) -> None:
        await self._buffer.fill(received)
        # A snapshot that has arrived whole is worth loading: the next attempt continues from it.
        if self._buffer.error and not self.download.payload.done:
            self._second.close(f"The main channel broke during the full sync: {self._buffer.error}")
