"""The counters behind INFO's statistics, for the node as a whole and for each command."""

import mmap
from array import array
from collections import Counter

from replnode.engine.table import MAX_COMMANDS

_MAX_ERROR_CODES = 128
_DURATION_BUCKETS = 256


def duration_bucket(elapsed_ns: int) -> int:
    """The first bucket is for less than 1,024 ns, and each doubling after that has eight."""
    doublings = elapsed_ns.bit_length() - 11
    if doublings < 0:
        return 0
    return min(8 * doublings + (elapsed_ns >> doublings + 7) - 7, _DURATION_BUCKETS - 1)


def _bucket_end_ns(bucket: int) -> int:
    doublings, eighths = divmod(bucket, 8)
    return (8 + eighths) << doublings + 7


class Stats:
    def __init__(self) -> None:
        # By `Command.index`. Arrays, so that the compiled loop can add to them in place.
        self.calls = array("q", bytes(8 * MAX_COMMANDS))
        self.nanoseconds = array("q", bytes(8 * MAX_COMMANDS))
        # How many calls fell in each bucket. Mapped, since untouched pages then take no memory.
        pages = mmap.mmap(-1, 8 * MAX_COMMANDS * _DURATION_BUCKETS, mmap.MAP_PRIVATE)
        self.durations = memoryview(pages).cast("q")
        self.rejected: Counter[int] = Counter()
        self.failed: Counter[int] = Counter()
        self.errors: Counter[str] = Counter()  # by code
        # Fields of INFO stats by name; anyone may add to one.
        self.counts: Counter[str] = Counter()

    def count_call(self, index: int, elapsed_ns: int) -> None:
        self.calls[index] += 1
        self.nanoseconds[index] += elapsed_ns
        self.durations[index * _DURATION_BUCKETS + duration_bucket(elapsed_ns)] += 1

    def histogram(self, index: int) -> list[tuple[int, int]]:
        """For each bucket that has calls of a command: its end in nanoseconds, and how many."""
        counts = enumerate(self._buckets(index))
        return [(_bucket_end_ns(bucket), count) for bucket, count in counts if count]

    def count_error(self, message: str) -> None:
        self.counts["total_error_replies"] += 1
        code, space, _ = message[:32].partition(" ")
        code = code if space else "ERR"
        # Scripts can invent codes without end.
        if code in self.errors or len(self.errors) < _MAX_ERROR_CODES:
            self.errors[code] += 1

    def reset(self) -> None:
        for index, calls in enumerate(self.calls):
            if calls:
                self._buckets(index)[:] = array("q", bytes(8 * _DURATION_BUCKETS))
        for counters in (self.calls, self.nanoseconds):
            counters[:] = array("q", bytes(8 * MAX_COMMANDS))
        for counter in (self.rejected, self.failed, self.errors, self.counts):
            counter.clear()

    def total_calls(self) -> int:
        return sum(self.calls)

    def _buckets(self, index: int) -> "memoryview[int]":
        return self.durations[index * _DURATION_BUCKETS : (index + 1) * _DURATION_BUCKETS]
