"""Opens the page's port and runs a program until it is told to stop.

Every program that shows the page needs this, so it works without the `dashboard` extra.
"""

import importlib.util
import signal
import socket
from collections.abc import Awaitable, Callable

import trio

DEFAULT_PORT = 8379
HOW_TO_GET_THE_PAGE = "the page needs the dashboard extra: pip install '.[dashboard]' in a clone"


def has_web_stack() -> bool:
    return all(map(importlib.util.find_spec, ("hypercorn", "starlette")))


def listen(port: int | None, host: str = "127.0.0.1") -> socket.socket:
    """Without a `port`, take the usual one or else any. Raises `OSError` with a whole message."""
    try:
        return socket.create_server((host, DEFAULT_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return listen(0, host)
        reason = str(error.args[-1]).partition(" (while")[0]
        raise OSError(f"cannot listen on port {port}: {reason}") from None


def page_url(listener: socket.socket) -> str:
    return f"http://127.0.0.1:{listener.getsockname()[1]}/"


def run_until_signalled(main: Callable[[], Awaitable[None]]) -> None:
    """Run `main` until it ends, or until SIGINT, SIGTERM or SIGHUP. Its error comes out bare."""
    stops = signal.SIGINT, signal.SIGTERM, signal.SIGHUP

    async def work(scope: trio.CancelScope) -> None:
        await main()
        scope.cancel()

    async def supervise() -> None:
        with trio.open_signal_receiver(*stops) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(work, nursery.cancel_scope)
                await anext(signals)
                nursery.cancel_scope.cancel()
        for number in stops:  # a second Ctrl-C must not cut the caller's clean-up short
            signal.signal(number, signal.SIG_IGN)

    try:
        trio.run(supervise)
    except ExceptionGroup as group:
        error: Exception = group
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        raise error from None
