"""A session is what a handler knows of its caller, such as its database, user and transaction.

The caller may be a client, the master's stream, the AOF or a script. All of them run the same
handlers, and none of those ever sees a socket.
"""

import enum
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from replnode.config import Config
from replnode.engine.journal import EVERYWHERE
from replnode.engine.table import Command
from replnode.resp.encoder import encode_reply
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.keyspace import Keyspace

# Told of each error reply, also inside EXEC. The command is None if it is unknown.
ErrorListener = Callable[[CommandError, Command | None, Args], None]


class Kind(enum.Enum):
    CLIENT = enum.auto()
    REPLICA = enum.auto()  # a client that sent SYNC or PSYNC; it gets no more replies
    MASTER = enum.auto()  # obeyed without checks, and not answered
    AOF = enum.auto()  # likewise; leaves no effects and no statistics
    SCRIPT = enum.auto()


class Link:
    """A session's connection. This base is one that leads nowhere."""

    address = ""  # "host:port", or "path:0" on a Unix socket
    local_address = ""
    host = ""
    descriptor = -1
    is_local = True
    is_unix_socket = False
    input_bytes = 0  # received and not yet run

    def __init__(self) -> None:
        self.output = bytearray()

    @property
    def pending_bytes(self) -> int:
        """Sent, and not yet taken by the kernel."""
        return len(self.output)

    def send(self, data: bytes | memoryview = b"") -> None:
        """Queue `data`, and anything put in `output`. It leaves at the end of the round."""
        self.output.clear()

    def flush(self) -> None:
        """Write what the kernel will take now, not at the end of the round."""

    def exchange(self, timeout_s: float) -> bytes:
        """Block the node to write all output, then to read. On failure, close and return b""."""
        return b""

    def resume(self) -> None:
        """The session is no longer blocked: go on with its requests."""

    def close(self, reason: str, after_reply: bool = False) -> None:
        """Close at once, or when the output has left. It then calls `Sessions.remove`."""


class User(Protocol):
    name: bytes
    unrestricted: bool  # every command, key and channel: `refusal` need not be asked

    def refusal(self, session: "Session", command: Command, args: Args, context: str) -> str | None:
        """The NOPERM error, code included, or None. `context` is toplevel, multi or lua."""

    def permits(self, command: Command, args: Args) -> bool:
        """As `refusal`, but it leaves no trace in the ACL log."""

    def reads_every_key(self, args: Args) -> bool:
        """For commands whose patterns can reach any key."""


class Accounts(Protocol):
    """The node's users, as far as the engine and the connection commands need them."""

    def needs_password(self) -> bool:
        """Whether a new connection has to authenticate."""

    def log_in_as_default(self, session: "Session") -> None:
        """Give a new or RESET session its `user` and `authenticated`."""

    def authenticate(self, session: "Session", name: bytes, password: bytes) -> None:
        """Raises CommandError for a wrong pair."""

    def exists(self, name: bytes) -> bool: ...


@dataclass(slots=True, eq=False)
class Block:
    """A handler returns this to make its client wait, if `session.can_block`.

    With `keys`, the command (or `retry_args`) runs again once one of them holds a `value_type`.
    Without, whoever made the block ends it with `Blocking.release`.
    """

    timeout_ms: int  # 0: none
    on_timeout: Callable[[], Reply]  # also the reply to CLIENT UNBLOCK
    keys: Sequence[bytes] = ()
    value_type: type | None = None
    retry_args: Args | None = None
    retry_when_gone: bool = False  # also run again when a key is deleted or changes type
    retry_in_ms: int = 0  # also run again after this long, keeping the timeout; 0: never
    on_end: Callable[[], None] | None = None  # called however the wait ends
    interruptible: bool = True  # by CLIENT UNBLOCK


@dataclass(slots=True, eq=False)
class Transaction:
    queue: list[tuple[Command, Args]] = field(default_factory=list)
    size_bytes: int = 0
    any_flags: int = 0  # flags that some queued command has
    all_flags: int = -1  # flags that every queued command has
    failed: bool = False

    def add(self, command: Command, args: Args) -> None:
        flags = command.flags_for(args) if command.flags_for else command.flags
        self.queue.append((command, args))
        self.size_bytes += sum(map(len, args)) + 8 * len(args)
        self.any_flags |= flags
        self.all_flags &= flags


class Session:
    __slots__ = (
        "authenticated",
        "block",
        "caller",
        "can_block",
        "close_callbacks",
        "closing",
        "config",
        "created_s",
        "db",
        "effects",
        "flags",
        "held_pushes",
        "id",
        "keyspace",
        "kind",
        "last_active_s",
        "last_command",
        "library",
        "link",
        "name",
        "on_error",
        "protocol",
        "replica",
        "reply_mode",
        "subscription_counts",
        "subscriptions",
        "targets",
        "transaction",
        "user",
        "write_offset",
    )

    def __init__(
        self,
        keyspace: Keyspace,
        config: Config,
        kind: Kind = Kind.CLIENT,
        link: Link | None = None,
        on_error: ErrorListener | None = None,
    ) -> None:
        self.keyspace, self.config, self.kind = keyspace, config, kind
        self.link = link or Link()
        self.db = keyspace.databases[0]
        self.id = 0
        self.name = b""
        self.library = {"lib-name": b"", "lib-ver": b""}
        self.protocol = 2
        self.user: User | None = None  # None: no restrictions
        self.authenticated = True
        self.caller: Session | None = None  # for a script: the session that runs it
        self.can_block = kind is Kind.CLIENT
        self.block: Block | None = None
        self.transaction: Transaction | None = None
        self.subscriptions = 0
        self.subscription_counts = {b"": 0, b"p": 0, b"s": 0}  # channels, patterns, shards
        self.flags: set[str] = set()  # the letters of CLIENT LIST that nothing else implies
        self.reply_mode = "on"  # or "off", "skip-next", "skip"
        self.held_pushes: list[Reply] | None = None
        self.closing = False
        self.effects: list[Args] | None = None
        self.targets = 0 if kind is Kind.AOF else EVERYWHERE  # where its effects go
        self.write_offset = 0  # the replication offset after its last write
        self.replica: Any = None  # replication's own record of this peer
        self.last_command: Command | None = None
        self.created_s = self.last_active_s = time.monotonic()
        self.on_error = on_error
        # Each is called once, with the reason, when the session ends.
        self.close_callbacks: list[Callable[[str], None]] = []

    @property
    def obeyed(self) -> bool:
        return self.kind is Kind.MASTER or self.kind is Kind.AOF

    def replicate(self, *args: bytes) -> None:
        """Put this command in the stream and the AOF, in place of the one that is running."""
        if self.effects is None:
            self.effects = []
        self.effects.append(list(args))

    def replicate_nothing(self) -> None:
        """Keep the running command out of the stream, although it changed data."""
        if self.effects is None:
            self.effects = []

    def push(self, message: Reply) -> None:
        """Send a message that answers no request. It never splits a reply."""
        if self.held_pushes is not None:
            self.held_pushes.append(message)
        elif not self.closing:
            try:
                encode_reply(self.link.output, message, self.protocol)
            except MemoryError:  # the output may end in half a message
                self.link.close("there is no memory for a message to it")
            self.link.send()


class Sessions:
    """The sessions that CLIENT LIST shows."""

    def __init__(self) -> None:
        self.by_id: dict[int, Session] = {}
        self._last_id = 0

    def __iter__(self) -> Iterator[Session]:
        return iter(list(self.by_id.values()))

    def __len__(self) -> int:
        return len(self.by_id)

    def add(self, session: Session) -> None:
        self._last_id += 1
        session.id = self._last_id
        self.by_id[session.id] = session

    def remove(self, session: Session, reason: str) -> None:
        session.closing = True
        self.by_id.pop(session.id, None)
        while session.close_callbacks:
            session.close_callbacks.pop()(reason)
