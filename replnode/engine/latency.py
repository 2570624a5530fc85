"""The latency monitor, which remembers the events that took `latency-monitor-threshold` or more."""

import contextlib
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from replnode.config import Config

_SAMPLES_KEPT = 160


@dataclass(slots=True)
class Series:
    """The worst milliseconds of each second in which an event was slow, oldest first."""

    samples: deque[tuple[int, int]] = field(default_factory=lambda: deque(maxlen=_SAMPLES_KEPT))
    worst_ms: int = 0
    total_ms: int = 0
    count: int = 0


class LatencyMonitor:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.events: dict[str, Series] = {}

    def add(self, event: str, elapsed_ms: int) -> None:
        if not 0 < self._config.latency_monitor_threshold <= elapsed_ms:
            return
        series, now_s = self.events.setdefault(event, Series()), int(time.time())
        series.worst_ms = max(series.worst_ms, elapsed_ms)
        series.total_ms, series.count = series.total_ms + elapsed_ms, series.count + 1
        if series.samples and series.samples[-1][0] == now_s:
            elapsed_ms = max(elapsed_ms, series.samples.pop()[1])
        series.samples.append((now_s, elapsed_ms))

    @contextlib.contextmanager
    def timing(self, event: str) -> Iterator[None]:
        started_ns = time.monotonic_ns()
        try:
            yield
        finally:
            self.add(event, (time.monotonic_ns() - started_ns) // 1_000_000)
