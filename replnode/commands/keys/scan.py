"""These commands walk keys or members a few at a time. `store.scans` explains their cursors."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from replnode.commands.common import added_in, reworded
from replnode.commands.hashes.lookup import without_lapsed
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.glob import matcher
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store.encoding import encoding_of, set_order
from replnode.store.sorted_set import SortedSet
from replnode.store.values import TYPE_NAMES, Hash, Set, type_of

_CURSOR = re.compile(rb"([+-]?)0*(\d{1,20})|")
_CURSOR_RANGE = 2**64
_NAMES_ONLY = {b"novalues": "HSCAN", b"noscores": "ZSCAN"}  # and the command that has each


@dataclass(slots=True)
class _Options:
    count: int = 10
    pattern: bytes = b"*"
    type_name: str | None = None
    names_only: bool = False

    def matching(self, names: list[bytes]) -> list[bytes]:
        return names if self.pattern == b"*" else list(filter(matcher(self.pattern), names))


def _parse_cursor(session: Session, data: bytes) -> int:
    """An unsigned number as C reads it: empty is zero, and a negative one wraps around."""
    is_plain = data and not data.startswith(b"-")
    match = (
        _CURSOR.fullmatch(data) if is_plain or session.config.imitated.takes_empty_cursor else None
    )
    if match is None or (magnitude := int(match[2] or 0)) >= _CURSOR_RANGE:
        raise CommandError("ERR invalid cursor")
    return -magnitude % _CURSOR_RANGE if match[1] == b"-" else magnitude


def _parse_options(session: Session, args: Args, start: int) -> _Options:
    options = _Options()
    remaining = iter(args[start:])
    for word in map(bytes.lower, remaining):
        if (owner := _NAMES_ONLY.get(word)) is not None:
            if text(args[0].upper()) != owner:
                option = text(word.upper())
                raise reworded(session, f"ERR {option} option can only be used in {owner}")
            options.names_only = True
            continue
        operand = next(remaining, None)
        if operand is None:
            raise CommandError(SYNTAX_ERROR)
        if word == b"count" and (count := integer(operand)) > 0:
            options.count = count
        elif word == b"match":
            options.pattern = operand
        elif word == b"type" and start == 2:
            options.type_name = operand.lower().decode("latin-1")
            known = options.type_name in TYPE_NAMES.values()
            if not known and session.config.imitated.refuses_unknown_scan_type:
                raise reworded(session, "ERR unknown type name '{}'", operand)
        else:
            raise CommandError(SYNTAX_ERROR)
    return options


@command("scan", -2, "readonly touches_arbitrary_keys", acl="keyspace")
def scan(session: Session, args: Args) -> Reply:
    """Return some keys, and the cursor that continues from them."""
    db, cursor = session.db, _parse_cursor(session, args[1])
    options = _parse_options(session, args, 2)
    cursor, names = session.keyspace.scans.step(db.index, db.values, cursor, options.count)
    names = options.matching(names)
    if not db.deadlines.keys().isdisjoint(names):
        names = [name for name in names if not db.expire_if_due(name)]
    if options.type_name is not None:
        names = [
            name for name in names if TYPE_NAMES[type_of(db.values[name])] == options.type_name
        ]
    return [b"%d" % cursor, names]


@command("sscan", -3, "readonly", acl="set", keys=key(1))
def sscan(session: Session, args: Args) -> Reply:
    """Return some of a set's members, and the cursor that continues from them."""
    return scan_collection(session, args, Set, lambda value: value, None)


@command(
    "hscan",
    -3,
    "readonly",
    acl="hash",
    keys=key(1),
    differs=added_in("Redis 7.4 and Valkey 8", "NOVALUES"),
)
def hscan(session: Session, args: Args) -> Reply:
    """Return some of a hash's fields and values, and the cursor that continues from them."""
    return scan_collection(
        session, args, Hash, lambda value: value, lambda value, name, _: value[name]
    )


def scan_collection(
    session: Session,
    args: Args,
    kind: type[Set] | type[Hash] | type[SortedSet],
    members: Callable[[Any], dict[bytes, Any]],
    render: Callable[[Any, bytes, bool], bytes] | None,
) -> Reply:
    """`members` gives the value's dict, and `render` what follows each member in the reply.

    `render` is also told whether the value counts as large.
    """
    cursor = _parse_cursor(session, args[2])
    value = session.db.read(args[1], kind)
    if value is None:
        return [b"0", []]
    options = _parse_options(session, args, 3)
    is_large = encoding_of(value, session.config) in ("hashtable", "skiplist")
    if is_large:
        subject = session.db.index, args[1]
        cursor, names = session.keyspace.scans.step(subject, members(value), cursor, options.count)
    # Applications rely on a small collection coming back whole, and in its own order.
    elif isinstance(value, SortedSet):
        cursor, names = 0, [member for _, member in value]
    else:
        cursor, names = 0, set_order(value, session.config) if kind is Set else list(value)
    names = options.matching(names)
    if isinstance(value, Hash):
        names = without_lapsed(session.keyspace, value, names)
    if render is not None and not options.names_only:
        names = [item for name in names for item in (name, render(value, name, is_large))]
    return [b"%d" % cursor, names]
