"""Appends effects to the current increment, and fsyncs it as `appendfsync` says.

- Effects gather in a buffer, which is written once a round, before any reply leaves.
- After a failed write the buffer is kept, and tried again each tick.
- After a failed fsync the file is never trusted again: the kernel may have dropped the pages, and
  would report success the next time. Once the disk answers, `needs_rewrite` asks for a new AOF.
"""

import contextlib
import os
import time
import zlib
from collections.abc import Callable
from functools import partial

import trio

from replnode import log
from replnode.aof.annotations import checksum_of, encode_position, encode_timestamp
from replnode.aof.data_as_commands import encode_select
from replnode.config import Config
from replnode.engine.latency import LatencyMonitor
from replnode.persistence.child.slot import ChildSlot
from replnode.persistence.disk import Disk, File, reason
from replnode.persistence.position import History, Position, Positions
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
        history: History,
        positions: Positions,
        child: ChildSlot,
        latency: LatencyMonitor,
        wake: Callable[[], None],
    ) -> None:
        self._config = config
        self._disk = disk
        self._refusal = refusal
        self._history, self._positions = history, positions
        self._child, self._latency, self._wake = child, latency, wake
        self._sync_wanted = trio.Event()
        self._sync_began_s = self._delay_counted_s = 0.0
        self._syncing: File | None = None
        self._db = -1
        self._timestamp_s = 0
        self._checksum = 0  # of the whole file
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
            self._synced_offset = self._history.offset
        return self._synced_offset

    def attach(self, file: File) -> None:
        """Continue in `file`. Whatever was bound for the last one and is unwritten is dropped."""
        self.detach()
        self.file, self._checksum = file, _checksum_of(file)
        self._written_offset = self._synced_offset = self._history.offset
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
            self._checksum = _checksum_of(self.file)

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
            with self._latency.timing("aof-fsync-always"):
                self.sync()

    def write(self, with_position: bool = False) -> bool:
        file = self.file
        if file is None or self._sync_failed:
            return file is None
        start, effects_bytes = file.size, len(self.buffer)
        checksum = zlib.crc32(self.buffer, self._checksum)
        if with_position or self._history.following:
            self._append_position(start, checksum)
            checksum = zlib.crc32(self.buffer[effects_bytes:], checksum)
        began_s = time.monotonic()
        if self.write_delay_us:
            time.sleep(self.write_delay_us / 1e6)
        try:
            file.write(self.buffer)
        except OSError as error:
            del self.buffer[effects_bytes:]
            self._take_back(file, start, error)
            return False
        finally:
            self._note_latency(int((time.monotonic() - began_s) * 1000))
        self._checksum = checksum
        self.buffer.clear()
        self._written_offset = self._history.offset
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
                self._exit_if_imitated("Can't persist AOF for fsync error")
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

    def _note_latency(self, elapsed_ms: int) -> None:
        if elapsed_ms:
            beside = "active-child" if self._child.job else "alone"
            self._latency.add(
                f"aof-write-{'pending-fsync' if self._syncing else beside}", elapsed_ms
            )
            self._latency.add("aof-write", elapsed_ms)

    def _syncs_suspended(self) -> bool:
        return self._config.no_appendfsync_on_rewrite and self._child.job is not None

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
        self._exit_if_imitated("Can't recover from AOF write error")

    def _exit_if_imitated(self, problem: str) -> None:
        config = self._config
        if config.appendfsync == "always" and not config.imitated.survives_disk_failure:
            log.warning(f"{problem} when the AOF fsync policy is 'always'. Exiting...")
            os._exit(1)

    def _distrust(self, error: OSError) -> None:
        if not self._sync_failed:
            log.warning(f"Can't persist the AOF file: {reason(error)}. It will be rewritten.")
        self._sync_failed = True
        self._refusal.report_aof(reason(error))

    def _append_position(self, file_size: int, checksum: int) -> None:
        position = self._positions.of_aof()
        if position and (self.buffer or position != self._noted):
            self.buffer += encode_position(
                position.to_words(), file_size + len(self.buffer), checksum
            )
        self._noted = position

    def _renew_position(self) -> None:
        position, noted = self._history.following and self._positions.of_aof(), self._noted
        if position and (
            noted is None
            or noted.replid != position.replid
            or position.offset - noted.offset > _MAX_POSITION_LAG_BYTES
        ):
            self.write()


def _checksum_of(file: File) -> int:
    """A file that cannot be read gets a wrong one, which costs a full sync after a restart."""
    with contextlib.suppress(OSError), open(file.path, "rb") as source:
        return checksum_of(source, file.size)
    return 0


async def _in_thread(work: Callable[[], None]) -> None:
    try:
        await trio.to_thread.run_sync(work, abandon_on_cancel=True)
    except RuntimeError:  # the system has no thread to give
        work()
