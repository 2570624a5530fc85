"""The commands that save the data, rewrite the AOF and reload either, and `DEBUG FAULT DISK`."""

from replnode import log
from replnode.engine.arguments import SYNTAX_ERROR, integer_between
from replnode.engine.gate import LOADING_ERROR
from replnode.engine.session import Session
from replnode.engine.table import command, debug_subcommand
from replnode.faults.disk import MAX_DELAY_MS, parse_disk_fault
from replnode.persistence.aof.append_only import AppendOnly
from replnode.persistence.aof.folder import FolderError
from replnode.persistence.aof.writer import AofWriter
from replnode.persistence.child.slot import ChildSlot
from replnode.persistence.disk import Disk, reason
from replnode.persistence.loading import LoadError, Loading
from replnode.persistence.position import Positions
from replnode.persistence.restore import Restorer
from replnode.persistence.snapshots.saving import Snapshots
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args

_FLAGS = "admin noscript no_async_loading"
_SAVING = "ERR Background save already in progress"
_SAVE_FAILED = "ERR Error trying to save the DB, check server logs."


class SaveCommands:
    def __init__(
        self, snapshots: Snapshots, aof: AppendOnly, child: ChildSlot, positions: Positions
    ) -> None:
        self._snapshots = snapshots
        self._aof = aof
        self._child = child
        self._positions = positions

    @command("save", 1, f"{_FLAGS} no_multi")
    def save(self, session: Session, args: Args) -> Reply:
        """Write the dump now, while all clients wait."""
        if self._snapshots.in_progress:
            raise CommandError(_SAVING)
        self._snapshots.saves += 1
        if not self._snapshots.save(self._positions.of_memory()):
            raise CommandError(_SAVE_FAILED)
        return OK

    @command("bgsave", -1, _FLAGS)
    def bgsave(self, session: Session, args: Args) -> Reply:
        """Write the dump in a forked child."""
        schedule = [word.lower() for word in args[1:]] == [b"schedule"]
        if len(args) > 1 and not schedule:
            raise CommandError(SYNTAX_ERROR)
        if self._snapshots.in_progress:
            raise CommandError(_SAVING)
        if _must_not_fork(session) or (self._child.job and schedule):
            self._snapshots.scheduled = True
            return "Background saving scheduled"
        if self._child.job:
            raise CommandError(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. "
                "Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible."
            )
        if not self._snapshots.save_in_background():
            raise CommandError(_SAVE_FAILED)
        return "Background saving started"

    @command("lastsave", 1, "loading stale fast", acl="admin dangerous")
    def lastsave(self, session: Session, args: Args) -> Reply:
        """The Unix time of the last successful save."""
        return int(self._snapshots.last_save_s)

    @command("bgrewriteaof", 1, _FLAGS)
    def bgrewriteaof(self, session: Session, args: Args) -> Reply:
        """Write a new AOF base from memory, in a forked child."""
        if self._aof.rewriting:
            raise CommandError("ERR Background append only file rewriting already in progress")
        if self._child.job or _must_not_fork(session):
            self._aof.scheduled, self._aof.backoff.failures = True, 0
            return "Background append only file rewriting scheduled"
        if not self._aof.rewrite():
            raise CommandError(
                "ERR Can't execute an AOF background rewriting. "
                "Please check the server logs for more information."
            )
        return "Background append only file rewriting started"


class ReloadCommands:
    def __init__(
        self,
        snapshots: Snapshots,
        aof: AppendOnly,
        restorer: Restorer,
        loading: Loading,
        positions: Positions,
    ) -> None:
        self._snapshots = snapshots
        self._aof = aof
        self._restorer = restorer
        self._loading = loading
        self._positions = positions

    @debug_subcommand("reload", -2)
    def reload(self, session: Session, args: Args) -> Reply:
        """Save the dump and load it again. Takes NOSAVE, NOFLUSH, and MERGE to allow duplicates."""
        options = {word.lower() for word in args[2:]}
        if options - {b"merge", b"noflush", b"nosave"}:
            raise CommandError(
                "ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options."
            )
        self._refuse_while_loading()
        position = None if session.transaction else self._positions.of_memory()
        if b"nosave" not in options and not self._snapshots.save(position):
            raise CommandError(_SAVE_FAILED)
        try:
            self._restorer.reload_dump(
                just_saved=b"nosave" not in options,
                flush=b"noflush" not in options,
                merge=b"merge" in options,
            )
        except LoadError as error:
            log.warning(str(error))
            raise CommandError(
                "ERR Error trying to load the RDB dump, check server logs."
            ) from None
        log.notice("DB reloaded by DEBUG RELOAD")
        return OK

    @debug_subcommand("loadaof", 2)
    def loadaof(self, session: Session, args: Args) -> Reply:
        """Replace the data by what the AOF holds."""
        self._refuse_while_loading()
        try:
            with self._aof.rereading() as folder:
                self._restorer.reload_aof(folder)
        except (OSError, FolderError, LoadError) as error:
            log.warning(reason(error))
            raise CommandError(
                "ERR Error trying to load the AOF files, check server logs."
            ) from None
        self._snapshots.forget_changes()
        log.notice("Append Only File loaded by DEBUG LOADAOF")
        return OK

    def _refuse_while_loading(self) -> None:
        if self._loading.active:
            raise CommandError(LOADING_ERROR)


class FaultCommands:
    def __init__(self, disk: Disk, writer: AofWriter) -> None:
        self._disk = disk
        self._writer = writer

    @debug_subcommand("fault disk", -5)
    def fault_disk(self, session: Session, args: Args) -> Reply:
        """Takes write|fsync, then FAIL [ENOSPC|EIO], SLOW <ms> or HEAL."""
        operation, fault = parse_disk_fault(args[3:])
        if fault is None:
            self._disk.faults.pop(operation, None)
        else:
            self._disk.faults[operation] = fault
        return OK

    @debug_subcommand("aof-flush-sleep", 3)
    def aof_flush_sleep(self, session: Session, args: Args) -> Reply:
        """Pause for this many microseconds before each write to the AOF."""
        self._writer.write_delay_us = integer_between(args[2], 0, MAX_DELAY_MS * 1000)
        return OK


def _must_not_fork(session: Session) -> bool:
    """Half a transaction is no state to save, and neither is half a batch of a master's stream."""
    return session.transaction is not None or session.obeyed
