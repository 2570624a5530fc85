"""MIGRATE moves keys to another server. As in Redis, nobody else is served until it answers."""

import socket
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from replnode.commands.keys.dump import payload_of
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.core import Engine
from replnode.engine.session import Session
from replnode.engine.table import command, found_keys
from replnode.resp.encoder import encode_command
from replnode.resp.numbers import parse_int
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args

KEY_AT, OPTIONS_AT = 3, 6
OPERAND_COUNTS = {b"auth": 1, b"auth2": 2}
DEFAULT_TIMEOUT_MS = 1000
MAX_TIMEOUT_MS = 2**31 - 1
MAX_CONNECTIONS = 64
MAX_IDLE_S = 10
MAX_REPLY_BYTES = 1024
SEND_BYTES = 64 * 1024

Address = tuple[bytes, bytes]


def _options(args: Args) -> Iterator[tuple[bytes, range]]:
    """Each option with the positions of its operands, which may run past the end."""
    position = OPTIONS_AT
    while position < len(args):
        option = args[position].lower()
        end = len(args) if option == b"keys" else position + 1 + OPERAND_COUNTS.get(option, 0)
        yield option, range(position + 1, end)
        position = end


def _key_positions(args: Args) -> Sequence[int]:
    listed = dict(_options(args)).get(b"keys")
    if listed is None:
        return [KEY_AT]
    return () if args[KEY_AT] else listed


def _redact(args: Args) -> Args:
    secret = {at for option, places in _options(args) if option in OPERAND_COUNTS for at in places}
    return [b"(redacted)" if at in secret else arg for at, arg in enumerate(args)]


@dataclass
class _Request:
    keys: Args
    credentials: Args = field(default_factory=list)
    switches: set[bytes] = field(default_factory=set)
    db: int = 0
    timeout_s: float = 0


def _parse(args: Args) -> _Request:
    request = _Request([args[KEY_AT]])
    for option, places in _options(args):
        if option in (b"copy", b"replace"):
            request.switches.add(option)
        elif option in OPERAND_COUNTS and places.stop <= len(args):
            request.credentials = args[places.start : places.stop]
        elif option != b"keys":
            raise CommandError(SYNTAX_ERROR)
        elif args[KEY_AT]:
            raise CommandError(
                "ERR When using MIGRATE KEYS option, the key argument must be set to the empty "
                "string"
            )
        else:
            request.keys = args[places.start :]
    timeout_ms = integer(args[5])
    request.timeout_s = (
        min(timeout_ms if timeout_ms > 0 else DEFAULT_TIMEOUT_MS, MAX_TIMEOUT_MS) / 1000
    )
    request.db = integer(args[4])
    return request


class _Connection:
    """Blocking. The timeout bounds each silence, not the whole exchange."""

    def __init__(self, address: Address, timeout_s: float) -> None:
        port = parse_int(address[1]) or 0
        if not 0 < port < 2**16 or b"\0" in address[0]:
            raise OSError("not an address")
        self._socket = socket.create_connection((address[0].decode(), port), timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._input = self._socket.makefile("rb")
        self.db: int | None = None
        self.used_s = time.monotonic()

    def send(self, commands: list[Args], timeout_s: float) -> None:
        self._socket.settimeout(timeout_s)
        data = memoryview(b"".join(map(encode_command, commands)))
        for start in range(0, len(data), SEND_BYTES):
            self._socket.sendall(data[start : start + SEND_BYTES])

    def read_error(self) -> bytes | None:
        """Reads one reply: None for a success."""
        line = self._input.readline(MAX_REPLY_BYTES)
        self.used_s = time.monotonic()
        if not line.startswith((b"+", b"-")) or not line.endswith(b"\n"):
            raise OSError("not a reply to RESTORE")
        return line[1:].rstrip(b"\r\n") if line.startswith(b"-") else None

    def close(self) -> None:
        self._input.close()
        self._socket.close()


@dataclass
class _Outcome:
    """What is known so far, kept up to date since the connection can fail at any point."""

    stage: str = "writing"
    answered: bool = False
    error: bytes | None = None  # the target's first
    restored: Args = field(default_factory=list)


class Migrate:
    """Call `tick` now and then, to close idle connections."""

    def __init__(self, engine: Engine) -> None:
        self._connections: dict[Address, _Connection] = {}

    def tick(self) -> None:
        for address, connection in list(self._connections.items()):
            if time.monotonic() - connection.used_s > MAX_IDLE_S:
                self._connections.pop(address).close()

    def stats(self) -> dict[str, int]:
        return {"migrate_cached_sockets": len(self._connections)}

    @command(
        "migrate",
        -6,
        "write",
        acl="keyspace dangerous",
        keys=found_keys(_key_positions, "rw"),
        redact=_redact,
        differs="The payloads are those of DUMP. The connection never uses TLS.",
    )
    def migrate(self, session: Session, args: Args) -> Reply:
        """Move or copy keys to another server."""
        request = _parse(args)
        restores = list(_restores(session, request))
        if not restores:
            return "NOKEY"
        outcome = _Outcome()
        whole = self._transfer((args[1], args[2]), request, restores, outcome)
        if b"copy" not in request.switches and outcome.restored:
            for name in dict.fromkeys(outcome.restored):
                session.db.remove(name)
                session.db.changed(name, "g", "del")
            session.replicate(b"DEL", *outcome.restored)
        if outcome.error is not None:
            return CommandError(f"ERR Target instance replied with error: {text(outcome.error)}")
        if not whole:
            return CommandError(f"IOERR error or timeout {outcome.stage} to target instance")
        return OK

    def _transfer(
        self, address: Address, request: _Request, restores: list[Args], outcome: _Outcome
    ) -> bool:
        """Whether every reply came. A kept connection may have gone stale, so try twice."""
        for _ in range(2):
            connection = self._connect(address, request.timeout_s)
            try:
                _exchange(connection, request, restores, outcome)
                return True
            except OSError as error:
                self._connections.pop(address).close()
                if outcome.answered or isinstance(error, TimeoutError):
                    break
        return False

    def _connect(self, address: Address, timeout_s: float) -> _Connection:
        if address not in self._connections:
            if len(self._connections) == MAX_CONNECTIONS:
                self._connections.pop(next(iter(self._connections))).close()
            try:
                self._connections[address] = _Connection(address, timeout_s)
            except (OSError, UnicodeError):
                raise CommandError("IOERR error or timeout connecting to the client") from None
        return self._connections[address]


def _restores(session: Session, request: _Request) -> Iterator[Args]:
    replace = [b"REPLACE"] if b"replace" in request.switches else []
    for name in request.keys:
        value = session.db.read(name)
        if value is not None:
            deadline_ms = session.db.deadlines.get(name)
            ttl_ms = 0 if deadline_ms is None else max(1, deadline_ms - session.keyspace.now_ms)
            yield [b"RESTORE", name, b"%d" % ttl_ms, payload_of(value, session.config), *replace]


def _exchange(
    connection: _Connection, request: _Request, restores: list[Args], outcome: _Outcome
) -> None:
    def send(commands: list[Args]) -> None:
        outcome.stage = "writing"
        connection.send(commands, request.timeout_s)
        outcome.stage = "reading"

    # These are answered first, so that a refused SELECT cannot put keys in the wrong database.
    preamble = [[b"AUTH", *request.credentials]] if request.credentials else []
    if connection.db != request.db:
        preamble.append([b"SELECT", b"%d" % request.db])
    send(preamble)
    errors = [connection.read_error() for _ in preamble]
    outcome.error = next((error for error in errors if error is not None), None)
    connection.db = request.db if outcome.error is None else None
    if outcome.error is not None:
        return
    send(restores)
    for _, name, *_ in restores:
        error = connection.read_error()
        outcome.answered = True
        if error is None:
            outcome.restored.append(name)
        elif outcome.error is None:
            outcome.error = error
