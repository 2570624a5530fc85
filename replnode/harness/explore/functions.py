"""Calls the user's `setup`, `run` and `check`, and says how each ended."""

import asyncio
import contextlib
import inspect
import reprlib
import sysconfig
import threading
import time
import traceback
from collections.abc import Awaitable, Callable, Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

from replnode.harness.errors import HarnessError
from replnode.harness.explore.cases import Outcome
from replnode.harness.explore.interruption import UNWINDING_S, Call, Frames, Hang
from replnode.harness.explore.subject import Ending, Stopwatch, start_stopwatch

_FRAMES_SHOWN = 6
_MESSAGE_LINES = 20
_MESSAGE_CHARS = 4000
_PYTESTS_ASIDES = ("+  ", "Use -v")
_LIBRARIES = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    str(Path(__file__).parents[2]),
    "<frozen",
)


class Functions:
    """Coroutines all run on one event loop, so a client made outside `run` can serve every case."""

    def __init__(
        self,
        run: Callable[[], object],
        check: Callable[[Outcome], object],
        setup: Callable[[], object] | None,
        timeout_s: float | None,
    ) -> None:
        _require_function("run", run)
        _require_function("check", check, "outcome")
        if setup is not None:
            _require_function("setup", setup)
        self._run, self._check, self._setup = run, check, setup
        self._timeout_s = timeout_s
        self._loop: asyncio.AbstractEventLoop | None = None
        self._task: asyncio.Task[Any] | None = None

    def close(self) -> None:
        if self._loop is not None and not self._loop.is_running():
            closing = threading.Thread(target=self._close_loop, args=(self._loop,), daemon=True)
            closing.start()  # since the caller's thread may be running a loop of its own
            closing.join(2 * UNWINDING_S)

    def set_up(self) -> None:
        __tracebackhide__ = True
        if self._setup is not None:
            ending = self._call("setup", self._setup, start_stopwatch())
            if ending.has_hung:
                raise HarnessError("\n".join(ending.lines()))
            if ending.error is not None:
                raise ending.error

    def run(self, stopwatch: Stopwatch) -> Ending:
        return self._call("run", self._run, stopwatch)

    def check(self, outcome: Outcome) -> Ending:
        ending = self._call("check", lambda: self._check(outcome), start_stopwatch())
        _let_go_of_locals(outcome.error)
        _let_go_of_locals(ending.error)
        if ending.result is False:
            return Ending("check returned False", error=AssertionError())
        return ending if ending.went_wrong else Ending("check passed")

    def replay(self, case: str) -> str:
        return f'only="{case}"'

    def _call(self, name: str, function: Callable[[], object], stopwatch: Stopwatch) -> Ending:
        __tracebackhide__ = True
        threads, limit_s = set(threading.enumerate()), self._timeout_s
        call = Call(
            lambda: self._finish(function()),
            lambda: limit_s is not None and stopwatch() > limit_s,
            lambda: list(_awaiting(self._task)),
        )
        call.make()
        if call.error is not None and _ends_the_test(call.error):
            raise call.error
        if call.stuck_at is not None:
            return Ending(
                f"{name} hung: it had not returned after {limit_s:g} s",
                _places(call.stuck_at, with_innermost=True),
                has_hung=True,
                is_still_running=not _have_ended(set(threading.enumerate()) - threads),
            )
        if call.error is not None:
            return _describe_error(name, call.error)
        return Ending(f"{name} returned {_short(call.result)}", result=call.result)

    def _finish(self, result: object) -> object:
        if inspect.isgenerator(result) or inspect.isasyncgen(result):
            raise TypeError("the function is a generator, so none of its code has run")
        if not inspect.isawaitable(result):
            return result
        loop = self._loop = self._loop or asyncio.new_event_loop()
        task = self._task = loop.create_task(_after_the_news(result))
        try:
            return loop.run_until_complete(task)
        except Hang:
            _cancel_tasks(loop)
            raise
        finally:
            self._task = None

    def _close_loop(self, loop: asyncio.AbstractEventLoop) -> None:
        _cancel_tasks(loop)
        loop.run_until_complete(loop.shutdown_asyncgens())
        loop.close()


async def _after_the_news(awaitable: Awaitable[object]) -> object:
    # The loop stood still during the reset, so its clients have yet to see their connections close.
    for _ in range(5):
        await asyncio.sleep(0)
    return await awaitable


def _cancel_tasks(loop: asyncio.AbstractEventLoop) -> None:
    if tasks := asyncio.all_tasks(loop):
        for task in tasks:
            task.cancel()
        loop.run_until_complete(asyncio.wait(tasks, timeout=UNWINDING_S))


def _awaiting(task: "asyncio.Task[Any] | None") -> Iterator[tuple[FrameType, int]]:
    coroutine: Any = task.get_coro() if task else None
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame, frame.f_lineno
        coroutine = coroutine.cr_await


def _have_ended(threads: Iterable[threading.Thread]) -> bool:
    theirs = [thread for thread in threads if not thread.name.startswith(("replnode", "asyncio"))]
    deadline_s = time.monotonic() + UNWINDING_S
    for thread in theirs:
        with contextlib.suppress(RuntimeError):  # Python did not start it
            thread.join(max(0, deadline_s - time.monotonic()))
    return not any(thread.is_alive() for thread in theirs)


def _ends_the_test(error: BaseException) -> bool:
    """Ctrl-C, a skip and pytest-timeout's alarm are no verdicts on a case; `pytest.fail` is."""
    kind = type(error)
    if kind.__name__ == "Failed" and not isinstance(error, Exception):
        return str(error).startswith("Timeout")
    is_pytests = kind.__name__ in ("Skipped", "XFailed", "Exit", "SkipTest", "BdbQuit")
    return is_pytests or isinstance(error, KeyboardInterrupt)


def _describe_error(name: str, error: BaseException) -> Ending:
    try:
        message = str(error)
    except Exception:
        message = "(its __str__ fails)"
    first, *rest = message[:_MESSAGE_CHARS].splitlines()[:_MESSAGE_LINES] or [""]
    has_failed = name == "check" and (
        isinstance(error, AssertionError) or type(error).__name__ == "Failed"
    )
    what = "failed" if has_failed else f"raised {type(error).__name__}"
    places = _places(list(traceback.walk_tb(error.__traceback__)), with_innermost=False)
    # pytest explains an assertion at length, which helps only if it has cut the values short.
    if first.startswith("assert ") and "..." not in first:
        rest = []
    rest = [line for line in rest if line.strip() and not line.lstrip().startswith(_PYTESTS_ASIDES)]
    summary = f"{name} {what}" + (f": {first}" if first else "")
    return Ending(summary, "\n".join([*rest, places]), error=error)


def _places(frames: Frames, with_innermost: bool) -> str:
    """The user's own lines among these frames, outermost first."""
    own = [each for each in frames if not each[0].f_code.co_filename.startswith(_LIBRARIES)]
    if with_innermost and frames and frames[-1] not in own:
        own.append(frames[-1])
    return "\n".join(
        f"at {Path(place.filename).name}:{place.lineno}: {place.line or place.name}"
        for place in traceback.StackSummary.extract(iter(own[-_FRAMES_SHOWN:]))
    )


def _short(value: object) -> str:
    shortener = reprlib.Repr()
    shortener.maxstring = shortener.maxother = 200
    return shortener.repr(value)


def _let_go_of_locals(error: BaseException | None) -> None:
    """The report keeps each error, whose frames would keep that case's sockets open."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__ or error.__context__


def _require_function(name: str, function: Callable[..., object], *parameters: str) -> None:
    try:
        inspect.signature(function).bind(*parameters)
    except ValueError:  # a built-in function may have no signature
        pass
    except TypeError:
        if inspect.iscoroutine(function):
            function.close()
        raise HarnessError(
            f"{name} must be a function that can be called as {name}({', '.join(parameters)}), "
            f"not {_short(function)}"
        ) from None
