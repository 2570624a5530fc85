"""Looks after the AOF's files. The manifest alone says which of them count.

Every change makes its new files durable under unused names, then swaps the manifest, and only then
deletes. So a crash at any step leaves a whole AOF: the old one or the new one.
"""

import contextlib
import os
from dataclasses import replace

from replnode import log
from replnode.aof.manifest import MAX_BYTES, Manifest, ManifestError, Part, parse_manifest
from replnode.config import Config
from replnode.persistence.disk import Disk, File

_COPY_BYTES = 256 << 10


class FolderError(Exception):
    """The folder cannot be used; the text says why in one line."""


def read_manifest(path: str) -> Manifest:
    with open(path, "rb") as file:
        return parse_manifest(file.read(MAX_BYTES + 1))


class AofFolder:
    """Held from its creation until `release`. Nodes with different `appendfilename`s may share."""

    def __init__(self, config: Config, disk: Disk) -> None:
        """Raises OSError or FolderError."""
        self._config = config
        self._disk = disk
        self._prefix = prefix = config.appendfilename
        self._folder = os.path.abspath(config.appenddirname)
        self.manifest_path = self.path(f"{prefix}.manifest")
        self.temporary_base = self.path(f"temp-{prefix}.base")
        self.temporary_increment = self.path(f"temp-{prefix}.incr")
        self._temporary_manifest = self.path(f"temp-{prefix}.manifest")
        disk.make_folder(self._folder)
        self._lock = self._take_lock()
        try:
            self.manifest = self._read()
        except (OSError, FolderError):
            self.release()
            raise
        for path in (self.temporary_base, self.temporary_increment, self._temporary_manifest):
            disk.remove_large(path)

    def release(self) -> None:
        self._lock.unlock()
        self._lock.close()

    def recreate_if_removed(self) -> None:
        """So that a rewrite can bring back an AOF that was deleted under the node."""
        if not self._lock.has_its_name():
            self._disk.make_folder(self._folder)
            lock = self._take_lock()
            self.release()
            self._lock = lock

    def is_at(self, path: str) -> bool:
        return os.path.realpath(path) == os.path.realpath(self._folder)

    def path(self, name: str) -> str:
        return os.path.join(self._folder, name)

    def size_of(self, parts: tuple[Part, ...]) -> int:
        total = 0
        for part in parts:
            with contextlib.suppress(OSError):  # only statistics depend on it
                total += os.path.getsize(self.path(part.name))
        return total

    def reread(self) -> None:
        self.manifest = self._read()

    def adopt_single_file(self) -> None:
        """Make an AOF from before Redis 7 the base, or finish an attempt that was cut short."""
        old_path, new_path = os.path.abspath(self._prefix), self.path(self._prefix)
        upgraded = Manifest(base=Part(self._prefix, 1))
        half_done = self.manifest == upgraded and not os.path.exists(new_path)
        if os.path.isfile(old_path) and (half_done or not self.manifest.parts):
            self._store(upgraded)
            self._disk.rename(old_path, new_path)
            self._disk.sync_folder_of(old_path)
            log.notice(f"Successfully migrated an old-style AOF into {self._folder}")

    def open_last_increment(self) -> File:
        if not self.manifest.increments:
            return self.add_increment()
        name = self.manifest.increments[-1].name
        log.notice(f"Opening AOF incr file {name} on server start")
        return self._disk.reopen(self.path(name))

    def add_increment(self) -> File:
        part = self.manifest.next_increment(self._prefix)
        file = self._disk.create(self._vacate(part))
        try:
            self._disk.sync_folder_of(file.path)
            self._store(self.manifest.with_increment(part))
        except OSError:
            file.close()
            raise
        log.notice(f"Creating AOF incr file {part.name}")
        return file

    def install_base(self, is_rdb: bool, increment: File | None) -> None:
        """Replace everything by the temporary base and `increment`. Both must be fsynced."""
        base = self.manifest.next_base(self._prefix, is_rdb)
        # Beside a manifest, an unlisted base is only what an interrupted rewrite left.
        path = self.path(base.name) if self.manifest.parts else self._vacate(base)
        try:
            self._disk.rename(self.temporary_base, path)
            kept = self._name_increment(increment) if increment else None
            self._store(self.manifest.rebased(base, kept))
        except OSError:
            self._remove_unlisted([path, increment.path] if increment else [path])
            raise
        self.delete_history()

    def delete_history(self) -> None:
        if self._config.aof_disable_auto_gc or not self.manifest.history:
            return
        for part in self.manifest.history:
            log.notice(f"Removing the history file {part.name} in the background")
            self._disk.remove_large(self.path(part.name))
        with contextlib.suppress(OSError):  # the next start or rewrite tries again
            self._store(replace(self.manifest, history=()))

    def _remove_unlisted(self, paths: list[str]) -> None:
        """Or each retry on a full disk would leave another copy of the data."""
        with contextlib.suppress(OSError, FolderError):
            listed = {self.path(part.name) for part in (*self._read().parts, *self.manifest.parts)}
            for path in set(paths) - listed:
                self._disk.remove_large(path)

    def _name_increment(self, file: File) -> Part:
        for part in self.manifest.increments:
            if self.path(part.name) == file.path:
                return part
        part = self.manifest.next_increment(self._prefix)
        path = self._vacate(part)
        self._disk.rename(file.path, path)
        file.path = path
        return part

    def _vacate(self, part: Part) -> str:
        """The path for a new part. A file there may be data whose manifest was lost."""
        path = self.path(part.name)
        if os.path.isfile(path) and os.path.getsize(path):
            backup = _unused_backup_path(path)
            log.warning(f"No manifest lists {part.name}; keeping it as {backup}")
            self._disk.rename(path, backup)
        return path

    def _store(self, manifest: Manifest) -> None:
        try:
            self._disk.replace(self.manifest_path, self._temporary_manifest, manifest.encode())
        except OSError:
            with contextlib.suppress(OSError, FolderError):
                if self._read() == manifest:  # it failed only after the rename
                    self.manifest = manifest
            raise
        self.manifest = manifest

    def _read(self) -> Manifest:
        try:
            return read_manifest(self.manifest_path)
        except FileNotFoundError:
            return Manifest()
        except ManifestError as error:
            raise FolderError(f"Can't read the manifest {self.manifest_path}: {error}") from None

    def _take_lock(self) -> File:
        lock = self._disk.create(_lock_path(self.manifest_path))
        if not lock.try_lock():
            lock.close()
            raise FolderError(
                f"Another node is using the AOF {self._prefix} in {self._folder}: give this one "
                "its own dir, appenddirname or appendfilename"
            )
        return lock


def is_in_use(path: str) -> bool:
    """Whether a running node holds a manifest that lists this file."""
    folder, name = os.path.split(os.path.realpath(path))
    manifests = (os.path.join(folder, n) for n in os.listdir(folder) if n.endswith(".manifest"))
    held = map(read_manifest, filter(_is_held, manifests))
    return any(part.name == name for manifest in held for part in manifest.parts)


def _is_held(manifest_path: str) -> bool:
    try:
        with contextlib.closing(Disk().reopen(_lock_path(manifest_path))) as lock:
            return not lock.try_lock()
    except FileNotFoundError:
        return False


def _lock_path(manifest_path: str) -> str:
    folder, name = os.path.split(manifest_path)
    return os.path.join(folder, f".{name.removesuffix('.manifest')}.lock")


def keep_tail(disk: Disk, path: str, offset: int) -> str:
    """Copy a file's part from `offset` on to a backup beside it, and return that one's path."""
    backup_path = _unused_backup_path(path)
    with open(path, "rb") as file, disk.create(f"{backup_path}.tmp") as backup:
        os.fchmod(backup.fd, os.fstat(file.fileno()).st_mode & 0o666)
        file.seek(offset)
        while piece := file.read(_COPY_BYTES):
            backup.write(piece)
        backup.commit(backup_path)
    return backup_path


def _unused_backup_path(path: str) -> str:
    backup, number = f"{path}.bak", 1
    while os.path.lexists(backup):
        number += 1
        backup = f"{path}.{number}.bak"
    return backup
