"""The commands that are about the connection itself, such as HELLO, SELECT and PING."""

from replnode.commands.admin.client_filters import CAN_REDIRECT
from replnode.commands.admin.clients import checked_name
from replnode.commands.admin.unsupported import NO_CLUSTER
from replnode.engine.arguments import integer, integer_between, wrong_arity
from replnode.engine.core import Engine
from replnode.engine.session import Kind, Session
from replnode.engine.table import command
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args

_ONLY_AS_VALKEY = "Refused, as by a Redis outside cluster mode, unless the node imitates Valkey."
_ALWAYS = "noscript loading stale fast no_auth allow_busy"


def _hide_credentials(args: Args) -> Args:
    words = [arg.lower() for arg in args]
    secret = {at + step for at, word in enumerate(words) if word == b"auth" for step in (1, 2)}
    return [b"(redacted)" if at in secret else arg for at, arg in enumerate(args)]


class ConnectionCommands:
    def __init__(self, engine: Engine) -> None:
        self._gate, self._accounts, self._executor = engine.gate, engine.accounts, engine.executor
        self._detach = engine.detach

    @command("ping", -1, "fast", acl="connection")
    def ping(self, session: Session, args: Args) -> Reply:
        """Check that the node answers."""
        if len(args) > 2:
            raise wrong_arity("ping")
        if session.subscriptions and session.protocol == 2:
            return [b"pong", args[1] if args[1:] else b""]
        return args[1] if args[1:] else "PONG"

    @command("echo", 2, "loading stale fast", acl="connection")
    def echo(self, session: Session, args: Args) -> Reply:
        """Return the argument."""
        return args[1]

    @command("select", 2, "loading stale fast", acl="connection")
    def select(self, session: Session, args: Args) -> Reply:
        """Switch to another database."""
        index = integer_between(args[1], -(2**31), 2**31 - 1)
        if not 0 <= index < len(session.keyspace.databases):
            raise CommandError("ERR DB index is out of range")
        session.db = session.keyspace.databases[index]
        return OK

    @command("quit", -1, _ALWAYS, acl="connection")
    def quit(self, session: Session, args: Args) -> Reply:
        """Close the connection."""
        session.link.close("it sent QUIT", after_reply=True)
        return OK

    @command("reset", 1, _ALWAYS, acl="connection")
    def reset(self, session: Session, args: Args) -> Reply:
        """Put the connection back in the state of a new one."""
        if session.kind is not Kind.CLIENT:
            raise CommandError("ERR can only reset normal client connections")
        self._detach(session)
        session.db = session.keyspace.databases[0]
        session.protocol, session.name = 2, b""
        if session.reply_mode != "skip":  # which is for this very reply
            session.reply_mode = "on"
        session.flags &= {CAN_REDIRECT}
        self._accounts.log_in_as_default(session)
        return "RESET"

    @command(
        "hello",
        -1,
        _ALWAYS,
        acl="connection",
        redact=_hide_credentials,
        differs="Inside MULTI, the new protocol also applies to the earlier items of EXEC's reply.",
    )
    def hello(self, session: Session, args: Args) -> Reply:
        """Choose the protocol, log in, and describe the node."""
        protocol = session.protocol
        if len(args) > 1:
            protocol = integer(args[1], "ERR Protocol version is not an integer or out of range")
            if protocol not in (2, 3):
                raise CommandError("NOPROTO unsupported protocol version")
        credentials, name = _hello_options(args[2:])
        if credentials:
            self._accounts.authenticate(session, *credentials)
        if not session.authenticated and self._accounts.needs_password():
            raise CommandError(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the "
                "HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client "
                "and select the RESP protocol version at the same time"
            )
        session.protocol = protocol
        if name is not None:
            session.name = name
        imitated = session.config.imitated
        return {
            b"server": b"valkey" if imitated.family == "valkey" else b"redis",
            b"version": imitated.version.encode(),
            b"proto": protocol,
            b"id": session.id,
            b"mode": b"standalone",
            b"role": b"replica" if self._gate.is_replica else b"master",
            b"modules": [],
        }

    @command("readonly", 1, "loading stale fast", acl="connection", differs=_ONLY_AS_VALKEY)
    @command("readwrite", 1, "loading stale fast", acl="connection", differs=_ONLY_AS_VALKEY)
    def set_read_only(self, session: Session, args: Args) -> Reply:
        """Say whether a replica should answer this client's reads, rather than redirect them."""
        if not session.config.imitated.redirects:
            raise CommandError(NO_CLUSTER)
        if args[0].lower() == b"readonly":
            session.flags.add("r")
        else:
            session.flags.discard("r")
        return OK

    @command("time", 1, "loading stale fast")
    def time(self, session: Session, args: Args) -> Reply:
        """Return the clock that deadlines use; it stands still in a transaction or script."""
        keyspace = session.keyspace
        now_us = keyspace.now_ms * 1000 if self._executor.depth > 1 else keyspace.clock.now_us()
        seconds, microseconds = divmod(now_us, 1_000_000)
        return [b"%d" % seconds, b"%d" % microseconds]


def _hello_options(options: Args) -> tuple[tuple[bytes, bytes] | None, bytes | None]:
    credentials = name = None
    while options:
        word = options[0].lower()
        if word == b"auth" and len(options) >= 3:
            credentials, options = (options[1], options[2]), options[3:]
        elif word == b"setname" and len(options) >= 2:
            name, options = checked_name(options[1], "Client names"), options[2:]
        else:
            raise CommandError(f"ERR Syntax error in HELLO option '{text(options[0])}'")
    return credentials, name
