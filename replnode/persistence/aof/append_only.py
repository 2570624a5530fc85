"""Switches the AOF on and off, and rewrites it so that it does not grow without end.

| state | effects go to | the manifest lists |
| --- | --- | --- |
| OFF | nowhere | whatever it last did |
| STARTING | a temporary increment, once the child runs | whatever it last did |
| ON | the last increment | the whole data |

A rewrite opens a new increment and forks. The child's base and that increment together hold all
the data, so nothing waits in memory, and until the manifest is swapped the old files do too.
"""

import contextlib
import enum
from collections.abc import Iterator
from functools import partial

from replnode import log
from replnode.aof.annotations import encode_seal
from replnode.config import Config
from replnode.engine.journal import AOF, Journal
from replnode.persistence.aof.backoff import Backoff
from replnode.persistence.aof.folder import AofFolder, FolderError
from replnode.persistence.aof.writer import AofWriter
from replnode.persistence.child.slot import Child, ChildSlot, Job, Outcome
from replnode.persistence.data_writer import DataWriter, OnProgress
from replnode.persistence.disk import Disk, File, reason
from replnode.persistence.position import Positions
from replnode.persistence.write_refusal import WriteRefusal


class State(enum.Enum):
    OFF = enum.auto()
    STARTING = enum.auto()
    ON = enum.auto()


class AppendOnly:
    def __init__(
        self,
        config: Config,
        journal: Journal,
        data: DataWriter,
        disk: Disk,
        child: ChildSlot,
        refusal: WriteRefusal,
        writer: AofWriter,
        positions: Positions,
    ) -> None:
        self._config = config
        self._journal = journal
        self._data = data
        self._disk = disk
        self._child = child
        self._refusal = refusal
        self._writer = writer
        self._positions = positions
        self._folder: AofFolder | None = None
        self._earlier_parts_bytes = self._base_bytes = 0
        self._last_failed = False
        self._last_duration_s = -1
        self._last_cow_bytes = 0
        self.state = State.OFF
        self.backoff = Backoff()
        self.scheduled = False
        self.rewrites = 0

    @property
    def rewriting(self) -> bool:
        return self._child.job is Job.REWRITE

    def folder(self) -> AofFolder:
        """Takes hold of the folder if need be. Raises OSError or FolderError."""
        if self._folder is None:
            self._folder = AofFolder(self._config, self._disk)
        return self._folder

    def is_in_place(self) -> bool:
        """Whether the folder that it holds is the one that the directives name."""
        return self._folder is not None and self._folder.is_at(self._config.appenddirname)

    def check_folder(self) -> None:
        """Raises OSError or FolderError if the directives name a folder that it cannot use."""
        if not self.is_in_place():
            AofFolder(self._config, self._disk).release()

    def open(self) -> None:
        """Start appending to the AOF that was loaded. If there was none, the data is its base."""
        folder = self.folder()
        if not folder.manifest.parts:
            log.notice("Creating the AOF base file on server start")
            as_rdb = self._config.aof_use_rdb_preamble
            self._write_base(folder.temporary_base, as_rdb, None)
            folder.install_base(as_rdb, None)
        folder.delete_history()
        self._attach(folder.open_last_increment())
        if not self._writer.sync():  # a process that was killed may have left some of it unsynced
            raise FolderError(f"Can't fsync the AOF: {self._refusal.aof_problem}")
        self._base_bytes = folder.size_of(folder.manifest.parts[:1]) if folder.manifest.base else 0
        self.state = State.ON

    def start(self, may_fork: bool) -> None:
        """Begin a new AOF from the data in memory. Failures are retried until it is whole."""
        self._start_over()
        self.backoff.failures = 0
        if may_fork and self._child.job is None:
            self.rewrite()
        else:
            log.notice("AOF was enabled. An AOF background was scheduled to start when possible.")

    def stop(self) -> None:
        """The files stay as they are, and hold the data as of now."""
        self._journal.flush()
        if self.state is State.ON and self._writer.write():
            self._writer.sync()
        self._abandon()
        self.state, self.scheduled = State.OFF, False
        self._refusal.report_aof(None)
        self._release_folder_if_idle()

    @contextlib.contextmanager
    def rereading(self) -> Iterator[AofFolder]:
        """The files as they are on the disk now, for a load while the node runs."""
        try:
            if self.state is State.ON:
                self._make_durable()
            folder = self.folder()
            before = folder.manifest
            folder.reread()
            try:
                yield folder
            finally:
                self._follow_files(manifest_changed=folder.manifest != before)
        finally:
            self._release_folder_if_idle()

    def delete_history(self) -> None:
        if self._folder:
            self._folder.delete_history()

    def rewrite(self) -> bool:
        """Fork the child; the slot must be free. The log says why if it fails."""
        self.scheduled = False
        if self._writer.failing:
            self._start_over()
        as_rdb = self._config.aof_use_rdb_preamble
        try:
            folder = self.folder()
            folder.recreate_if_removed()
            self._switch_increment(folder)
            work = partial(self._write_base, folder.temporary_base, as_rdb)
            ended = partial(self._rewrite_ended, folder, as_rdb, self._positions.mark())
            pid = self._child.start(Job.REWRITE, work, ended, self._data.key_count())
        except (OSError, FolderError) as error:
            log.warning(f"Can't rewrite append only file in background: {reason(error)}")
            self._give_up_rewrite(failed=True)
            return False
        self.rewrites += 1
        log.notice(f"Background append only file rewriting started by pid {pid}")
        return True

    def tick(self) -> None:
        if self._writer.needs_rewrite:
            self._start_over()
        if self._child.job is not None:
            return
        growth = self._growth_percent()
        urgent = self.state is State.STARTING and self._refusal.aof_problem is not None
        if (self.scheduled or growth is not None) and self.backoff.allows_retry(urgent):
            if not self.scheduled:
                log.notice(f"Starting automatic rewriting of AOF on {growth}% growth")
            self.rewrite()

    def info(self) -> dict[str, object]:
        child = self._child.current if self.rewriting else None
        return {
            "aof_enabled": int(self.state is not State.OFF),
            "aof_rewrite_in_progress": int(self.rewriting),
            "aof_rewrite_scheduled": int(self.scheduled),
            "aof_last_rewrite_time_sec": self._last_duration_s,
            "aof_current_rewrite_time_sec": child.age_s() if child else -1,
            "aof_last_bgrewrite_status": "err" if self._last_failed else "ok",
            "aof_rewrites": self.rewrites,
            "aof_rewrites_consecutive_failures": self.backoff.failures,
            "aof_last_write_status": "err" if self._refusal.aof_problem else "ok",
            "aof_last_cow_size": self._last_cow_bytes,
        }

    def size_info(self) -> dict[str, object]:
        return {
            "aof_current_size": self._size(),
            "aof_base_size": self._base_bytes,
            "aof_pending_rewrite": int(self.scheduled),
            "aof_buffer_length": len(self._writer.buffer),
            "aof_pending_bio_fsync": int(self._writer.sync_in_progress),
            "aof_delayed_fsync": self._writer.delayed_syncs,
        }

    def _release_folder_if_idle(self) -> None:
        if self._folder and self.state is State.OFF and not self.rewriting:
            self._folder.release()
            self._folder = None

    def _follow_files(self, manifest_changed: bool) -> None:
        """Someone may have edited the files, or put others in their place."""
        if file := self._writer.file:
            if manifest_changed or not file.has_its_name():
                self.start(may_fork=False)  # no restart would read what is appended to this file
            else:
                self._writer.refresh()
                self._measure(file)

    def _size(self) -> int:
        return self._earlier_parts_bytes + (self._writer.file.size if self._writer.file else 0)

    def _growth_percent(self) -> int | None:
        """The growth since the last rewrite, if it calls for another."""
        threshold, size = self._config.auto_aof_rewrite_percentage, self._size()
        if self.state is not State.ON or self._writer.failing or not threshold:
            return None
        growth = size * 100 // max(self._base_bytes, 1) - 100
        due = size > self._config.auto_aof_rewrite_min_size and growth >= threshold
        return growth if due else None

    def _attach(self, file: File) -> None:
        self._journal.attach(AOF, self._writer)
        self._writer.attach(file)
        self._measure(file)

    def _measure(self, current: File) -> None:
        folder = self.folder()
        earlier = (part for part in folder.manifest.parts if folder.path(part.name) != current.path)
        self._earlier_parts_bytes = folder.size_of(tuple(earlier))

    def _detach(self) -> None:
        if self._writer.file:
            self._journal.detach(AOF)
            self._writer.detach()

    def _abandon(self) -> None:
        if self.rewriting:
            log.notice(f"Killing running AOF rewrite child: {self._child.pid}")
            self._child.kill()
        self._detach()

    def _start_over(self) -> None:
        """If writes are being refused, that lasts until the new AOF is whole."""
        self._abandon()
        self.state, self.scheduled = State.STARTING, True

    def _switch_increment(self, folder: AofFolder) -> None:
        if self.state is State.STARTING:
            self._attach(self._disk.create(folder.temporary_increment))
        elif self.state is State.ON:
            self._make_durable()  # or a crash could leave a hole before the new increment
            self._attach(folder.add_increment())

    def _make_durable(self) -> None:
        self._journal.flush()
        if not (self._writer.write() and self._writer.sync()):
            raise FolderError(f"Can't write the AOF: {self._refusal.aof_problem}")

    def _write_base(self, path: str, as_rdb: bool, on_progress: OnProgress | None) -> None:
        with self._disk.create(path, self._config.aof_rewrite_incremental_fsync) as file:
            self._data.write_base(file.write, as_rdb, on_progress)
            # Redis 6 and `redis-cli --pipe` take no `#` line, so only replication brings one.
            may_continue = self._config.imitated.continues_from_aof and self._positions.of_memory()
            if may_continue and file.size and not as_rdb:
                with open(path, "rb") as written:
                    file.write(encode_seal(written, file.size))
            file.sync()
            file.close()

    def _rewrite_ended(
        self, folder: AofFolder, as_rdb: bool, mark: int, child: Child, outcome: Outcome
    ) -> None:
        self._last_duration_s, self._last_cow_bytes = child.age_s(), child.cow_peak_bytes
        if outcome is Outcome.DONE:
            try:
                self._install(folder, as_rdb)
                self._positions.note_base(mark)
                return
            except (OSError, FolderError) as error:
                log.warning(f"Can't install the rewritten AOF: {reason(error)}")
        self._disk.remove_large(folder.temporary_base)
        self._give_up_rewrite(failed=outcome is not Outcome.CANCELLED)

    def _install(self, folder: AofFolder, as_rdb: bool) -> None:
        if self.state is State.STARTING:
            self._make_durable()
        folder.install_base(as_rdb, self._writer.file)
        if self.state is State.STARTING:
            self.state = State.ON
            self._refusal.report_aof(None)
        if self._writer.file:
            self._measure(self._writer.file)
        self._base_bytes = self._size()
        self._last_failed, self.backoff.failures = False, 0
        log.notice("Background AOF rewrite finished successfully")
        self._release_folder_if_idle()

    def _give_up_rewrite(self, failed: bool) -> None:
        if failed:
            self._last_failed = True
            self.backoff.fail()
        if self.state is State.STARTING:
            self.scheduled = True
            if file := self._writer.file:
                log.notice("Removing the temp incr aof file in the background")
                self._detach()
                if file.path == self.folder().temporary_increment:
                    self._disk.remove_large(file.path)
        self._release_folder_if_idle()
