"""The standard output of `replnode tail`.

When a signal ends `tail`, it prints the position to resume from. That position must match the last
line that was written, so a signal is held back while a line is on its way out.
"""

import contextlib
import os
import select
import signal
from collections.abc import Iterator

from replnode.harness.errors import HarnessError

_STDOUT = 1
_BUFFER_BYTES = 64 * 1024
_GRACE_S = 2


class Output:
    """Takes over SIGINT and SIGTERM, which raise `KeyboardInterrupt`."""

    def __init__(self) -> None:
        self._pending = bytearray()
        self._deferring = self._signalled = self._is_mid_line = False
        self._reader_watch = select.poll()
        self._reader_watch.register(_STDOUT, 0)  # errors and hang-ups are always reported
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
            signal.signal(number, self._on_signal)

    def write(self, text: str) -> None:
        """Add to the current line. A long one goes out as it is made."""
        self._pending += text.encode()
        if len(self._pending) >= _BUFFER_BYTES:
            self.flush()
            self._is_mid_line = True

    def end_line(self) -> None:
        self._pending += b"\n"
        if self._is_mid_line:
            self._is_mid_line = False
            self.flush()

    def flush(self) -> None:
        """Raises `BrokenPipeError` once the reader has gone, even with nothing to write."""
        if not self._pending and any(
            events & (select.POLLERR | select.POLLHUP) for _, events in self._reader_watch.poll(0)
        ):
            raise BrokenPipeError
        while self._pending:
            try:
                del self._pending[: os.write(_STDOUT, self._pending)]
            except BlockingIOError:  # another process made the shared descriptor non-blocking
                select.select([], [_STDOUT], [])
            except BrokenPipeError:
                raise
            except OSError as error:
                raise HarnessError(f"cannot write the output: {error.strerror}") from None

    @contextlib.contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """A signal waits for the end of this, unless a reader that has stalled holds it up."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
            if self._signalled:
                signal.alarm(0)
        if self._signalled:
            raise KeyboardInterrupt

    def _on_signal(self, *_: object) -> None:
        if self._signalled or not self._deferring:
            raise KeyboardInterrupt
        self._signalled = True
        signal.alarm(_GRACE_S)
