"""The handle on a fault that acts on single requests."""

from types import TracebackType
from typing import Self

from replnode.harness.errors import HarnessError, WaitTimeoutError
from replnode.harness.faults.director import Director, Standing
from replnode.harness.faults.recording import Request
from replnode.harness.waiting import DEFAULT_TIMEOUT_S


class FaultNotFiredError(HarnessError, AssertionError):
    """A fault ended before any request met it, so the test did not test what it meant to."""


class RequestFault:
    """This fault is set, and waits for its requests. Any thread may use it.

    As a context manager it is released on the way out, and raises `FaultNotFiredError` if it never
    fired.
    """

    def __init__(self, director: Director, fault: Standing) -> None:
        self._director, self._fault = director, fault

    def __repr__(self) -> str:
        return f"<RequestFault {self._fault.title} for {self._fault.scope}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        __tracebackhide__ = True
        self.release()
        if self._fault.hits:
            return
        if error is None:
            raise FaultNotFiredError(self._why_it_never_fired())
        if not isinstance(error, FaultNotFiredError):
            error.add_note(self._why_it_never_fired())

    @property
    def hits(self) -> int:
        """This counts the requests that the fault has acted on.

        A fault on a reply counts once the request has run, which for a blocking command is when it
        is served.
        """
        if self._fault.granted > self._fault.hits and not self._fault.ended:
            self._director.catch_up()
        return self._fault.hits

    def wait(self, timeout: float = DEFAULT_TIMEOUT_S, *, hits: int = 1) -> Request:
        """Wait until it has acted on `hits` requests, and return the latest of them.

        After `hold_request` that request has then not run, and after `hold_reply` it has. Raises
        `FaultNotFiredError` if another thread releases the fault first.
        """
        __tracebackhide__ = True
        fault, changed = self._fault, self._director.changed
        if hits < 1:
            raise HarnessError(f"hits must be one or more, not {hits}")
        with changed:
            changed.wait_for(lambda: fault.hits >= hits or fault.ended, timeout)
            if fault.hits >= hits and fault.latest is not None:
                return fault.latest
        progress = f"{fault.title} for {fault.scope}, which has {fault.hits} of {hits} hits"
        if fault.ended:
            raise FaultNotFiredError(f"{progress}, was released")
        raise WaitTimeoutError(f"timed out after {timeout:g} s waiting for {progress}")

    def release(self) -> None:
        """Let go of all that it holds, and act on no more requests.

        This does nothing if it has ended.
        """
        self._director.end([self._fault])

    def _why_it_never_fired(self) -> str:
        fault = self._fault
        if fault.granted:
            cause = "it picked a request, which was not answered in time"
        elif fault.quota.skip:
            cause = f"skip= had {fault.quota.skip} more matching requests to go"
        elif fault.passed_over:
            names = ", ".join(repr(name)[2:-1] for name in fault.passed_over)
            cause = f"no request matched it; those that it passed over were {names}"
        else:
            cause = (
                "the application sent no request that it could act on "
                "(node.execute and node.client are the harness's own connections)"
            )
        return f"{fault.title} for {fault.scope} never fired: {cause}"
