"""The loader is the parser that a node runs: it puts each key of a snapshot into a keyspace."""

import gc
from collections.abc import Callable

from replnode import log
from replnode.imitation import REPLNODE, Server
from replnode.native import loops
from replnode.rdb.format import Opcode, RdbError, Unsupported
from replnode.rdb.parser import Entry, Parser
from replnode.store.keyspace import Keyspace
from replnode.store.packed import compiled_reader, packed, release_free_memory

_LARGE_PIECE_BYTES = 16 * 1024  # joining smaller ones again and again would cost more


class Loader(Parser):
    """A `Parser` that stores what it reads. It tells no observer and counts no change.

    - With `drop_expired`, keys already past their deadline go to `on_dropped(db, key)` instead.
      Expired hash fields are always kept, for the master to expire in the usual way.
    - A key or library that exists is an error, unless `replace` is set.
    - After an error the keyspace holds part of the data, and the caller must discard it.
    """

    def __init__(
        self,
        keyspace: Keyspace,
        *,
        drop_expired: bool = False,
        on_dropped: Callable[[int, bytes], object] | None = None,
        verify_checksum: bool = True,
        replace: bool = False,
        server: Server = REPLNODE,
    ) -> None:
        super().__init__(self._store, verify_checksum=verify_checksum, server=server)
        self.keys_loaded = 0
        self.keys_expired = 0
        self._keyspace = keyspace
        self._now_ms = keyspace.clock.now_ms()
        self._keep_from_ms = self._now_ms if drop_expired else -(2**63)
        self._on_dropped = on_dropped
        self._replace = replace
        self._end = 0  # of the input, when the compiled loop last ran

    def _store(self, entry: Entry) -> None:
        index, key, value, deadline_ms, _ = entry
        if deadline_ms is not None and deadline_ms < self._keep_from_ms:
            self._drop(key)
            return
        db = self._keyspace.databases[index]
        if key in db.values:
            if not self._replace:
                raise RdbError(f"Duplicate key in DB {index}")
            db.remove(key)
        db.values[key] = stored = packed(value) if compiled_reader else value
        db.track(key, stored)
        if deadline_ms is not None:
            db.deadlines[key] = deadline_ms
        if (idle_s := self._usage.get(Opcode.IDLE)) is not None:
            db.usage.used_ms[key] = max(self._now_ms - 1000 * idle_s, 0)
        if (frequency := self._usage.get(Opcode.FREQUENCY)) is not None:
            db.usage.frequencies[key] = frequency
        self.keys_loaded += 1

    def _drop(self, key: bytes) -> None:
        self.keys_expired += 1
        if self._on_dropped is not None:
            self._on_dropped(self._db, key)

    def _between_records(self) -> bool:
        if compiled_reader is None:
            return False
        source, db = self._source, self._keyspace.databases[self._db]
        known = len(db.values)
        run = loops.EntryReader(compiled_reader, db, self.version, self._now_ms, self._keep_from_ms)
        source.position = run.load(source.piece, source.position)
        self.keys_loaded += len(db.values) - known
        for key in run.dropped:
            self._drop(key)
        # A list that is cut by the end of a piece is worth waiting for, since it can stay packed.
        end = source.offset - source.position + len(source.piece)
        grew_by, self._end = end - self._end, end
        if grew_by < _LARGE_PIECE_BYTES:
            return False
        return bool(loops.is_cut_list(source.piece, source.position))

    def _select(self, db: int) -> None:
        count = len(self._keyspace.databases)
        if db >= count:
            raise Unsupported(
                "Data file was created with a server configured to handle more than "
                f"{count} databases (it selects DB {db})"
            )
        super()._select(db)

    def _skipped(self, module: str) -> None:
        if module not in self.skipped_modules:
            log.warning(f"Skipping the RDB's data of module '{module}', which belongs to no key")
        super()._skipped(module)

    def _complete(self) -> None:
        existing = self._keyspace.libraries
        if not self._replace and (names := existing.keys() & self.libraries):
            raise RdbError(f"Library {min(names).decode()} already exists")
        existing.update(self.libraries)
        # A node runs the collector by hand, on young objects. It would walk all that was loaded.
        if not gc.isenabled():
            gc.freeze()
        release_free_memory()
        super()._complete()
