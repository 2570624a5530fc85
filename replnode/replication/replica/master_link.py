"""Following a master: connect, shake hands, sync, apply the stream, and start again on a failure.

One task goes round that loop for as long as this node is a replica. `states` shows its states.
"""

import contextlib
import time
from dataclasses import replace
from typing import Protocol

import trio

from replnode import log
from replnode.config import Config
from replnode.events import Event
from replnode.faults.link import LinkFault
from replnode.replication.history.history import History
from replnode.replication.replica.applier import Applier, Source
from replnode.replication.replica.connection import Connection
from replnode.replication.replica.dialer import Dialer
from replnode.replication.replica.guard import EmptyMasterGuard
from replnode.replication.replica.receiver import Download, Receiver
from replnode.replication.replica.retries import Retries
from replnode.replication.replica.second_channel import SecondChannel
from replnode.replication.states import LINK_MOVES, LinkStep, State
from replnode.replication.wakeup import Wakeup
from replnode.replication.wire.conversation import InfoRequest
from replnode.replication.wire.errors import DivergedError, LinkError, UnloadableError
from replnode.replication.wire.handshake import Answer, Continue, FullResync, Handshake, encode_ack
from replnode.replication.wire.snapshot_framing import PayloadReader
from replnode.resp.requests import ProtocolError

_STABLE_S = 1.0
_TIMEOUTS = {
    State.CONNECTING: "Timeout connecting to the MASTER...",
    State.HANDSHAKE: "Timeout connecting to the MASTER...",
    State.SYNC: "Timeout receiving bulk data from MASTER... A larger repl-timeout may help.",
    State.CONNECTED: "MASTER timeout: no data nor PING received...",
}


class Handover(Protocol):
    """A FAILOVER, in which the master that we turn to is our replica until we tell it otherwise."""

    def answered(self, accepted: bool) -> None: ...


class MasterLink:
    def __init__(
        self,
        config: Config,
        dialer: Dialer,
        history: History,
        receiver: Receiver,
        applier: Applier,
        guard: EmptyMasterGuard,
    ) -> None:
        self._config, self._dialer, self._history = config, dialer, history
        self._receiver, self._applier, self._guard = receiver, applier, guard
        self.address: tuple[str, int] | None = None
        self.state = State.NONE
        self.state_changed: Event[[]] = Event()
        self.connection: Connection | None = None
        self.payload = PayloadReader()  # of the sync in progress
        self.down_since_s: float | None = None
        self.retries = Retries()
        self._second_channel: SecondChannel | None = None
        self._handover: Handover | None = None
        self._wakeup, self._guard_wakeup = Wakeup(), Wakeup()
        config.watch(["masterauth", "masteruser", "replica-refuse-empty-master"], self.retry_now)
        config.watch(["replica-refuse-empty-master"], self._guard_wakeup.ring)

    @property
    def awaited(self) -> Connection | None:
        """The connection on which the master has to speak next."""
        return self._second_channel.awaited if self._second_channel else self.connection

    def follow(self, address: tuple[str, int] | None, handover: Handover | None = None) -> None:
        """Nothing more from the old master is applied after this returns."""
        self.disconnect("this node was told to stop following it")
        self.address, self._handover = address, handover
        self.connection = self._second_channel = None
        self._guard.note_new_master(address, is_chosen=handover is not None)
        if address is None:
            self.down_since_s = None
        self._move(LinkStep.FOLLOW if address else LinkStep.PROMOTE)
        self.retries = Retries()
        self._wakeup.ring()

    def retry_now(self) -> None:
        """End the wait between two attempts, since what made the last one fail may be mended."""
        self._wakeup.ring()

    def disconnect(self, reason: str) -> None:
        if self.connection is not None:
            self.connection.close(reason)

    def set_fault(self, fault: LinkFault) -> None:
        if fault.cut:
            self.disconnect("DEBUG FAULT LINK CUT")
        self._dialer.set_fault(fault)
        self._wakeup.ring()

    def check_timeout(self, now_s: float) -> None:
        since_s = self.awaited.waiting_since_s if self.awaited else None
        if since_s is not None and now_s - since_s > self._config.repl_timeout:
            self.disconnect(_TIMEOUTS[self.state])

    def acknowledge(self, offset: int, fsynced_offset: int | None) -> None:
        # SYNC takes no ACKs, but a master that sent a diskless snapshot waits for one.
        is_wanted = self._history.resumable or self.payload.size is None
        if self.connection and self.state is State.CONNECTED and is_wanted:
            self.connection.write(encode_ack(offset, fsynced_offset))

    def keep_alive(self) -> None:
        """A master drops a replica that is silent, and one that is loading has no offset yet."""
        if self.connection and self.state is State.SYNC and self.payload.started:
            self.connection.write(b"\n")

    async def run(self) -> None:
        while True:
            if self.address is None or self._dialer.fault.cut:
                await self._wakeup.wait()
                continue
            self.connection = connection = self._dialer.prepare()
            began_s, offset = time.monotonic(), self._history.offset
            if not self.retries.failures:
                log.notice("Connecting to MASTER {}:{}".format(*self.address))
            self.retries.note_attempt()
            self._move(LinkStep.DIAL)
            await self._dialer.dial(connection, self.address, self._converse)
            if self.connection is connection:  # or else it was told to follow another, or none
                moved = self._history.offset != offset or time.monotonic() - began_s > _STABLE_S
                await self._recover(connection, moved)

    async def _recover(self, connection: Connection, moved: bool) -> None:
        was_up, retries = self.state is State.CONNECTED, self.retries
        self._move(LinkStep.FAIL)
        self.connection = None
        if was_up:
            log.notice(f"Connection with master lost. Reason: {connection.close_reason}")
        elif retries.is_news(connection.close_reason):
            log.warning(connection.close_reason)
        if was_up and (moved or not retries.link_was_up):
            retries.hurry()
        error, is_first = connection.error, not retries.failures
        delay_s = retries.next_delay_s(was_up)
        if isinstance(error, UnloadableError) and (away_s := retries.refusal_delay_s(error)):
            log.warning(f"Another snapshot would fail too, so the next try is in {away_s:.0f} s")
            delay_s = away_s
        elif is_first and self.address:
            log.notice("Reconnecting to MASTER {}:{}".format(*self.address))
        await self._wakeup.wait(delay_s)

    async def _converse(self, connection: Connection) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        address = self.address
        assert address is not None
        self._move(LinkStep.REACH)
        answer, received = await self._shake_hands(connection)
        connection.start_soon(self._identify_for_guard, address)
        if isinstance(answer, Continue):
            self._continue(answer)
            await self._apply(connection, connection, received, LinkStep.CONTINUE)
        elif isinstance(answer, FullResync):
            download = self._begin_sync(Download(connection))
            await self._receiver.receive(answer, download, received)
            await self._apply(connection, connection, download.payload.leftover, LinkStep.LOAD)
        else:
            with contextlib.closing(self._receiver.stream_buffer(connection)) as buffer:
                second = SecondChannel(self._dialer, self._receiver, connection, buffer, answer)
                self._second_channel = second
                self._begin_sync(second.download)
                try:
                    await second.sync(address, received)
                finally:
                    self._second_channel = None
                await self._apply(connection, buffer, b"", LinkStep.LOAD)

    async def _shake_hands(self, connection: Connection) -> tuple[Answer, bytes]:
        history, handover = self._history, self._handover
        greeting = replace(
            self._dialer.greeting(self._receiver.parses_from_socket()),
            resume=history.resume_from(),
            failover=handover is not None,
            has_own_writes=not history.provenance.is_exact,
        )
        self._guard.note_attempt()
        is_guarded = self._guard.enabled and handover is None
        handshake = Handshake(greeting, self._guard.inspect if is_guarded else None)
        try:
            answer = await connection.talk(handshake)
        except LinkError:
            if handover and handshake.asked_to_sync:
                handover.answered(False)
            raise
        if handshake.psync_error:
            log.notice(
                "Master does not support PSYNC or is in error state "
                f"(reply: {handshake.psync_error}). Retrying with SYNC..."
            )
        if handover:
            self._handover = None
            handover.answered(True)
        return answer, handshake.leftover

    def _continue(self, answer: Continue) -> None:
        log.notice("Successful partial resynchronization with master.")
        if answer.replid != self._history.replid:
            log.notice(f"Master replication ID changed to {answer.replid}")
        self._history.resume(answer.replid)
        log.notice("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.")

    def _begin_sync(self, download: Download) -> Download:
        self.payload = download.payload
        self._move(LinkStep.FULL_SYNC)
        return download

    async def _apply(
        self, connection: Connection, source: Source, received: bytes, step: LinkStep
    ) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        self._applier.read_offset = self._history.offset
        self._move(step)
        try:
            await self._applier.run(connection, source, received)
        except ProtocolError as error:
            self._history.resumable = False  # the same bytes would only come again
            raise LinkError(f"Protocol error ({error}) from the master") from None
        except DivergedError as error:
            log.warning(f"{error}. Its data may now differ from its master's: it needs a full sync")
            self._history.disown("this node failed to apply its master's stream")
            raise

    async def _identify_for_guard(self, address: tuple[str, int]) -> None:
        """A guard that was off during the handshake has yet to learn which process we follow."""

        async def ask(connection: Connection) -> None:
            self._guard.identify(await connection.talk(InfoRequest(self._dialer.greeting())))

        while not self._guard.enabled:
            await self._guard_wakeup.wait()
        if not self._guard.has_asked:
            with trio.move_on_after(self._config.repl_timeout):
                await self._dialer.dial(self._dialer.prepare(), address, ask)

    def _move(self, step: LinkStep) -> None:
        before, self.state = self.state, LINK_MOVES.get((self.state, step), self.state)
        if self.state is State.CONNECTED:
            self.retries.note_up()
            self._guard.note_in_sync()
        elif before is State.CONNECTED and self.address is not None:
            self.down_since_s = time.monotonic()
            self.retries.note_down()
        self.state_changed.emit()
