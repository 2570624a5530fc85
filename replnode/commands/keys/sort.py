"""SORT orders a collection by its items, or by other keys that a pattern names after them."""

from dataclasses import dataclass, field
from itertools import islice

from replnode.commands.common import store_result
from replnode.commands.hashes.lookup import visible
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Kind, Session
from replnode.engine.table import command, found_keys, key
from replnode.resp.numbers import parse_float
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.encoding import set_order
from replnode.store.keyspace import WRONG_TYPE, Database
from replnode.store.sorted_set import SortedSet
from replnode.store.values import Hash, List, Set

_CATEGORIES = "set sortedset list dangerous"
_OPERAND_COUNTS = {b"limit": 2, b"by": 1, b"get": 1, b"store": 1}
_BYTEWISE = "ALPHA compares bytes, as Redis does in the C locale."


@dataclass(slots=True)
class _Options:
    descending: bool = False
    alpha: bool = False
    offset: int = 0
    count: int = -1
    by: bytes | None = None
    unsorted: bool = False  # after a BY pattern with no star
    gets: list[bytes] = field(default_factory=list)
    store: bytes | None = None


def _store_key(args: Args) -> list[int]:
    found, position = [], 2
    while position + 1 < len(args):
        word = args[position].lower()
        if word == b"store":
            found = [position + 1]
        position += 1 + _OPERAND_COUNTS.get(word, 0)
    return found


@command(
    "sort",
    -2,
    "write denyoom",
    acl=_CATEGORIES,
    keys=[key(1, "r"), found_keys(_store_key, "w")],
    differs=_BYTEWISE,
)
def sort(session: Session, args: Args) -> Reply:
    """Sort a list, set or sorted set, and return or store the result."""
    options = _parse_options(session, args, may_store=True)
    result = _sorted_output(session, args[1], options)
    if options.store is None:
        return result
    stored = List(item or b"" for item in result)
    return store_result(session.db, options.store, stored, "l", "sortstore", changes=len(stored))


@command("sort_ro", -2, "readonly", acl=_CATEGORIES, keys=key(1), differs=_BYTEWISE)
def sort_ro(session: Session, args: Args) -> Reply:
    """Sort a list, set or sorted set, and return the result."""
    return _sorted_output(session, args[1], _parse_options(session, args, may_store=False))


def _parse_options(session: Session, args: Args, may_store: bool) -> _Options:
    options = _Options()
    remaining = iter(args[2:])
    for word in map(bytes.lower, remaining):
        operands = list(islice(remaining, _OPERAND_COUNTS.get(word, 0)))
        match word, *operands:
            case [b"asc" | b"desc"]:
                options.descending = word == b"desc"
            case [b"alpha"]:
                options.alpha = True
            case [b"limit", offset, count]:
                options.offset, options.count = integer(offset), integer(count)
            case [b"store", name] if may_store:
                options.store = name
            case [b"by", pattern]:
                options.by = pattern
                if b"*" in pattern:
                    _require_every_key(session, args, "BY")
                else:
                    options.unsorted = True
            case [b"get", pattern]:
                _require_every_key(session, args, "GET")
                options.gets.append(pattern)
            case _:
                raise CommandError(SYNTAX_ERROR)
    return options


def _require_every_key(session: Session, args: Args, option: str) -> None:
    """A pattern can reach any key, so ACL cannot check the keys one by one."""
    if session.user is not None and not session.user.reads_every_key(args):
        raise CommandError(
            f"ERR {option} option of SORT denied due to insufficient ACL permissions."
        )


def _sorted_output(session: Session, name: bytes, options: _Options) -> list[bytes | None]:
    patterns = options.gets or [b"#"]
    items = _chosen_items(session, name, options)
    return [_look_up(session.db, pattern, item) for item in items for pattern in patterns]


def _chosen_items(session: Session, name: bytes, options: _Options) -> list[bytes]:
    value = session.db.read(name)
    if value is None:
        return []
    if not isinstance(value, List | Set | SortedSet):
        raise CommandError(WRONG_TYPE)
    start = max(options.offset, 0)
    window = slice(start, None if options.count < 0 else start + options.count)
    if not options.unsorted:
        # Ties must fall alike on a replica, whose dicts may be in another order.
        members = value.scores if isinstance(value, SortedSet) else value
        items = list(value) if isinstance(value, List) else sorted(members)
        return _sort(session, items, options)[window]
    if not isinstance(value, Set):
        return _in_own_order(value, window, options.descending)
    if options.store is not None or session.kind is Kind.SCRIPT:
        return sorted(value, reverse=options.descending)[window]
    return set_order(value, session.config)[window]


def _in_own_order(value: List | SortedSet, window: slice, descending: bool) -> list[bytes]:
    """Reads only the window."""
    step = -1 if descending else 1
    ranks = range(len(value))[::step][window]
    if isinstance(value, SortedSet):
        return value.at(ranks)[0]
    ascending = ranks[::step]
    return value.between(ascending[0], ascending[-1] + 1)[::step] if ranks else []


def _sort(session: Session, items: list[bytes], options: _Options) -> list[bytes]:
    db, empty_is_zero = session.db, session.config.imitated.sorts_empty_as_zero
    pattern = b"#" if options.by is None else options.by

    def by_text(item: bytes) -> tuple[bool, bytes]:
        weight = _look_up(db, pattern, item)
        return weight is not None, weight or b""

    def by_number(item: bytes) -> tuple[float, bytes]:
        weight = _look_up(db, pattern, item)
        return 0.0 if weight is None else _number(weight, empty_is_zero), item

    return sorted(items, key=by_text if options.alpha else by_number, reverse=options.descending)


def _number(weight: bytes, empty_is_zero: bool) -> float:
    """As C reads it: leading space is skipped, and a zero byte ends it."""
    weight = weight.partition(b"\0")[0]
    number = 0.0 if empty_is_zero and not weight else parse_float(weight.lstrip())
    if number is None:
        raise CommandError("ERR One or more scores can't be converted into double")
    return number


def _look_up(db: Database, pattern: bytes, item: bytes) -> bytes | None:
    """`#` is the item. Otherwise the item replaces the first `*`, and `->` names a hash field."""
    if pattern == b"#":
        return item
    prefix, star, rest = pattern.partition(b"*")
    if not star:
        return None
    suffix, _, hash_field = rest.partition(b"->")
    name = prefix + item + (suffix if hash_field else rest)
    value = db.read(name)
    if not hash_field:
        return bytes(value) if isinstance(value, bytes | bytearray) else None
    if not isinstance(value, Hash):
        return None
    return visible(db, name, value, [hash_field]).get(hash_field)
