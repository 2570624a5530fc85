"""Answers what client libraries send to any server as they connect, and checks the password.

A session takes commands and returns replies, and never sees a socket.
"""

import hmac
from collections.abc import Callable

from replnode import REDIS_VERSION
from replnode.resp.replies import OK, CommandError, Reply, Several, raw, text

_BEFORE_LOGIN = {"auth", "hello", "quit"}
# A web page can make a browser post to any port, with commands in the body.
_HTTP_WORDS = {"post", "host:"}
_NO_PASSWORD = (
    "ERR AUTH <password> called without any password configured for the default user. "
    "Are you sure your configuration is correct?"
)
_HELLO_NEEDS_LOGIN = (
    "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO "
    "<proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP "
    "protocol version at the same time"
)


class Session:
    """A subclass adds to `commands`, which gives for each name its fewest arguments and handler."""

    def __init__(self, client_id: int, mode: str, password: str | None) -> None:
        self.protocol = 2
        self.has_quit = False
        self.commands: dict[str, tuple[int, Callable[[list[bytes]], Reply]]] = {
            "ping": (0, self._ping),
            "hello": (0, self._hello),
            "auth": (1, self._auth),
            "client": (1, self._client),
            "quit": (0, self._quit),
        }
        self._id = client_id
        self._mode = mode
        self._password = password
        self._logged_in = not password
        self._name: bytes | None = None

    def execute(self, command: list[bytes]) -> Reply:
        name, args = text(command[0]).lower(), command[1:]
        if name in _HTTP_WORDS:
            self.has_quit = True
            return Several()
        try:
            if name not in self.commands:
                raise self._unknown(command)
            fewest, handler = self.commands[name]
            if len(args) < fewest:
                raise CommandError(f"ERR wrong number of arguments for '{name}' command")
            self._admit(name)
            return handler(args)
        except CommandError as error:
            return error

    def _unknown(self, command: list[bytes]) -> CommandError:
        shown = "".join(f"'{text(arg)}' " for arg in command[1:])[:128]
        return CommandError(
            f"ERR unknown command '{text(command[0])[:128]}', with args beginning with: {shown}"
        )

    def _admit(self, name: str) -> None:
        if not self._logged_in and name not in _BEFORE_LOGIN:
            raise CommandError("NOAUTH Authentication required.")

    def _ping(self, args: list[bytes]) -> Reply:
        return args[0] if args else "PONG"

    def _hello(self, args: list[bytes]) -> Reply:
        if args and args[0] not in (b"2", b"3"):
            raise CommandError("NOPROTO unsupported protocol version")
        options, name = args[1:], self._name
        while options:
            match options[0].lower(), len(options) - 1:
                case b"auth", count if count >= 2:
                    self._auth(options[1:3])
                    options = options[3:]
                case b"setname", count if count >= 1:
                    name, options = options[1], options[2:]
                case _:
                    raise CommandError(f"ERR Syntax error in HELLO option '{text(options[0])}'")
        if not self._logged_in:
            raise CommandError(_HELLO_NEEDS_LOGIN)
        self._name = name
        self.protocol = int(args[0]) if args else self.protocol
        return {
            b"server": b"redis",
            b"version": raw(REDIS_VERSION),
            b"proto": self.protocol,
            b"id": self._id,
            b"mode": raw(self._mode),
            b"modules": [],
        }

    def _auth(self, args: list[bytes]) -> Reply:
        if len(args) > 2:
            raise CommandError("ERR syntax error")
        if len(args) == 1 and not self._password:
            raise CommandError(_NO_PASSWORD)
        fits = not self._password or hmac.compare_digest(args[-1], raw(self._password))
        if not fits or args[:-1] not in ([], [b"default"]):
            raise CommandError("WRONGPASS invalid username-password pair or user is disabled.")
        self._logged_in = True
        return OK

    def _client(self, args: list[bytes]) -> Reply:
        match [args[0].lower(), *args[1:]]:
            case [b"id"]:
                return self._id
            case [b"getname"]:
                return self._name
            case [b"setname", name]:
                self._name = name or None
                return OK
            case [b"setinfo", _, _]:
                return OK
        raise CommandError(f"ERR unknown subcommand '{text(args[0])[:128]}'. Try CLIENT HELP.")

    def _quit(self, args: list[bytes]) -> Reply:
        self.has_quit = True
        return OK
