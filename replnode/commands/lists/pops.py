"""These commands take items off lists, with or without waiting for one.

A blocking command is replicated as the plain command that it turned out to be.
"""

from replnode.commands.common import parse_multi_pop
from replnode.commands.lists.items import push
from replnode.engine.arguments import (
    SYNTAX_ERROR,
    non_negative,
    timeout_from_seconds,
    wrong_arity,
)
from replnode.engine.session import Block, Session
from replnode.engine.table import command, counted_keys, key, key_range
from replnode.resp.replies import NULL_ARRAY, CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.keyspace import Database
from replnode.store.values import List

_SIDES = (b"left", b"right")
_SOURCE_AND_TARGET = (key(1, "rw"), key(2, "w"))


def _is_left(word: bytes) -> bool:
    if word.lower() not in _SIDES:
        raise CommandError(SYNTAX_ERROR)
    return word.lower() == b"left"


def _report_pop(db: Database, name: bytes, left: bool, count: int = 1) -> None:
    db.changed(name, "l", "lpop" if left else "rpop", count)
    db.remove_if_empty(name)


def _take(db: Database, name: bytes, items: List, left: bool, count: int) -> list[bytes]:
    take = items.popleft if left else items.pop
    taken = [take() for _ in range(min(count, len(items)))]
    _report_pop(db, name, left, len(taken))
    return taken


def _wait(session: Session, names: Args, timeout_ms: int, otherwise: Reply) -> Reply:
    if not session.can_block:
        return otherwise
    return Block(timeout_ms, lambda: NULL_ARRAY, names, List)


@command("lpop", -2, "write fast", acl="list", keys=key(1, "rw"))
def lpop(session: Session, args: Args) -> Reply:
    """Remove and return items from the head of a list."""
    return _pop(session.db, args, left=True)


@command("rpop", -2, "write fast", acl="list", keys=key(1, "rw"))
def rpop(session: Session, args: Args) -> Reply:
    """Remove and return items from the tail of a list."""
    return _pop(session.db, args, left=False)


def _pop(db: Database, args: Args, left: bool) -> Reply:
    if len(args) > 3:
        raise wrong_arity(text(args[0].lower()))
    name, count = args[1], non_negative(args[2]) if len(args) == 3 else None
    items = db.find(name, List)
    if items is None:
        return None if count is None else NULL_ARRAY
    if count is not None:
        return _take(db, name, items, left, count) if count else []
    item = items.popleft() if left else items.pop()
    _report_pop(db, name, left)
    return item


@command("blpop", -3, "write blocking", acl="list", keys=key_range(1, -2, access="rw"))
def blpop(session: Session, args: Args) -> Reply:
    """Pop the head of the first list that has one, waiting if none has."""
    return _blocking_pop(session, args, left=True)


@command("brpop", -3, "write blocking", acl="list", keys=key_range(1, -2, access="rw"))
def brpop(session: Session, args: Args) -> Reply:
    """Pop the tail of the first list that has one, waiting if none has."""
    return _blocking_pop(session, args, left=False)


def _blocking_pop(session: Session, args: Args, left: bool) -> Reply:
    names, timeout_ms = args[1:-1], timeout_from_seconds(args[-1], session.keyspace.now_ms)
    for name in names:
        if items := session.db.find(name, List):
            session.replicate(b"LPOP" if left else b"RPOP", name)
            return [name, *_take(session.db, name, items, left, 1)]
    return _wait(session, names, timeout_ms, NULL_ARRAY)


@command("lmpop", -4, "write", acl="list", keys=counted_keys(1, "rw"))
def lmpop(session: Session, args: Args) -> Reply:
    """Pop items from the first list that has any."""
    return _pop_first(session, *parse_multi_pop(args[1:], _SIDES)) or NULL_ARRAY


@command("blmpop", -5, "write blocking", acl="list", keys=counted_keys(2, "rw"))
def blmpop(session: Session, args: Args) -> Reply:
    """Pop items from the first list that has any, waiting if none has."""
    names, side, count = parse_multi_pop(args[2:], _SIDES)
    timeout_ms = timeout_from_seconds(args[1], session.keyspace.now_ms)
    return _pop_first(session, names, side, count) or _wait(session, names, timeout_ms, NULL_ARRAY)


def _pop_first(session: Session, names: Args, side: bytes, count: int) -> Reply:
    left = side == b"left"
    for name in names:
        if items := session.db.find(name, List):
            taken = _take(session.db, name, items, left, count)
            session.replicate(b"LPOP" if left else b"RPOP", name, b"%d" % len(taken))
            return [name, taken]
    return None


@command("lmove", 5, "write denyoom", acl="list", keys=_SOURCE_AND_TARGET)
def lmove(session: Session, args: Args) -> Reply:
    """Move an item from either end of one list to either end of another."""
    return _move(session.db, args[1], args[2], _is_left(args[3]), _is_left(args[4]))


@command("rpoplpush", 3, "write denyoom", acl="list", keys=_SOURCE_AND_TARGET)
def rpoplpush(session: Session, args: Args) -> Reply:
    """Move the tail of one list to the head of another."""
    return _move(session.db, args[1], args[2], from_left=False, to_left=True)


@command("blmove", 6, "write denyoom blocking", acl="list", keys=_SOURCE_AND_TARGET)
def blmove(session: Session, args: Args) -> Reply:
    """Move an item from one list to another, waiting for one."""
    return _blocking_move(session, args, b"LMOVE", _is_left(args[3]), _is_left(args[4]))


@command("brpoplpush", 4, "write denyoom blocking", acl="list", keys=_SOURCE_AND_TARGET)
def brpoplpush(session: Session, args: Args) -> Reply:
    """Move the tail of one list to the head of another, waiting for one."""
    return _blocking_move(session, args, b"RPOPLPUSH", from_left=False, to_left=True)


def _blocking_move(
    session: Session, args: Args, plain_name: bytes, from_left: bool, to_left: bool
) -> Reply:
    timeout_ms = timeout_from_seconds(args[-1], session.keyspace.now_ms)
    item = _move(session.db, args[1], args[2], from_left, to_left)
    if item is None:
        return _wait(session, args[1:2], timeout_ms, None)
    session.replicate(plain_name, *args[1:-1])
    return item


def _move(
    db: Database, source: bytes, target: bytes, from_left: bool, to_left: bool
) -> bytes | None:
    items: List | None = db.find(source, List)
    if items is None:
        return None
    db.find(target, List)  # a target of the wrong type must fail before the item is taken
    item = items.popleft() if from_left else items.pop()
    push(db, target, [item], to_left)
    _report_pop(db, source, from_left, count=0)  # with the push, one change
    return item
