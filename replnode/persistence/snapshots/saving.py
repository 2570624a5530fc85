"""Makes RDB snapshots: for SAVE, BGSAVE and the `save` rules, and for replication to send.

It also puts a snapshot that a master has sent in the dump's place. The dump is only ever replaced
by a rename, so it is whole at every moment.
"""

import os
import time
from collections.abc import Callable
from functools import partial

from replnode import log
from replnode.config import Config
from replnode.persistence.child.slot import Child, ChildSlot, Job, Outcome
from replnode.persistence.data_writer import Contents, DataWriter, OnProgress
from replnode.persistence.disk import Disk, File, reason
from replnode.persistence.position import Position, Positions
from replnode.persistence.snapshots import temporary
from replnode.persistence.write_refusal import WriteRefusal
from replnode.rdb import RdbError
from replnode.store.keyspace import Keyspace

_RETRY_DELAY_S = 5

OnSaved = Callable[[Outcome, str], None]


class Snapshots:
    def __init__(
        self,
        config: Config,
        keyspace: Keyspace,
        disk: Disk,
        child: ChildSlot,
        refusal: WriteRefusal,
        positions: Positions,
    ) -> None:
        self._config = config
        self._keyspace = keyspace
        self._data = DataWriter(keyspace, config)
        self._disk = disk
        self._child = child
        self._refusal = refusal
        self._positions = positions
        self._saved_dirty = 0
        self._last_attempt_s = 0.0
        self._last_duration_s = -1
        self._last_cow_bytes = 0
        self._dump_is_for_sync = False
        self.last_save_s = time.time()
        self.scheduled = False
        self.saves = 0

    @property
    def in_progress(self) -> bool:
        return self._child.job in (Job.SAVE, Job.TRANSFER)

    def forget_changes(self) -> None:
        """The data has just come from the disk."""
        self._saved_dirty = self._keyspace.dirty

    def save(self, position: Position | None) -> bool:
        """Save in this process. The log says why if it fails."""
        try:
            self._write_file(self._config.dbfilename, Contents(position), None)
        except (OSError, RdbError) as error:
            log.warning(f"Error saving DB on disk in {self._config.dir}: {reason(error)}")
            return False
        self._record_save(self._keyspace.dirty)
        self._dump_is_for_sync = False
        return True

    def save_in_background(self) -> bool:
        self.scheduled = False
        try:
            self.start_save(Contents(self._positions.of_memory()))
        except OSError:
            return False
        return True

    def start_save(self, contents: Contents, on_exit: OnSaved | None = None) -> None:
        """Fork a child that saves to disk. Raises OSError if it cannot.

        `on_exit(outcome, path)` must open the file at once if it wants it. A snapshot that leaves
        data out never replaces the dump, and is removed after that call.
        """
        name = self._config.dbfilename if contents.keys else temporary.name_for(os.getpid())
        self.saves += 1
        self._last_attempt_s = time.time()
        try:
            path = os.path.abspath(name)  # fails if `dir` has been deleted
            work = partial(self._write_file, path, contents)
            ended = partial(self._save_ended, path, contents, self._keyspace.dirty, on_exit)
            pid = self._child.start(Job.SAVE, work, ended, self._data.key_count())
        except OSError as error:
            log.warning(f"Can't save in background: {reason(error)}")
            self._refusal.report_snapshot(failed=True)
            raise
        log.notice(f"Background saving started by pid {pid}")

    def start_transfer(self, contents: Contents, on_exit: Callable[[Outcome], None]) -> int:
        """Fork a child that writes to a pipe. The caller owns the read end, which this returns."""
        read_fd, write_fd = os.pipe()

        def work(on_progress: OnProgress) -> None:
            with open(write_fd, "wb") as pipe:
                self._data.write_rdb(pipe.write, contents, on_progress)

        def ended(child: Child, outcome: Outcome) -> None:
            self._record_child(child)
            on_exit(outcome)

        try:
            pid = self._child.start(Job.TRANSFER, work, ended, self._data.key_count(), write_fd)
        except OSError as error:
            log.warning(f"Can't save in background: fork: {reason(error)}")
            os.close(read_fd)
            raise
        finally:
            os.close(write_fd)
        log.notice(f"Background RDB transfer started by pid {pid}")
        return read_fd

    def cancel(self) -> None:
        if self.in_progress:
            self._child.kill()

    def receive(self) -> File:
        """A temporary file for a master's snapshot: `install` it or `discard` it."""
        return self._create_temporary(os.path.abspath(temporary.name_for_download()))

    def install(self, received: File) -> str:
        """Make a received snapshot the dump, and return its path. Raises OSError."""
        if self._child.job is Job.SAVE:
            log.notice("Killing the save in progress, which would replace the master's snapshot")
            self._child.kill()
        received.commit(os.path.abspath(self._config.dbfilename))
        self._dump_is_for_sync = True
        return received.path

    def remove_sync_file(self) -> None:
        """Delete a dump that exists only for a full sync, if `rdb-del-sync-files` says so."""
        config = self._config
        wanted = config.save or config.appendonly or not config.rdb_del_sync_files
        if self._dump_is_for_sync and not wanted:
            log.notice("Removing the RDB file of a full sync, since persistence is disabled")
            self._disk.remove_large(config.dbfilename)
            self._dump_is_for_sync = False

    def tick(self) -> None:
        if self._child.job is not None:
            return
        now_s = time.time()
        if self._refusal.snapshot_failed and now_s - self._last_attempt_s <= _RETRY_DELAY_S:
            return
        changes = self._keyspace.dirty - self._saved_dirty
        for period_s, threshold in self._config.save:
            if changes >= threshold and now_s - self.last_save_s > period_s:
                log.notice(f"{threshold} changes in {period_s} seconds. Saving...")
                self.scheduled = True
                break
        if self.scheduled:
            self.save_in_background()

    def info(self) -> dict[str, object]:
        child = self._child.current if self.in_progress else None
        return {
            "rdb_changes_since_last_save": self._keyspace.dirty - self._saved_dirty,
            "rdb_bgsave_in_progress": int(self.in_progress),
            "rdb_last_save_time": int(self.last_save_s),
            "rdb_last_bgsave_status": "err" if self._refusal.snapshot_failed else "ok",
            "rdb_last_bgsave_time_sec": self._last_duration_s,
            "rdb_current_bgsave_time_sec": child.age_s() if child else -1,
            "rdb_saves": self.saves,
            "rdb_last_cow_size": self._last_cow_bytes,
        }

    def _write_file(self, path: str, contents: Contents, on_progress: OnProgress | None) -> None:
        with self._create_temporary(temporary.name_for(os.getpid())) as file:
            self._data.write_rdb(file.write, contents, on_progress)
            file.commit(path)
        log.notice("DB saved on disk")

    def _create_temporary(self, path: str) -> File:
        file = self._disk.create(path, self._config.rdb_save_incremental_fsync)
        file.try_lock()
        return file

    def _save_ended(
        self,
        path: str,
        contents: Contents,
        dirty: int,
        on_exit: OnSaved | None,
        child: Child,
        outcome: Outcome,
    ) -> None:
        self._record_child(child)
        if outcome is not Outcome.DONE:
            unfinished = os.path.join(os.path.dirname(path), temporary.name_for(child.pid))
            self._disk.remove_large(unfinished)
        if outcome is Outcome.FAILED:
            self._refusal.report_snapshot(failed=True)
        elif outcome is Outcome.DONE and contents.keys:
            self._record_save(dirty)
            self._dump_is_for_sync = on_exit is not None
        if on_exit:
            on_exit(outcome, path)
        if not contents.keys:
            self._disk.remove(path)

    def _record_save(self, dirty: int) -> None:
        self._saved_dirty = dirty
        self.last_save_s = time.time()
        self._refusal.report_snapshot(failed=False)

    def _record_child(self, child: Child) -> None:
        self._last_duration_s = child.age_s()
        self._last_cow_bytes = child.cow_peak_bytes
