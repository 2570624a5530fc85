"""Gives each thread a connection to a node, and makes it again when the server has closed it."""

import threading
from collections.abc import Callable
from typing import Any

from replnode.harness.client import Argument, Client
from replnode.harness.errors import ReplyError

# These ask a node what it is, and are harmless to send twice.
_QUESTIONS = ("PING", "ROLE", "INFO")


class ThreadConnections:
    def __init__(self, connect: Callable[[], Client], *, repeats_all: bool) -> None:
        self._repeats_all = repeats_all
        self._connect = connect
        self._idle: dict[threading.Thread, Client] = {}

    def execute(self, *args: Argument) -> Any:
        try:
            return self._execute(args)
        except ConnectionRefusedError:
            raise
        except ConnectionError:
            # A switch's CLIENT KILL can land between a request and its reply.
            if not (self._repeats_all or str(args[0]).upper() in _QUESTIONS):
                raise
        return self._execute(args)

    def _execute(self, args: tuple[Argument, ...]) -> Any:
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
