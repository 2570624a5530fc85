"""Looks after the script that is running: which commands it may call, and how it is stopped."""

import math
import time
from dataclasses import dataclass

from replnode import log
from replnode.commands.scripting.conversions import LuaValue, script_error
from replnode.commands.scripting.interpreter import Function, Interpreter, ScriptFailed, Stop
from replnode.commands.scripting.source import Flags, allows_oom, is_read_only_form
from replnode.engine.arguments import NOT_AN_INTEGER, integer
from replnode.engine.core import Events
from replnode.engine.executor import Executor
from replnode.engine.gate import MASTERDOWN_ERROR, OOM_ERROR
from replnode.engine.session import Session
from replnode.engine.table import (
    DENYOOM,
    MAY_REPLICATE,
    NOSCRIPT,
    STALE,
    WRITE,
    Command,
    Handler,
    debug_subcommand,
)
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args

_NOT_FROM_SCRIPT = "ERR This Redis command is not allowed from script"
_NEEDS_ALLOW_OOM = (
    "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'"
)
_NOTHING: dict[bytes, tuple[Handler, int, int, Command]] = {}
_FIRST_RANDOM_STATE = 0x1234ABCD330E


@dataclass(slots=True, eq=False)
class Run:
    caller: Session
    args: Args
    name: bytes  # a script's digest, or a function's name
    flags: Flags
    read_only: bool
    started_s: float
    wrote: bool = False
    killed: bool = False

    @property
    def family(self) -> str:
        """Whose KILL ends it."""
        return "SCRIPT" if self.args[0].lower().startswith(b"eval") else "FUNCTION"

    @property
    def elapsed_ms(self) -> int:
        return int((time.monotonic() - self.started_s) * 1000)

    @property
    def busy_error(self) -> str:
        return (
            "BUSY Redis is busy running a script. "
            f"You can only call {self.family} KILL or SHUTDOWN NOSAVE."
        )


def key_count(args: Args, error: str = NOT_AN_INTEGER) -> int:
    count = integer(args[2], error)
    if count > len(args) - 3:
        raise CommandError("ERR Number of keys can't be greater than number of args")
    if count < 0:
        raise CommandError("ERR Number of keys can't be negative")
    return count


class Runner:
    """The `Host` of both interpreters."""

    def __init__(self, executor: Executor, events: Events, session: Session) -> None:
        self._executor, self._gate, self._events = executor, executor.gate, events
        self._session = session  # runs the script's commands
        self._denied_flags = NOSCRIPT
        self._random_state = _FIRST_RANDOM_STATE
        self._load_deadline_s = math.inf
        # The data commands that nothing can refuse during this run, given the right arity.
        self._unchecked = _NOTHING
        self.current: Run | None = None
        self.protocol = 2

    def new_interpreter(self, for_functions: bool) -> Interpreter:
        return Interpreter(self, self._session.config, for_functions)

    def announce(self, caller: Session, args: Args) -> None:
        """Show the call to monitors, ahead of the commands that it runs."""
        if self._executor.monitors.sessions:
            called = self._executor.table.lookup(args)
            self._executor.monitors.show(caller, called, args, force=True)

    def run(
        self,
        caller: Session,
        args: Args,
        count: int,
        interpreter: Interpreter,
        name: bytes,
        flags: Flags,
        callback: LuaValue,
    ) -> Reply:
        """Run a script for the request `args`, which names `count` keys."""
        gate, session, user = self._gate, self._session, caller.user
        read_only = is_read_only_form(args)
        if flags is not None or gate.stale:
            read_only = self._check_declared(caller, flags, read_only)
        session.db, session.user, session.targets = caller.db, user, caller.targets
        session.caller = caller
        self.current = Run(caller, args, name, flags, read_only, time.monotonic())
        self.protocol = 2
        if gate.out_of_memory or not gate.writes_open or not (user is None or user.unrestricted):
            self._unchecked = _NOTHING
        else:
            table = self._executor.table
            self._unchecked = table.fast_path_reads if read_only else table.fast_path
        try:
            return interpreter.run(callback, args[3 : 3 + count], args[3 + count :])
        except ScriptFailed as failure:
            places = [text(name)] if session.config.imitated.names_script_in_errors else []
            places += [f"on {failure.position}"] if failure.position else []
            return script_error(f"{failure.message} script: {', '.join(places)}.", failure.counted)
        finally:
            self.current = session.caller = None
            if gate.busy is not None:
                gate.busy = None

    def register(
        self, interpreter: Interpreter, chunk: LuaValue, timeout_s: float
    ) -> list[Function]:
        """Run a library's body. Nobody is served meanwhile, so it has a deadline instead."""
        self._load_deadline_s = time.monotonic() + timeout_s
        try:
            return interpreter.register(chunk)
        finally:
            self._load_deadline_s = math.inf

    def kill(self, family: str) -> Reply:
        run = self.current
        if run is None:
            raise CommandError("NOTBUSY No scripts in execution right now.")
        if run.caller.obeyed:
            raise CommandError(
                "UNKILLABLE The busy script was sent by a master instance in the context of "
                "replication and cannot be killed."
            )
        if run.wrote:
            raise CommandError(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. "
                "You can either wait the script termination or kill the server in a hard way "
                "using the SHUTDOWN NOSAVE command."
            )
        if run.family != family:
            raise CommandError(run.busy_error)
        run.killed = True
        return OK

    @debug_subcommand("set-disable-deny-scripts", 3)
    def set_disable_deny_scripts(self, session: Session, args: Args) -> Reply:
        """With 1, let scripts call the commands that are closed to them."""
        self._denied_flags = 0 if integer(args[2]) else NOSCRIPT
        return OK

    def call(self, args: Args) -> Reply:
        """A refusal is raised; an error of the command itself is returned."""
        run, session = self.current or self._running(), self._session
        entry = self._unchecked.get(args[0])
        if entry is not None and (len(args) == entry[1] or 0 < -entry[1] <= len(args)):
            command = entry[3]
        else:
            command = self._admit(run, args)
        if command.flags & WRITE:
            run.wrote = True
            if session.targets != run.caller.targets:  # after redis.set_repl, the copies differ
                session.keyspace.unjournalled += 1
        session.protocol = self.protocol
        return self._executor.call(session, command, args)

    def permits(self, args: Args) -> bool:
        command, caller = self._find(args), self._running().caller
        if command is None:
            raise CommandError("ERR Invalid command passed to redis.acl_check_cmd()")
        if not command.accepts(args):
            raise CommandError("ERR Wrong number of args for redis.acl_check_cmd()")
        return caller.user is None or caller.user.permits(command, args)

    def checkpoint(self) -> None:
        run = self.current
        if run is None:
            if time.monotonic() > self._load_deadline_s:
                raise Stop("ERR FUNCTION LOAD timeout")
            return
        if self._gate.busy is None:
            if not 0 < self._session.config.busy_reply_threshold <= run.elapsed_ms:
                return
            log.warning(
                f"Slow script detected: still in execution after {run.elapsed_ms} milliseconds. "
                f"You can try killing the script using the {run.family} KILL command. "
                f"Script name is: {text(run.name)}."
            )
            self._gate.busy = run.busy_error
            self._unchecked = _NOTHING  # the node's state may change from now on
        self._events.long_work_paused.emit()
        if run.killed:
            log.notice("Lua script killed by user with SCRIPT KILL.")
            raise Stop("ERR Script killed by user with SCRIPT KILL...")

    def set_targets(self, targets: int) -> None:
        """The bits of redis.REPL_AOF and redis.REPL_REPLICA are the journal's."""
        self._session.targets = targets & self._running().caller.targets

    def random(self) -> float:
        """POSIX's lrand48 as a fraction, so that a seed gives the same numbers as in Redis."""
        self._random_state = (self._random_state * 0x5DEECE66D + 11) % 2**48
        return (self._random_state >> 17) % (2**31 - 1) / (2**31 - 1)

    def seed(self, seed: int) -> None:
        self._random_state = seed % 2**32 << 16 | 0x330E

    def _running(self) -> Run:
        if self.current is None:
            raise CommandError("ERR this can only be called while a script runs")
        return self.current

    def _check_declared(self, caller: Session, flags: Flags, asked_read_only: bool) -> bool:
        """Refuse a script whose flags do not fit the node's state, or say if it only reads."""
        declared = flags or frozenset()
        if flags is not None and asked_read_only and "no-writes" not in flags:
            raise CommandError("ERR Can not execute a script with write flag using *_ro command.")
        if not caller.obeyed:
            if self._gate.stale and "allow-stale" not in declared:
                raise CommandError(MASTERDOWN_ERROR)
            if self._gate.out_of_memory and flags is not None and not allows_oom(flags):
                raise CommandError(_NEEDS_ALLOW_OOM)
        return asked_read_only or "no-writes" in declared

    def _admit(self, run: Run, args: Args) -> Command:
        command = self._find(args)
        refusal = self._refusal(run, command, args)
        if command is None or refusal:
            raise self._executor.reject(self._session, command, args, CommandError(refusal))
        return command

    def _find(self, args: Args) -> Command | None:
        try:
            return self._executor.table.lookup(args)
        except CommandError:
            return None

    def _refusal(self, run: Run, command: Command | None, args: Args) -> str | None:
        if command is None:
            return "ERR Unknown Redis command called from script"
        if not command.accepts(args):
            return "ERR Wrong number of args calling Redis command from script"
        flags, user = command.flags, run.caller.user
        # An interpreter cannot be entered twice, whatever DEBUG allows.
        if flags & self._denied_flags or (flags & NOSCRIPT and "scripting" in command.categories):
            return _NOT_FROM_SCRIPT
        if self._gate.stale and not flags & STALE and not run.caller.obeyed:
            return "ERR Can not execute the command on a stale replica"
        if (
            user is not None
            and not user.unrestricted
            and (denial := user.refusal(self._session, command, args, "lua"))
        ):
            return f"ERR ACL failure in script: {denial.removeprefix('NOPERM ')}"
        if run.read_only and flags & (WRITE | MAY_REPLICATE):
            return "ERR Write commands are not allowed from read-only scripts."
        # After its first write a script must be let finish, or half of it would stand.
        if run.wrote or run.caller.obeyed:
            return None
        if flags & WRITE and (refusal := self._gate.write_refusal()):
            return refusal
        if flags & DENYOOM and self._gate.out_of_memory and not allows_oom(run.flags):
            return OOM_ERROR
        return None
