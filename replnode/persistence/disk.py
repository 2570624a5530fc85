"""Every change that a node makes to a file goes through here.

That gives injected faults one place to act, and the crash tests one place to watch. A file is
replaced in four steps: write a temporary file, fsync it, rename it, fsync the folder.
"""

import contextlib
import errno
import fcntl
import os
import time

import trio

from replnode.faults.disk import DiskFault

INCREMENTAL_SYNC_BYTES = 4 << 20
_LARGE_FILE_BYTES = 16 << 20


def reason(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _strike(fault: DiskFault) -> None:
    if fault.error_number:
        raise OSError(fault.error_number, os.strerror(fault.error_number))
    time.sleep(fault.delay_ms / 1000)


class Disk:
    def __init__(self) -> None:
        self.faults: dict[str, DiskFault] = {}  # by operation: "write" or "fsync"

    def create(self, path: str, incremental_sync: bool = False) -> "File":
        return File(self, path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, incremental_sync)

    def create_nameless(self, path: str) -> "File":
        """A file that can be read back, and that goes when it is closed or the process dies."""
        file = File(self, path, os.O_RDWR | os.O_CREAT | os.O_EXCL, incremental_sync=False)
        self.remove(path)
        return file

    def reopen(self, path: str) -> "File":
        return File(self, path, os.O_WRONLY, incremental_sync=False)

    def write(self, fd: int, data: memoryview) -> int:
        if self.faults and "write" in self.faults:
            _strike(self.faults["write"])
        return os.write(fd, data)

    def sync(self, fd: int) -> None:
        """Safe to call from another thread."""
        if self.faults and (fault := self.faults.get("fsync")):
            _strike(fault)
        if hasattr(os, "fdatasync"):
            os.fdatasync(fd)
        else:  # macOS, where a plain fsync stops at the drive's cache
            fcntl.fcntl(fd, getattr(fcntl, "F_FULLFSYNC"))  # noqa: B009

    def sync_folder_of(self, path: str) -> None:
        fd = os.open(os.path.dirname(path) or ".", os.O_RDONLY)
        try:
            os.fsync(fd)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EBADF):  # some file systems cannot
                raise
        finally:
            os.close(fd)

    def rename(self, source: str, target: str) -> None:
        """Durable once it returns."""
        os.rename(source, target)
        self.sync_folder_of(target)

    def replace(self, path: str, temporary_path: str, content: bytes) -> None:
        with self.create(temporary_path) as file:
            file.write(content)
            file.commit(path)

    def truncate(self, path: str, size: int) -> None:
        with contextlib.closing(self.reopen(path)) as file:
            file.truncate(size)
            file.sync()

    def make_folder(self, path: str) -> None:
        if not os.path.isdir(path):
            os.mkdir(path, 0o755)
            self.sync_folder_of(path)

    def remove(self, path: str) -> None:
        """For files that nothing refers to, so a failure costs only space."""
        with contextlib.suppress(OSError):
            os.unlink(path)

    def remove_large(self, path: str) -> None:
        """The name goes now, and a thread waits for the blocks to be freed. Not for the child."""
        with contextlib.suppress(OSError, RuntimeError):
            if os.path.getsize(path) >= _LARGE_FILE_BYTES:
                fd = os.open(path, os.O_RDONLY)
                self.remove(path)
                trio.lowlevel.start_thread_soon(lambda: os.close(fd), lambda _: None)
                return
        self.remove(path)


class File:
    """A file open for appending. A `with` block removes it unless it was committed."""

    def __init__(self, disk: Disk, path: str, flags: int, incremental_sync: bool) -> None:
        self._disk = disk
        self._incremental_sync = incremental_sync
        self.path = path
        self.fd = os.open(path, os.O_APPEND | flags, 0o644)
        self.measure()

    def __enter__(self) -> "File":
        return self

    def __exit__(self, *exception: object) -> None:
        self.discard()

    def measure(self) -> None:
        self.size: int = os.fstat(self.fd).st_size
        self.synced_size: int = self.size

    def has_its_name(self) -> bool:
        """False once the file has been removed or replaced."""
        try:
            return os.path.samestat(os.fstat(self.fd), os.stat(self.path))
        except OSError:
            return False

    def try_lock(self) -> bool:
        """Mark the file as in use for as long as it is open. False if another process has."""
        try:
            fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)  # a file system may have no locks
        return True

    def unlock(self) -> None:
        """Closing is not enough while a child that was just forked still shares the file."""
        with contextlib.suppress(OSError):
            fcntl.flock(self.fd, fcntl.LOCK_UN)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        """After a failure, `size` counts the part that was written."""
        with memoryview(data) as view:
            done = 0
            while done < len(view):
                with view[done:] as rest:
                    written = self._disk.write(self.fd, rest)
                done += written
                self.size += written
        if self._incremental_sync and self.size - self.synced_size >= INCREMENTAL_SYNC_BYTES:
            self.sync()

    def sync(self) -> None:
        self._disk.sync(self.fd)
        self.synced_size = self.size

    def truncate(self, size: int) -> None:
        os.ftruncate(self.fd, size)
        self.size, self.synced_size = size, min(size, self.synced_size)

    def commit(self, path: str) -> None:
        """Make the content durable under the name `path`, and close the file."""
        self.sync()
        self._disk.rename(self.path, path)
        self.path = path
        self.close()

    def close(self) -> None:
        if self.fd >= 0:
            fd, self.fd = self.fd, -1
            with contextlib.suppress(OSError):  # whatever mattered was fsynced before
                os.close(fd)

    def discard(self) -> None:
        """Remove the file, unless it has been closed."""
        if self.fd >= 0:
            self._disk.remove(self.path)
            self.close()
