"""Decides when an AOF rewrite that has failed may be tried again."""

import time

from replnode import log

_FAILURES_BEFORE_BACKOFF = 3
_MAX_BACKOFF_MINUTES = 60
_URGENT_RETRY_S = 1.0


class Backoff:
    """Each failed rewrite leaves one more increment, so automatic retries must slow down."""

    def __init__(self) -> None:
        self.failures = 0
        self._failed_s = 0.0
        self._announced = False

    def fail(self) -> None:
        self.failures += 1
        self._failed_s, self._announced = time.monotonic(), False

    def allows_retry(self, urgent: bool) -> bool:
        """It is `urgent` if writes are refused until it succeeds. That kind leaves no increment."""
        excess = self.failures - _FAILURES_BEFORE_BACKOFF
        if excess < 0:
            return True
        waited_s = time.monotonic() - self._failed_s
        if urgent:
            return waited_s >= _URGENT_RETRY_S
        minutes: int = min(2**excess, _MAX_BACKOFF_MINUTES)
        if not self._announced:
            self._announced = True
            log.warning(
                "Background AOF rewrite has repeatedly failed and triggered the limit, "
                f"will retry in {minutes} minutes"
            )
        return waited_s >= 60 * minutes
