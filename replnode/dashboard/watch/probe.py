"""Asks one node for INFO again and again, in a task of its own, so that it delays no other."""

import contextlib
import math
import socket

import trio

from replnode.dashboard.watch.connection import Connection, connect, text_pairs
from replnode.dashboard.watch.reading import MAX_TEXT_CHARS, Reading
from replnode.dashboard.watch.target import Address, Target, is_host
from replnode.harness.errors import ReplyError
from replnode.harness.info import parse_info
from replnode.output import printable

PERIOD_S = 0.2
_SILENT_AFTER_S = 1.5
_RETRY_S = 0.4
_RETRY_REFUSED_S = 5.0
_SETTINGS_PERIOD_S = 1.0
_SETTINGS = ("save", "repl-diskless-sync", "repl-diskless-sync-delay")
_MAX_FAULTS = 16


async def next_beat(delay_s: float = 0.0) -> None:
    """All nodes are asked at the same instants, so that their offsets can be compared."""
    await trio.sleep_until((math.floor(trio.current_time() / PERIOD_S) + 1) * PERIOD_S + delay_s)


class Probe:
    def __init__(self, target: Target, *, discovered: bool = False) -> None:
        self.target, self.name, self.discovered = target, target.label, discovered
        self.addresses: set[Address] = {target.address}
        self.last = Reading()
        self.scope = trio.CancelScope()
        self.wanted_s = self._started_s = trio.current_time()
        self._problem = ""

    @property
    def problem(self) -> str:
        """Why there is no present reading, once that is known."""
        quiet_s = trio.current_time() - (self.last.taken_s or self._started_s)
        return self._problem or ("it does not answer" if quiet_s > _SILENT_AFTER_S else "")

    @property
    def now(self) -> Reading:
        return Reading() if self.problem else self.last

    async def run(self) -> None:
        host, port = self.target.address
        if not (is_host(host) and 0 < port < 2**16):
            self._problem = "it announces no address to ask"
            return
        with self.scope:
            while True:
                await trio.sleep(await self._attempt())

    async def _attempt(self) -> float:
        """Watch until the connection fails. Returns how long to wait before the next."""
        before = self.last
        try:
            async with connect(self.target) as connection:
                self.addresses = {self.target.address, connection.peer}
                await self._watch(connection)
        except ReplyError as error:
            # A server that does not know AUTH quotes its arguments, perhaps cut short.
            refusal = str(error).partition(", with args")[0]
            self._problem = printable(f"it answers {refusal}", MAX_TEXT_CHARS)
            return _RETRY_REFUSED_S if error.code in ("WRONGPASS", "NOAUTH", "NOPERM") else _RETRY_S
        except OSError as error:
            if self.last is not before:
                return 0  # Sentinel drops a node's clients when it changes its role
            self._problem = printable(_explain(error), MAX_TEXT_CHARS)
        return _RETRY_S

    async def _watch(self, connection: Connection) -> None:
        await self._log_in(connection)
        settings, faults = _Optional(connection), _Optional(connection)
        settings_due_s = 0.0
        while True:
            await next_beat()
            reply = await connection.execute("INFO")
            info = Reading(_parse(reply))
            if not info.role:
                raise ConnectionError("its INFO names no role")
            if info.is_replnode:
                await faults.refresh([("DEBUG", "FAULT", "STATUS")])
            if info.role != "sentinel" and trio.current_time() >= settings_due_s:
                settings_due_s = trio.current_time() + _SETTINGS_PERIOD_S
                await settings.refresh([("CONFIG", "GET", name) for name in _SETTINGS])
            self.last = Reading(info.values, trio.current_time(), settings.values, faults.values)
            self._problem = ""

    async def _log_in(self, connection: Connection) -> None:
        """A discovered node gets the password only if it asks for one."""
        username, password = self.target.username, self.target.password
        if not password:
            return
        if self.discovered or not username:
            with contextlib.suppress(ReplyError):
                await connection.execute("INFO", "server")
                return
        await connection.execute("AUTH", *([username] if username else []), password)


class _Optional:
    """What a node may keep to itself. After a refusal it is not asked again on this connection."""

    def __init__(self, connection: Connection) -> None:
        self.values: dict[str, str] = {}
        self._connection = connection
        self._refused = False

    async def refresh(self, commands: list[tuple[str, ...]]) -> None:
        if self._refused:
            return
        try:
            replies = await self._connection.pipeline(commands)
        except ReplyError as error:
            self._refused = error.code not in ("LOADING", "BUSY")
            return
        pairs = [pair for reply in replies for pair in text_pairs(reply).items()]
        self.values = {
            name[:MAX_TEXT_CHARS]: printable(value, MAX_TEXT_CHARS)
            for name, value in pairs[:_MAX_FAULTS]
        }


def _parse(reply: object) -> dict[str, object]:
    with contextlib.suppress(ValueError):  # a number of thousands of digits
        if isinstance(reply, bytes):
            return parse_info(reply)
    raise ConnectionError("its INFO is malformed")


def _explain(error: OSError) -> str:
    if isinstance(error, socket.gaierror):
        return "its name does not resolve"
    # Trio reports every failed connect as a plain OSError, caused by those of each address.
    return "it accepts no connection" if error.__cause__ else str(error)
