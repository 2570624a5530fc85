"""Makes one call of the user's code, and gets control back if it hangs.

The code runs on the caller's own thread, because signal handlers, thread-locals and database
connections belong to it. A hang is ended by a signal whose handler raises. Only the main thread
gets signals, and one whose event loop is running cannot run another, so elsewhere the call gets a
thread of its own.
"""

import asyncio
import contextvars
import ctypes
import itertools
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from types import FrameType

# Timeouts of pytest and of job queues use SIGALRM. This one is otherwise unused and harmless.
_INTERRUPT = signal.SIGURG
_WATCH_EVERY_S = 0.05
UNWINDING_S = 1.0

Frames = list[tuple[FrameType, int]]
"""Each with its line number, outermost first."""


class Hang(BaseException):
    """Not an `Exception`, so that a retry loop does not take it for one more failure."""


class Call:
    """One call of a function, which is interrupted once `is_overdue`."""

    def __init__(
        self,
        function: Callable[[], object],
        is_overdue: Callable[[], bool],
        awaiting: Callable[[], Frames],
    ) -> None:
        self.result: object = None
        self.error: BaseException | None = None
        self.stuck_at: Frames | None = None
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
                raise Hang

        def watch() -> None:
            if self._hangs(me):
                signal.pthread_kill(me, _INTERRUPT)
                while not self._has_ended.wait(2 * UNWINDING_S):  # its clean-up hangs too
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
            raise_in(ctypes.c_ulong(thread.ident), ctypes.py_object(Hang))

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
                stack = itertools.takewhile(_is_within_the_call, traceback.walk_stack(frame))
                self.stuck_at = self._awaiting() or list(stack)[::-1]
                return True
        return False


def _is_within_the_call(place: tuple[FrameType, int]) -> bool:
    return place[0].f_code.co_filename != __file__
