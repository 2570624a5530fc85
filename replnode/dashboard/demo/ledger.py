"""Counts the writes that a master acknowledged, and those of them that a failover lost.

Each write is a transaction that also sets its own bit in a bitmap on the master. The writer keeps
the same bitmap for the writes that were acknowledged. Whenever it connects to a master it compares
the two, so a write is counted as lost only if that master really lacks it.
"""

import dataclasses
import secrets
from collections.abc import Sequence

from replnode.dashboard.watch.connection import Command, Connection
from replnode.dashboard.watch.target import Address
from replnode.harness.errors import ReplyError

# A bitmap holds four days of writes, and fits in one reply. Then the next is begun.
_WRITES_PER_BITMAP = 4_000_000


@dataclasses.dataclass(frozen=True)
class Tally:
    acknowledged: int = 0
    lost: int = 0  # as of the last comparison
    master: Address | None = None  # the node with which that was made


class Ledger:
    def __init__(self) -> None:
        self.tally = Tally()
        self._compared_on: Connection | None = None
        self._key = ""
        self._acknowledged = bytearray()
        self._sent = self._lost_before = 0

    async def write(self, connection: Connection, commands: Sequence[Command]) -> None:
        """Run the commands as one write. If this raises, the write is not counted at all."""
        number, self._sent = self._sent % _WRITES_PER_BITMAP, self._sent + 1
        if number == 0:
            self._begin_bitmap()
        # Inside the transaction, so that the bitmap is surely that of a node that takes writes.
        reading = [] if connection is self._compared_on else [("GET", self._key)]
        receipt = "SETBIT", self._key, number, 1
        whole = [("MULTI",), *commands, receipt, *reading, ("EXEC",)]
        replies = (await connection.pipeline(whole))[-1]
        for reply in replies:
            if isinstance(reply, ReplyError):
                raise reply
        self._acknowledged.extend(bytes(number // 8 + 1 - len(self._acknowledged)))
        self._acknowledged[number // 8] |= 0x80 >> number % 8
        self.tally = dataclasses.replace(self.tally, acknowledged=self.tally.acknowledged + 1)
        if reading:
            ours, theirs = (int.from_bytes(b, "little") for b in (self._acknowledged, replies[-1]))
            lost = self._lost_before + (ours & ~theirs).bit_count()
            self.tally = Tally(self.tally.acknowledged, lost, connection.peer)
            self._compared_on = connection

    def _begin_bitmap(self) -> None:
        self._key = f"receipts:{secrets.token_hex(4)}"  # the nodes may hold an earlier writer's
        self._acknowledged = bytearray()
        self._lost_before = self.tally.lost
