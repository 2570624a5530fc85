"""Following a master: connect, shake hands, sync, stream, and start again when that fails."""

import enum
import ssl
import time
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from replnode import log
from replnode.config import Config, ConfigError
from replnode.faults.link import LinkFault
from replnode.replication.history.history import History
from replnode.replication.replica.applier import Applier
from replnode.replication.replica.connection import Connection
from replnode.replication.replica.guard import EmptyMasterGuard
from replnode.replication.replica.receiver import Download, Receiver
from replnode.replication.replica.retries import Retries
from replnode.replication.wakeup import Wakeup
from replnode.replication.wire.errors import DivergedError, LinkError
from replnode.replication.wire.handshake import (
    Continue,
    FullResync,
    Greeting,
    Handshake,
    encode_ack,
)
from replnode.replication.wire.snapshot_framing import PayloadReader
from replnode.resp.replies import raw
from replnode.resp.requests import ProtocolError

_HANDSHAKE_READ_BYTES = 16 * 1024
_STABLE_S = 1.0


class State(enum.Enum):
    """The values are those of ROLE."""

    NONE = "none"
    CONNECT = "connect"
    CONNECTING = "connecting"
    HANDSHAKE = "handshake"
    SYNC = "sync"
    CONNECTED = "connected"


_TIMEOUTS = {
    State.CONNECTING: "Timeout connecting to the MASTER...",
    State.HANDSHAKE: "Timeout connecting to the MASTER...",
    State.SYNC: "Timeout receiving bulk data from MASTER... A larger repl-timeout may help.",
    State.CONNECTED: "MASTER timeout: no data nor PING received...",
}


class Endpoint(Protocol):
    @property
    def port(self) -> int: ...
    def tls_context(self) -> ssl.SSLContext: ...


class MasterLink:
    def __init__(
        self,
        config: Config,
        endpoint: Endpoint,
        history: History,
        receiver: Receiver,
        applier: Applier,
        guard: EmptyMasterGuard,
        counts: Counter[str],
    ) -> None:
        self._config, self._endpoint, self._history = config, endpoint, history
        self._receiver, self._applier, self._guard = receiver, applier, guard
        self._counts = counts
        self.address: tuple[str, int] | None = None
        self.state = State.NONE
        self.connection: Connection | None = None
        self.payload = PayloadReader()  # of the sync in progress
        self.resumable = False  # whether the data is that of `history`, as a master knows it
        self.down_since_s: float | None = None
        self.on_state: Callable[[], None] = lambda: None
        self.on_new_id: Callable[[], None] = lambda: None
        # While FAILOVER hands over: told whether the target accepted.
        self.on_handover: Callable[[bool], None] | None = None
        self._fault = LinkFault()
        self._wakeup = Wakeup()
        self._retries = Retries()
        receiver.on_replaced = self._on_replaced
        config.watch(["masterauth", "masteruser", "replica-refuse-empty-master"], self._wakeup.ring)

    def follow(self, address: tuple[str, int] | None) -> None:
        """Nothing more from the old master is applied after this returns."""
        self.disconnect("this node was told to stop following it")
        self.address, self.connection = address, None
        self._retries.reset()
        self._guard.note_new_master()
        if address is None:
            self.down_since_s = None
        self._enter(State.CONNECT if address else State.NONE)
        self._wakeup.ring()

    def disconnect(self, reason: str) -> None:
        if self.connection is not None:
            self.connection.close(reason)

    def set_fault(self, fault: LinkFault) -> None:
        self._fault = fault
        if fault.cut:
            self.disconnect("DEBUG FAULT LINK CUT")
        elif self.connection is not None:
            self.connection.set_fault(fault)
        self._wakeup.ring()

    def check_timeout(self, now_s: float) -> None:
        since_s = self.connection.waiting_since_s if self.connection else None
        if since_s is not None and now_s - since_s > self._config.repl_timeout:
            self.disconnect(_TIMEOUTS[self.state])

    def acknowledge(self, offset: int, fsynced_offset: int | None) -> None:
        # SYNC takes no ACKs, but a master that sent a diskless snapshot waits for one.
        is_wanted = self.resumable or self.payload.size is None
        if self.connection and self.state is State.CONNECTED and is_wanted:
            self.connection.write(encode_ack(offset, fsynced_offset))

    def keep_alive(self) -> None:
        """A master drops a replica that is silent, and one that is loading has no offset yet."""
        if self.connection and self.state is State.SYNC and self.payload.started:
            self.connection.write(b"\n")

    async def run(self) -> None:
        while True:
            if self.address is None or self._fault.cut:
                await self._wakeup.wait()
                continue
            self.connection = connection = Connection(self._fault, self._counts)
            began_s, offset = time.monotonic(), self._history.offset
            await self._attempt(connection, self.address)
            if self.connection is connection:  # or else it was told to follow another, or none
                moved = self._history.offset != offset or time.monotonic() - began_s > _STABLE_S
                await self._recover(connection.close_reason, moved)

    async def _attempt(self, connection: Connection, address: tuple[str, int]) -> None:
        if not self._retries.failures:
            log.notice("Connecting to MASTER {}:{}".format(*address))
        self._enter(State.CONNECTING)
        try:
            tls = self._endpoint.tls_context() if self._config.tls_replication else None
        except ConfigError as error:
            connection.close(f"Unable to connect to MASTER: {error}")
        else:
            await connection.run(address, self._config, tls, self._converse)

    async def _recover(self, reason: str, moved: bool) -> None:
        reached, retries = self.state, self._retries
        self._enter(State.CONNECT)
        self.connection = None
        if reached is State.CONNECTED:
            log.notice(f"Connection with master lost. Reason: {reason}")
        elif retries.is_news(reason):
            log.warning(reason)
        if reached is State.CONNECTED and (moved or not retries.link_was_up):
            retries.reset()
        if not retries.failures and self.address:
            log.notice("Reconnecting to MASTER {}:{}".format(*self.address))
        await self._wakeup.wait(retries.next_delay_s(link_was_up=reached is State.CONNECTED))

    async def _converse(self, connection: Connection) -> None:
        self._enter(State.HANDSHAKE)
        answer, received = await self._shake_hands(connection)
        if isinstance(answer, Continue):
            self._continue(answer)
        else:
            received = await self._sync(connection, answer, received)
        self._applier.read_offset = self._history.offset
        self._enter(State.CONNECTED)
        try:
            await self._applier.run(connection, received)
        except ProtocolError as error:
            self.resumable = False  # the same bytes would only come again
            raise LinkError(f"Protocol error ({error}) from the master") from None
        except DivergedError as error:
            log.warning(f"{error}. Its data may now differ from its master's: it needs a full sync")
            self._receiver.disown_history("this node failed to apply its master's stream")
            raise

    async def _shake_hands(self, connection: Connection) -> tuple[FullResync | Continue, bytes]:
        greeting = self._greeting()
        inspect = self._guard.inspect if self._guard.armed and not greeting.failover else None
        handshake, answer = Handshake(greeting, inspect), None
        try:
            while answer is None:
                connection.write(handshake.take_output())
                answer = handshake.feed(await connection.receive(_HANDSHAKE_READ_BYTES))
        except LinkError:
            if self.on_handover and handshake.asked_to_sync:
                self.on_handover(False)
            raise
        connection.write(handshake.take_output())
        if handshake.psync_error:
            log.notice(
                "Master does not support PSYNC or is in error state "
                f"(reply: {handshake.psync_error}). Retrying with SYNC..."
            )
        if self.on_handover:
            self.on_handover(True)
        return answer, handshake.leftover

    def _greeting(self) -> Greeting:
        config, history = self._config, self._history
        return Greeting(
            listening_port=config.replica_announce_port or self._endpoint.port,
            ip_address=raw(config.replica_announce_ip),
            user=raw(config.masteruser),
            password=raw(config.masterauth),
            resume=(history.replid, history.offset) if self.resumable else None,
            failover=self.on_handover is not None,
        )

    def _continue(self, answer: Continue) -> None:
        log.notice("Successful partial resynchronization with master.")
        is_new = answer.replid != self._history.replid
        self._history.resume(answer.replid)
        if is_new:
            log.notice(f"Master replication ID changed to {answer.replid}")
            self.on_new_id()
        log.notice("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.")

    async def _sync(self, connection: Connection, offer: FullResync, received: bytes) -> bytes:
        history = self._history
        if offer.replid is not None:
            reason = (
                f"it cannot continue from {history.replid}:{history.offset + 1}"
                if self.resumable
                else "this node has no history to continue"
            )
            log.notice(f"Full resync from master: {offer.replid}:{offer.offset}, since {reason}")
        download = Download(connection, received)
        self.payload = download.payload
        self._enter(State.SYNC)
        await self._receiver.receive(offer, download)
        return download.payload.leftover

    def _on_replaced(self, resumable: bool) -> None:
        self.resumable = resumable
        self._applier.mark_pure()

    def _enter(self, state: State) -> None:
        if self.state is State.CONNECTED and self.address is not None:
            self.down_since_s = time.monotonic()
        if State.CONNECTED in (state, self.state) and self.connection is not None:
            self._guard.note_in_sync(self.connection.heard_s)
        self.state = state
        self.on_state()
