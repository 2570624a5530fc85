"""Compiles the function libraries, whose source is kept in `keyspace.libraries`.

The keyspace holds the truth, and a load or a full sync replaces it without notice. So each use
first compares it with what was compiled.
"""

from dataclasses import dataclass

from replnode import log
from replnode.commands.scripting.interpreter import Function, ScriptFailed
from replnode.commands.scripting.runner import Runner
from replnode.commands.scripting.source import library_name
from replnode.resp.replies import CommandError, text
from replnode.store.keyspace import Keyspace

_CLIENT_TIMEOUT_S = 0.5
# What a master or a file holds has loaded once already, and must not fail here for being slow.
_TRUSTED_TIMEOUT_S = 60.0


@dataclass(frozen=True, slots=True)
class Library:
    source: bytes
    functions: list[Function]


class Libraries:
    def __init__(self, keyspace: Keyspace, runner: Runner) -> None:
        self._keyspace, self._runner = keyspace, runner
        self._sources: dict[bytes, bytes] = {}
        self._libraries: dict[bytes, Library] = {}
        self._functions: dict[bytes, Function] = {}  # by lower-case name
        self.interpreter = runner.new_interpreter(for_functions=True)

    def current(self) -> dict[bytes, Library]:
        """By name. Do not change it: give `install` a new one."""
        sources = self._keyspace.libraries
        if sources != self._sources and self._runner.current is None:
            self._adopt({name: self._reload(name, source) for name, source in sources.items()})
        return self._libraries

    def find(self, name: bytes) -> Function | None:
        self.current()
        return self._functions.get(name.lower())

    def compile(self, source: bytes, trusted: bool) -> Library:
        library_name(source)
        try:
            chunk = self.interpreter.compile(source)
        except ScriptFailed as failure:
            raise CommandError(f"ERR Error compiling function: {failure.message}") from None
        timeout_s = _TRUSTED_TIMEOUT_S if trusted else _CLIENT_TIMEOUT_S
        try:
            functions = self._runner.register(self.interpreter, chunk, timeout_s)
        except ScriptFailed as failure:
            raise CommandError(f"ERR Error registering functions: {failure.message}") from None
        if not functions:
            raise CommandError("ERR No functions registered")
        return Library(source, functions)

    def install(self, kept: dict[bytes, Library], added: dict[bytes, Library]) -> None:
        """Make these all the libraries, with `added` replacing its namesakes, or change nothing."""
        kept = {name: library for name, library in kept.items() if name not in added}
        taken: set[bytes] = set()
        for library in (*kept.values(), *added.values()):
            for function in library.functions:
                if function.name.lower() in taken:
                    raise CommandError(f"ERR Function {text(function.name)} already exists")
            taken.update(function.name.lower() for function in library.functions)
        self._adopt(kept | added)
        self._keyspace.libraries = dict(self._sources)
        self._keyspace.dirty += 1

    def _adopt(self, libraries: dict[bytes, Library]) -> None:
        self._libraries = libraries
        self._sources = {name: library.source for name, library in libraries.items()}
        self._functions = {
            function.name.lower(): function
            for library in libraries.values()
            for function in library.functions
        }
        if not libraries:
            self.interpreter.reset()

    def _reload(self, name: bytes, source: bytes) -> Library:
        if self._sources.get(name) == source:
            return Library(source, self._libraries[name].functions)
        try:
            return self.compile(source, trusted=True)
        except CommandError as error:
            # The source stays, so that it is still saved and passed on to replicas.
            log.warning(f"Function library '{text(name)}' cannot be used: {error.message}")
            return Library(source, [])
