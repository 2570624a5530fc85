"""The DEBUG command finds and runs its subcommands. Those that belong to no subsystem are here."""

import time

from replnode import log
from replnode.engine.arguments import NO_SUCH_KEY, double, integer, non_negative, wrong_subcommand
from replnode.engine.core import Engine
from replnode.engine.session import Session
from replnode.engine.table import command, debug_subcommand, help_lines
from replnode.rdb.payload import FOOTER_BYTES, dump_value
from replnode.resp.replies import (
    OK,
    Attributed,
    BigNumber,
    CommandError,
    Push,
    Reply,
    SetReply,
    Special,
    Verbatim,
    text,
)
from replnode.resp.requests import Args
from replnode.store.digest import digest, digest_value
from replnode.store.encoding import encoding_of
from replnode.store.expiry import ActiveExpiry

_SAMPLE_REPLIES: dict[bytes, Reply] = {
    b"string": b"Hello World",
    b"integer": 12345,
    b"double": 3.141,
    b"bignum": BigNumber(b"1234567999999999999999999999999999999"),
    b"null": None,
    b"array": [0, 1, 2],
    b"set": SetReply([0, 1, 2]),
    b"map": {0: Special.FALSE, 1: Special.TRUE, 2: Special.FALSE},
    b"attrib": Attributed(
        {b"key-popularity": [b"key:123", 90]}, b"Some real reply following the attribute"
    ),
    b"push": b"Some real reply following the push reply",
    b"verbatim": Verbatim(b"This is a verbatim\nstring"),
    b"true": Special.TRUE,
    b"false": Special.FALSE,
}


class DebugCommands:
    def __init__(self, engine: Engine, expiry: ActiveExpiry) -> None:
        self._subcommands = engine.table.debug_subcommands
        self._expiry = expiry

    @command(
        "debug",
        -2,
        "admin noscript loading stale protected",
        differs="Subcommands about Redis's C internals are absent; FAULT is ours. See DEBUG HELP.",
    )
    def debug(self, session: Session, args: Args) -> Reply:
        """Inspect or disturb the node, for tests."""
        two_words = b" ".join(args[1:3]).lower()
        found = self._subcommands.get(two_words) or self._subcommands.get(args[1].lower())
        if found is None or not found.accepts(args):
            raise wrong_subcommand(args)
        return found.handler(session, args)

    @debug_subcommand("help", 2)
    def help(self, session: Session, args: Args) -> Reply:
        """List the subcommands."""
        return help_lines("debug", self._subcommands)

    @debug_subcommand("digest", 2)
    def digest(self, session: Session, args: Args) -> Reply:
        """Hash all the data."""
        return digest(session.keyspace)

    @debug_subcommand("digest-value", -2)
    def digest_values(self, session: Session, args: Args) -> Reply:
        """Hash the values of keys."""
        return [digest_value(session.db, key) for key in args[2:]]

    @debug_subcommand("object", -3)
    def describe_object(self, session: Session, args: Args) -> Reply:
        """Show a key's encoding and its size in an RDB, even if it has lapsed."""
        value = session.db.peek(args[2])
        if value is None:
            raise CommandError(NO_SUCH_KEY)
        size = len(dump_value(value, compression=session.config.rdbcompression)) - 1 - FOOTER_BYTES
        encoding = encoding_of(value, session.config)
        return f"Value at:{id(value):#x} refcount:1 encoding:{encoding} serializedlength:{size}"

    @debug_subcommand("populate", -3)
    def populate(self, session: Session, args: Args) -> Reply:
        """Create `count [prefix] [size]` string keys, without replicating them."""
        count = non_negative(args[2])
        prefix = args[3] if args[3:] else b"key"
        size = non_negative(args[4]) if args[4:] else 0
        if size > session.config.proto_max_bulk_len:
            raise CommandError("ERR string exceeds maximum allowed size (proto-max-bulk-len)")
        db = session.db
        session.keyspace.unjournalled += 1
        for number in range(count):
            key = b"%b:%d" % (prefix, number)
            if key not in db.values:
                value = b"value:%d" % number
                db.values[key] = value[:size].ljust(size, b"\0") if size else value
                db.touch(key)
        return OK

    @debug_subcommand("sleep", 3)
    def sleep(self, session: Session, args: Args) -> Reply:
        """Stop the whole node for some seconds."""
        time.sleep(min(max(double(args[2]), 0), 2**31))
        return OK

    @debug_subcommand("set-active-expire", 3)
    def set_active_expire(self, session: Session, args: Args) -> Reply:
        """With 0, delete lapsed keys only when they are touched."""
        self._expiry.enabled = integer(args[2]) != 0
        return OK

    @debug_subcommand("log", 3)
    def log(self, session: Session, args: Args) -> Reply:
        """Write a line to the log."""
        log.warning(f"DEBUG LOG: {text(args[2])}")
        return OK

    @debug_subcommand("error", 3)
    def error(self, session: Session, args: Args) -> Reply:
        """Answer with this error."""
        raise CommandError(text(args[2]))

    @debug_subcommand("protocol", 3)
    def protocol(self, session: Session, args: Args) -> Reply:
        """Answer with a sample of a reply type, for testing clients."""
        name = args[2].lower()
        if name not in _SAMPLE_REPLIES:
            names = b"|".join(_SAMPLE_REPLIES).decode()
            raise CommandError(
                f"ERR Wrong protocol type name. Please use one of the following: {names}"
            )
        if name == b"push":
            if session.protocol == 2:
                raise CommandError("ERR RESP2 is not supported by this command")
            session.push(Push([b"server-cpu-usage", 42]))
        return _SAMPLE_REPLIES[name]
