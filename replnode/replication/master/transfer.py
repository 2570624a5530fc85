"""Carries one snapshot from the forked child to the replicas that share it.

A diskless transfer passes on what the child writes to a pipe. A transfer from disk waits for the
child to save the dump, and then sends that file.
"""

import abc
import contextlib
import fcntl
import os
import time

import trio

from replnode import log
from replnode.persistence.child.slot import Outcome
from replnode.persistence.data_writer import Contents
from replnode.persistence.position import Position
from replnode.persistence.service import Persistence
from replnode.replication.history.history import random_id
from replnode.replication.master.attached_replica import WINDOW_BYTES, Dialect, Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.states import Step
from replnode.replication.sync_stop import SyncStop
from replnode.replication.wire.snapshot_framing import marked_header, sized_header

_PIPE_BYTES = 1024 * 1024
_PROGRESS_CHECK_S = 0.5


class Transfer(abc.ABC):
    """Call `fork`, `enrol` each replica, then `run`."""

    def __init__(
        self,
        persistence: Persistence,
        attached: AttachedReplicas,
        stop: SyncStop,
        position: Position,
        version: int,
    ) -> None:
        self.position, self.version = position, version
        self._persistence, self._attached, self._stop = persistence, attached, stop
        self._enrolled: list[Replica] = []
        self._child_ended = trio.Event()
        self._scope = trio.CancelScope()
        self._fd: int | None = None

    @property
    def open_to_latecomers(self) -> bool:
        return False

    @abc.abstractmethod
    def fork(self, contents: Contents) -> None:
        """Raises OSError."""

    @abc.abstractmethod
    async def _send(self) -> None: ...

    @abc.abstractmethod
    def _stop_child(self, keep_file: bool) -> None: ...

    def enrol(self, replica: Replica) -> None:
        self._enrolled.append(replica)
        replica.announce_snapshot(self.position, self.version)

    def abandon_if_unwanted(self, keep_file: bool) -> None:
        if self._replicas() or self._scope.cancel_called:
            return
        self._scope.cancel()
        if not self._child_ended.is_set():
            self._stop_child(keep_file)

    async def run(self) -> None:
        try:
            with self._scope:
                await self._stop.reach("forked")
                await self._send()
        except OSError as error:
            self._fail(f"Read error sending DB to replicas: {error.strerror}")
        finally:
            self._scope.cancel()
            if self._fd is not None:
                os.close(self._fd)

    def _replicas(self) -> list[Replica]:
        return [replica for replica in self._enrolled if not replica.gone]

    def _on_exit(self, outcome: Outcome) -> None:
        self._child_ended.set()
        if outcome is not Outcome.DONE and self._replicas():
            self._fail("BGSAVE child returned an error")

    def _fail(self, reason: str) -> None:
        log.warning(f"SYNC failed. {reason}")
        for replica in self._replicas():
            if not replica.online:
                replica.disconnect(f"its full sync failed: {reason}")

    async def _deliver(self, replicas: list[Replica], piece: bytes) -> None:
        """Send a piece of the RDB, and wait until each replica has room for the next."""
        if self._stop.phase == "transfer":
            half, piece = piece[: len(piece) // 2], piece[len(piece) // 2 :]
            _hand_out(replicas, half)
            await self._stop.reach("transfer")
        _hand_out(replicas, piece)
        await _drain(replicas, down_to_bytes=WINDOW_BYTES // 2)

    async def _complete(self, replica: Replica, step: Step) -> None:
        """All of the snapshot is queued for this replica."""
        if replica.gone:
            return
        replica.has_snapshot, replica.stalled_s = True, None
        if not replica.profile.rdb_only:
            replica.move(step)
            self._attached.note_online(replica)
            return
        if replica.partner and replica.dialect is Dialect.REDIS:  # Valkey waits for an ACK
            replica.partner.move(Step.SEND_BESIDE)
            self._attached.note_online(replica.partner)
        await _drain([replica], down_to_bytes=0)
        replica.finish("it asked for a snapshot only, and has it")


class DisklessTransfer(Transfer):
    """The child writes to a pipe, which is read at the pace of the slowest replica."""

    _rest = b""  # what the pipe held when the child ended

    def fork(self, contents: Contents) -> None:
        self._fd = self._persistence.snapshots.start_transfer(contents, self._on_exit)
        os.set_blocking(self._fd, False)
        with contextlib.suppress(AttributeError, OSError):  # only Linux can widen a pipe
            fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def enrol(self, replica: Replica) -> None:
        super().enrol(replica)
        replica.diskless = True

    async def _send(self) -> None:
        mark = random_id().encode()
        for replica in self._replicas():
            replica.move(Step.SEND_HEADER)
            replica.send(marked_header(mark))
        while piece := await self._read():
            await self._deliver(self._replicas(), piece)
        # The mark vouches for the snapshot, so it waits for the child's verdict.
        await self._child_ended.wait()
        async with trio.open_nursery() as nursery:
            for replica in self._replicas():
                nursery.start_soon(self._send_end, replica, mark)

    async def _send_end(self, replica: Replica, mark: bytes) -> None:
        if self._rest:
            await self._deliver([replica], self._rest)
        replica.send(mark)
        await self._complete(replica, Step.SEND_MARK)

    def _on_exit(self, outcome: Outcome) -> None:
        """The pipe is emptied at once, so that a child that has gone means a snapshot in hand."""
        super()._on_exit(outcome)
        if outcome is Outcome.DONE and self._fd is not None and not self._scope.cancel_called:
            with open(self._fd, "rb", buffering=0, closefd=False) as pipe:
                self._rest = pipe.readall()
            count = len(self._replicas())
            log.notice(f"Diskless rdb transfer, done reading from pipe, {count} replicas still up.")

    async def _read(self) -> bytes:
        assert self._fd is not None
        while True:
            await trio.lowlevel.wait_readable(self._fd)
            with contextlib.suppress(BlockingIOError):
                return os.read(self._fd, WINDOW_BYTES)

    def _stop_child(self, keep_file: bool) -> None:
        log.warning("Diskless rdb transfer, last replica dropped, killing fork child.")
        self._persistence.child.kill()


class DiskTransfer(Transfer):
    """The child saves the dump, and then each replica reads it at its own pace."""

    @property
    def open_to_latecomers(self) -> bool:
        return not self._child_ended.is_set() and not self._scope.cancel_called

    def fork(self, contents: Contents) -> None:
        self._persistence.snapshots.start_save(contents, self._on_saved)

    def _on_saved(self, outcome: Outcome, path: str) -> None:
        self._on_exit(outcome)
        if outcome is Outcome.DONE and not self._scope.cancel_called:
            try:
                self._fd = os.open(path, os.O_RDONLY)  # a later save may replace the name
            except OSError as error:
                self._fail(f"Can't open the DB after BGSAVE: {error.strerror}")

    async def _send(self) -> None:
        await self._child_ended.wait()
        if self._fd is not None:
            async with trio.open_nursery() as nursery:
                for replica in self._replicas():
                    nursery.start_soon(self._send_file, replica, self._fd)

    async def _send_file(self, replica: Replica, fd: int) -> None:
        try:
            replica.move(Step.SEND_HEADER)
            replica.snapshot_size = os.fstat(fd).st_size
            replica.send(sized_header(replica.snapshot_size))
            while not replica.gone and replica.snapshot_sent_bytes < replica.snapshot_size:
                piece = os.pread(fd, WINDOW_BYTES, replica.snapshot_sent_bytes)
                if not piece:
                    raise OSError(0, "the file has shrunk")
                await self._deliver([replica], piece)
                await trio.lowlevel.checkpoint()
        except OSError as error:
            replica.disconnect(f"the snapshot could not be read: {error.strerror}")
        await self._complete(replica, Step.SEND_FILE)

    def _stop_child(self, keep_file: bool) -> None:
        if not keep_file:
            log.notice("No replica waits for the snapshot any more, killing fork child.")
            self._persistence.child.kill()


def _hand_out(replicas: list[Replica], piece: bytes) -> None:
    for replica in replicas:
        replica.snapshot_sent_bytes += len(piece)
        replica.stalled_s = None
        replica.send(piece)


async def _drain(replicas: list[Replica], down_to_bytes: int) -> None:
    """A replica that makes this wait for repl-timeout is dropped by `AttachedReplicas`."""
    for replica in replicas:
        replica.link.flush()
    while slow := {
        r: size for r in replicas if not r.gone and (size := r.pending_bytes) > down_to_bytes
    }:
        for replica in slow:
            replica.stalled_s = replica.stalled_s or time.monotonic()
        await next(iter(slow)).room.wait(_PROGRESS_CHECK_S)
        for replica, size in slow.items():
            if replica.pending_bytes < size:
                replica.stalled_s = None
