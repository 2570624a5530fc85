"""Writes the whole data out, as an RDB or as plain commands. It mostly runs in the child."""

import random
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from replnode.aof import data_as_commands
from replnode.aof.annotations import encode_timestamp
from replnode.config import Config
from replnode.imitation import Server
from replnode.persistence.position import Position
from replnode.rdb import choose_version, write_snapshot
from replnode.store.keyspace import Keyspace

_CHUNK_BYTES = 64 << 10

Write = Callable[[bytes], object]
OnProgress = Callable[[int], object]


@dataclass(frozen=True, slots=True)
class Contents:
    """What an RDB is to hold."""

    position: Position | None = None
    version: int | None = None  # None: by `rdb-version` and the data
    keys: bool = True
    functions: bool = True
    is_aof_base: bool = False
    compression: bool = True  # each of these only if its directive is on too
    checksum: bool = True
    keep_compressed: bool = False  # without compression: what is compressed in memory stays so


def pause(delay_us: int) -> None:
    """A testing delay. A negative one means a microsecond for one call in that many."""
    if delay_us > 0:
        time.sleep(delay_us / 1e6)
    elif delay_us < 0 and random.randrange(-delay_us) == 0:
        time.sleep(1e-6)


class DataWriter:
    def __init__(self, keyspace: Keyspace, config: Config) -> None:
        self._keyspace = keyspace
        self._config = config

    def key_count(self) -> int:
        return self._keyspace.key_count()

    def write_rdb(self, write: Write, contents: Contents, on_progress: OnProgress | None) -> None:
        config = self._config
        delay_us, server = config.rdb_key_save_delay, config.imitated
        configured = config.rdb_version or server.rdb_version
        write_snapshot(
            self._keyspace,
            write,
            version=contents.version or choose_version(self._keyspace, configured),
            aux=_aux_fields(contents, server),
            compression=config.rdbcompression and contents.compression,
            keep_compressed=config.rdbcompression and contents.keep_compressed,
            server=server,
            checksum=config.rdbchecksum and contents.checksum,
            keys=contents.keys,
            functions=contents.functions,
            on_progress=on_progress,
            on_key=partial(pause, delay_us) if delay_us else None,
        )

    def write_base(self, write: Write, as_rdb: bool, on_progress: OnProgress | None) -> None:
        """The base of an AOF."""
        if as_rdb:
            self.write_rdb(write, Contents(is_aof_base=True), on_progress)
        else:
            self._write_commands(write, on_progress)

    def _write_commands(self, write: Write, on_progress: OnProgress | None) -> None:
        chunk = bytearray()
        if self._config.aof_timestamp_enabled:
            chunk += encode_timestamp(int(time.time()))
        chunk += data_as_commands.encode_libraries(self._keyspace)
        keys_done = 0
        for db in self._keyspace.databases:
            if db.values:
                chunk += data_as_commands.encode_select(db.index)
            for key, value in db.values.items():
                for command in data_as_commands.encode_key(key, value, db.deadlines.get(key)):
                    chunk += command
                    if len(chunk) >= _CHUNK_BYTES:
                        write(bytes(chunk))
                        chunk.clear()
                        if on_progress:
                            on_progress(keys_done)
                keys_done += 1
                pause(self._config.rdb_key_save_delay)
        write(bytes(chunk))


def _aux_fields(contents: Contents, server: Server) -> dict[bytes, bytes]:
    return {
        b"valkey-ver" if server.family == "valkey" else b"redis-ver": server.version.encode(),
        b"redis-bits": b"%d" % (8 * struct.calcsize("P")),
        b"ctime": b"%d" % time.time(),
        **(contents.position.to_aux() if contents.position else {}),
        b"aof-base": b"%d" % contents.is_aof_base,
    }
