"""The part of `replnode check-aof` that finds out whether a node would understand the commands.

Only running a command tells, since most check their options once they have found their key. So the
AOF is replayed into an engine of its own, which needs as much memory as a node would.
"""

from collections.abc import Callable
from typing import BinaryIO

from replnode.aof.reader import AofReader, Batch
from replnode.commands.acl.users import Users
from replnode.commands.admin.connection import ConnectionCommands
from replnode.commands.families import data_families
from replnode.commands.scripting import Scripting
from replnode.commands.transactions import TransactionCommands
from replnode.config import Config
from replnode.engine.core import Engine
from replnode.persistence.aof.commands_run import CommandsRun
from replnode.persistence.loading import LoadError
from replnode.rdb import HEADER_BYTES, Loader, RdbError, is_snapshot

_DATABASES = 4096  # the file does not say how many its server had
_READ_BYTES = 256 << 10


class Rehearsal:
    """Give it each file of an AOF in turn, once its framing is known to be sound."""

    def __init__(self) -> None:
        config = Config()
        config.databases, config.proto_max_bulk_len = _DATABASES, 2**62
        engine = Engine(config, data_families(), Users)
        self._scripting = Scripting(engine)
        for owner in (TransactionCommands(engine.executor), ConnectionCommands(engine)):
            engine.table.register(owner)
        self._keyspace = engine.keyspace
        self._commands = CommandsRun(engine, lambda name, error: name != "select")

    def replay(self, file: BinaryIO, name: str, on_progress: Callable[[int], None]) -> None:
        """Raises LoadError, with the words that a node would stop at."""
        has_preamble = is_snapshot(file.read(HEADER_BYTES))
        file.seek(0)
        if has_preamble:
            self._load_preamble(file, name)
        self._commands.start_file()
        reader = AofReader(file.read, file.tell())
        for item in reader:
            on_progress(reader.offset)
            if isinstance(item, Batch):
                self._commands.run(item, name)

    def _load_preamble(self, file: BinaryIO, name: str) -> None:
        loader = Loader(self._keyspace)
        try:
            while not loader.done and (piece := file.read(_READ_BYTES)):
                loader.feed(piece)
            loader.finish()
        except RdbError as error:
            raise LoadError(f"Error reading the RDB base file {name}: {error}") from None
        file.seek(loader.offset)
