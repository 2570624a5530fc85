"""Brings the data back from the disk, at the start and for DEBUG RELOAD and DEBUG LOADAOF."""

import os
import time

from replnode import log
from replnode.engine.core import Engine
from replnode.persistence.aof.folder import AofFolder
from replnode.persistence.aof.replay import Replay
from replnode.persistence.disk import Disk, reason
from replnode.persistence.loading import LoadError, Loading
from replnode.persistence.position import Position, Restored
from replnode.rdb import Loader, RdbError
from replnode.store.keyspace import Keyspace


class Restorer:
    """Each method raises LoadError if it fails."""

    def __init__(self, engine: Engine, disk: Disk, loading: Loading) -> None:
        self._config = engine.config
        self._keyspace = engine.keyspace
        self._engine = engine
        self._journal = engine.journal
        self._disk = disk
        self._loading = loading

    def at_start(self, folder: AofFolder | None) -> Restored:
        """The AOF wins if it is on and has any file. Otherwise the dump loads, if there is one."""
        began_s = time.monotonic()
        restored, server = Restored(), self._config.imitated
        if folder and folder.manifest.parts:
            source = "append only file"
            position, restored.from_aof = self._replay(folder), True
            restored.position = position if server.continues_from_aof else None
        elif os.path.lexists(self._config.dbfilename) and (not folder or server.adopts_dump_as_aof):
            source = "disk"
            aux = self._read_dump(self._keyspace, restored.expired_keys)
            restored.position = Position.from_aux(aux)
        else:
            return restored
        log.notice(f"DB loaded from {source}: {time.monotonic() - began_s:.3f} seconds")
        return restored if restored.position else Restored()

    def reload_dump(self, just_saved: bool, flush: bool, merge: bool) -> None:
        """With `flush`, a dump that cannot be read leaves the data as it was."""
        if not just_saved:
            self._keyspace.unjournalled += 1
        target = self._empty_keyspace() if flush else self._keyspace
        lapsed: list[tuple[int, bytes]] = []
        self._read_dump(target, lapsed, replace=merge)
        if flush:
            self._keyspace.adopt(target)
            for db, key in lapsed:  # or the AOF and the replicas would build on the old value
                self._journal.record(db, [b"DEL", key])

    def reload_aof(self, folder: AofFolder) -> None:
        """An AOF that cannot be read leaves the data as it was."""
        if not folder.manifest.parts:
            raise LoadError(f"There is no AOF to load: {folder.manifest_path} lists no file")
        self._keyspace.unjournalled += 1  # the files may be stale, or edited
        before = self._empty_keyspace()
        before.adopt(self._keyspace)
        try:
            self._replay(folder)
        except LoadError:
            self._keyspace.adopt(before)
            raise

    def _empty_keyspace(self) -> Keyspace:
        return Keyspace(len(self._keyspace.databases), self._keyspace.clock)

    def _replay(self, folder: AofFolder) -> Position | None:
        return Replay(folder, self._disk, self._loading, self._engine).run()

    def _read_dump(
        self, keyspace: Keyspace, lapsed: list[tuple[int, bytes]], replace: bool = False
    ) -> dict[bytes, bytes]:
        """Returns the aux fields. A master adds to `lapsed` the keys that a replica would keep."""
        path = os.path.abspath(self._config.dbfilename)
        loader = Loader(
            keyspace,
            drop_expired=self._config.replicaof is None,
            on_dropped=lambda db, key: lapsed.append((db, key)),
            verify_checksum=self._config.rdbchecksum,
            replace=replace,
            server=self._config.imitated,
        )
        try:
            with open(path, "rb") as file, self._loading.track(os.path.getsize(path)):
                self._loading.read_rdb(file, loader)
        except (OSError, RdbError) as error:
            raise LoadError(f"Fatal error loading the DB {path}: {reason(error)}") from None
        return loader.aux
