"""The CLIENT command, which names, lists, kills, pauses and unblocks connections."""

import re
import time
from collections.abc import Iterable

from replnode.commands.admin.client_filters import CAN_REDIRECT, flag_letters, parse_filters
from replnode.commands.admin.client_filters import client_type as client_type
from replnode.engine.arguments import (
    SYNTAX_ERROR,
    integer,
    timeout_from_milliseconds,
    wrong_subcommand,
)
from replnode.engine.core import Engine
from replnode.engine.session import Kind, Session
from replnode.engine.table import command
from replnode.resp.replies import NO_REPLY, OK, CommandError, Reply, Verbatim, raw, text
from replnode.resp.requests import Args

_OWN = "noscript loading stale"
_OTHERS = "admin noscript loading stale"
_PAUSE = "CLIENT PAUSE"
_PRINTABLE = re.compile(rb"[!-~]*")
_BUFFERS = "`qbuf-free`, `argv-mem`, `rbs`, `rbp` and `obl` are 0. `qbuf` counts unparsed bytes."


def checked_name(name: bytes, what: str) -> bytes:
    if not _PRINTABLE.fullmatch(name):
        raise CommandError(f"ERR {what} cannot contain spaces, newlines or special characters.")
    return name


def describe(session: Session) -> str:
    """The session's line in CLIENT LIST."""
    now_s, link, transaction = time.monotonic(), session.link, session.transaction
    queued_bytes = transaction.size_bytes if transaction else 0
    is_replica = session.kind is Kind.REPLICA and session.replica
    output_bytes = link.pending_bytes + (session.replica.owed_bytes if is_replica else 0)
    shows_capa = session.config.imitated.redirects
    fields = {
        "id": session.id,
        "addr": link.address,
        "laddr": link.local_address,
        "fd": link.descriptor,
        "name": text(session.name),
        "age": int(now_s - session.created_s),
        "idle": int(now_s - session.last_active_s),
        "flags": flag_letters(session),
        **({"capa": "r" * (CAN_REDIRECT in session.flags)} if shows_capa else {}),
        "db": session.db.index,
        "sub": session.subscription_counts[b""],
        "psub": session.subscription_counts[b"p"],
        "ssub": session.subscription_counts[b"s"],
        "multi": len(transaction.queue) if transaction else -1,
        "qbuf": link.input_bytes,
        # The zeros are parts of Redis's buffers that have no counterpart here.
        "qbuf-free": 0,
        "argv-mem": 0,
        "multi-mem": queued_bytes,
        "rbs": 0,
        "rbp": 0,
        "obl": 0,
        "oll": int(output_bytes > 0),
        "omem": output_bytes,
        "tot-mem": link.input_bytes + queued_bytes + output_bytes,
        "events": "rw" if link.pending_bytes else "r",
        "cmd": session.last_command.name if session.last_command else "NULL",
        "user": text(session.user.name) if session.user else "(superuser)",
        "redir": -1,
        "resp": session.protocol,
        **{name: text(value) for name, value in session.library.items()},
    }
    return " ".join(f"{name}={value}" for name, value in fields.items())


def _choice(word: bytes, *choices: str, error: str = SYNTAX_ERROR) -> str:
    if (chosen := text(word).lower()) not in choices:
        raise CommandError(error)
    return chosen


class ClientCommands:
    def __init__(self, engine: Engine) -> None:
        self._sessions, self._gate = engine.sessions, engine.gate
        self._blocking, self._accounts = engine.blocking, engine.accounts
        self._paused_until_s: float | None = None

    def end_pause_when_due(self) -> None:
        if self._paused_until_s is not None and time.monotonic() >= self._paused_until_s:
            self._end_pause()

    @command("client|id", 2, _OWN, acl="connection")
    def identify(self, session: Session, args: Args) -> Reply:
        """Return this connection's id."""
        return session.id

    @command("client|getname", 2, _OWN, acl="connection")
    def get_name(self, session: Session, args: Args) -> Reply:
        """Return this connection's name."""
        return session.name or None

    @command("client|setname", 3, _OWN, acl="connection")
    def set_name(self, session: Session, args: Args) -> Reply:
        """Name this connection."""
        session.name = checked_name(args[2], "Client names")
        return OK

    @command("client|setinfo", 4, _OWN, acl="connection")
    def set_info(self, session: Session, args: Args) -> Reply:
        """Record the client library's name or version."""
        error = f"ERR Unrecognized option '{text(args[2])}'"
        attribute = _choice(args[2], *session.library, error=error)
        session.library[attribute] = checked_name(args[3], text(args[2]))
        return OK

    @command("client|capa", -3, f"{_OWN} allow_busy", acl="connection")
    def declare_capabilities(self, session: Session, args: Args) -> Reply:
        """Say what this client can handle; `redirect` is the only word with a meaning."""
        if b"redirect" in map(bytes.lower, args[2:]):
            session.flags.add(CAN_REDIRECT)
        return OK

    @command("client|info", 2, _OWN, acl="connection", differs=_BUFFERS)
    def info(self, session: Session, args: Args) -> Reply:
        """Describe this connection."""
        return Verbatim(raw(describe(session) + "\n"))

    @command("client|list", -2, _OTHERS, acl="connection", differs=_BUFFERS)
    def list_clients(self, session: Session, args: Args) -> Reply:
        """Describe all connections, or those that match every filter."""
        listed: Iterable[Session]
        if len(args) > 3 and args[2].lower() == b"id" and all(map(bytes.isdigit, args[4:-1])):
            # As Redis does it: in the order given, and any integer will do.
            ids = [integer(arg, "ERR Invalid client ID") for arg in args[3:]]
            listed = filter(None, map(self._sessions.by_id.get, ids))
        else:
            listed = filter(parse_filters(args[2:], session, self._accounts), self._sessions)
        return Verbatim(raw("".join(describe(other) + "\n" for other in listed)))

    @command(
        "client|reply",
        3,
        _OWN,
        acl="connection",
        differs="Inside MULTI, the mode at the end decides whether all of EXEC's reply is sent or "
        "none. Redis leaves out single items. Either way the array has fewer than it announces.",
    )
    def set_reply_mode(self, session: Session, args: Args) -> Reply:
        """Turn replies on or off, or skip the next one."""
        mode = _choice(args[2], "on", "off", "skip")
        if mode != "skip":
            session.reply_mode = mode
        elif session.reply_mode != "off":
            session.reply_mode = "skip-next"
        return OK if mode == "on" else NO_REPLY

    @command("client|no-evict", 3, _OTHERS, acl="connection", differs="No client is ever evicted.")
    @command("client|no-touch", 3, _OWN, acl="connection")
    def set_flag(self, session: Session, args: Args) -> Reply:
        """Set or clear a flag of this connection."""
        flag = "e" if args[1].lower() == b"no-evict" else "T"
        if _choice(args[2], "on", "off") == "on":
            session.flags.add(flag)
        else:
            session.flags.discard(flag)
        return OK

    @command("client|kill", -3, _OTHERS, acl="connection")
    def kill(self, session: Session, args: Args) -> Reply:
        """Close the connections that match every filter."""
        by_address_alone = len(args) == 3
        options = [b"addr", args[2]] if by_address_alone else [b"skipme", b"yes", *args[2:]]
        victims = list(filter(parse_filters(options, session, self._accounts), self._sessions))
        for victim in victims:
            victim.link.close("CLIENT KILL", after_reply=victim is session)
        if by_address_alone and not victims:
            raise CommandError("ERR No such client")
        return OK if by_address_alone else len(victims)

    @command("client|unblock", -3, _OTHERS, acl="connection")
    def unblock(self, session: Session, args: Args) -> Reply:
        """End a client's blocking command, as a timeout or with an error."""
        if len(args) > 4:
            raise wrong_subcommand(args)
        error = "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"
        how = _choice(args[3], "timeout", "error", error=error) if args[3:] else "timeout"
        waiter = self._blocking.waiters.get(integer(args[2]))
        if waiter is None or not waiter.block.interruptible:
            return 0
        failure = CommandError("UNBLOCKED client unblocked via CLIENT UNBLOCK")
        reply = waiter.block.on_timeout() if how == "timeout" else failure
        self._blocking.release(waiter.session, reply)
        return 1

    @command("client|pause", -3, _OTHERS, acl="connection")
    def pause(self, session: Session, args: Args) -> Reply:
        """Hold all commands, or only writes, for a time."""
        if len(args) > 4:
            raise wrong_subcommand(args)
        error = "ERR CLIENT PAUSE mode must be WRITE or ALL"
        mode = _choice(args[3], "write", "all", error=error) if args[3:] else "all"
        until_s = (
            time.monotonic() + timeout_from_milliseconds(args[2], session.keyspace.now_ms) / 1e3
        )
        self._paused_until_s = max(until_s, self._paused_until_s or 0)
        self._gate.pause(_PAUSE, everything=mode == "all")
        return OK

    @command("client|unpause", 2, _OTHERS, acl="connection")
    def unpause(self, session: Session, args: Args) -> Reply:
        """End CLIENT PAUSE."""
        self._end_pause()
        return OK

    def _end_pause(self) -> None:
        self._paused_until_s = None
        self._gate.resume(_PAUSE)
