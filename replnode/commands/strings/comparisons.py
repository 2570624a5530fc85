"""These commands delete a string only if it has some value or digest, as in releasing a lock.

Each deletion is replicated as DEL, which every server reads, unless the node imitates a server that
does otherwise.
"""

from replnode.commands.common import added_in, delete
from replnode.commands.keys.generic import delete_keys
from replnode.commands.strings.options import COMPARISONS, compares, digest_of
from replnode.engine.arguments import wrong_arity
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args


@command("digest", 2, "readonly fast", acl="string", keys=key(1), differs=added_in("Redis 8.4"))
def digest(session: Session, args: Args) -> Reply:
    """Return the XXH3 hash of a key's string, for IFDEQ and IFDNE."""
    value = session.db.read_string(args[1])
    return None if value is None else digest_of(value)


@command("delex", -2, "write fast", acl="string", keys=key(1), differs=added_in("Redis 8.4"))
def delex(session: Session, args: Args) -> Reply:
    """Delete a key, optionally only if its string or the string's digest passes a comparison."""
    if len(args) == 2:
        deleted = delete_keys(session, args)
        if deleted and session.config.imitated.sends_oldest_forms:
            session.replicate(b"DEL", args[1])
        return deleted
    if len(args) != 4:
        raise wrong_arity("delex")
    name, comparison = args[1], args[2].lower()
    value = session.db.read_stored(name)
    if value is None:
        return 0
    if type(value) is not bytes and type(value) is not bytearray:
        raise CommandError("ERR Key should be of string type if conditions are specified")
    if comparison not in COMPARISONS:
        raise CommandError("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE")
    return _delete_if(session, name, compares(value, comparison, args[3]))


@command("delifeq", 3, "write fast", acl="string", keys=key(1), differs=added_in("Valkey 9"))
def delifeq(session: Session, args: Args) -> Reply:
    """Delete a key if its string equals a value."""
    return _delete_if(session, args[1], session.db.find_string(args[1]) == args[2])


def _delete_if(session: Session, name: bytes, passed: bool) -> int:
    if passed:
        delete(session.db, name)
        session.replicate(b"DEL", name)
    return int(passed)
