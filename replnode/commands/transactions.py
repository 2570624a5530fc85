"""MULTI, EXEC and WATCH, which run a queue of commands as one unit."""

from replnode.engine.executor import Executor
from replnode.engine.session import Session, Transaction
from replnode.engine.table import Command, command, key_range
from replnode.resp.replies import NULL_ARRAY, OK, CommandError, Reply
from replnode.resp.requests import Args

_FLAGS = "noscript loading stale fast allow_busy"
# By the last word of the refusal.
_DENIED = {
    "key": "touch the specified keys",
    "channel": "access one of the channels used as arguments",
}


class TransactionCommands:
    def __init__(self, executor: Executor) -> None:
        self._executor, self._watches = executor, executor.watches

    @command("multi", 1, _FLAGS, acl="transaction")
    def multi(self, session: Session, args: Args) -> Reply:
        """Start queueing commands."""
        if session.transaction is not None:
            raise CommandError("ERR MULTI calls can not be nested")
        session.transaction = Transaction()
        return OK

    @command("discard", 1, _FLAGS, acl="transaction")
    def discard_command(self, session: Session, args: Args) -> Reply:
        """Drop the queued commands."""
        if session.transaction is None:
            raise CommandError("ERR DISCARD without MULTI")
        self._watches.discard_transaction(session)
        return OK

    @command("exec", 1, "noscript loading stale skip_slowlog", acl="transaction")
    def execute(self, session: Session, args: Args) -> Reply:
        """Run the queued commands as one unit."""
        transaction = session.transaction
        if transaction is None:
            raise CommandError("ERR EXEC without MULTI")
        overtaken = self._watches.overtaken(session)
        self._watches.unwatch(session)
        could_block, session.can_block = session.can_block, False
        try:
            if transaction.failed:
                raise CommandError("EXECABORT Transaction discarded because of previous errors.")
            if overtaken:
                return NULL_ARRAY
            return [self._run_queued(session, *queued) for queued in transaction.queue]
        finally:
            session.can_block = could_block
            self._watches.discard_transaction(session)

    @command("watch", -2, _FLAGS, acl="transaction", keys=key_range(1, access=""))
    def watch(self, session: Session, args: Args) -> Reply:
        """Make the next EXEC fail if one of these keys changes."""
        if session.transaction is not None:
            raise CommandError("ERR WATCH inside MULTI is not allowed")
        for key in args[1:]:
            self._watches.watch(session, key)
        return OK

    @command("unwatch", 1, _FLAGS, acl="transaction")
    def unwatch(self, session: Session, args: Args) -> Reply:
        """Stop watching all keys."""
        self._watches.unwatch(session)
        return OK

    def _run_queued(self, session: Session, queued: Command, args: Args) -> Reply:
        user = session.user
        refusal = user and not user.unrestricted and user.refusal(session, queued, args, "multi")
        if not refusal:
            return self._executor.call(session, queued, args)
        denied = _DENIED.get(refusal.rpartition(" ")[2], "execute the command or subcommand")
        error = CommandError(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the "
            "EXEC call. This command is no longer allowed for the following reason: "
            f"no permission to {denied}"
        )
        return self._executor.reject(session, queued, args, error)
