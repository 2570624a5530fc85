"""Runs an AOF's commands and judges those that fail, for a node's start and for `check-aof`."""

from collections.abc import Callable

from replnode.aof.reader import Batch
from replnode.engine.core import Engine
from replnode.engine.session import Kind
from replnode.engine.table import Command
from replnode.output import printable
from replnode.persistence.aof.understanding import is_understood
from replnode.persistence.loading import LoadError
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args


class CommandsRun:
    def __init__(self, engine: Engine, tolerate: Callable[[str, str], bool]) -> None:
        """`tolerate(name, error)` is asked about a command that is understood and yet fails."""
        self._executor, self._tolerate = engine.executor, tolerate
        self._fatal: tuple[str, str, Args] | None = None
        self._session = engine.open_session(Kind.AOF, on_error=self._note_error)

    def start_file(self) -> None:
        self._session.db = self._session.keyspace.databases[0]

    def run(self, batch: Batch, file_name: str) -> None:
        """Raises LoadError, which names the file, the offset and the command."""
        self._executor.run(self._session, batch.commands)
        if self._fatal:
            problem, cause, args = self._fatal
            index = next((i for i, each in enumerate(batch.commands) if each is args), 0)
            where = f"the append only file {file_name} at offset {batch.start_of(index)}"
            raise LoadError(f"{problem} reading {where}{cause}")

    def _note_error(self, error: CommandError, command: Command | None, args: Args) -> None:
        if self._fatal:
            return
        name, message = printable(text(args[0]), 64), printable(error.message, 200)
        if command is None and "subcommand" not in error.message.partition("'")[0]:
            self._fatal = f"Unknown command '{name}'", "", args
        elif command is None or not is_understood(self._session, error, command, args):
            cause = f": {message}. A newer server may have written it"
            self._fatal = f"Cannot understand the command '{name}'", cause, args
        elif not self._tolerate(command.name, error.message):
            self._fatal = f"Command '{name}' failed ({message})", "", args
