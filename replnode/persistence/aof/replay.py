"""Loads an AOF: its base, and then each increment, through the executor that serves clients.

A torn tail is cut off. Damage, or a command that cannot be understood, stops the load.
"""

import os
import shlex
import time
from typing import BinaryIO

from replnode import log
from replnode.aof.annotations import Annotation
from replnode.aof.reader import AofError, AofReader
from replnode.engine.core import Engine
from replnode.persistence.aof.commands_run import CommandsRun
from replnode.persistence.aof.folder import AofFolder, keep_tail
from replnode.persistence.disk import Disk, reason
from replnode.persistence.loading import LoadError, Loading
from replnode.persistence.position import Position
from replnode.rdb import HEADER_BYTES, Loader, RdbError, is_snapshot

_MAX_LOGGED_ERRORS = 10


class Replay:
    """One load."""

    def __init__(self, folder: AofFolder, disk: Disk, loading: Loading, engine: Engine) -> None:
        self._folder = folder
        self._disk = disk
        self._loading = loading
        self._keyspace = engine.keyspace
        self._config = engine.config
        self._position: Position | None = None
        self._errors = 0
        self._is_altered = False  # a checksum does not match
        self._commands = CommandsRun(engine, self._tolerate)

    def run(self) -> Position | None:
        """Returns the position of the data, if the AOF ends with one. Raises LoadError."""
        manifest = self._folder.manifest
        sizes = [self._size_of(part.name) for part in manifest.parts]
        with self._loading.track(sum(sizes)):
            for index, part in enumerate(manifest.parts):
                if sizes[index]:
                    began_s = time.monotonic()
                    later = sizes[index + 1 :]
                    # A base is whole before any increment follows it, so no crash can tear it.
                    is_last = not (later if part == manifest.base else any(later))
                    self._load_part(part.name, sizes[index], is_last)
                    kind = "base" if part == manifest.base else "incr"
                    took_s = time.monotonic() - began_s
                    log.notice(f"DB loaded from {kind} file {part.name}: {took_s:.3f} seconds")
        return None if self._errors or self._is_altered else self._position

    def _size_of(self, name: str) -> int:
        try:
            return os.path.getsize(self._folder.path(name))
        except OSError as error:
            message = f"Unable to read the AOF file {name} that the manifest lists: {reason(error)}"
            raise LoadError(message) from None

    def _load_part(self, name: str, size: int, is_last: bool) -> None:
        self._position = None
        self._commands.start_file()
        try:
            with open(self._folder.path(name), "rb") as file:
                self._load_preamble(file)
                reader = AofReader(file.read, file.tell(), self._config.proto_max_bulk_len)
                if last := self._run_commands(reader, name, size):
                    self._verify(file, name, last)
            if reader.valid_bytes < size:
                self._cut_tail(name, reader, is_last)
        except RdbError as error:
            message = f"Error reading the RDB base file {name}, AOF loading aborted: {error}"
            raise LoadError(message) from None
        except AofError as error:
            problem = f"Bad file format reading the append only file {name}: {error}"
            raise LoadError(f"{problem}. {self._repair_advice()}") from None
        except OSError as error:
            message = f"Unrecoverable error reading the append only file {name}: {reason(error)}"
            raise LoadError(message) from None

    def _load_preamble(self, file: BinaryIO) -> None:
        has_preamble = is_snapshot(file.read(HEADER_BYTES))
        file.seek(0)
        if has_preamble:
            # Lapsed keys stay, since the commands that follow may have found them alive.
            loader = Loader(
                self._keyspace,
                verify_checksum=self._config.rdbchecksum,
                server=self._config.imitated,
            )
            self._loading.read_rdb(file, loader)

    def _run_commands(self, reader: AofReader, name: str, size: int) -> Annotation | None:
        """Returns the last line with a position."""
        counted_bytes, last = reader.offset, None
        for item in reader:
            if isinstance(item, Annotation):
                last = item if item.position else last
                if item.end == size and not reader.in_transaction and item.position:
                    self._position = Position.from_words(item.position)
                continue
            self._commands.run(item, name)
            self._loading.advance(reader.offset - counted_bytes, len(item.commands))
            counted_bytes = reader.offset
        return last

    def _verify(self, file: BinaryIO, name: str, line: Annotation) -> None:
        """Zeros inside a value, as a power cut can leave them, are still valid RESP."""
        if not line.matches(file):
            self._is_altered = True
            log.warning(
                f"The append only file {name} does not match its checksum at offset {line.start}, "
                "so its data may be damaged. Its replication position is not used"
            )

    def _tolerate(self, name: str, error: str) -> bool:
        # After a failed SELECT, one database's writes would land in another.
        if name == "select" or self._config.propagation_error_behavior == "panic":
            return False
        self._errors += 1
        if self._errors <= _MAX_LOGGED_ERRORS:
            log.warning(
                "== CRITICAL == This server is sending an error to its AOF-loading-client: "
                f"'{error.removeprefix('ERR ')}' after processing the command '{name}'"
            )
        return True

    def _cut_tail(self, name: str, reader: AofReader, is_last: bool) -> None:
        offset = reader.valid_bytes
        problem = f"Unexpected end of file reading the append only file {name} at offset {offset}"
        if not is_last:
            problem += ": the truncated file is not the last file. Restore a backup"
            raise LoadError(f"{problem}. {self._repair_advice()}")
        if not self._config.aof_load_truncated:
            raise LoadError(f"{problem}. {self._repair_advice()}, or set aof-load-truncated to yes")
        if reader.in_transaction:
            log.warning(f"Revert incomplete MULTI/EXEC transaction in AOF file {name}")
        log.warning(f"!!! Warning: short read while loading the AOF file {name}!!!")
        log.warning(f"!!! Truncating the AOF {name} at offset {offset} !!!")
        if reader.tail_has_commands:  # a value that holds RESP, or else a damaged length
            backup = keep_tail(self._disk, self._folder.path(name), offset)
            log.warning(
                f"The part that is cut seems to hold whole commands, and is kept as {backup}"
            )
        self._disk.truncate(self._folder.path(name), offset)
        log.warning(f"AOF {name} loaded anyway because aof-load-truncated is enabled")

    def _repair_advice(self) -> str:
        manifest = shlex.quote(self._folder.manifest_path)
        return f"To cut it there, keeping the rest in a .bak: replnode check-aof --fix {manifest}"
