"""These commands push to lists, and read and edit them by position or by value."""

from collections.abc import Iterator
from itertools import compress, count, islice

from replnode.engine.arguments import (
    NO_SUCH_KEY,
    SYNTAX_ERROR,
    integer,
    integer_between,
    non_negative,
)
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.keyspace import Database
from replnode.store.values import List


def push(db: Database, name: bytes, new_items: Args, left: bool, create: bool = True) -> int:
    """Returns the list's new length."""
    items = db.find(name, List)
    if items is None:
        if not create:
            return 0
        db.put(name, items := List())
    if left:
        items.extendleft(new_items)
    else:
        items.extend(new_items)
    db.changed(name, "l", "lpush" if left else "rpush", len(new_items))
    return len(items)


@command("lpush", -3, "write denyoom fast", acl="list", keys=key(1))
def lpush(session: Session, args: Args) -> Reply:
    """Add items at the head of a list."""
    return push(session.db, args[1], args[2:], left=True)


@command("rpush", -3, "write denyoom fast", acl="list", keys=key(1))
def rpush(session: Session, args: Args) -> Reply:
    """Add items at the tail of a list."""
    return push(session.db, args[1], args[2:], left=False)


@command("lpushx", -3, "write denyoom fast", acl="list", keys=key(1))
def lpushx(session: Session, args: Args) -> Reply:
    """Add items at the head of a list, if it exists."""
    return push(session.db, args[1], args[2:], left=True, create=False)


@command("rpushx", -3, "write denyoom fast", acl="list", keys=key(1))
def rpushx(session: Session, args: Args) -> Reply:
    """Add items at the tail of a list, if it exists."""
    return push(session.db, args[1], args[2:], left=False, create=False)


@command("llen", 2, "readonly fast", acl="list", keys=key(1, ""))
def llen(session: Session, args: Args) -> Reply:
    """Return the length of a list."""
    return len(session.db.read(args[1], List) or ())


@command("lindex", 3, "readonly", acl="list", keys=key(1))
def lindex(session: Session, args: Args) -> Reply:
    """Return the item at an index."""
    items = session.db.read(args[1], List)
    if items is None:
        return None
    index = integer(args[2])
    return items[index] if -len(items) <= index < len(items) else None


@command("lset", 4, "write denyoom", acl="list", keys=key(1))
def lset(session: Session, args: Args) -> Reply:
    """Replace the item at an index."""
    items = session.db.find(args[1], List)
    if items is None:
        raise CommandError(NO_SUCH_KEY)
    index = integer(args[2])
    if not -len(items) <= index < len(items):
        raise CommandError("ERR index out of range")
    items[index] = args[3]
    session.db.changed(args[1], "l", "lset")
    return OK


@command("lrange", 4, "readonly", acl="list", keys=key(1))
def lrange(session: Session, args: Args) -> Reply:
    """Return the items between two indexes, both included."""
    first, last = integer(args[2]), integer(args[3])
    items = session.db.read(args[1], List)
    if items is None:
        return []
    return items.between(*_span(len(items), first, last))


@command("ltrim", 4, "write", acl="list", keys=key(1))
def ltrim(session: Session, args: Args) -> Reply:
    """Keep only the items between two indexes, both included."""
    db, name, first, last = session.db, args[1], integer(args[2]), integer(args[3])
    items = db.find(name, List)
    if items is None:
        return OK
    length = len(items)
    items.keep(*_span(length, first, last))
    db.changed(name, "l", "ltrim", length - len(items))
    db.remove_if_empty(name)
    return OK


def _span(length: int, first: int, last: int) -> tuple[int, int]:
    """Inclusive indexes, which may count from the end, as the bounds of a slice."""
    start = max(first + length, 0) if first < 0 else first
    stop = min(last + length if last < 0 else last, length - 1) + 1
    return (start, stop) if start < stop else (0, 0)


@command("linsert", 5, "write denyoom", acl="list", keys=key(1))
def linsert(session: Session, args: Args) -> Reply:
    """Insert an item before or after the first one that equals a pivot."""
    _, name, side, pivot, item = args
    if side.lower() not in (b"before", b"after"):
        raise CommandError(SYNTAX_ERROR)
    items = session.db.find(name, List)
    if items is None:
        return 0
    try:
        index = items.index(pivot)
    except ValueError:
        return -1
    items.insert(index + (side.lower() == b"after"), item)
    session.db.changed(name, "l", "linsert")
    return len(items)


@command("lrem", 4, "write", acl="list", keys=key(1))
def lrem(session: Session, args: Args) -> Reply:
    """Remove items that equal a value: some from either end, or all."""
    db, name, limit, unwanted = session.db, args[1], integer(args[2]), args[3]
    items = db.find(name, List)
    if items is None:
        return 0
    backwards = limit < 0
    found = list(islice(_distances(items, unwanted, backwards), min(abs(limit), INT64_MAX) or None))
    if not found:
        return 0
    if len(found) == 1:
        del items[~found[0] if backwards else found[0]]
    else:
        take, restore = (
            (items.pop, items.extend) if backwards else (items.popleft, items.extendleft)
        )
        taken = [take() for _ in range(found[-1] + 1)]
        restore(filter(unwanted.__ne__, reversed(taken)))
    db.changed(name, "l", "lrem", len(found))
    db.remove_if_empty(name)
    return len(found)


def _distances(
    items: List, wanted: bytes, backwards: bool, within: int | None = None
) -> Iterator[int]:
    """How far from one end each equal item is. Looks only as far as it is asked to."""
    searched = islice(reversed(items) if backwards else items, within)
    return compress(count(), map(wanted.__eq__, searched))


@command("lpos", -3, "readonly", acl="list", keys=key(1))
def lpos(session: Session, args: Args) -> Reply:
    """Return the index, or indexes, of the items that equal a value."""
    rank, wanted, within = _lpos_options(args[3:])
    items = session.db.read(args[1], List) or List()
    matches = islice(_distances(items, args[2], rank < 0, within or None), abs(rank) - 1, None)
    indexes = (len(items) - 1 - distance for distance in matches) if rank < 0 else matches
    return next(indexes, None) if wanted is None else list(islice(indexes, wanted or None))


def _lpos_options(words: Args) -> tuple[int, int | None, int]:
    rank, wanted, within = 1, None, 0
    remaining = iter(words)
    for word in map(bytes.lower, remaining):
        operand = next(remaining, None)
        if operand is None or word not in (b"rank", b"count", b"maxlen"):
            raise CommandError(SYNTAX_ERROR)
        if word == b"count":
            wanted = non_negative(operand, "ERR COUNT can't be negative")
        elif word == b"maxlen":
            within = non_negative(operand, "ERR MAXLEN can't be negative")
        elif not (rank := integer_between(operand, -INT64_MAX, INT64_MAX)):
            raise CommandError(
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second "
                "... or use negative to start from the end of the list"
            )
    return rank, wanted, within
