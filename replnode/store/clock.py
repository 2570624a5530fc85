"""Holds the one wall clock that deadlines use, which a test can move forward."""

import time


class Clock:
    """Unix time, plus an offset that tests can move."""

    __slots__ = ("offset_ms",)

    def __init__(self) -> None:
        self.offset_ms = 0

    def now_ms(self) -> int:
        return time.time_ns() // 1_000_000 + self.offset_ms

    def now_us(self) -> int:
        return time.time_ns() // 1000 + self.offset_ms * 1000
