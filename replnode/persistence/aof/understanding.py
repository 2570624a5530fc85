"""Tells a command that this node cannot understand from one that merely failed on the data.

An AOF holds only commands that once succeeded. If one now fails because of what a key holds, the
data was changed behind the AOF's back, and Redis logs that and goes on. If it fails whatever the
data is, it comes from a newer server, and going on would drop its write in silence.
"""

import inspect
import re

from replnode.engine.session import Kind, Session
from replnode.engine.table import Command
from replnode.resp.replies import CommandError
from replnode.resp.requests import Args
from replnode.store.keyspace import Keyspace

# Many commands read their options only once they have found their key, which no trial would show.
_ABOUT_THE_COMMAND = re.compile(
    r"ERR (syntax error|wrong number of|unknown |unrecognized|unsupported|unexpected |invalid |"
    r"\w+ must be |\w+ \w+ only support|bad data format|dump payload|payload version|"
    r"replnode does not support|engine '|missing library metadata|"
    r"error (compiling|registering)|user_script:\d+: attempt to call field)",
    re.IGNORECASE,
)
# A missing key, which a trial would miss too, or a failure that is no fault of the command.
_NO_USE_TRYING = re.compile(
    r"NOGROUP |ERR no such key|.* requires the key to exist|OOM |ERR internal error "
)


def is_understood(
    session: Session, error: CommandError, command: Command | None, args: Args
) -> bool:
    """Whether the data is to blame for this error, which `session` has just met."""
    if command is None or _ABOUT_THE_COMMAND.match(error.message):
        return False
    # A handler that is a plain function reaches nothing but its session, so it can be tried again.
    if _NO_USE_TRYING.match(error.message) or not inspect.isfunction(command.handler):
        return True
    empty = Keyspace(len(session.keyspace.databases), session.keyspace.clock)
    trial = Session(empty, session.config, Kind.AOF)
    trial.db = empty.databases[session.db.index]
    try:
        command.handler(trial, args)
    except CommandError as again:
        return again.message != error.message
    except MemoryError:
        pass
    finally:
        empty.clear()
    return True
