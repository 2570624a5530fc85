"""The pace of a replica's attempts to reach its master, and their record for INFO.

It tries again at once after a first failure, and then ever more slowly, up to once a second. A
snapshot that can never load is another matter: each attempt costs the master a fork, so those come
seconds and then a minute apart.
"""

import time

from replnode.replication.wire.errors import UnloadableError

_FIRST_DELAY_S = 0.005
_GROWTH = 1.5
_LONGEST_DELAY_S = 1.0
_FIRST_REFUSAL_DELAY_S = 5.0
_LONGEST_REFUSAL_DELAY_S = 60.0
_SAME_DAMAGE_IS_FOR_GOOD = 3  # times in a row
_REPEAT_LOG_S = 1.0


class Retries:
    """Begins anew with each master."""

    def __init__(self) -> None:
        self.failures = 0
        self.link_was_up = False  # in the attempt before
        self.refusal: str | None = None  # why the master's snapshots cannot be loaded
        self.attempts = self.attempts_since_up = 0
        self.up_since_s = 0.0
        self._delay_s = self._refusal_delay_s = self._earlier_downtime_s = 0.0
        self._down_since_s: float | None = None
        self._damage, self._damage_count = "", 0
        self._logged_reason, self._logged_s = "", 0.0

    @property
    def downtime_s(self) -> float:
        """For how long in all the link has been down since it was first up."""
        since_s = self._down_since_s
        return self._earlier_downtime_s + (0 if since_s is None else time.monotonic() - since_s)

    def note_attempt(self) -> None:
        self.attempts += 1
        self.attempts_since_up += 1

    def note_up(self) -> None:
        self._earlier_downtime_s, self._down_since_s = self.downtime_s, None
        self.up_since_s = time.monotonic()
        self.refusal, self._refusal_delay_s, self._damage_count = None, 0.0, 0

    def note_down(self) -> None:
        self._down_since_s, self.attempts_since_up = time.monotonic(), 0

    def hurry(self) -> None:
        """The link has worked, so the next failure is a first one again."""
        self.failures, self._delay_s = 0, 0.0

    def next_delay_s(self, link_was_up: bool) -> float:
        self.failures += 1
        self.link_was_up = link_was_up
        delay_s = self._delay_s
        self._delay_s = min(max(delay_s * _GROWTH, _FIRST_DELAY_S), _LONGEST_DELAY_S)
        return delay_s

    def refusal_delay_s(self, error: UnloadableError) -> float:
        """How long to stay away after this snapshot. 0 if the next one may well be sound."""
        self._damage_count = self._damage_count + 1 if error.cause == self._damage else 1
        self._damage = error.cause
        if not error.for_good and self._damage_count < _SAME_DAMAGE_IS_FOR_GOOD:
            return 0
        self.refusal = error.cause
        doubled_s = max(2 * self._refusal_delay_s, _FIRST_REFUSAL_DELAY_S)
        self._refusal_delay_s = min(doubled_s, _LONGEST_REFUSAL_DELAY_S)
        return self._refusal_delay_s

    def is_news(self, reason: str) -> bool:
        """Quick attempts that fail in the same way are logged once a second."""
        now_s = time.monotonic()
        if reason == self._logged_reason and now_s - self._logged_s < _REPEAT_LOG_S:
            return False
        self._logged_reason, self._logged_s = reason, now_s
        return True
