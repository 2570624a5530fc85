"""Keeps track of the one forked child on its parent's side: its start, progress and end.

It reports its progress on a pipe, and the end of that pipe tells the parent that it has gone.
"""

import enum
import math
import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from replnode import log
from replnode.engine.latency import LatencyMonitor
from replnode.events import Event
from replnode.persistence.child.forked import REPORT, Work, fork, live


class Job(enum.Enum):
    """The value is the job's name in the log."""

    SAVE = "Background saving"
    TRANSFER = "Background RDB transfer"
    REWRITE = "Background AOF rewrite"


class Outcome(enum.Enum):
    DONE = enum.auto()
    FAILED = enum.auto()
    CANCELLED = enum.auto()  # stopped on purpose, which says nothing about the disk


@dataclass(slots=True)
class Child:
    job: Job
    pid: int
    reports_fd: int
    keys_total: int
    on_exit: Callable[["Child", Outcome], None]
    started_s: float = field(default_factory=time.monotonic)
    reported_s: float | None = None
    keys_done: int = 0
    cow_bytes: int = 0
    cow_peak_bytes: int = 0

    def age_s(self) -> int:
        return int(time.monotonic() - self.started_s)


class ChildSlot:
    def __init__(self, latency: LatencyMonitor, wake: Callable[[], None]) -> None:
        self._latency, self._wake = latency, wake
        self._to_watch, self._started = trio.open_memory_channel[Child](math.inf)
        self.current: Child | None = None
        self.freed: Event[[]] = Event()  # a child has ended by itself
        self.forks = 0
        self.latest_fork_us = 0

    @property
    def job(self) -> Job | None:
        return self.current.job if self.current else None

    @property
    def pid(self) -> int | None:
        return self.current.pid if self.current else None

    def start(
        self,
        job: Job,
        work: Work,
        on_exit: Callable[[Child, Outcome], None],
        keys_total: int,
        keep_fd: int | None = None,
    ) -> int:
        """Fork, and return the child's pid. The slot must be free. Raises OSError."""
        assert self.current is None
        parent_pid = os.getpid()
        reports_fd, child_fd = os.pipe()
        began_s = time.monotonic()
        try:
            pid = fork()
            if pid == 0:
                live(job.value, work, parent_pid, child_fd, keep_fd)
        except OSError:
            os.close(reports_fd)
            raise
        finally:
            os.close(child_fd)
        self.forks += 1
        self.latest_fork_us = int((time.monotonic() - began_s) * 1e6)
        self._latency.add("fork", self.latest_fork_us // 1000)
        self.current = Child(job, pid, reports_fd, keys_total, on_exit)
        self._to_watch.send_nowait(self.current)
        return pid

    def kill(self) -> None:
        """Stop the child, if any. It has gone, and its `on_exit` has run, when this returns."""
        if child := self.current:
            os.kill(child.pid, signal.SIGKILL)
            os.waitpid(child.pid, 0)
            self.current = None
            log.warning(f"{child.job.value} terminated by signal {signal.SIGKILL.value}")
            child.on_exit(child, Outcome.CANCELLED)

    async def run(self) -> None:
        async for child in self._started:
            try:
                await _read_reports(child)
            finally:
                os.close(child.reports_fd)
            while self.current is child and not self._reap(child):
                await trio.sleep(0.001)  # it has closed the pipe, and is freeing its memory

    def info(self) -> dict[str, object]:
        child = self.current
        done, total = (child.keys_done, child.keys_total) if child else (0, 0)
        reported_s = child.reported_s if child else None
        return {
            "current_cow_peak": child.cow_peak_bytes if child else 0,
            "current_cow_size": child.cow_bytes if child else 0,
            "current_cow_size_age": int(time.monotonic() - reported_s) if reported_s else 0,
            "current_fork_perc": f"{100 * done / total if total else 0:.2f}",
            "current_save_keys_processed": done,
            "current_save_keys_total": total,
        }

    def _reap(self, child: Child) -> bool:
        pid, status = os.waitpid(child.pid, os.WNOHANG)
        if pid == 0:
            return False
        self.current = None
        child.on_exit(child, _judge(child.job, os.waitstatus_to_exitcode(status)))
        self.freed.emit()
        self._wake()
        return True


def _judge(job: Job, exit_code: int) -> Outcome:
    if exit_code == 0:
        log.notice(f"{job.value} terminated with success")
        return Outcome.DONE
    if exit_code > 0:
        name = "Background transfer" if job is Job.TRANSFER else job.value
        log.warning(f"{name} error")
        return Outcome.FAILED
    log.warning(f"{job.value} terminated by signal {-exit_code}")
    # As with Redis, SIGUSR1 is the way to stop a child without raising an alarm.
    return Outcome.CANCELLED if -exit_code == signal.SIGUSR1 else Outcome.FAILED


async def _read_reports(child: Child) -> None:
    while True:
        await trio.lowlevel.wait_readable(child.reports_fd)
        reports = os.read(child.reports_fd, 64 * REPORT.size)
        if not reports:
            return
        child.keys_done, child.cow_bytes = REPORT.unpack(reports[-REPORT.size :])
        child.cow_peak_bytes = max(child.cow_peak_bytes, child.cow_bytes)
        child.reported_s = time.monotonic()
