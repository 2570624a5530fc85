"""What a fault does to a stream of bytes: it holds, delays, throttles, splits or cuts it.

The stream is a master's to its replica, or a server's replies to a client. There is no I/O here.
"""

import math
from collections import deque
from dataclasses import asdict, dataclass

_FRAGMENT_GAP_S = 0.0005  # without a gap the kernel would join the fragments again
_THROTTLE_STEP_S = 0.02


@dataclass(slots=True)
class LinkFault:
    """The faults of one link. They combine, and the default is a healthy link."""

    hold: bool = False
    blackhole: bool = False  # a hold in both directions
    cut: bool = False
    delay_ms: int = 0
    throttle: int = 0  # bytes a second
    fragment: int = 0  # bytes a write
    cut_after: int | None = None  # bytes left before the link closes, once

    def describe(self) -> str:
        words = []
        for name, value in asdict(self).items():
            if value is True:
                words.append(name)
            elif value or (name == "cut_after" and value is not None):
                words.append(f"{name.replace('_', '-')} {value}")
        return ", ".join(words)


class Shaper:
    """A queue that lets bytes out as its fault allows. It loses none, and keeps their order."""

    def __init__(self) -> None:
        self.fault = LinkFault()
        self.queued_bytes = 0
        self.severed = False  # CUT-AFTER has run out: the owner closes the link
        self._queue: deque[tuple[float, memoryview]] = deque()  # with the time of arrival
        self._rest_until = 0.0

    def push(self, data: bytes, now: float) -> None:
        self._queue.append((now, memoryview(data)))
        self.queued_bytes += len(data)

    def next_due(self) -> float:
        """When `pull` will next give something, unless the fault changes."""
        fault = self.fault
        if not self._queue or fault.hold or fault.blackhole or self.severed:
            return math.inf
        arrived = self._queue[0][0] + fault.delay_ms / 1000
        return max(arrived, self._rest_until) if fault.throttle or fault.fragment else arrived

    def pull(self, now: float) -> bytes:
        """The next piece that is due, or nothing."""
        if self.next_due() > now:
            return b""
        fault = self.fault
        arrived, data = self._queue.popleft()
        size = min(len(data), fault.fragment or len(data))
        if fault.throttle:
            size = min(size, math.ceil(fault.throttle * _THROTTLE_STEP_S))
        if fault.cut_after is not None:
            size = min(size, fault.cut_after)
            fault.cut_after -= size
            if not fault.cut_after:
                fault.cut_after, self.severed = None, True
        if size < len(data):
            self._queue.appendleft((arrived, data[size:]))
        self.queued_bytes -= size
        self._rest_until = now + (size / fault.throttle if fault.throttle else _FRAGMENT_GAP_S)
        return bytes(data[:size])
