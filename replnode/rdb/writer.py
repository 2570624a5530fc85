"""Writes a keyspace as a snapshot: the header, each database's keys, and the checksum.

It leaves each value to `write_values`, or the whole walk of a database to the compiled loop.
"""

from collections.abc import Callable, Mapping
from typing import Any

from replnode.imitation import REPLNODE, Server
from replnode.native import loops
from replnode.rdb.checksum import crc64
from replnode.rdb.format import DEFAULT_VERSION, Opcode, make_header
from replnode.rdb.output import Output
from replnode.rdb.versions import check_libraries_fit
from replnode.rdb.write_values import write_value
from replnode.store.keyspace import Database, Keyspace
from replnode.store.packed import compiled_reader, unpacked
from replnode.store.values import Value

_USAGE_OPCODES = {None: 0, "idle": Opcode.IDLE, "frequency": Opcode.FREQUENCY}
_NEW_KEY_FREQUENCY = 5


def write_snapshot(
    keyspace: Keyspace,
    write: Callable[[bytes], object],
    *,
    version: int = DEFAULT_VERSION,
    aux: Mapping[bytes, bytes] | None = None,
    compression: bool = True,
    keep_compressed: bool = False,
    server: Server = REPLNODE,
    checksum: bool = True,
    keys: bool = True,
    functions: bool = True,
    on_progress: Callable[[int], object] | None = None,
    on_key: Callable[[], object] | None = None,
) -> None:
    """Hand the snapshot to `write`, in chunks of about 64 KiB that it must take whole.

    - `aux` is written as given: the caller supplies `redis-ver`, `ctime`, `repl-id` and the rest.
    - Without `compression`, `keep_compressed` lets through what is compressed in memory already.
    - For an imitated `server`, each value gets exactly that server's encoding.
    - `keys=False` or `functions=False` leaves that part out.
    - `on_progress(keys_written)` follows each chunk, and costs nothing.
    - `on_key()` follows each key. It selects the slow walk, so pass it only to add a delay.
    - No callback may change the keyspace. Raises `RdbError` if `version` cannot hold the data.
    """
    writer = _Writer(write, checksum, on_progress, keyspace.clock.now_ms())
    out = Output(writer.emit, version, compression, exact=server is not REPLNODE)
    out.raw(make_header(version))
    for name, value in (aux or {}).items():
        out.byte(Opcode.AUX)
        out.string(name)
        out.string(value)
    if functions:
        write_libraries(out, keyspace.libraries)
    for db in keyspace.databases:
        if keys and db.values:
            writer.write_database(out, db, compression or keep_compressed, on_key)
    writer.finish(out)


def write_libraries(out: Output, libraries: dict[bytes, bytes]) -> None:
    check_libraries_fit(libraries, out.version)
    for code in libraries.values():
        out.byte(Opcode.FUNCTION)
        out.string(code)


class _IntoWalk(Output):
    """For the values that the compiled loop leaves to Python. It still does their strings."""

    def __init__(self, walk: Any, like: Output) -> None:
        super().__init__(walk.append, like.version, like.compression, like.exact)
        self._walk = walk

    def string(self, text: bytes | bytearray) -> None:
        self.flush()
        self._walk.append_string(text)


class _Writer:
    def __init__(
        self,
        write: Callable[[bytes], object],
        checksum: bool,
        on_progress: Callable[[int], object] | None,
        now_ms: int,
    ) -> None:
        self._write = write
        self._with_checksum = checksum
        self._checksum = 0
        self._on_progress = on_progress
        self._now_ms = now_ms
        self._keys_written = 0

    def write_database(
        self, out: Output, db: Database, keep_compressed: bool, on_key: Callable[[], object] | None
    ) -> None:
        out.byte(Opcode.SELECT_DB)
        out.length(db.index)
        out.byte(Opcode.RESIZE_DB)
        out.length(len(db.values))
        out.length(len(db.deadlines))
        if loops and on_key is None:
            self._walk_compiled(out, db, keep_compressed)
            return
        for key, value in db.values.items():
            self._write_entry(out, db, key, unpacked(value))
            if on_key is not None:
                on_key()

    def _walk_compiled(self, out: Output, db: Database, keep_compressed: bool) -> None:
        def emit(chunk: bytes) -> None:
            self._keys_written = earlier_keys + walk.keys_written
            self.emit(chunk)

        def write_other(key: bytes, value: Value) -> None:
            write_value(other, value, key)
            other.flush()

        out.flush()
        earlier_keys = self._keys_written
        version, compression = out.version, out.compression
        walk = loops.EntryWriter(compiled_reader, version, compression, keep_compressed, out.exact)
        other = _IntoWalk(walk, out)
        usage_opcode = _USAGE_OPCODES[db.keyspace.saved_usage]
        walk.write(db, usage_opcode, self._now_ms, emit, write_other)
        self._keys_written = earlier_keys + walk.keys_written

    def finish(self, out: Output) -> None:
        out.byte(Opcode.END)
        out.flush()
        self._write(self._checksum.to_bytes(8, "little"))

    def _write_entry(self, out: Output, db: Database, key: bytes, value: Value) -> None:
        if key in db.deadlines:
            out.byte(Opcode.DEADLINE_MS)
            out.time(db.deadlines[key])
        if db.keyspace.saved_usage == "idle":
            out.byte(Opcode.IDLE)
            out.length(max(self._now_ms - db.usage.used_ms.get(key, self._now_ms), 0) // 1000)
        elif db.keyspace.saved_usage == "frequency":
            out.byte(Opcode.FREQUENCY)
            out.byte(db.usage.frequencies.get(key, _NEW_KEY_FREQUENCY))
        write_value(out, value, key)
        self._keys_written += 1

    def emit(self, chunk: bytes) -> None:
        if self._with_checksum:
            self._checksum = crc64(chunk, self._checksum)
        self._write(chunk)
        if self._on_progress is not None:
            self._on_progress(self._keys_written)
