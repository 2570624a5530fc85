"""The OBJECT subcommands that tell how Redis would hold a value."""

from collections.abc import Callable

from replnode.engine.session import Session
from replnode.engine.table import F, command, debug_subcommand, key
from replnode.resp.replies import OK, Reply
from replnode.resp.requests import Args
from replnode.store.encoding import encoding_of

_KEY = key(2, "")


def _declare(name: str, differs: str) -> Callable[[F], F]:
    return command(f"object|{name}", 3, "readonly", acl="keyspace", keys=_KEY, differs=differs)


@_declare(
    "encoding", "Follows from what the value holds now; in Redis, one that shrinks stays converted."
)
def object_encoding(session: Session, args: Args) -> Reply:
    """Return the encoding that Redis would give a key's value."""
    value = session.db.read(args[2])
    return None if value is None else encoding_of(value, session.config).encode()


@_declare("refcount", "Always 1: small integers are not shared between keys.")
def object_refcount(session: Session, args: Args) -> Reply:
    """Return the number of keys that share a key's value."""
    return None if session.db.read_stored(args[2]) is None else 1


@debug_subcommand("quicklist-packed-threshold", 3)
def debug_quicklist_packed_threshold(session: Session, args: Args) -> Reply:
    """Accepted and without effect: a list here has no packed nodes."""
    return OK
