"""Names unfinished snapshots, and removes those that nobody will finish."""

import contextlib
import os
import re
import time

from replnode import log
from replnode.persistence.disk import Disk

_NAME = re.compile(r"temp-(?:\d+\.)?(\d{1,9})\.rdb")


def name_for(pid: int) -> str:
    return f"temp-{pid}.rdb"


def name_for_download() -> str:
    return f"temp-{time.time_ns() // 1000}.{os.getpid()}.rdb"


def remove_abandoned(disk: Disk, dump_name: str) -> None:
    """Delete the temporary files of processes that died. Other nodes may share the folder."""
    with contextlib.suppress(OSError):
        for name in os.listdir():
            match = _NAME.fullmatch(name)
            if match and name != dump_name and not _is_other(int(match[1])):
                _remove_unless_locked(disk, name)


def _remove_unless_locked(disk: Disk, name: str) -> None:
    # A process id says nothing about a node in another container; its lock does.
    with contextlib.suppress(OSError), contextlib.closing(disk.reopen(name)) as file:
        if file.try_lock():
            log.notice(f"Removing {name}, left by a process that died while writing it")
            file.discard()


def _is_other(pid: int) -> bool:
    """Whether another live process has this id."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    is_zombie = os.path.isdir("/proc/self") and not os.path.exists(f"/proc/{pid}/cwd")
    return pid != os.getpid() and not is_zombie
