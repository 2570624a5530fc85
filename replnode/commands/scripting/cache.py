"""Keeps the scripts that EVALSHA can name, and the compiled form of the recent ones."""

from collections import OrderedDict
from dataclasses import dataclass

from replnode.commands.scripting.conversions import LuaValue
from replnode.commands.scripting.interpreter import Interpreter, ScriptFailed, digest
from replnode.commands.scripting.source import Flags, script_flags
from replnode.config import Config
from replnode.resp.replies import CommandError

_ENTRY_BYTES = 512  # about what a script costs beside its text, here or compiled
_COMPILED_SHARE = 16  # of lua-memory-limit, counted in source: bytecode can be several times that


@dataclass(frozen=True, slots=True)
class Script:
    source: bytes
    flags: Flags


class ScriptCache:
    def __init__(self, interpreter: Interpreter, config: Config) -> None:
        self.interpreter, self._config = interpreter, config
        self.clear()

    def clear(self) -> None:
        self.scripts: dict[bytes, Script] = {}  # by digest
        self._names: dict[bytes, bytes] = {}  # digests by source: a look-up is cheaper than SHA-1
        self.source_bytes = 0
        self._evictable: OrderedDict[bytes, int] = OrderedDict()  # sizes, least recently run first
        self._evictable_bytes = 0
        self._compiled: dict[bytes, LuaValue] = {}
        self._compiled_bytes = 0
        self.interpreter.reset()

    def add(self, source: bytes, keep: bool) -> bytes:
        """Returns the digest. Without `keep`, newer scripts may push this one out."""
        name = self._names.get(source)
        if name is None:
            name = digest(source)
            script = Script(source, script_flags(source))
            self._compile(name, source)
            self.scripts[name], self._names[source] = script, name
            self.source_bytes += len(source)
            if not keep:
                self._make_evictable(name, len(source) + _ENTRY_BYTES)
        elif keep:
            self._evictable_bytes -= self._evictable.pop(name, 0)
        return name

    def chunk(self, name: bytes) -> LuaValue:
        """The compiled form of a script that is about to run."""
        if name in self._evictable:
            self._evictable.move_to_end(name)
        chunk = self._compiled.get(name)
        return self._compile(name, self.scripts[name].source) if chunk is None else chunk

    def _make_evictable(self, name: bytes, size_bytes: int) -> None:
        self._evictable_bytes += size_bytes
        while self._evictable and self._evictable_bytes > self._config.lua_memory_limit:
            oldest, freed_bytes = self._evictable.popitem(last=False)
            self._evictable_bytes -= freed_bytes
            source = self.scripts.pop(oldest).source
            del self._names[source]
            self.source_bytes -= len(source)
        self._evictable[name] = size_bytes

    def _compile(self, name: bytes, source: bytes) -> LuaValue:
        # Scripts that ran once must not take the memory of those that run now.
        if self._compiled_bytes > self._config.lua_memory_limit // _COMPILED_SHARE:
            self._compiled, self._compiled_bytes = {}, 0
        chunk = self._compiled[name] = compile_script(self.interpreter, source)
        self._compiled_bytes += len(source) + _ENTRY_BYTES
        return chunk


def compile_script(interpreter: Interpreter, source: bytes) -> LuaValue:
    try:
        return interpreter.compile(source)
    except ScriptFailed as failure:
        message = f"ERR Error compiling script (new function): {failure.message}"
        raise CommandError(message) from None
