"""Waits by polling, often at first and less often as the wait grows long."""

import time
from collections.abc import Callable
from typing import TypeVar

from replnode.harness.errors import WaitTimeoutError

T = TypeVar("T")

DEFAULT_TIMEOUT_S = 30.0
_SHORTEST_PAUSE_S = 0.001
_LONGEST_PAUSE_S = 0.05


def wait_until(
    condition: Callable[[], T],
    what: str | Callable[[], str] = "a condition",
    *,
    timeout: float = DEFAULT_TIMEOUT_S,
) -> T:
    """Call `condition` until it returns something true, and return that.

    After `timeout` seconds, raise `WaitTimeoutError` saying `what` was awaited. If `what` is a
    function it is called only then, so it can describe the state that the wait ended in.
    """
    started = time.monotonic()
    while not (result := condition()):
        waited_s = time.monotonic() - started
        if waited_s >= timeout:
            description = what if isinstance(what, str) else what()
            raise WaitTimeoutError(f"timed out after {timeout:g} s waiting for {description}")
        time.sleep(min(max(waited_s / 10, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S))
    return result
