"""The connections that a node's methods use: one a thread, made again when the server drops it."""

import threading
from collections.abc import Callable
from typing import Any

from replnode.harness.client import Argument, Client
from replnode.harness.errors import ReplyError


class ThreadConnections:
    def __init__(self, connect: Callable[[], Client]) -> None:
        self._connect = connect
        self._idle: dict[threading.Thread, Client] = {}

    def execute(self, *args: Argument) -> Any:
        thread = threading.current_thread()
        client = self._idle.pop(thread, None)
        if client is None or client.is_closed():
            if client:
                client.close()
            self._close_where(lambda owner: not owner.is_alive())
            client = self._connect()
        try:
            reply = client.execute(*args)
        except ReplyError:
            self._idle[thread] = client
            raise
        except BaseException:
            # The reply may still come, and must not be taken for the next command's.
            client.close()
            raise
        self._idle[thread] = client
        return reply

    def close(self) -> None:
        self._close_where(lambda owner: True)

    def _close_where(self, unwanted: Callable[[threading.Thread], bool]) -> None:
        for thread in filter(unwanted, list(self._idle)):
            if client := self._idle.pop(thread, None):
                client.close()
