"""Persistence as the server and replication see it.

It builds the parts and connects them, loads the data at the start, and makes the files final at a
shutdown. It also keeps the files from being written while the data in memory is not whole.
"""

import os
import signal

import trio

from replnode import log
from replnode.config import ConfigError
from replnode.engine.core import Engine
from replnode.errors import StartupError
from replnode.persistence.aof.append_only import AppendOnly, State
from replnode.persistence.aof.folder import FolderError
from replnode.persistence.aof.writer import AofWriter
from replnode.persistence.child.slot import ChildSlot, Job
from replnode.persistence.commands import FaultCommands, ReloadCommands, SaveCommands
from replnode.persistence.data_writer import DataWriter
from replnode.persistence.disk import Disk, reason
from replnode.persistence.loading import LoadError, Loading
from replnode.persistence.position import History, Positions, Restored
from replnode.persistence.restore import Restorer
from replnode.persistence.snapshots import temporary
from replnode.persistence.snapshots.saving import Snapshots
from replnode.persistence.write_refusal import WriteRefusal
from replnode.rdb import RdbError


class Persistence:
    def __init__(self, engine: Engine, history: History) -> None:
        self._config = config = engine.config
        self._journal = engine.journal
        self._gate = engine.gate
        self._executor = engine.executor
        self.disk = disk = Disk()
        self._aof_suspended = False
        self._data_is_whole = False
        self._positions = positions = Positions(config, engine.keyspace, history)
        self.restored = Restored()

        wake = engine.events.round_needed.emit
        refusal, data = WriteRefusal(engine.gate, config), DataWriter(engine.keyspace, config)
        self._refusal = refusal
        self.child = child = ChildSlot(engine.latency, wake)
        self.loading = Loading(engine.gate, config, engine.events.long_work_paused.emit)
        self.snapshots = Snapshots(config, engine.keyspace, disk, child, refusal, positions)
        writer = AofWriter(config, disk, refusal, history, positions, child, engine.latency, wake)
        self._writer = writer
        self._aof = AppendOnly(
            config, engine.journal, data, disk, child, refusal, writer, positions
        )
        self._restorer = Restorer(engine, disk, self.loading)
        for commands in (
            SaveCommands(self.snapshots, self._aof, child, positions),
            ReloadCommands(self.snapshots, self._aof, self._restorer, self.loading, positions),
            FaultCommands(disk, self._writer),
        ):
            engine.table.register(commands)
        engine.keyspace.flushed_all.subscribe(self._after_flushall)
        config.watch(["appendonly", "dir"], self._check_appendonly)
        config.on_commit(["appendonly", "dir"], self._apply_appendonly)
        config.on_commit(["aof-disable-auto-gc"], self._aof.delete_history)

    @property
    def aof_enabled(self) -> bool:
        return self._config.appendonly

    @property
    def fsynced_offset(self) -> int | None:
        """None while there is no AOF that holds the data."""
        return self._writer.synced_offset if self._aof.state is State.ON else None

    def load(self) -> None:
        config = self._config
        if config.save or config.appendonly:
            self._check_writable()
        temporary.remove_abandoned(self.disk, config.dbfilename)
        try:
            folder = self._aof.folder() if config.appendonly else None
            if folder:
                folder.adopt_single_file()
            self.restored = self._restorer.at_start(folder)
            if folder:
                self._aof.open()
        except (LoadError, FolderError) as error:
            raise StartupError(str(error)) from None
        except (OSError, RdbError) as error:
            where = os.path.abspath(config.appenddirname)
            raise StartupError(f"Can't open the AOF in {where}: {reason(error)}") from None
        self.snapshots.forget_changes()
        self._data_is_whole = True

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.child.run)
            nursery.start_soon(self._writer.run)

    def tick(self) -> None:
        self._journal.flush()
        self._writer.tick()
        if self._can_save():
            self._aof.tick()
            self.snapshots.tick()

    def will_fsync(self) -> bool:
        return self._config.appendonly and self._config.appendfsync == "always"

    def make_durable(self) -> bool:
        """False if this round's writes are not as durable as promised, so must go unanswered."""
        if self._writer.buffer:
            self._writer.end_round()
        return self._refusal.aof_problem is None or self._config.appendfsync != "always"

    def suspend(self) -> None:
        """A full sync is replacing the data, so nothing is saved or appended until `resume`.

        The old AOF keeps the old data and position until a new one is whole.
        """
        if self.child.job is Job.SAVE:
            self.child.kill()
        self._aof_suspended, self._data_is_whole = True, False
        self._aof.stop()

    def resume(self) -> None:
        """The data in memory is, from now on, the data to keep."""
        was_suspended, self._aof_suspended, self._data_is_whole = self._aof_suspended, False, True
        if was_suspended and self._config.appendonly:
            self._aof.start(may_fork=self._may_fork())

    def shut_down(self, save: bool | None, force: bool) -> bool:
        """Make the files final. False if the node must keep running so as to lose nothing."""
        if self._aof.state is State.STARTING and not _goes_on("Writing initial AOF", force):
            return False
        if self.snapshots.in_progress:
            log.warning("There is a child saving an .rdb. Killing it!")
        elif self._aof.rewriting:
            log.warning("There is a child rewriting the AOF. Killing it!")
        self.child.kill()
        if not self._finish_aof() and not _goes_on("Error trying to write the AOF", force):
            return False
        if (bool(self._config.save) if save is None else save) and self._can_save():
            return self._save_final_snapshot() or _goes_on("Error trying to save the DB", force)
        return True

    def info(self) -> dict[str, object]:
        is_async, progress = self._gate.async_loading, self.loading.latest
        return {
            "loading": int(self.loading.active and not is_async),
            "async_loading": int(is_async),
            **self.child.info(),
            **self.snapshots.info(),
            "rdb_last_load_keys_expired": progress.keys_expired,
            "rdb_last_load_keys_loaded": progress.keys_loaded,
            **self._aof.info(),
            "module_fork_in_progress": 0,
            "module_fork_last_cow_size": 0,
            **(self._aof.size_info() if self._config.appendonly else {}),
            **(progress.info() if self.loading.active else {}),
        }

    def stats(self) -> dict[str, object]:
        return {"latest_fork_usec": self.child.latest_fork_us, "total_forks": self.child.forks}

    def reset_stats(self) -> None:
        self.child.forks = self.child.latest_fork_us = self._writer.delayed_syncs = 0
        self.snapshots.saves = self._aof.rewrites = self._aof.backoff.failures = 0

    def heal(self) -> None:
        self.disk.faults.clear()

    def faults(self) -> dict[str, str]:
        return {f"disk_{operation}": str(fault) for operation, fault in self.disk.faults.items()}

    def _can_save(self) -> bool:
        return self._data_is_whole and not self.loading.active

    def _may_fork(self) -> bool:
        """Not in mid-transaction: its effects so far would reach both base and increment."""
        session = self._executor.current
        return not (self._journal.pending or (session and session.transaction))

    def _check_writable(self) -> None:
        try:
            self.snapshots.receive().discard()
        except OSError as error:
            raise StartupError(
                f"Can't write in dir {self._config.dir}: {reason(error)}. Choose another dir, "
                'or turn persistence off with save "" and appendonly no'
            ) from None

    def _check_appendonly(self) -> None:
        """Changes nothing, since CONFIG SET may yet be refused for another directive."""
        if self._config.appendonly and not self._aof_suspended:
            try:
                self._aof.check_folder()
            except (OSError, FolderError) as error:
                raise ConfigError(f"Unable to turn on AOF: {reason(error)}") from None

    def _apply_appendonly(self) -> None:
        """Also for a new `dir`, which gets an AOF of its own."""
        is_wanted = self._config.appendonly and not self._aof_suspended
        if is_wanted and self._aof.state is not State.OFF and self._aof.is_in_place():
            return  # another name for the same `dir`
        self._aof.stop()
        if is_wanted:
            self._aof.start(may_fork=self._may_fork())

    def _after_flushall(self) -> None:
        if self.loading.active:  # the FLUSHALL is history, in an AOF
            return
        self.snapshots.cancel()
        if self._config.save:
            # No position: the stream does not hold this FLUSHALL yet.
            self.snapshots.save(position=None)

    def _finish_aof(self) -> bool:
        if self._aof.state is not State.ON:
            return True
        log.notice("Calling fsync() on the AOF file.")
        self._journal.flush()
        return self._writer.write(with_position=self._can_save()) and self._writer.sync()

    def _save_final_snapshot(self) -> bool:
        def give_up(*_: object) -> None:
            log.warning("You insist... exiting now.")
            self.disk.remove(temporary.name_for(os.getpid()))
            os._exit(1)

        log.notice("Saving the final RDB snapshot before exiting.")
        usual = signal.signal(signal.SIGINT, give_up)
        try:
            return self.snapshots.save(self._positions.of_memory())
        finally:
            signal.signal(signal.SIGINT, usual)


def _goes_on(problem: str, force: bool) -> bool:
    log.warning(f"{problem}. Exit anyway." if force else f"{problem}, can't exit.")
    return force
