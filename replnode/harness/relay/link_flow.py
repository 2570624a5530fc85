"""A replication link that passes through a relay, from its PSYNC on. There is no I/O.

A replica that syncs over two connections has two of these, under the same fault.
"""

import time

from replnode.faults.link import LinkFault, Shaper
from replnode.faults.link_table import LinkTable
from replnode.harness.relay.client_flow import WINDOW_BYTES


class LinkFlow:
    def __init__(self, names: tuple[str, ...], table: LinkTable, sync_request: bytearray) -> None:
        self.names = names
        self.outlet = self
        self.aborted = False
        self._table = table
        self._shaper = Shaper()
        self._unforwarded = sync_request
        self._has_asked = self._server_has_closed = False
        self.refresh()

    @property
    def wants_from_client(self) -> bool:
        # A replica that gives up on a swallowed PSYNC must not be given a sync later.
        is_heard = not (self._shaper.fault.blackhole and self._has_asked)
        return is_heard and len(self._unforwarded) < WINDOW_BYTES

    @property
    def wants_from_server(self) -> bool:
        return self._shaper.queued_bytes < WINDOW_BYTES

    @property
    def owes_the_server(self) -> bool:
        return bool(self._unforwarded)

    @property
    def finished(self) -> bool:
        shaper = self._shaper
        has_no_more = self._server_has_closed and (shaper.fault.hold or not shaper.queued_bytes)
        return shaper.severed or (has_no_more and not shaper.fault.blackhole)

    def refresh(self) -> None:
        self._shaper.fault = self._table.fault_of(*self.names) or LinkFault()
        self.aborted |= self._shaper.fault.cut

    def from_client(self, data: bytes) -> None:
        self._unforwarded += data
        self.aborted |= not data and not self._has_asked

    def from_server(self, data: bytes) -> None:
        if data:
            self._shaper.push(data, time.monotonic())
        else:
            self._server_has_closed = True

    def for_server(self) -> bytes:
        if self._shaper.fault.blackhole or self.aborted:
            return b""
        data, self._unforwarded, self._has_asked = bytes(self._unforwarded), bytearray(), True
        return data

    def pull(self, now_s: float) -> bytes:
        return self._shaper.pull(now_s)

    def written(self, socket_is_full: bool) -> None:
        """Nobody waits to hear of a link's progress."""

    def next_due_s(self) -> float:
        return self._shaper.next_due()
