"""Looking at how a value is held: OBJECT and MEMORY USAGE."""

from collections.abc import Callable

from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import F, command, debug_subcommand, key
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.encoding import encoding_of, memory_bytes

_DEFAULT_SAMPLES = 5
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
    return None if session.db.read(args[2]) is None else 1


@_declare("idletime", "Always 0: access times are not tracked.")
def object_idletime(session: Session, args: Args) -> Reply:
    """Return 0 for a key that exists, since idle time is not tracked."""
    return None if session.db.read(args[2]) is None else 0


@_declare("freq", "An error under every maxmemory-policy: access counts are not tracked.")
def object_freq(session: Session, args: Args) -> Reply:
    """Fail for a key that exists, since access frequency is not tracked."""
    if session.db.read(args[2]) is None:
        return None
    raise CommandError("ERR An LFU maxmemory policy is not selected, access frequency not tracked.")


@command(
    "memory|usage",
    -3,
    "readonly",
    keys=_KEY,
    differs="Measures replnode's own objects, which are larger than Redis's.",
)
def memory_usage(session: Session, args: Args) -> Reply:
    """Estimate the bytes that a key and its value take."""
    samples = _DEFAULT_SAMPLES
    remaining = iter(args[3:])
    for word in remaining:
        operand = next(remaining, None)
        if word.lower() != b"samples" or operand is None or (samples := integer(operand)) < 0:
            raise CommandError(SYNTAX_ERROR)
    value = session.db.values.get(args[2])
    return None if value is None else memory_bytes(args[2], value, samples or None)


@debug_subcommand("quicklist-packed-threshold", 3)
def debug_quicklist_packed_threshold(session: Session, args: Args) -> Reply:
    """Accepted and without effect: a list here has no packed nodes."""
    return OK
