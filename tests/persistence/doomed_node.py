"""Runs a node again and again, and kills it at the file operation that the test names.

Usage: doomed_node.py CONTROL_FOLDER NODE_ARGUMENTS...

Each line on the FIFO `orders` starts a run, and gives the operation to die at, counted once the
file `armed` exists. A line on `ends` reports that the run is over. Meanwhile `durable/` records
what a power cut could not take: each file's content and each folder's names as of their last
fsync, by inode.
"""

import contextlib
import fcntl
import json
import os
import signal
import stat
import sys
from pathlib import Path

import replnode.server.main
import replnode.server.node
from replnode.commands.families import data_families
from replnode.persistence import disk

CHANGES = ("open", "write", "fsync", "fdatasync", "rename", "unlink", "mkdir", "ftruncate")


class WatchedOs:
    """Stands in for the `os` module, in the node and in its forked child."""

    def __init__(self, control, fatal_operation):
        self._control = control
        self._fatal_operation = fatal_operation
        self._node_pid = os.getpid()

    def __getattr__(self, name):
        real = getattr(os, name)
        if name not in CHANGES:
            return real

        def watched(*args):
            if name == "open" and not args[1] & os.O_CREAT:
                return real(*args)
            with self._one_at_a_time(name):
                result = real(*args)
                if name == "open":
                    pin(self._control, args[0])
                elif name.endswith("sync"):
                    record_synced(self._control, f"/proc/self/fd/{args[0]}")
            return result

        return watched

    @contextlib.contextmanager
    def _one_at_a_time(self, name):
        with open(self._control / "operations", "a+") as operations:
            fcntl.flock(operations, fcntl.LOCK_EX)
            if (self._control / "armed").exists():
                print(name, file=operations, flush=True)
                operations.seek(0)
                if len(operations.readlines()) >= self._fatal_operation:
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(self._node_pid, signal.SIGKILL)
                    os.kill(os.getpid(), signal.SIGKILL)
            yield


def pin(control, path):
    """A second name keeps the inode's number from being used again."""
    with contextlib.suppress(FileExistsError):
        os.link(path, control / "durable" / f"{os.stat(path).st_ino}.pin")


def record_synced(control, path):
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        names = {entry.name: [entry.inode(), entry.is_dir()] for entry in os.scandir(path)}
        content = json.dumps(names).encode()
    else:
        content = Path(path).read_bytes()
    (control / "durable" / str(status.st_ino)).write_bytes(content)


def run_once(control, fatal_operation, arguments):
    data = Path((control / "data").read_text())
    for path in [data, *data.rglob("*")]:
        record_synced(control, path)
        if path.is_file():
            pin(control, path)
    disk.os = WatchedOs(control, fatal_operation)
    (control / "pid").write_text(str(os.getpid()))
    os._exit(replnode.server.main.main(arguments))


def main(control, *arguments):
    control = Path(control)
    list(data_families())  # imports the commands once, not for each run
    with open(control / "orders") as orders, open(control / "ends", "w") as ends:
        for order in orders:
            if (pid := os.fork()) == 0:
                run_once(control, int(order), list(arguments))
            print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), file=ends, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
