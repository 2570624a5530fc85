"""Forks the child, and holds all that the child itself does.

The child closes the descriptors that it does not need, never touches Trio or a thread, keeps the
collector off, leaves through `os._exit` and dies with its parent.
"""

import contextlib
import ctypes
import gc
import os
import signal
import struct
import sys
import time
import warnings
from collections.abc import Callable
from typing import NoReturn

from replnode import log
from replnode.persistence.disk import reason

REPORT = struct.Struct("=QQ")  # keys done, private bytes
_REPORT_INTERVAL_S = 1.0
_PR_SET_PDEATHSIG = 1
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None

Work = Callable[[Callable[[int], None]], None]  # given a function to call with the keys done


def fork() -> int:
    """Signals stay blocked in the child, which must not pass one to its parent's event loop."""
    if signal.getsignal(signal.SIGCHLD) is signal.SIG_IGN:  # inherited from whoever started us
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # or the kernel would discard the exit code
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    pid = -1
    try:
        with warnings.catch_warnings():
            # Python warns of threads. Ours only wait in system calls, and hold no lock.
            warnings.simplefilter("ignore", DeprecationWarning)
            pid = os.fork()
    finally:
        if pid != 0:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return pid


def live(name: str, work: Work, parent_pid: int, reports_fd: int, keep_fd: int | None) -> NoReturn:
    """The child's whole life."""
    exit_code = 1
    try:
        gc.disable()
        log.set_role("C")
        _detach([reports_fd] if keep_fd is None else [reports_fd, keep_fd])
        reporter = _Reporter(reports_fd, parent_pid)
        reporter.advance(0)
        work(reporter.advance)
        if cow_bytes := reporter.send():
            log.notice(f"Fork CoW for {name}: current {cow_bytes >> 20} MB")
        exit_code = 0
    except BaseException as error:
        log.warning(f"{name} failed: {reason(error)}")
    finally:
        os._exit(exit_code)


def _detach(keep_fds: list[int]) -> None:
    if _LIBC is not None:
        _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL.value)
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_DFL)
    first = 3
    for fd in sorted(keep_fds):
        os.closerange(first, fd)
        first = fd + 1
    os.closerange(first, min(os.sysconf("SC_OPEN_MAX"), 1 << 20))
    signal.pthread_sigmask(signal.SIG_SETMASK, [])


class _Reporter:
    def __init__(self, fd: int, parent_pid: int) -> None:
        os.set_blocking(fd, False)
        self._fd = fd
        self._parent_pid = parent_pid
        self._keys_done = 0
        self._due_s = time.monotonic() + _REPORT_INTERVAL_S

    def advance(self, keys_done: int) -> None:
        # Only Linux kills an orphan for us, and only if its parent died after it asked.
        if os.getppid() != self._parent_pid:
            raise ProcessLookupError("the parent process has gone")
        self._keys_done = keys_done
        if time.monotonic() >= self._due_s:
            self.send()

    def send(self) -> int:
        private_bytes = _private_bytes()
        with contextlib.suppress(BlockingIOError):
            os.write(self._fd, REPORT.pack(self._keys_done, private_bytes))
        self._due_s = time.monotonic() + _REPORT_INTERVAL_S
        return private_bytes


def _private_bytes() -> int:
    """The memory that is no longer shared with the parent; 0 where the system does not tell."""
    with contextlib.suppress(OSError), open("/proc/self/smaps_rollup", "rb") as file:
        for line in file:
            if line.startswith(b"Private_Dirty:"):
                return int(line.split()[1]) * 1024
    return 0
