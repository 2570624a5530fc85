"""The pace of a replica's attempts: at once after the first failure, then ever more slowly."""

import time

_FIRST_DELAY_S = 0.005
_GROWTH = 1.5
_LONGEST_DELAY_S = 1.0
_REPEAT_LOG_S = 1.0


class Retries:
    def __init__(self) -> None:
        self.failures = 0
        self.link_was_up = False  # in the attempt before
        self._delay_s = 0.0
        self._logged_reason, self._logged_s = "", 0.0

    def reset(self) -> None:
        self.failures, self._delay_s = 0, 0.0

    def next_delay_s(self, link_was_up: bool) -> float:
        self.failures += 1
        self.link_was_up = link_was_up
        delay_s = self._delay_s
        self._delay_s = min(max(delay_s * _GROWTH, _FIRST_DELAY_S), _LONGEST_DELAY_S)
        return delay_s

    def is_news(self, reason: str) -> bool:
        """Quick attempts that fail in the same way are logged once a second."""
        now_s = time.monotonic()
        if reason == self._logged_reason and now_s - self._logged_s < _REPEAT_LOG_S:
            return False
        self._logged_reason, self._logged_s = reason, now_s
        return True
