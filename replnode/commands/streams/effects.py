"""What stream commands report: to subscribers, and to replicas that may be older than we are.

A write goes to the replicas in the oldest form that says the same. For most of what Redis 8 added,
that is XACK, XDEL and a plain XADD or XTRIM. The rest has no older form, and a replica drops a
whole transaction if it does not know one of its commands. So where such a command shares its unit
with others, it goes inside a one-line script, which an older replica runs to no effect.

Redis 6.2 is a case of its own. It lacks the counters of a stream and of a group, and refuses a
whole command that sets one, though every later server sends such commands. A 6.2 replica needs
RDB version 9. So once a replica has needed that, or while `rdb-version` asks for it, the effects
take forms that 6.2 accepts too.
"""

from collections.abc import Iterable

from replnode.engine.session import Session
from replnode.store.stream import Stream, StreamId
from replnode.store.stream.ids import format_id

_VERSION_OF_REDIS_6 = 9
_IF_KNOWN = b"redis.pcall(unpack(ARGV))"


def report_bookkeeping(session: Session, name: bytes, event: str) -> None:
    """Report a change that leaves the entries alone. In Redis those do not disturb WATCH."""
    session.keyspace.dirty += 1
    session.db.announce(name, "t", event)


def serves_redis_6(session: Session) -> bool:
    return session.keyspace.serves_redis_6 or session.config.rdb_version == _VERSION_OF_REDIS_6


def is_replayed(session: Session) -> bool:
    """Whether a command comes from the master or the AOF, by itself or in a script."""
    return (session.caller or session).obeyed


def report_newer(
    session: Session, what: str, redis: tuple[int, ...], valkey: tuple[int, ...] = ()
) -> None:
    """Tell of an effect that has no older form, and of the first versions that understand it."""
    if not is_replayed(session):
        session.keyspace.newer_effect.emit(what, redis, valkey)


def replicate_newer(
    session: Session, since: tuple[int, ...], *command: bytes, alone: bool = True
) -> None:
    """Replicate a command that only Redis has, and that it has had `since` a version."""
    in_transaction = not session.can_block
    if is_replayed(session) or (alone and not in_transaction):
        session.replicate(*command)
    else:
        session.replicate(b"EVAL", _IF_KNOWN, b"1", command[1], *command)
    report_newer(session, command[0].decode(), since)


def replicate_counters(session: Session, key: bytes, *command: bytes) -> None:
    """Replicate a command that only sets counters, which Redis 6.2 does without."""
    if serves_redis_6(session) and not is_replayed(session):
        session.replicate(b"EVAL", _IF_KNOWN, b"1", key, *command)
    else:
        session.replicate(*command)


def drop_from_groups(session: Session, key: bytes, stream: Stream, ids: Iterable[StreamId]) -> int:
    """Let no group wait for these entries any longer, as DELREF asks. Returns how many did."""
    ids, total = list(ids), 0
    for name, group in stream.groups.items():
        if group.pending and (dropped := list(filter(group.acknowledge, ids))):
            session.replicate(b"XACK", key, name, *map(format_id, dropped))
            total += len(dropped)
    return total
