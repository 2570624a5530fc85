"""The tap attaches to a master as a replica, and iterates over what it sends.

This is its public face. `follower` does the work.
"""

import ssl
import time
import weakref
from typing import Self

from replnode.harness.tap.attachment import Route
from replnode.harness.tap.events import Position, TapError, TapEvent
from replnode.harness.tap.follower import Follower
from replnode.harness.tap.values import one_pass_key, plain_key
from replnode.harness.urls import parse_url


class Tap:
    """An iterator over a master's snapshot, and then its commands, which ends only on `close`.

    - `url` is `redis://[[user]:password@]host[:port]`, or `rediss://` with an optional
      `ssl_context`. The constructor returns once attached, so later writes come as commands.
    - With `resume`, the first event is `Resumed` if the master agrees, or else `SnapshotStart`.
    - A lost link, or a master that is not ready, is tried again for `retry` seconds. A link counts
      as lost after `timeout` seconds of silence. Every failure is a `TapError`.
    - An event is acknowledged, for WAIT, when the next is asked for. Meanwhile a thread keeps the
      link alive and reads up to `buffer_bytes` ahead, mostly into a temporary file.
    - `rdb_channel` offers Redis 8's second connection for the snapshot, and `dual_channel` offers
      Valkey's. The writes made during a full sync then wait in the tap, and not in the master's
      output buffer. The events are the same, also if the master declines.

    One thread may iterate; any may call `close`.
    """

    _describe_key = staticmethod(plain_key)

    def __init__(
        self,
        url: str,
        *,
        resume: Position | str | None = None,
        retry: float = 30.0,
        timeout: float = 60.0,
        buffer_bytes: int = 1024**3,
        ssl_context: ssl.SSLContext | None = None,
        rdb_channel: bool = False,
        dual_channel: bool = False,
    ) -> None:
        if not (timeout > 0 and retry >= 0 and buffer_bytes > 0):
            raise ValueError("timeout and buffer_bytes must be above 0, and retry at least 0")
        start = None if resume is None else Position.parse(str(resume))
        server = parse_url(url)
        if ssl_context is not None and not server.tls:
            raise ValueError("TLS settings need a rediss:// URL")
        tls = (ssl_context or ssl.create_default_context()) if server.tls else None
        route = Route(server, tls, timeout, buffer_bytes, rdb_channel, dual_channel)
        self._follower = Follower(route, start, retry, self._describe_key)
        self._events = self._follower.follow(self._follower.attach())
        # A forgotten tap would otherwise stay a replica, and fill its buffer.
        weakref.finalize(self, self._follower.close)

    @property
    def position(self) -> Position | None:
        """Where to resume after the events given so far. None while a snapshot is not whole."""
        return self._follower.position

    def poll(self, timeout: float = 0.0) -> TapEvent | None:
        """The next event, or None if there is none within `timeout` seconds or the tap is closed.

        While it attaches again after a lost link, it can take longer.
        """
        return self._advance(time.monotonic() + timeout)

    def close(self) -> None:
        """Detach from the master, which ends the iteration. Any thread may call it."""
        self._follower.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> TapEvent:
        if (event := self._advance(None)) is None:
            raise StopIteration
        return event

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _advance(self, deadline_s: float | None) -> TapEvent | None:
        self._follower.deadline_s = deadline_s
        try:
            return None if self._follower.closed.is_set() else next(self._events)
        except StopIteration:
            if self._follower.closed.is_set():
                return None
            raise TapError("the tap has failed; a new one can resume from its position") from None


class OnePassTap(Tap):
    """The tap of `replnode tail`, which prints each value once and so needs no copy of it."""

    _describe_key = staticmethod(one_pass_key)
