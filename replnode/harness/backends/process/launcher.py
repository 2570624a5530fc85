"""The launcher passes requests to this process's supervisor, which it starts when first needed."""

import atexit
import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from replnode.harness.errors import HarnessError


class Launcher:
    """Calls the supervisor's methods, from any thread."""

    def __init__(self) -> None:
        self.scratch_dir = Path(tempfile.mkdtemp(prefix="replnode-")).resolve()
        self._owner_pid = os.getpid()
        self._lock = threading.Lock()
        self._request_ids = itertools.count()
        self._process = start_watcher(
            "replnode.harness.backends.process.supervisor", str(self.scratch_dir)
        )
        atexit.register(self._close)

    @property
    def usable(self) -> bool:
        return self._owner_pid == os.getpid() and self._process.poll() is None

    def call(self, method: str, *arguments: object) -> Any:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests and replies
        with self._lock, contextlib.suppress(BrokenPipeError):
            request_id = next(self._request_ids)
            requests.write(json.dumps([request_id, method, arguments]).encode() + b"\n")
            requests.flush()
            # Ctrl-C during an earlier call may have left that call's reply unread.
            for reply_id, result in map(json.loads, replies):
                if reply_id != request_id:
                    continue
                if isinstance(result, dict):
                    raise HarnessError(f"cannot {method} a node: {result['error']}")
                return result
        raise HarnessError("the process that supervises the nodes has ended")

    def _close(self) -> None:
        if self._owner_pid == os.getpid():
            self._process.terminate()
            self._process.communicate()
            # A supervisor that was still starting, or was killed, has not done this.
            shutil.rmtree(self.scratch_dir, ignore_errors=True)


def start_watcher(module: str, *arguments: str) -> "subprocess.Popen[bytes]":
    """Run a module that must outlast this process to clean up; it is passed our process id."""
    # It finds replnode wherever we did, and never a stray module in the working directory.
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, str(os.getpid()), *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=env,
        start_new_session=True,
    )


_shared: Launcher | None = None
_shared_lock = threading.Lock()


def shared_launcher() -> Launcher:
    global _shared
    with _shared_lock:
        if _shared is None or not _shared.usable:
            _shared = Launcher()
        return _shared
