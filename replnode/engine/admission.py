"""Decides whether a session may run a command now, must wait, or is refused.

The checks come in Redis's order, because that decides which error a client gets when several apply.
"""

from replnode.engine.arguments import wrong_arity
from replnode.engine.gate import OOM_ERROR, Gate
from replnode.engine.session import Accounts, Kind, Session
from replnode.engine.table import (
    ALLOW_BUSY,
    DENYOOM,
    MAY_REPLICATE,
    NO_AUTH,
    NO_MULTI,
    PROTECTED,
    READONLY,
    WRITE,
    Command,
)
from replnode.resp.replies import CommandError
from replnode.resp.requests import Args

_END_A_TRANSACTION = ("exec", "discard", "quit", "reset")
_WHILE_SUBSCRIBED = {
    *("subscribe", "psubscribe", "ssubscribe", "unsubscribe", "punsubscribe", "sunsubscribe"),
    *("ping", "quit", "reset"),
}


def admit(session: Session, command: Command, args: Args, gate: Gate, accounts: Accounts) -> bool:
    """True to run it, False to postpone it. Raises CommandError to refuse it."""
    if not command.accepts(args):
        raise wrong_arity(command.name)
    if session.obeyed:
        return True
    _check_rights(session, command, args, accounts)
    any_flags = all_flags = command.flags_for(args) if command.flags_for else command.flags
    if command.name == "exec" and session.transaction is not None:
        any_flags |= session.transaction.any_flags
        all_flags &= session.transaction.all_flags & ~ALLOW_BUSY
    if session.subscriptions and session.protocol == 2 and command.name not in _WHILE_SUBSCRIBED:
        raise CommandError(
            f"ERR Can't execute '{command.name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / "
            "PING / QUIT / RESET are allowed in this context"
        )
    if "redirect" in session.flags and (master := _redirection(session, any_flags)):
        if gate.is_paused_for("failover"):  # the new master would still send the client back
            return False
        raise CommandError("REDIRECT {}:{}".format(*master))
    if gate.out_of_memory and _may_grow(session, command, any_flags):
        raise CommandError(OOM_ERROR)
    if gate.disk_error and command.name == "ping":  # so that health checks notice
        raise CommandError(gate.disk_error)
    if error := gate.refusal(any_flags, all_flags):
        raise CommandError(error)
    if session.kind is Kind.REPLICA or "O" in session.flags:  # to Redis, a monitor is a replica
        if any_flags & (READONLY | WRITE | MAY_REPLICATE):
            raise CommandError("ERR Replica can't interact with the keyspace")
        return True
    return not (gate.all_paused or (gate.writes_paused and any_flags & (WRITE | MAY_REPLICATE)))


def _redirection(session: Session, flags: int) -> tuple[str, int] | None:
    """Valkey's replicas send a client that can follow it to the master, for reads too."""
    wants_master = flags & WRITE or (flags & READONLY and "r" not in session.flags)
    return session.config.replicaof if wants_master and session.config.imitated.redirects else None


def _may_grow(session: Session, command: Command, flags: int) -> bool:
    """To some servers, queueing any command counts as growth."""
    is_queued = session.transaction is not None and command.name not in _END_A_TRANSACTION
    return bool(flags & DENYOOM) or (is_queued and session.config.imitated.queues_only_with_room)


def _check_rights(session: Session, command: Command, args: Args, accounts: Accounts) -> None:
    if command.flags & PROTECTED:
        setting = session.config.enable_debug_command
        if setting == "no" or (setting == "local" and not session.link.is_local):
            raise CommandError(
                "ERR DEBUG command not allowed. If the enable-debug-command option is set to "
                '"local", you can run it from a local connection, otherwise you need to set this '
                "option in the configuration file, and then restart the server."
            )
    if not session.authenticated and not command.flags & NO_AUTH and accounts.needs_password():
        raise CommandError("NOAUTH Authentication required.")
    if session.transaction is not None and command.flags & NO_MULTI:
        raise CommandError("ERR Command not allowed inside a transaction")
    if session.user is not None and not session.user.unrestricted:
        context = "toplevel" if session.transaction is None else "multi"
        if error := session.user.refusal(session, command, args, context):
            raise CommandError(error)
