"""The commands that run and cache Lua scripts: EVAL, EVALSHA and SCRIPT."""

from collections.abc import Callable

from replnode.commands.scripting.cache import ScriptCache, compile_script
from replnode.commands.scripting.debugger import Debugger
from replnode.commands.scripting.interpreter import Interpreter
from replnode.commands.scripting.runner import Runner, key_count
from replnode.commands.scripting.source import command_flags, script_flags
from replnode.engine.session import Session
from replnode.engine.table import F, command, counted_keys
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args

_NO_SCRIPT = "NOSCRIPT No matching script. Please use EVAL."
_DEBUGGING = "lua-debug"  # in `session.flags`


def runs_script(name: str, flags_for: str, read_only_summary: str) -> Callable[[F], F]:
    """Declare a command and its `_ro` form."""
    flags = "noscript skip_monitor no_mandatory_keys stale"
    writing = command(
        name,
        -3,
        f"{flags} may_replicate",
        acl="scripting",
        keys=counted_keys(2, "rw"),
        flags_for=flags_for,
    )
    reading = command(
        f"{name}_ro",
        -3,
        f"{flags} readonly",
        acl="scripting",
        keys=counted_keys(2, "r"),
        flags_for=flags_for,
        summary=read_only_summary,
    )
    return lambda handler: writing(reading(handler))


def is_flush_mode(options: Args) -> bool:
    return [option.lower() for option in options] in ([], [b"sync"], [b"async"])


class ScriptCommands:
    def __init__(self, cache: ScriptCache, runner: Runner) -> None:
        self._cache, self._runner = cache, runner

    def flags_by_source(self, args: Args) -> int:
        try:
            return command_flags(args, script_flags(args[1]))
        except CommandError:  # running it reports this
            return command_flags(args, None)

    def flags_by_digest(self, args: Args) -> int:
        script = self._cache.scripts.get(args[1].lower())
        return command_flags(args, script.flags if script else None)

    @runs_script(
        "eval", "flags_by_source", read_only_summary="Run a Lua script that may not write."
    )
    def eval(self, session: Session, args: Args) -> Reply:
        """Run a Lua script."""
        self._runner.announce(session, args)
        if _DEBUGGING in session.flags:
            return self._debug(session, args)
        count = key_count(args)
        return self._run(session, args, count, self._cache.add(args[1], keep=False))

    @runs_script(
        "evalsha", "flags_by_digest", read_only_summary="Run a cached script that may not write."
    )
    def evalsha(self, session: Session, args: Args) -> Reply:
        """Run a cached script, given its SHA-1."""
        self._runner.announce(session, args)
        name = args[1].lower()
        if len(name) != 40:
            raise CommandError(_NO_SCRIPT)
        if _DEBUGGING in session.flags:
            raise CommandError("ERR Please use EVAL instead of EVALSHA for debugging")
        count = key_count(args)
        if name not in self._cache.scripts:
            raise CommandError(_NO_SCRIPT)
        return self._run(session, args, count, name)

    @command("script|load", 3, "noscript stale", acl="scripting")
    def load(self, session: Session, args: Args) -> Reply:
        """Cache a script without running it."""
        return self._cache.add(args[2], keep=True)

    @command("script|exists", -3, "noscript", acl="scripting")
    def exists(self, session: Session, args: Args) -> Reply:
        """Tell which of these SHA-1 digests are cached."""
        return [name.lower() in self._cache.scripts for name in args[2:]]

    @command("script|show", 3, "noscript stale", acl="scripting")
    def show(self, session: Session, args: Args) -> Reply:
        """Give the text of a cached script."""
        script = self._cache.scripts.get(args[2].lower())
        if script is None:
            raise CommandError("NOSCRIPT No matching script.")
        return script.source

    @command("script|flush", -2, "noscript", acl="scripting")
    def flush(self, session: Session, args: Args) -> Reply:
        """Forget every cached script."""
        if not is_flush_mode(args[2:]):
            raise CommandError("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
        self._cache.clear()
        return OK

    @command("script|kill", 2, "noscript allow_busy", acl="scripting")
    def kill(self, session: Session, args: Args) -> Reply:
        """End the running script, unless it has written."""
        return self._runner.kill("SCRIPT")

    @command(
        "script|debug",
        3,
        "noscript",
        acl="scripting",
        differs="YES is refused. The debugger of SYNC has no `eval` or `maxlen`.",
    )
    def debug(self, session: Session, args: Args) -> Reply:
        """With SYNC, run this client's next EVAL in the debugger, which blocks the node."""
        _require_quiet_link(session, "SCRIPT DEBUG")
        match args[2].lower():
            case b"sync":
                session.flags.add(_DEBUGGING)
            case b"no":
                session.flags.discard(_DEBUGGING)
            case b"yes":
                raise CommandError(
                    "ERR SCRIPT DEBUG YES is not supported: use SYNC (redis-cli --ldb-sync-mode), "
                    "which blocks the node and keeps the script's writes"
                )
            case _:
                raise CommandError("ERR Use SCRIPT DEBUG YES/SYNC/NO")
        return OK

    def _debug(self, session: Session, args: Args) -> Reply:
        _require_quiet_link(session, "EVAL in the debugger")

        def body(interpreter: Interpreter) -> Reply:
            count, name = key_count(args), self._cache.add(args[1], keep=False)
            flags, chunk = self._cache.scripts[name].flags, compile_script(interpreter, args[1])
            return self._runner.run(session, args, count, interpreter, name, flags, chunk)

        return Debugger(self._runner, session.link, session.config, args[1]).run(body)

    def _run(self, session: Session, args: Args, count: int, name: bytes) -> Reply:
        cache = self._cache
        flags, chunk = cache.scripts[name].flags, cache.chunk(name)
        return self._runner.run(session, args, count, cache.interpreter, name, flags, chunk)


def _require_quiet_link(session: Session, what: str) -> None:
    """The debugger writes at once, so no reply may be waiting for the AOF or for EXEC."""
    if session.link.pending_bytes or not session.can_block:
        raise CommandError(f"ERR {what} must be called outside a pipeline")
