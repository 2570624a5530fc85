"""INCR and its relatives treat a string as a number.

A sum of decimals, and anything that INCREX does, is replicated as a SET of the result.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction

from replnode.commands.common import (
    DEADLINE_UNITS,
    OVERFLOW,
    added_in,
    deadline_from,
    deletes_at_once,
    extended_float,
    float_sum,
)
from replnode.commands.keys.expiry import delete_as_expired
from replnode.engine.arguments import NOT_AN_INTEGER, SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import INT64_MAX, INT64_MIN, parse_int
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store import long_double
from replnode.store.keyspace import Database
from replnode.store.values import String

Number = int | Fraction | float  # a float is one of the two infinities

# Each option of INCREX, and the group of options of which only one may be given.
_INCREX_GROUPS = {
    **dict.fromkeys((b"byint", b"byfloat"), "increment"),
    **dict.fromkeys((*DEADLINE_UNITS, b"persist"), "timing"),
    **{word: word.decode() for word in (b"lbound", b"ubound", b"saturate", b"enx")},
}
_INCREX_SWITCHES = (b"persist", b"saturate", b"enx")


@command("incr", 2, "write denyoom fast", acl="string", keys=key(1, "rw"))
def incr(session: Session, args: Args) -> Reply:
    """Add one to a key's integer."""
    return _increment(session.db, args[1], 1)


@command("decr", 2, "write denyoom fast", acl="string", keys=key(1, "rw"))
def decr(session: Session, args: Args) -> Reply:
    """Subtract one from a key's integer."""
    return _increment(session.db, args[1], -1)


@command("incrby", 3, "write denyoom fast", acl="string", keys=key(1, "rw"))
def incrby(session: Session, args: Args) -> Reply:
    """Add to a key's integer."""
    return _increment(session.db, args[1], integer(args[2]))


@command("decrby", 3, "write denyoom fast", acl="string", keys=key(1, "rw"))
def decrby(session: Session, args: Args) -> Reply:
    """Subtract from a key's integer."""
    decrement = integer(args[2])
    if decrement == INT64_MIN:
        raise CommandError("ERR decrement would overflow")
    return _increment(session.db, args[1], -decrement)


def _increment(db: Database, name: bytes, increment: int) -> int:
    value = db.find_string(name)
    number = 0 if value is None else parse_int(value)
    if number is None:
        raise CommandError(NOT_AN_INTEGER)
    total = number + increment
    if not INT64_MIN <= total <= INT64_MAX:
        raise CommandError(OVERFLOW)
    db.put(name, b"%d" % total, True)
    db.changed(name, "$", "incrby")
    return total


@command("incrbyfloat", 3, "write denyoom fast", acl="string", keys=key(1, "rw"))
def incrbyfloat(session: Session, args: Args) -> Reply:
    """Add to a key's decimal number."""
    db, name = session.db, args[1]
    value = db.find_string(name)
    total = float_sum(extended_float(b"0" if value is None else value), extended_float(args[2]))
    db.put(name, total, keep_deadline=True)
    db.changed(name, "$", "incrbyfloat")
    session.replicate(b"SET", name, total, b"KEEPTTL")
    return total


class _Integers:
    """The arithmetic of INCREX. Python's integers hold a sum that is out of range too."""

    event = "incrby"
    lowest: Number = INT64_MIN
    highest: Number = INT64_MAX
    too_far = "ERR applied increment would overflow"

    def parse(self, data: String, subject: str) -> Number:
        return integer(data, f"ERR {subject} is not an integer or out of range")

    def add(self, left: Number, right: Number) -> Number:
        return left + right

    def text(self, number: Number) -> bytes:
        return b"%d" % int(number)

    def reply(self, number: Number, protocol: int) -> Reply:
        return number


class _Decimals(_Integers):
    event = "incrbyfloat"
    lowest, highest = -long_double.LARGEST, long_double.LARGEST
    too_far = "ERR applied increment would be Infinity"

    def parse(self, data: String, subject: str) -> Number:
        number = _as_number(extended_float(data, f"ERR {subject} is not a valid float"))
        if isinstance(number, float) and subject in ("Increment", "value"):
            named = "BYFLOAT increment" if subject == "Increment" else subject
            raise CommandError(f"ERR {named} cannot be Infinity")
        return number

    def add(self, left: Number, right: Number) -> Number:
        return _as_number(long_double.add(left.as_integer_ratio(), right.as_integer_ratio()))

    def text(self, number: Number) -> bytes:
        return long_double.to_text(number.as_integer_ratio())

    def reply(self, number: Number, protocol: int) -> Reply:
        return self.text(number) if protocol == 2 else float(self.text(number))


def _as_number(number: long_double.LongDouble) -> Number:
    return Fraction(*number) if long_double.is_finite(number) else number[0] * math.inf


@dataclass(slots=True)
class _Increment:
    """What the options of INCREX ask for."""

    numbers: _Integers = field(default_factory=_Integers)
    amount: Number = 1
    given: dict[bytes, bytes] = field(default_factory=dict)  # each option, with its operand

    def read_options(self, words: Args) -> None:
        remaining = iter(words)
        for word in map(bytes.lower, remaining):
            operand = b"" if word in _INCREX_SWITCHES else next(remaining, None)
            group = _INCREX_GROUPS.get(word)
            if group is None or operand is None or group in map(_INCREX_GROUPS.get, self.given):
                raise CommandError(SYNTAX_ERROR)
            self.given[word] = operand
            if {b"enx", b"persist"} <= self.given.keys():
                raise CommandError(SYNTAX_ERROR)
            if group == "increment":
                self.numbers = _Decimals() if word == b"byfloat" else _Integers()
                self.amount = self.numbers.parse(operand, "Increment")

    def bounds(self) -> tuple[Number, Number]:
        low, high = self.numbers.lowest, self.numbers.highest
        if b"lbound" in self.given:
            low = self.numbers.parse(self.given[b"lbound"], "LBOUND")
        if b"ubound" in self.given:
            high = self.numbers.parse(self.given[b"ubound"], "UBOUND")
        if low > high:
            raise CommandError("ERR LBOUND can't be greater than UBOUND")
        return low, high

    def deadline_ms(self, session: Session, args: Args) -> int | None:
        for unit in DEADLINE_UNITS.keys() & self.given:
            return deadline_from(session, args, unit, self.given[unit], 1)
        if b"enx" in self.given:
            raise CommandError("ERR ENX flag requires an expiration")
        return None


@command(
    "increx",
    -2,
    "write denyoom fast",
    acl="string",
    keys=key(1, "rw"),
    differs=added_in("Redis 8.8"),
)
def increx(session: Session, args: Args) -> Reply:
    """Add to a key's number within bounds, set its deadline, and return the sum and the change."""
    increment = _Increment()
    increment.read_options(args[2:])
    numbers, given, name = increment.numbers, increment.given, args[1]
    low, high = increment.bounds()
    deadline_ms = increment.deadline_ms(session, args)
    value = session.db.find_string(name)
    old = numbers.parse(b"0" if value is None else value, "value")
    total = numbers.add(old, increment.amount)
    if not low <= total <= high and b"saturate" not in given:
        return [numbers.reply(number, session.protocol) for number in (old, 0)]
    total = max(low, min(total, high))
    change = numbers.add(total, -old)
    if not numbers.lowest <= change <= numbers.highest:
        raise CommandError(numbers.too_far)
    if b"enx" in given and name in session.db.deadlines:
        deadline_ms = None
    _store_sum(session, name, numbers.text(total), numbers.event, deadline_ms, b"persist" in given)
    return [numbers.reply(number, session.protocol) for number in (total, change)]


def _store_sum(
    session: Session, name: bytes, total: bytes, event: str, deadline_ms: int | None, persist: bool
) -> None:
    db = session.db
    if deadline_ms is not None and deletes_at_once(session, deadline_ms):
        if name in db.values:
            delete_as_expired(session, name)
        return
    had_deadline = name in db.deadlines
    db.put(name, total, keep_deadline=not persist)
    db.changed(name, "$", event)
    if deadline_ms is not None:
        db.set_deadline(name, deadline_ms)
        db.announce(name, "g", "expire")
        session.replicate(b"SET", name, total, b"PXAT", b"%d" % deadline_ms)
    elif persist:
        if had_deadline:
            db.announce(name, "g", "persist")
        session.replicate(b"SET", name, total)
    else:
        session.replicate(b"SET", name, total, b"KEEPTTL")
