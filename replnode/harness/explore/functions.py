"""Calls the user's `setup`, `run` and `check`, and gets control back when one of them hangs.

They run on the caller's own thread, because signal handlers, thread-locals and database connections
belong to it. A hang is ended by a signal whose handler raises. Only the main thread gets signals,
and a thread whose event loop is running cannot run another, so elsewhere each call gets a thread.
"""

import asyncio
import contextlib
import contextvars
import ctypes
import inspect
import reprlib
import signal
import sys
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
from replnode.harness.explore.subject import Ending, Stopwatch, start_stopwatch

# Timeouts of pytest and of job queues use SIGALRM. This one is otherwise unused and harmless.
_INTERRUPT = signal.SIGURG
_WATCH_EVERY_S = 0.05
_UNWINDING_S = 1.0
_FRAMES_SHOWN = 6
_MESSAGE_LINES = 20
_MESSAGE_CHARS = 4000
_PYTESTS_ASIDES = ("+  ", "Use -v")
_LIBRARIES = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    str(Path(__file__).parents[2]),
    "<frozen",
)
_Frames = list[tuple[FrameType, int]]


class _Hang(BaseException):
    """Not an `Exception`, so that a retry loop does not take it for one more failure."""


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
            closing.join(2 * _UNWINDING_S)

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
        call = _Call(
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
                call.stuck_at,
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
        except _Hang:
            _cancel_tasks(loop)
            raise
        finally:
            self._task = None

    def _close_loop(self, loop: asyncio.AbstractEventLoop) -> None:
        _cancel_tasks(loop)
        loop.run_until_complete(loop.shutdown_asyncgens())
        loop.close()


class _Call:
    """One call of a function, which is interrupted once `is_overdue`."""

    def __init__(
        self,
        function: Callable[[], object],
        is_overdue: Callable[[], bool],
        awaiting: Callable[[], _Frames],
    ) -> None:
        self.result: object = None
        self.error: BaseException | None = None
        self.stuck_at: str | None = None
        self._function, self._is_overdue, self._awaiting = function, is_overdue, awaiting
        self._is_inside = False
        self._has_ended = threading.Event()

    def make(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and asyncio._get_running_loop() is None:
            self._make_here()
        else:
            self._make_on_a_thread()

    def _make_here(self) -> None:
        me = threading.get_ident()

        def interrupt(number: int, frame: FrameType | None) -> None:
            if self._is_inside and self.stuck_at is not None:
                raise _Hang

        def watch() -> None:
            if self._hangs(me):
                signal.pthread_kill(me, _INTERRUPT)
                while not self._has_ended.wait(2 * _UNWINDING_S):  # its clean-up hangs too
                    signal.pthread_kill(me, _INTERRUPT)

        watcher = threading.Thread(target=watch, name="replnode-watch", daemon=True)
        previous = signal.signal(_INTERRUPT, interrupt)
        try:
            watcher.start()
            self._enter()
            watcher.join()
        finally:
            self._has_ended.set()
            signal.signal(_INTERRUPT, signal.SIG_DFL if previous is None else previous)

    def _make_on_a_thread(self) -> None:
        thread = threading.Thread(
            target=contextvars.copy_context().run, args=(self._enter,), daemon=True
        )
        thread.start()
        if thread.ident and self._hangs(thread.ident):
            # This takes effect only when the thread next runs Python code.
            raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
            raise_in(ctypes.c_ulong(thread.ident), ctypes.py_object(_Hang))

    def _enter(self) -> None:
        try:
            try:
                self._is_inside = True
                self.result = self._function()
            finally:
                self._is_inside = False
        except BaseException as error:
            self.error = error
        self._has_ended.set()

    def _hangs(self, thread: int) -> bool:
        while not self._has_ended.wait(_WATCH_EVERY_S):
            if self._is_overdue() and (frame := sys._current_frames().get(thread)):
                frames = self._awaiting() or list(traceback.walk_stack(frame))[::-1]
                ours = [i for i, (f, _) in enumerate(frames) if f.f_code.co_filename == __file__]
                self.stuck_at = _places(frames[max(ours, default=0) :], with_innermost=True)
                return True
        return False


async def _after_the_news(awaitable: Awaitable[object]) -> object:
    # The loop stood still during the reset, so its clients have yet to see their connections close.
    for _ in range(5):
        await asyncio.sleep(0)
    return await awaitable


def _cancel_tasks(loop: asyncio.AbstractEventLoop) -> None:
    if tasks := asyncio.all_tasks(loop):
        for task in tasks:
            task.cancel()
        loop.run_until_complete(asyncio.wait(tasks, timeout=_UNWINDING_S))


def _awaiting(task: "asyncio.Task[Any] | None") -> Iterator[tuple[FrameType, int]]:
    coroutine: Any = task.get_coro() if task else None
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame, frame.f_lineno
        coroutine = coroutine.cr_await


def _have_ended(threads: Iterable[threading.Thread]) -> bool:
    theirs = [thread for thread in threads if not thread.name.startswith(("replnode", "asyncio"))]
    deadline_s = time.monotonic() + _UNWINDING_S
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


def _places(frames: _Frames, with_innermost: bool) -> str:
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
