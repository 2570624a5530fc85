"""Holds the data, the replication ids and the stream of the kit's master. It does no I/O."""

import secrets
import time
from collections.abc import Sequence

from replnode.harness.conformance.master.snapshots import encode_snapshot
from replnode.rdb import Entry
from replnode.resp.encoder import encode_command
from replnode.store.values import List, Value

# Every key and library of the kit starts with this, so a target's own are never taken for them.
PREFIX = b"replnode_conform_"
BACKLOG_BYTES = 16 * 1024
_NOT_WRITES = (b"ping", b"replconf")

Write = tuple[int, bytes, bytes, *tuple[bytes, ...]]  # a database, a command, a name, arguments


class History:
    def __init__(self) -> None:
        # A client that stays up meets many masters, and one's data must not pass for another's.
        self.prefix = PREFIX + secrets.token_hex(3).encode() + b"_"
        self.entries: dict[tuple[int, bytes], Entry] = {}
        self.libraries: dict[bytes, bytes] = {}
        self.restart(1_000_000)

    @property
    def offset(self) -> int:
        return self._first_offset + len(self._stream)

    @property
    def previous_replid(self) -> str | None:
        return self._previous[0] if self._previous else None

    def restart(self, offset: int) -> None:
        """Keep the data, and begin a history that no replica can continue into."""
        self.replid = secrets.token_hex(20)
        self.selected_db: int | None = None
        self._previous: tuple[str, int] | None = None
        self._first_offset = offset
        self._stream = bytearray()
        self._commands: list[tuple[int, list[bytes]]] = []  # each with the offset of its end

    def promote(self) -> None:
        """Become the replica that took over: a new id, with the old one good up to here."""
        self._previous = self.replid, self.offset
        self.replid, self.selected_db = secrets.token_hex(20), None

    def can_continue(self, replid: str, wanted: int) -> bool:
        """`wanted` is PSYNC's offset: that of the first byte that the replica lacks."""
        ends = dict(filter(None, [self._previous, (self.replid, self.offset)]))
        oldest = max(self._first_offset, self.offset - BACKLOG_BYTES)
        return oldest <= wanted - 1 <= ends.get(replid.lower(), -1)

    def between(self, start: int, end: int) -> tuple[bytes, list[list[bytes]]]:
        """The stream's bytes, and the commands that end within them."""
        data = self._stream[start - self._first_offset : end - self._first_offset]
        return bytes(data), [args for offset, args in self._commands if start < offset <= end]

    def has_writes(self, start: int, end: int) -> bool:
        return any(args[0].lower() not in _NOT_WRITES for args in self.between(start, end)[1])

    def put(
        self, name: bytes, value: Value, db: int = 0, deadline_ms: int | None = None, kind: int = 0
    ) -> None:
        """Change the data and not the stream, as for keys from before the client came."""
        key = self.prefix + name
        self.entries[db, key] = Entry(db, key, value, deadline_ms, kind)

    def add_library(self) -> None:
        name = self.prefix + b"library"
        code = b"#!lua name=%b\nredis.register_function('%b', function() return 1 end)"
        self.libraries[name] = code % (name, name)

    def write(self, db: int, command: bytes, name: bytes, *args: bytes) -> None:
        """Run SET, DEL, INCR or RPUSH. The last two show a command that was applied twice."""
        key = self.prefix + name
        old = self.entries[db, key].value if (db, key) in self.entries else None
        match command.upper():
            case b"SET":
                self.put(name, args[0], db)
            case b"DEL":
                del self.entries[db, key]
            case b"INCR":
                self.put(name, b"%d" % (int(old) + 1 if type(old) is bytes else 1), db)
            case b"RPUSH":
                self.put(name, List([*old, *args] if type(old) is List else args), db)
            case _:
                raise ValueError(f"the kit's master cannot run {command!r}")
        self._select(db)
        self.emit(command, key, *args)

    def emit_text(self, *commands: str) -> None:
        """Send writes to database 0, and leave `put` to say what they did. `@` marks a key."""
        self._select(0)
        for command in commands:
            self.emit(*command.encode().replace(b"@", self.prefix).split())

    def transaction(self, writes: Sequence[Write]) -> None:
        """As in Redis 7.2, any SELECT comes after the MULTI."""
        self.emit(b"MULTI")
        for write in writes:
            self.write(*write)
        self.emit(b"EXEC")

    def emit(self, *args: bytes) -> None:
        self._stream += encode_command(args)
        self._commands.append((self.offset, list(args)))

    def snapshot(self, version: int, as_replica: bool = False) -> bytes:
        """A master selects anew after each snapshot. A replica, which only passes on, cannot."""
        aux = {
            "ctime": int(time.time()),
            "repl-stream-db": self.selected_db or 0,
            "repl-id": self.replid,
            "repl-offset": self.offset,
        }
        if not as_replica:
            self.selected_db = None
        return encode_snapshot(version, self.entries.values(), self.libraries, aux)

    def _select(self, db: int) -> None:
        if db != self.selected_db:
            self.emit(b"SELECT", b"%d" % db)
            self.selected_db = db
