"""The FUNCTION command manages libraries of Lua functions, and FCALL runs one of them."""

from replnode.commands.scripting.interpreter import Function
from replnode.commands.scripting.libraries import Libraries, Library
from replnode.commands.scripting.runner import Runner, key_count
from replnode.commands.scripting.scripts import is_flush_mode, runs_script
from replnode.commands.scripting.source import KNOWN_FLAGS, command_flags, library_name
from replnode.engine.session import Session
from replnode.engine.table import command
from replnode.imitation import REPLNODE
from replnode.rdb import RdbError, dump_libraries, restore_libraries
from replnode.resp.glob import matcher
from replnode.resp.replies import OK, CommandError, Reply, SetReply, text
from replnode.resp.requests import Args


class FunctionCommands:
    def __init__(self, libraries: Libraries, runner: Runner) -> None:
        self._libraries, self._runner = libraries, runner

    def flags_by_name(self, args: Args) -> int:
        function = self._libraries.find(args[1])
        return command_flags(args, function.flags if function else None)

    @runs_script(
        "fcall", "flags_by_name", read_only_summary="Call a function that is flagged no-writes."
    )
    def fcall(self, session: Session, args: Args) -> Reply:
        """Call a library's function."""
        self._runner.announce(session, args)
        found = self._libraries.find(args[1])
        if found is None:
            raise CommandError("ERR Function not found")
        count = key_count(args, "ERR Bad number of keys provided")
        interpreter = self._libraries.interpreter
        return self._runner.run(
            session, args, count, interpreter, found.name, found.flags, found.callback
        )

    @command("function|load", -3, "noscript write denyoom", acl="scripting")
    def load(self, session: Session, args: Args) -> Reply:
        """Add a library, or with REPLACE put it in its namesake's place."""
        *options, source = args[2:]
        for option in options:
            if option.lower() != b"replace":
                raise CommandError(f"ERR Unknown option given: {text(option)}")
        name, existing = library_name(source), self._libraries.current()
        if name in existing and not options:
            raise CommandError(f"ERR Library '{text(name)}' already exists")
        self._libraries.install(existing, {name: self._libraries.compile(source, session.obeyed)})
        return name

    @command("function|delete", 3, "noscript write", acl="scripting")
    def delete(self, session: Session, args: Args) -> Reply:
        """Remove a library and its functions."""
        remaining = dict(self._libraries.current())
        if remaining.pop(args[2], None) is None:
            raise CommandError("ERR Library not found")
        self._libraries.install(remaining, {})
        return OK

    @command("function|flush", -2, "noscript write", acl="scripting")
    def flush(self, session: Session, args: Args) -> Reply:
        """Remove every library."""
        _at_most(args, 3)
        if not is_flush_mode(args[2:]):
            raise CommandError("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")
        self._libraries.install({}, {})
        return OK

    @command("function|list", -2, "noscript", acl="scripting")
    def list_libraries(self, session: Session, args: Args) -> Reply:
        """Describe the libraries, optionally by LIBRARYNAME pattern and WITHCODE."""
        with_code, pattern = False, None
        options = iter(args[2:])
        for option in options:
            if option.lower() == b"withcode" and not with_code:
                with_code = True
            elif option.lower() == b"libraryname" and pattern is None:
                if (pattern := next(options, None)) is None:
                    raise CommandError("ERR library name argument was not given")
            else:
                raise CommandError(f"ERR Unknown argument {text(option)}")
        matches = matcher(b"*" if pattern is None else pattern, nocase=True)
        return [
            _describe_library(name, library, with_code)
            for name, library in self._libraries.current().items()
            if matches(name)
        ]

    @command("function|dump", 2, "noscript", acl="scripting")
    def dump(self, session: Session, args: Args) -> Reply:
        """Serialise every library, for FUNCTION RESTORE."""
        config = session.config
        try:
            return dump_libraries(
                session.keyspace.libraries,
                config.rdb_version,
                config.rdbcompression,
                config.imitated,
            )
        except RdbError as error:
            raise CommandError(f"ERR {error}") from None

    @command("function|restore", -3, "noscript write denyoom", acl="scripting")
    def restore(self, session: Session, args: Args) -> Reply:
        """Load the libraries of a FUNCTION DUMP payload, by APPEND, REPLACE or FLUSH."""
        _at_most(args, 4)
        policy = args[3].lower() if len(args) == 4 else b"append"
        if policy not in (b"append", b"replace", b"flush"):
            raise CommandError(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE."
            )
        try:
            sources = restore_libraries(args[2], session.config.imitated)
        except RdbError as error:
            raise CommandError(f"ERR {error}") from None
        kept = {} if policy == b"flush" else self._libraries.current()
        if policy == b"append" and (clashes := sources.keys() & kept):
            raise CommandError(f"ERR Library {text(min(clashes))} already exists")
        added = {
            name: self._libraries.compile(source, session.obeyed)
            for name, source in sources.items()
        }
        self._libraries.install(kept, added)
        if session.config.imitated is REPLNODE:  # a replica refuses a payload newer than itself
            session.replicate(*args[:2], dump_libraries(sources), *args[3:])
        return OK

    @command("function|kill", 2, "noscript allow_busy", acl="scripting")
    def kill(self, session: Session, args: Args) -> Reply:
        """End the running function, unless it has written."""
        return self._runner.kill("FUNCTION")

    @command("function|stats", 2, "noscript allow_busy", acl="scripting")
    def stats(self, session: Session, args: Args) -> Reply:
        """Show the running function, and count libraries and functions."""
        run, running = self._runner.current, None
        if run is not None:
            if run.family != "FUNCTION":
                raise CommandError(run.busy_error)
            running = {b"name": run.name, b"command": run.args, b"duration_ms": run.elapsed_ms}
        libraries = self._libraries.current().values()
        counts = {
            b"libraries_count": len(libraries),
            b"functions_count": sum(len(library.functions) for library in libraries),
        }
        return {b"running_script": running, b"engines": {b"LUA": counts}}


def _at_most(args: Args, count: int) -> None:
    if len(args) > count:
        raise CommandError(
            f"ERR unknown subcommand or wrong number of arguments for '{text(args[1])}'. "
            "Try FUNCTION HELP."
        )


def _describe_library(name: bytes, library: Library, with_code: bool) -> Reply:
    functions = [_describe_function(function) for function in library.functions]
    described = {b"library_name": name, b"engine": b"LUA", b"functions": functions}
    return described | {b"library_code": library.source} if with_code else described


def _describe_function(function: Function) -> Reply:
    flags = SetReply(flag for flag in KNOWN_FLAGS if flag in function.flags)
    return {b"name": function.name, b"description": function.description, b"flags": flags}
