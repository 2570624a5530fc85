"""Limits the damage of an exception that nobody planned for.

It costs one command or one client, and not the node. If a write broke off half way, the keys that
it named are sent to the AOF and the replicas as they now are, so that all copies stay equal.
"""

import traceback

from replnode import log
from replnode.engine.journal import Journal
from replnode.engine.session import Session
from replnode.engine.table import WRITE, Command
from replnode.rdb.read_values import is_empty
from replnode.rdb.restoring import field_deadline_commands, portable_payload
from replnode.resp.replies import CommandError
from replnode.resp.requests import Args


def fail_command(
    journal: Journal, session: Session, command: Command, args: Args, bug: Exception
) -> CommandError:
    """A handler raised. Keeps all copies of the data equal, and returns the reply."""
    log.warning(f"Internal error in '{command.name}': {_summary(bug)}")
    if command.flags & WRITE:
        _restate_keys(journal, session, command, args)
    if isinstance(bug, MemoryError):
        return CommandError(f"OOM not enough memory to run '{command.name}'")
    name = type(bug).__name__
    return CommandError(f"ERR internal error in '{command.name}' ({name}); see the log")


def drop_client(session: Session, bug: Exception) -> None:
    """Its output may end in half a reply, so nothing more can be said to it."""
    address, summary = session.link.address, _summary(bug)
    session.link.close(summary)
    problem = "Out of memory" if isinstance(bug, MemoryError) else "Internal error"
    log.warning(f"{problem} serving {address}; its connection is closed: {summary}")


def _summary(bug: Exception) -> str:
    """Without the message, which may quote a password."""
    frame, line = list(traceback.walk_tb(bug.__traceback__))[-1]
    bug.__traceback__ = None  # or the frames form a cycle, and keep the request alive
    return f"{type(bug).__name__} at {frame.f_code.co_filename}:{line}"


def _restate_keys(journal: Journal, session: Session, command: Command, args: Args) -> None:
    """Tell the AOF and the replicas what the keys of a write that failed half way now hold."""
    keyspace = session.keyspace
    keys = dict.fromkeys(args[position] for position, _ in command.key_accesses(args))
    for db in keyspace.databases if command.crosses_databases else [session.db]:
        for key in keys:
            value = db.peek(key)
            if value is not None and is_empty(value):  # created, and never filled
                db.remove(key)
                value = None
            if value is None:
                journal.record(db.index, [b"DEL", key], session.targets)
            elif journal.sinks:
                deadline = b"%d" % db.deadlines.get(key, 0)
                payload = portable_payload(keyspace, value, session.config.rdb_version)
                restore = [b"RESTORE", key, deadline, payload, b"REPLACE", b"ABSTTL"]
                for effect in (restore, *field_deadline_commands(key, value)):
                    journal.record(db.index, effect, session.targets)
            db.touch(key)
            keyspace.dirty += 1
