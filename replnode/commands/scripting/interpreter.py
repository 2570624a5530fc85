"""An interpreter is one sandboxed Lua state. This is the only code that touches lupa.

Lua reports a failed allocation with `longjmp`, which must never cross Python's frames. So the
memory limit is on only while Lua code runs, and nothing that needs an allocation crosses the
boundary while it is on: a service gets strings and numbers, lifts the limit, and leaves its answer
in a table, the box. No Python exception crosses either, since a script could catch it.
"""

import hashlib
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, Protocol

from replnode import log
from replnode.commands.scripting import conversions
from replnode.commands.scripting.conversions import LuaValue
from replnode.commands.scripting.source import (
    BAD_NAME,
    KNOWN_FLAGS,
    without_api_tail_calls,
    without_shebang,
)
from replnode.commands.syntax.notation import has
from replnode.config import Config
from replnode.imitation import Server
from replnode.resp.numbers import format_float
from replnode.resp.replies import CommandError, Reply, raw, text
from replnode.resp.requests import Args

_OWN_SOURCE = b"=replnode"
_LOG_WRITERS = (log.debug, log.verbose, log.notice, log.warning)
_OUT_OF_MEMORY = "not enough memory"

Services = dict[bytes, Callable[..., LuaValue]]  # what Lua may request, by name


class Stop(Exception):
    """Raised by a `Host` to end the run with this error, which the script cannot catch."""


class ScriptFailed(Exception):
    def __init__(self, message: str, counted: bool = False, position: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.counted = counted  # already in errorstats
        self.position = position  # "@user_script:3"


class Host(Protocol):
    """What a running script can ask of the node."""

    protocol: int

    def call(self, args: Args) -> Reply: ...
    def permits(self, args: Args) -> bool: ...
    def checkpoint(self) -> None: ...
    def set_targets(self, targets: int) -> None: ...
    def random(self) -> float: ...
    def seed(self, seed: int) -> None: ...


class Observer(Protocol):
    """A debugger. It makes the script's calls, and nobody else is served while it is there."""

    def call(self, args: Args) -> Reply: ...
    def services(self, take_box: Callable[[], LuaValue]) -> Services: ...


@dataclass(frozen=True, slots=True)
class Function:
    name: bytes
    description: bytes | None
    flags: frozenset[str]
    callback: LuaValue


class Interpreter:
    def __init__(
        self, host: Host, config: Config, for_functions: bool, observer: Observer | None = None
    ) -> None:
        self._host, self._config, self._for_functions = host, config, for_functions
        self._observer, self._run_command = observer, (observer or host).call
        self._runtime: Any = None
        self._entry: dict[bytes, LuaValue] = {}
        self._box: LuaValue = None
        self._shared: LuaValue = None
        self._limit_bytes = 0
        self._live_bytes = 0  # after the last full collection
        self._ending: BaseException | None = None

    def used_bytes(self) -> int:
        return self._runtime.get_memory_used(total=True) if self._runtime else 0

    def reset(self) -> None:
        """Drop the state. All that it compiled must go too."""
        self._runtime = self._box = self._shared = None
        self._entry = {}

    def compile(self, source: bytes) -> LuaValue:
        if self._runtime is None:
            self._start()
        name = b"@user_function" if self._for_functions else b"@user_script"
        code, table = without_shebang(source), self._runtime.table
        try:
            self._enter(b"compile", table(without_api_tail_calls(code), name))
        except ScriptFailed:  # the message should quote what the user wrote
            self._enter(b"compile", table(code, name))
        return self._take()

    def run(self, callback: LuaValue, keys: Args, arguments: Args) -> Reply:
        table = self._runtime.table_from
        result = self._enter(b"run", callback, table(keys), table(arguments))
        if result is None and (flattened := self._take()):
            items = flattened.values()
            return conversions.from_flattened(next(items), items, self._host.protocol)
        if type(result) is int or type(result) is bytes:
            return result
        return conversions.from_scalar(result, self._host.protocol)

    def register(self, chunk: LuaValue) -> list[Function]:
        """Run a library's body."""
        self._enter(b"register", chunk)
        return [
            Function(
                name,
                definition[b"description"],
                frozenset(flag.decode() for flag in definition[b"flags"]),
                definition[b"callback"],
            )
            for name, definition in self._take().items()
        ]

    def _start(self) -> None:
        from lupa import lua51  # here, so that a node without scripts starts sooner

        runtime = lua51.LuaRuntime(
            encoding=None,
            register_eval=False,
            register_builtins=False,
            attribute_filter=_refuse_attribute,
            max_memory=0,
        )
        self._runtime, self._box = runtime, runtime.table(False)
        self._shared = runtime.table_from(self._exports(), recursive=True)
        self._limit_bytes = 0
        folder = Path(__file__).with_name("lua")
        sources = {raw(path.stem): path.read_bytes() for path in folder.glob("*.lua")}
        entry = runtime.execute(
            sources[b"boot"], self._shared, runtime.table_from(sources), _OWN_SOURCE
        )
        self._entry = dict(entry.items())
        self._collect()

    def _exports(self) -> dict[bytes, Any]:
        """The `host` table of the Lua modules."""
        services: Services = {
            b"call": self._call,
            b"permits": lambda *args: self._host.permits(self._arguments(args)),
            b"set_protocol": lambda protocol: setattr(self._host, "protocol", protocol),
            b"set_targets": self._host.set_targets,
            b"random": self._host.random,
            b"seed": self._host.seed,
            b"format_number": lambda number: format_float(float(number)),
            b"sha1": digest,
            b"log": lambda level, message: _LOG_WRITERS[level](text(message)),
            **(self._observer.services(self._take) if self._observer else {}),
        }
        return {
            **{name: partial(self._serve, service) for name, service in services.items()},
            b"checkpoint": self._checkpoint,
            b"bit_and": operator.and_,
            b"bit_or": operator.or_,
            b"bit_xor": operator.xor,
            b"box": self._box,
            b"tags": conversions.TAGS,
            b"known_flags": {flag.encode(): True for flag in KNOWN_FLAGS},
            b"bad_name": BAD_NAME.encode(),
            b"for_functions": self._for_functions,
            b"debugging": self._observer is not None,
            **_dialect(self._config.imitated),
        }

    def _enter(self, name: bytes, *arguments: LuaValue) -> Any:
        """Call a function of lua/entry.lua under the memory limit.

        The arguments must be in Lua already: passing a string would allocate.
        """
        runtime = self._runtime
        if self._limit_bytes != self._config.lua_memory_limit:
            self._limit_bytes = self._shared[b"memory_limit"] = self._config.lua_memory_limit
        # Lua 5.1 does not collect when an allocation fails, so an earlier run's garbage would
        # count against this one.
        if runtime.get_memory_used() > (self._live_bytes + self._limit_bytes) // 2:
            self._collect()
        function = self._entry[name]
        runtime.set_max_memory(self._limit_bytes)
        try:
            outcome = function(*arguments)
        except Exception as error:  # the hook or the limit struck outside the script's own code
            outcome = (False, raw(f"ERR {str(error) or _OUT_OF_MEMORY}"), False, None)
        finally:
            runtime.set_max_memory(0)
        if not outcome[0] or self._ending is not None:
            self._fail(*outcome[1:])
        return outcome[1]

    def _fail(self, problem: Any, counted: bool = False, position: bytes | None = None) -> NoReturn:
        ending, self._ending = self._ending, None
        self._take()
        if ending is not None and not isinstance(ending, Stop):
            raise ending
        message = str(ending) if ending else text(problem.partition(b"\0")[0])
        if message.removeprefix("ERR ") == _OUT_OF_MEMORY:
            self._collect()
            message += f" (lua-memory-limit is {self._limit_bytes} bytes)"
        raise ScriptFailed(message, counted, text(position) if position else None)

    def _checkpoint(self) -> bool:
        """Whether the run may go on."""
        if self._ending is None and self._observer is None:
            self._runtime.set_max_memory(0)
            try:
                self._host.checkpoint()
            except BaseException as ending:
                self._ending = ending
            self._runtime.set_max_memory(self._limit_bytes)
        return self._ending is None

    def _serve(self, service: Callable[..., LuaValue], *args: Any) -> bool | None:
        """Answer a request of lua/bridge.lua."""
        if self._ending is not None:
            return None
        runtime = self._runtime
        runtime.set_max_memory(0)
        try:
            self._box[1] = service(*args)
            if (
                runtime.get_memory_used() > self._limit_bytes
                and self._collect() > self._limit_bytes
            ):
                raise Stop(f"ERR {_OUT_OF_MEMORY}")
            return True
        except CommandError as error:
            self._box[1] = raw(error.message)
            return False
        except BaseException as ending:
            self._ending = ending
            return None
        finally:
            runtime.set_max_memory(self._limit_bytes)

    def _collect(self) -> int:
        self._runtime.gccollect()
        self._live_bytes = int(self._runtime.get_memory_used())
        return self._live_bytes

    def _call(self, *args: bytes) -> LuaValue:
        reply = self._run_command(list(args or self._take().values()))
        if type(reply) is bytes:
            return reply
        if type(reply) is int:
            return float(reply)
        if isinstance(reply, CommandError):
            raise CommandError(reply.message)
        return conversions.to_lua(reply, self._host.protocol, self._runtime.table_from)

    def _arguments(self, direct: tuple[bytes, ...]) -> Args:
        return list(direct or self._take().values())

    def _take(self) -> LuaValue:
        value, self._box[1] = self._box[1], False
        return value


def _dialect(server: Server) -> dict[bytes, Any]:
    """What scripts are told of the server, and which of the newer additions they get."""

    def version(prefix: bytes, dotted: str) -> dict[bytes, Any]:
        major, minor, patch = map(int, dotted.split("."))
        return {prefix: dotted.encode(), prefix + b"_NUM": major << 16 | minor << 8 | patch}

    constants = version(b"REDIS_VERSION", server.redis_version)
    if server.family == "valkey":
        constants |= {b"SERVER_NAME": b"valkey", **version(b"VALKEY_VERSION", server.version)}
    return {
        b"constants": constants,
        b"has_server_alias": has(server.name, "valkey"),
        b"has_os": has(server.name, "7.4+valkey"),
        b"has_array_mark": has(server.name, "8.6"),
    }


def digest(data: bytes) -> bytes:
    return hashlib.sha1(data, usedforsecurity=False).hexdigest().encode()


def _refuse_attribute(owner: object, name: object, is_setting: bool) -> NoReturn:
    raise AttributeError("scripts cannot reach Python attributes")
