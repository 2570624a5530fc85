"""These commands treat a string as an array of bits or of integers, and change it in place."""

from collections.abc import Callable
from functools import partial, reduce
from operator import and_, or_, xor
from typing import NamedTuple

from replnode.commands.common import added_in, store_result
from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Session
from replnode.engine.table import command, key, key_range
from replnode.resp.numbers import INT64_MAX, parse_int
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store import bits
from replnode.store.values import String

_BAD_OFFSET = "ERR bit offset is not an integer or out of range"
_UNIT_BITS = {b"bit": 1, b"byte": 8}
_FIELD_ARGUMENTS = {b"get": 2, b"set": 3, b"incrby": 3, b"overflow": 1}
_MAX_WIDTHS = {b"i": 64, b"u": 63}


@command("getbit", 3, "readonly fast", acl="bitmap", keys=key(1))
def getbit(session: Session, args: Args) -> Reply:
    """Get one bit of a string."""
    offset = _offset(session, args[2])
    return bits.read(session.db.read_string(args[1]) or b"", offset, 1)


@command("setbit", 4, "write denyoom", acl="bitmap", keys=key(1, "rw"))
def setbit(session: Session, args: Args) -> Reply:
    """Set or clear one bit of a string, and return what it was."""
    offset = _offset(session, args[2])
    bit = integer_between(args[3], 0, 1, "ERR bit is not an integer or out of range")
    data, grew = _with_room(session, args[1], offset + 1)
    old = bits.read(data, offset, 1)
    if old != bit:
        data[offset >> 3] ^= 0x80 >> (offset & 7)
    if old != bit or grew:
        session.db.changed(args[1], "$", "setbit")
    return old


@command("bitcount", -2, "readonly", acl="bitmap", keys=key(1))
def bitcount(session: Session, args: Args) -> Reply:
    """Count the set bits in a string, or in part of it."""
    imitated = session.config.imitated
    parse = _closed_range if imitated.bitcount_needs_end else _open_range
    if imitated.checks_bit_range_first:
        parse(args[2:])
    data = session.db.read_string(args[1])
    if data is None:
        return 0
    start, end, _ = parse(args[2:4] if len(args) == 5 else args[2:])
    if end < start < 0:  # Redis 7.2 answers this before it looks at the unit
        return 0
    return bits.count(data, _span(data, *parse(args[2:])))


@command("bitpos", -3, "readonly", acl="bitmap", keys=key(1))
def bitpos(session: Session, args: Args) -> Reply:
    """Find the first set or clear bit in a string, or in part of it."""
    bit = integer(args[2])
    if bit not in (0, 1):
        raise CommandError("ERR The bit argument must be 1 or 0.")
    if session.config.imitated.checks_bit_range_first:
        _open_range(args[3:])
    data = session.db.read_string(args[1])
    if data is None:
        return -bit
    span, has_end = _span(data, *_open_range(args[3:])), len(args) > 4
    found = bits.find(data, bit, span)
    if found is not None:
        return found
    # With no end given, the string counts as followed by zeros.
    return span.stop if span and not bit and not has_end else -1


def _open_range(words: Args) -> tuple[int, int, int]:
    """`[start [end [unit]]]` as the start, the end and the bits in the unit."""
    if len(words) > 3:
        raise CommandError(SYNTAX_ERROR)
    start = integer(words[0]) if words else 0
    unit_bits = _unit_bits(words[2:])
    return start, integer(words[1]) if len(words) > 1 else -1, unit_bits


def _closed_range(words: Args) -> tuple[int, int, int]:
    """The same for `[start end [unit]]`."""
    if len(words) not in (0, 2, 3):
        raise CommandError(SYNTAX_ERROR)
    start, end = map(integer, words[:2]) if words else (0, -1)
    return start, end, _unit_bits(words[2:])


def _in_exactly_one(sources: list[int]) -> int:
    once = again = 0
    for source in sources:
        once, again = once | source, again | (once & source)
    return once & ~again


_OPERATIONS: dict[bytes, Callable[[list[int]], int]] = {
    b"and": partial(reduce, and_),
    b"or": partial(reduce, or_),
    b"xor": partial(reduce, xor),
    b"diff": lambda sources: sources[0] & ~reduce(or_, sources[1:]),
    b"diff1": lambda sources: ~sources[0] & reduce(or_, sources[1:]),
    b"andor": lambda sources: sources[0] & reduce(or_, sources[1:]),
    b"one": _in_exactly_one,
}
_FIRST_AGAINST_THE_REST = (b"diff", b"diff1", b"andor")
_NEWER_OPERATIONS = (*_FIRST_AGAINST_THE_REST, b"one")


@command(
    "bitop",
    -4,
    "write denyoom",
    acl="bitmap",
    keys=[key(2), key_range(3, access="r")],
    differs=added_in("Redis 8.2", "Each of DIFF, DIFF1, ANDOR and ONE"),
)
def bitop(session: Session, args: Args) -> Reply:
    """Store the AND, OR, XOR, DIFF, DIFF1, ANDOR or ONE of some strings, or the NOT of one."""
    db, operation, destination = session.db, args[1].lower(), args[2]
    if operation != b"not" and operation not in _OPERATIONS:
        raise CommandError(SYNTAX_ERROR)
    if operation == b"not" and len(args) != 4:
        raise CommandError("ERR BITOP NOT must be called with a single source key.")
    if operation in _FIRST_AGAINST_THE_REST and len(args) == 4:
        name = text(operation.upper())
        raise CommandError(f"ERR BITOP {name} must be called with at least two source keys.")
    sources = [db.read_string(name) or b"" for name in args[3:]]
    if operation == b"not":
        result = bits.invert(sources[0])
    else:
        result = bits.combine(_OPERATIONS[operation], sources)
    if operation in _NEWER_OPERATIONS and session.config.imitated.sends_oldest_forms:
        if result:
            session.replicate(b"SET", destination, bytes(result))
        elif destination in db.values:
            session.replicate(b"DEL", destination)
    return store_result(db, destination, result, "$", "set")


class _Field(NamedTuple):
    """One step of BITFIELD."""

    action: bytes
    signed: bool
    width: int
    offset: int
    operand: int
    overflow: bytes

    @property
    def lowest(self) -> int:
        return -(1 << (self.width - 1)) if self.signed else 0

    def read(self, data: String) -> int:
        return self._wrapped(bits.read(data, self.offset, self.width))

    def new_value(self, old: int) -> int | None:
        """None if it does not fit, and the policy is to fail."""
        if self.action == b"incrby":
            value = old + self.operand
        else:  # to an unsigned field, a negative operand is a very large one
            value = self.operand if self.signed else self.operand % (1 << 64)
        if self.overflow == b"wrap":
            return self._wrapped(value)
        highest = self.lowest + (1 << self.width) - 1
        nearest = max(self.lowest, min(value, highest))
        if self.action == b"set" and self.width < 64 and highest - value > INT64_MAX:
            nearest = highest  # Redis's own range check overflows here, and its replicas follow it
        return nearest if nearest == value or self.overflow == b"sat" else None

    def _wrapped(self, value: int) -> int:
        return (value - self.lowest) % (1 << self.width) + self.lowest


def _field_access(args: Args) -> str:
    return "rw" if {b"set", b"incrby"} & set(map(bytes.lower, args[2:])) else "r"


@command(
    "bitfield",
    -2,
    "write denyoom",
    acl="bitmap",
    keys=key(1, _field_access),
    differs="If every write fails by OVERFLOW FAIL but the string grew, the command is replicated.",
)
def bitfield(session: Session, args: Args) -> Reply:
    """Read, set and add to integers of any width inside a string."""
    fields = _parse_fields(session, args)
    ends = [field.offset + field.width for field in fields if field.action != b"get"]
    if not ends:
        return _read_fields(session, args[1], fields)
    data, grew = _with_room(session, args[1], max(ends))
    replies: list[int | None] = []
    changes = 0
    for field in fields:
        old = field.read(data)
        if field.action == b"get":
            replies.append(old)
        elif (new := field.new_value(old)) is None:
            replies.append(None)
        else:
            bits.write(data, field.offset, field.width, new)
            replies.append(old if field.action == b"set" else new)
            changes += grew or new != old
    if changes:
        session.db.changed(args[1], "$", "setbit", changes)
    elif grew:
        session.keyspace.dirty += 1
    return replies


@command("bitfield_ro", -2, "readonly fast", acl="bitmap", keys=key(1))
def bitfield_ro(session: Session, args: Args) -> Reply:
    """Read integers of any width inside a string."""
    fields = _parse_fields(session, args)
    if any(field.action != b"get" for field in fields):
        raise CommandError("ERR BITFIELD_RO only supports the GET subcommand")
    return _read_fields(session, args[1], fields)


def _read_fields(session: Session, name: bytes, fields: list[_Field]) -> list[int]:
    data = session.db.read_string(name) or b""
    return [field.read(data) for field in fields]


def _parse_fields(session: Session, args: Args) -> list[_Field]:
    fields, overflow, at = [], b"wrap", 2
    while at < len(args):
        action = args[at].lower()
        end = at + 1 + _FIELD_ARGUMENTS.get(action, len(args))
        if end > len(args):
            raise CommandError(SYNTAX_ERROR)
        words, at = args[at + 1 : end], end
        if action == b"overflow":
            overflow = words[0].lower()
            if overflow not in (b"wrap", b"sat", b"fail"):
                raise CommandError("ERR Invalid OVERFLOW type specified")
            continue
        signed, width = _field_type(words[0])
        indexed = words[1].startswith(b"#")
        offset = _offset(session, words[1].removeprefix(b"#"), width if indexed else 1)
        operand = 0 if action == b"get" else integer(words[2])
        fields.append(_Field(action, signed, width, offset, operand, overflow))
    return fields


def _field_type(word: bytes) -> tuple[bool, int]:
    width = parse_int(word[1:]) or 0
    if not 1 <= width <= _MAX_WIDTHS.get(word[:1], 0):
        raise CommandError(
            "ERR Invalid bitfield type. Use something like i16 u8. "
            "Note that u64 is not supported but i64 is."
        )
    return word.startswith(b"i"), width


def _offset(session: Session, word: bytes, scale: int = 1) -> int:
    offset = integer(word, _BAD_OFFSET) * scale
    too_far = offset >> 3 >= session.config.proto_max_bulk_len and not session.obeyed
    if too_far or not 0 <= offset <= INT64_MAX:
        raise CommandError(_BAD_OFFSET)
    return offset


def _unit_bits(words: Args) -> int:
    unit = words[0].lower() if words else b"byte"
    if unit not in _UNIT_BITS:
        raise CommandError(SYNTAX_ERROR)
    return _UNIT_BITS[unit]


def _span(data: String, start: int, end: int, unit_bits: int) -> range:
    """The bit offsets from one unit through another. Negative ones count from the end."""
    units = len(data) * 8 // unit_bits
    start, end = (index if index >= 0 else max(units + index, 0) for index in (start, end))
    return range(start * unit_bits, min(end + 1, units) * unit_bits)


def _with_room(session: Session, name: bytes, bit_count: int) -> tuple[bytearray, bool]:
    """The key's string, editable and long enough, and whether it had to grow."""
    db = session.db
    found = db.find_string(name)
    data = found if type(found) is bytearray else bytearray(found or b"")
    missing = (bit_count + 7) // 8 - len(data)
    if missing > 0:
        data += bytes(missing)
    if data is not found:
        db.put(name, data, keep_deadline=found is not None)
    return data, missing > 0
