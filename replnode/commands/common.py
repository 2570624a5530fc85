"""This module holds the steps that several command families share, such as reading a deadline."""

from collections.abc import Collection, Iterable, Iterator
from typing import TypeVar

from replnode.engine.arguments import NOT_A_FLOAT, NOT_AN_INTEGER, SYNTAX_ERROR, integer_between
from replnode.engine.session import Session
from replnode.resp.numbers import INT64_MAX, INT64_MIN, parse_int
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args
from replnode.store import long_double
from replnode.store.keyspace import Database, Expiry
from replnode.store.values import TYPE_NAMES, String, Value, type_of

T = TypeVar("T")

OVERFLOW = "ERR increment or decrement would overflow"

# For each way to give a deadline: milliseconds per unit, and whether it counts from now.
DEADLINE_UNITS = {
    b"ex": (1000, True),
    b"px": (1, True),
    b"exat": (1000, False),
    b"pxat": (1, False),
}


def added_in(servers: str, what: str = "It") -> str:
    """The note for a command or an option that is newer than the version that a node reports."""
    return f"{what} is not in Redis 7.2, and came with {servers}."


def reworded(session: Session, message: str, argument: bytes = b"") -> CommandError:
    """An error as the imitated server words it. `{}` in it stands for `argument`."""
    message = session.config.imitated.rewordings.get(message, message)
    return CommandError(message.format(text(argument.partition(b"\0")[0])))


def in_pairs(items: Iterable[T]) -> Iterator[tuple[T, T]]:
    remaining = iter(items)
    return zip(remaining, remaining, strict=True)


def deadline_from(session: Session, args: Args, unit: bytes, amount: bytes, lowest: int) -> int:
    """Unix milliseconds. `unit` is one of `DEADLINE_UNITS`; `lowest` bounds the amount."""
    scale, relative = DEADLINE_UNITS[unit]
    number = parse_int(amount)
    if number is None:
        raise CommandError(NOT_AN_INTEGER)
    span_ms = number * scale
    deadline_ms = span_ms + session.keyspace.now_ms if relative else span_ms
    if number < lowest or span_ms < INT64_MIN or deadline_ms > INT64_MAX:
        raise invalid_expire_time(args)
    return deadline_ms


def invalid_expire_time(args: Args) -> CommandError:
    return CommandError(f"ERR invalid expire time in '{text(args[0].lower())}' command")


def deletes_at_once(session: Session, deadline_ms: int) -> bool:
    """A replica, or a replay, keeps a past deadline: the deletion is its master's to send."""
    return deadline_ms <= session.keyspace.now_ms and session.keyspace.expiry is Expiry.DELETE


def delete(db: Database, key: bytes) -> bool:
    return db.find_stored(key) is not None and delete_even_if_lapsed(db, key)


def delete_even_if_lapsed(db: Database, key: bytes) -> bool:
    """For where Redis does not look at the deadline: the key's end is then no expiry."""
    if key not in db.values:
        return False
    value = db.remove(key)
    if type(value) is not bytes:
        db.keyspace.reclaimer.take(value)
    db.changed(key, "g", "del")
    return True


def overwrite(db: Database, key: bytes, value: Value, keep_deadline: bool = False) -> None:
    """Put a value in place of whatever the key holds. The caller reports it with `changed`."""
    old = None if db.keyspace.notify is None else db.find_stored(key)
    db.put(key, value, keep_deadline)
    if old is not None:
        announce_overwrite(db, key, type_of(old), type(value))


def announce_overwrite(db: Database, key: bytes, old_type: type, new_type: type) -> None:
    db.announce(key, "o", "overwritten")
    if TYPE_NAMES[old_type] != TYPE_NAMES[new_type]:
        db.announce(key, "c", "type_changed")


def store_result(
    db: Database, key: bytes, result: Value, event_class: str, event: str, changes: int = 1
) -> int:
    """Overwrite a key with a collection, or delete it if that is empty. Returns the size."""
    if result:
        overwrite(db, key, result)
        db.changed(key, event_class, event, changes)
    else:
        delete_even_if_lapsed(db, key)
    return len(result)


def integer_sum(number: int, increment: int) -> int:
    if not INT64_MIN <= number + increment <= INT64_MAX:
        raise CommandError(OVERFLOW)
    return number + increment


def extended_float(data: String, error: str = NOT_A_FLOAT) -> long_double.LongDouble:
    number = long_double.parse(data)
    if number is None:
        raise CommandError(error)
    return number


def float_sum(number: long_double.LongDouble, increment: long_double.LongDouble) -> bytes:
    total = long_double.add(number, increment)
    if not long_double.is_finite(total):
        raise CommandError("ERR increment would produce NaN or Infinity")
    return long_double.to_text(total)


def parse_key_count(data: bytes) -> int:
    return integer_between(data, 1, error="ERR numkeys should be greater than 0")


def parse_multi_pop(words: Args, ends: Collection[bytes]) -> tuple[Args, bytes, int]:
    """`numkeys key... end [COUNT count]` as the keys, the end in lower case, and the count."""
    end_at = parse_key_count(words[0]) + 1
    if end_at >= len(words) or words[end_at].lower() not in ends:
        raise CommandError(SYNTAX_ERROR)
    count, options = 1, words[end_at + 1 :]
    if len(options) >= 2 and options[0].lower() == b"count":
        count = integer_between(options[1], 1, error="ERR count should be greater than 0")
        options = options[2:]
    if options:
        raise CommandError(SYNTAX_ERROR)
    return words[1:end_at], words[end_at].lower(), count
