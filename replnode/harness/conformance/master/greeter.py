"""Answers a connection that is not yet a replica, as a real master would. It does no I/O."""

import re
from collections import Counter
from dataclasses import dataclass, field

from replnode.harness.conformance.master.history import History
from replnode.harness.conformance.master.products import REDIS_8, Product
from replnode.output import printable
from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, Reply, Special

LOADING = "LOADING Redis is loading the dataset in memory"
NO_MASTER_LINK = "NOMASTERLINK Can't SYNC while not connected with my master"
DEFAULT_USER = b"default"

_NOT_AN_INTEGER = "ERR value is not an integer or out of range"
_ARGUMENT_COUNTS = {
    b"ping": range(2),
    b"echo": range(1, 2),
    b"select": range(1, 2),
    b"auth": range(1, 2**31),
    b"client": range(1, 2**31),
    b"psync": range(2, 2**31),
    b"sync": range(1),
    **dict.fromkeys([b"hello", b"info", b"replconf"], range(2**31)),
}
# Real masters answer these, so a client that needs one of them is not at fault.
_LACKING = re.compile(
    rb"acl|bgsave|cluster|command|config|dbsize|debug|exists|function|get|keys|lastsave|memory|"
    rb"module|readonly|role|scan|script|time"
)
_SWITCHES = (b"rdb-only", b"rdb-channel", b"rdb-no-compress", b"rdb-no-checksum")
_COMMON_OPTIONS = (b"capa", b"listening-port", b"ip-address", b"rdb-only")


@dataclass(slots=True)
class Door:
    """Who may come in, and when. All of a master's connections share it."""

    user: bytes = DEFAULT_USER
    password: bytes = b""
    # Each is an error and the commands that get it, and is used up by the first of them.
    refusals: list[tuple[str, tuple[bytes, ...]]] = field(default_factory=list)
    loading_infos: int = 0  # how many more times INFO says that a load is under way
    errors: Counter[str] = field(default_factory=Counter)  # by their first word
    has_refused: bool = False
    lacking: str = ""  # a command that was asked for, and that only a real master has
    channel_ids: set[int] = field(default_factory=set)  # the connections that another may name


@dataclass(frozen=True, slots=True)
class SyncRequest:
    replid: str | None  # None for SYNC
    offset: int

    def __str__(self) -> str:
        return (
            "SYNC" if self.replid is None else f"PSYNC {printable(self.replid, 40)} {self.offset}"
        )


class Greeter:
    def __init__(self, product: Product, door: Door, history: History, number: int) -> None:
        self._product, self._door, self._history, self._number = product, door, history, number
        self._authenticated = False
        self.protocol = 2
        self.capabilities: set[bytes] = set()
        self.options: dict[bytes, bytes] = {}  # the rest of what REPLCONF has been told

    @property
    def is_valkey_9(self) -> bool:
        return int(self.options.get(b"version", b"0").partition(b".")[0]) >= 9

    def is_on(self, option: bytes) -> bool:
        return self.options.get(option) == b"1"

    def answer(self, args: list[bytes], replies_pending: bool) -> Reply | SyncRequest:
        try:
            self._admit(args)
            if replies_pending and args[0].lower() in (b"sync", b"psync"):
                raise CommandError("ERR SYNC and PSYNC are invalid with pending output")
            return self._run(args[0].lower(), args[1:])
        except CommandError as error:
            self._door.errors[error.message.split()[0]] += 1
            return error

    def _admit(self, args: list[bytes]) -> None:
        name, door = args[0].lower(), self._door
        if name not in _ARGUMENT_COUNTS:
            if _LACKING.fullmatch(name):
                door.lacking = name.decode().upper()
            shown = printable(args[0].decode(errors="replace"), 128)
            is_brief = self._product is REDIS_8 and len(args) == 1
            ending = "" if is_brief else ", with args beginning with: "
            raise CommandError(f"ERR unknown command '{shown}'{ending}")
        if len(args) - 1 not in _ARGUMENT_COUNTS[name]:
            raise CommandError(f"ERR wrong number of arguments for '{name.decode()}' command")
        if door.password and not self._authenticated and name not in (b"auth", b"hello"):
            raise CommandError("NOAUTH Authentication required.")
        if door.refusals and name in door.refusals[0][1]:
            door.has_refused = True
            raise CommandError(door.refusals.pop(0)[0])

    def _run(self, name: bytes, args: list[bytes]) -> Reply | SyncRequest:
        match name:
            case b"ping" | b"echo":
                return args[0] if args else "PONG"
            case b"auth":
                self._authenticate(args)
            case b"hello":
                return self._hello(args)
            case b"replconf":
                return self._configure(args)
            case b"info":
                return self._info()
            case b"select" if not 0 <= _integer(args[0]) < 16:
                raise CommandError("ERR DB index is out of range")
            case b"client" if args[0].lower() not in (b"setname", b"setinfo"):
                self._door.lacking = "most of CLIENT"
                raise CommandError("ERR the conformance kit has only CLIENT SETNAME and SETINFO")
            case b"psync":
                return SyncRequest(args[0].decode(errors="replace"), _integer(args[1]))
            case b"sync":
                return SyncRequest(None, -1)
        return "OK"

    def _authenticate(self, args: list[bytes]) -> None:
        door = self._door
        if len(args) > 2:
            raise CommandError("ERR syntax error")
        if len(args) == 1 and not door.password:
            raise CommandError(
                "ERR AUTH <password> called without any password configured for the default "
                "user. Are you sure your configuration is correct?"
            )
        user, password = [DEFAULT_USER, *args][-2:]
        if user != door.user or door.password not in (b"", password):
            raise CommandError("WRONGPASS invalid username-password pair or user is disabled.")
        self._authenticated = True

    def _hello(self, args: list[bytes]) -> Reply:
        if args and args[0] not in (b"2", b"3"):
            raise CommandError("NOPROTO unsupported protocol version")
        if b"auth" in (options := [word.lower() for word in args]):
            start = options.index(b"auth") + 1
            self._authenticate(args[start : start + 2] or [b""])
        if self._door.password and not self._authenticated:
            raise CommandError("NOAUTH HELLO must be called with the client already authenticated")
        self.protocol = int(args[0]) if args else self.protocol
        server = {
            b"server": self._product.server.encode(),
            b"version": self._product.version.encode(),
        }
        return {
            **server,
            b"proto": self.protocol,
            b"id": self._number,
            b"mode": b"standalone",
            b"role": b"master",
            b"modules": [],
        }

    def _configure(self, args: list[bytes]) -> Reply:
        if len(args) % 2:
            raise CommandError("ERR syntax error")
        for option, value in zip(args[::2], args[1::2], strict=True):
            name = option.lower()
            if name in (b"ack", b"getack"):
                return Special.NO_REPLY
            if name not in (*_COMMON_OPTIONS, *self._product.options):
                if name == b"rdb-filter-only":
                    self._door.lacking = "REPLCONF rdb-filter-only"
                shown = option.decode(errors="replace")
                raise CommandError(f"ERR Unrecognized REPLCONF option: {shown}")
            self._check_option(name, value)
            if name == b"capa":
                self.capabilities.add(value.lower())
            else:
                self.options[name] = value
        return "OK"

    def _check_option(self, name: bytes, value: bytes) -> None:
        if name == b"listening-port":
            _integer(value)
        elif name in _SWITCHES and _integer(value) not in (0, 1):
            raise CommandError("ERR value is out of range, value must between 0 and 1")
        elif name.endswith(b"-client-id") and _integer(value) not in self._door.channel_ids:
            colon = ":" if name == b"main-ch-client-id" else ""
            raise CommandError(f"ERR Unrecognized RDB client id{colon} {value.decode()}")
        elif name == b"version" and not re.fullmatch(rb"\d{1,3}\.\d{1,3}\.\d{1,3}", value):
            raise CommandError(f"ERR Unrecognized version format: {value.decode(errors='replace')}")

    def _info(self) -> bytes:
        history, door = self._history, self._door
        # The load must also end for a client that waits for INFO to say so, and tries nothing.
        loading = door.loading_infos > 0 and bool(door.refusals)
        door.loading_infos -= loading
        sizes = Counter(db for db, _ in list(history.entries))
        lines = [
            *("# Server", *self._product.info_lines, ""),
            *("# Persistence", f"loading:{int(loading)}", "rdb_bgsave_in_progress:0", ""),
            *("# Replication", "role:master", f"master_replid:{history.replid}"),
            *(f"master_repl_offset:{history.offset}", "", "# Cluster", "cluster_enabled:0", ""),
            "# Keyspace",
            *(f"db{db}:keys={keys},expires=0,avg_ttl=0" for db, keys in sorted(sizes.items())),
        ]
        return "\r\n".join([*lines, ""]).encode()


def _integer(text: bytes) -> int:
    if (number := parse_int(text)) is None:
        raise CommandError(_NOT_AN_INTEGER)
    return number
