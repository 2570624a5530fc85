"""Decides when a replica tells its master how far it is.

It does so when asked with GETACK, once a second, and at the next tick after any progress. An ACK
follows the AOF's write for its round, and never goes past a write that could not be applied.
"""

from replnode.persistence.service import Persistence
from replnode.replication.history.history import History
from replnode.replication.replica.applier import Applier
from replnode.replication.replica.master_link import MasterLink
from replnode.replication.states import State


class Acks:
    def __init__(
        self, master_link: MasterLink, applier: Applier, history: History, persistence: Persistence
    ) -> None:
        self._master_link, self._applier = master_link, applier
        self._history, self._persistence = history, persistence
        self._sent: tuple[int, int | None] | None = None
        self._awaited_offset = 0  # the master may be waiting for this to be fsynced

    def answer(self) -> None:
        """Once a round."""
        if self._master_link.state is not State.CONNECTED:
            return
        if self._sent is None:  # after a diskless sync the master sends nothing until this
            self.send()
        requests = self._applier.ack_requests
        for offset in requests:
            self._send(offset)
            self._awaited_offset = offset
        requests.clear()
        reported = self._sent[1] if self._sent else None
        if (reported or 0) < self._awaited_offset and self._persistence.fsynced_offset != reported:
            self.send()

    def reset(self) -> None:
        """The link has gone up or down."""
        self._sent, self._awaited_offset = None, 0

    def send_if_news(self) -> None:
        if self._sent != (self._history.offset, self._persistence.fsynced_offset):
            self.send()

    def send(self) -> None:
        if not self._applier.ack_requests:  # their answers come first, to keep the order
            self._send(self._history.offset)

    def _send(self, offset: int) -> None:
        if self._master_link.state is State.CONNECTED:
            self._sent = offset, self._persistence.fsynced_offset
            offset, fsynced_offset = self._sent
            # It still sends ACKs, or its master would drop it for its silence.
            if divergence := self._history.provenance.divergence:
                offset = min(offset, divergence.offset)
                fsynced_offset = fsynced_offset and min(fsynced_offset, divergence.offset)
            self._master_link.acknowledge(offset, fsynced_offset)
