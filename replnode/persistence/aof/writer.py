"""Append effects to the current increment, and fsync it as `appendfsync` says.

- Effects gather in a buffer, which is written once a round, before any reply leaves.
- After a failed write the buffer is kept, and tried again each tick.
- After a failed fsync the file is never trusted again: the kernel may have dropped the pages, and
  would report success the next time. Once the disk answers, `needs_rewrite` asks for a new AOF.
"""

import contextlib
import time
from collections.abc import Callable
from functools import partial

import trio

from replnode import log
from replnode.aof.annotations import encode_position, encode_timestamp
from replnode.aof.data_as_commands import encode_select
from replnode.config import Config
from replnode.persistence.disk import Disk, File, reason
from replnode.persistence.position import Position, Positions, ReplicationHooks
from replnode.persistence.write_refusal import WriteRefusal

_SYNC_INTERVAL_S = 1.0
_SYNC_DELAYED_S = 2.0
# A replica's master keeps sending while the disk is full. Past this, a rewrite is cheaper.
_MAX_UNWRITTEN_BYTES = 64 << 20
# PINGs and messages move the offset and write nothing. Any older position is still true, so it is
# renewed only before it could fall out of the smallest backlog.
_MAX_POSITION_LAG_BYTES = 4096


class AofWriter:
    def __init__(
        self,
        config: Config,
        disk: Disk,
        refusal: WriteRefusal,
        hooks: ReplicationHooks,
        positions: Positions,
        child_runs: Callable[[], bool],
        wake: Callable[[], None],
    ) -> None:
        self._config = config
        self._disk = disk
        self._refusal = refusal
        self._hooks, self._positions = hooks, positions
        self._child_runs, self._wake = child_runs, wake
        self._sync_wanted = trio.Event()
        self._sync_began_s = self._delay_counted_s = 0.0
        self._syncing: File | None = None
        self._db = -1
        self._timestamp_s = 0
        self._noted: Position | None = None
        self._written_offset = self._synced_offset = 0
        self._write_failed = self._sync_failed = False
        self.file: File | None = None
        self.buffer = bytearray()
        self.needs_rewrite = False
        self.delayed_syncs = 0
        self.write_delay_us = 0

    @property
    def failing(self) -> bool:
        return self._write_failed or self._sync_failed

    @property
    def sync_in_progress(self) -> bool:
        return self._syncing is not None

    @property
    def synced_offset(self) -> int:
        """The replication offset up to which every effect is on the disk."""
        file = self.file
        if file and not (self.buffer or self.failing) and file.synced_size == file.size:
            self._synced_offset = self._hooks.offset()
        return self._synced_offset

    def attach(self, file: File) -> None:
        """Continue in `file`. Whatever was bound for the last one and is unwritten is dropped."""
        self.detach()
        self.file = file
        self._written_offset = self._synced_offset = self._hooks.offset()
        self._renew_position()

    def detach(self) -> None:
        if self.file and self.file is not self._syncing:
            self.file.close()
        self.file = self._noted = None
        self.buffer.clear()
        self._db, self._timestamp_s = -1, 0
        self._write_failed = self._sync_failed = self.needs_rewrite = False

    def refresh(self) -> None:
        """Assume nothing about the file's content, which someone else may have changed."""
        self._db, self._noted = -1, None
        if self.file:
            self.file.measure()

    def append(self, db: int, data: bytes) -> None:
        if self._config.aof_timestamp_enabled and (now_s := int(time.time())) > self._timestamp_s:
            self._timestamp_s = now_s
            self.buffer += encode_timestamp(now_s)
        if db != self._db and db >= 0:
            self._db = db
            self.buffer += encode_select(db)
        self.buffer += data

    def end_round(self) -> None:
        """After a failure, writes are refused."""
        written = not self.failing and self.write()
        if written and self._config.appendfsync == "always" and not self._syncs_suspended():
            self.sync()

    def write(self, with_position: bool = False) -> bool:
        file = self.file
        if file is None or self._sync_failed:
            return file is None
        start, effects_bytes = file.size, len(self.buffer)
        if with_position or self._hooks.is_replica():
            self._append_position(start)
        if self.write_delay_us:
            time.sleep(self.write_delay_us / 1e6)
        try:
            file.write(self.buffer)
        except OSError as error:
            del self.buffer[effects_bytes:]
            self._take_back(file, start, error)
            return False
        self.buffer.clear()
        self._written_offset = self._hooks.offset()
        if self._write_failed:
            log.notice("AOF write error looks solved, Redis can write again.")
            self._write_failed = False
            self._refusal.report_aof(None)
        return True

    def sync(self) -> bool:
        """Fsync what has been written, on this thread."""
        if self.file and not self._sync_failed:
            try:
                self.file.sync()
                self._synced_offset = self._written_offset
            except OSError as error:
                self._distrust(error)
        return not self._sync_failed

    def tick(self) -> None:
        if self.file is None:
            return
        if self._write_failed:
            self.write()
        elif not self.buffer:
            self._renew_position()
        if self.failing and len(self.buffer) > _MAX_UNWRITTEN_BYTES:
            self.needs_rewrite = True
        if self._sync_failed or self._sync_is_due(self.file):
            self._request_sync()

    async def run(self) -> None:
        while True:
            await self._sync_wanted.wait()
            if self.file:
                await self._sync_in_thread(self.file)
            self._sync_wanted = trio.Event()

    def _syncs_suspended(self) -> bool:
        return self._config.no_appendfsync_on_rewrite and self._child_runs()

    def _sync_is_due(self, file: File) -> bool:
        policy = self._config.appendfsync
        if policy == "no" or file.synced_size == file.size or self._syncs_suspended():
            return False
        return policy == "always" or time.monotonic() - self._sync_began_s >= _SYNC_INTERVAL_S

    def _request_sync(self) -> None:
        self._sync_wanted.set()
        now_s = time.monotonic()
        if self._syncing and now_s - self._delay_counted_s >= _SYNC_DELAYED_S:
            self._delay_counted_s = now_s
            self.delayed_syncs += 1
            log.notice("Asynchronous AOF fsync is taking too long (disk is busy?).")

    async def _sync_in_thread(self, file: File) -> None:
        size, offset = file.size, self._written_offset
        self._syncing = file
        self._sync_began_s = self._delay_counted_s = time.monotonic()
        try:
            await _in_thread(partial(self._disk.sync, file.fd))
        except OSError as error:
            if self.file:  # even if it is a later file: the AOF as a whole has a hole
                self._distrust(error)
        else:
            if file is self.file and self._sync_failed:
                self.needs_rewrite = True
            elif file is self.file:
                file.synced_size = max(file.synced_size, size)
                self._synced_offset = max(self._synced_offset, offset)
                self._wake()
        self._syncing = None
        if file is not self.file:
            file.close()

    def _take_back(self, file: File, start: int, error: OSError) -> None:
        """Remove half a write, so that the file still ends with a whole command."""
        if not self._write_failed:
            log.warning(f"Error writing to the AOF file: {reason(error)}")
        self._write_failed = True
        self._noted = None
        self._refusal.report_aof(reason(error))
        with contextlib.suppress(OSError):
            if file.size > start:
                file.truncate(start)
        if file.size > start:
            self._distrust(error)

    def _distrust(self, error: OSError) -> None:
        if not self._sync_failed:
            log.warning(f"Can't persist the AOF file: {reason(error)}. It will be rewritten.")
        self._sync_failed = True
        self._refusal.report_aof(reason(error))

    def _append_position(self, file_size: int) -> None:
        position = self._positions.of_aof()
        if position and (self.buffer or position != self._noted):
            self.buffer += encode_position(position.to_words(), file_size + len(self.buffer))
        self._noted = position

    def _renew_position(self) -> None:
        position, noted = self._hooks.is_replica() and self._positions.of_aof(), self._noted
        if position and (
            noted is None
            or noted.replid != position.replid
            or position.offset - noted.offset > _MAX_POSITION_LAG_BYTES
        ):
            self.write()


async def _in_thread(work: Callable[[], None]) -> None:
    try:
        await trio.to_thread.run_sync(work, abandon_on_cancel=True)
    except RuntimeError:  # the system has no thread to give
        work()
