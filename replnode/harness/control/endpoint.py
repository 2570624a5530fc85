"""Serves the control commands over RESP, for which every application under test has a client."""

import functools
import ipaddress
from typing import Self

from replnode.harness.backends.process.ports import LOOPBACK, ReservedPort
from replnode.harness.cluster.cluster import Cluster
from replnode.harness.control.commands import COMMANDS
from replnode.harness.control.control import FAILURES, Control, NodeReply, as_json
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.service.server import Server
from replnode.harness.service.session import Session
from replnode.output import keep_secret, printable, printable_lines
from replnode.resp.replies import OK, CommandError, Reply, raw, text

# Some clients ask for this before they send anything else.
_INFO = b"# Server\r\nredis_mode:standalone\r\n\r\n# Persistence\r\nloading:0\r\n"


class ControlEndpoint:
    """Holds its port from the start, but listens only after `start`, so that whoever can connect
    finds a cluster that is ready."""

    def __init__(
        self,
        cluster: Cluster,
        host: str = LOOPBACK,
        port: int | None = None,
        password: str | None = None,
    ) -> None:
        keep_secret(password)
        try:
            address = ipaddress.ip_address(LOOPBACK if host == "localhost" else host)
        except ValueError:
            raise HarnessError(f"the control endpoint binds an IP address, not {host!r}") from None
        if not (address.is_loopback or password):
            raise HarnessError(
                f"the control endpoint needs a password to listen on {host}, which is not "
                "loopback: give --control-password"
            )
        self._reservation = ReservedPort(port)
        port = self._reservation.number
        shown = cluster._plan.access.host if address.is_unspecified else str(address)
        self.control = Control(cluster, COMMANDS, (shown, port))
        self._server = Server(
            [str(address)], port, None, lambda number: _Session(self.control, number, password)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._server.stop()
        self._reservation.release()

    def start(self) -> None:
        self._server.start()


class _Session(Session):
    def __init__(self, control: Control, client_id: int, password: str | None) -> None:
        super().__init__(client_id, "standalone", password)
        self._control = control
        self.commands |= {"info": (0, lambda args: _INFO), "select": (1, lambda args: OK)}
        for name in {command.name for command in control.commands}:
            self.commands[name.lower()] = 0, functools.partial(self._obey, raw(name))

    def _obey(self, name: bytes, args: list[bytes]) -> Reply:
        try:
            result = self._control.obey([name, *args])
        except ReplyError as error:
            return CommandError(str(error))
        except FAILURES as error:
            return CommandError("ERR " + printable_lines(str(error)).replace("\n", " | "))
        return OK if result is None else _as_reply(result)

    def _unknown(self, command: list[bytes]) -> CommandError:
        name = printable(text(command[0]), 64)
        return CommandError(f"ERR unknown command '{name}'. HELP lists the control commands.")


def _as_reply(result: object) -> Reply:
    match result:
        case NodeReply(value):
            return _as_reply(value)
        case ReplyError():
            return CommandError(str(result))
        case str():
            return raw(result)
        case dict():
            return raw(as_json(result))
        case list():
            return list(map(_as_reply, result))
    return result
