"""This module reads `FIELDS count ...`, and the options around it, for the deadline commands.

Each server that has these commands reads them in its own way, with its own errors, and
`Server.field_syntax` says which. Plain replnode, and any node that obeys a master, reads them as
Redis 8.8 does, and also takes what only Valkey takes, such as HSETEX NX or HEXPIRE XX GT.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from operator import length_hint

from replnode.commands.common import DEADLINE_UNITS, deadline_from, invalid_expire_time
from replnode.commands.keys.expiry import CONDITIONS, parse_conditions
from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Session
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args
from replnode.store.keyspace import WRONG_TYPE
from replnode.store.values import Hash, type_of

_MAX_DEADLINE_MS = 2**46 - 1  # the latest that Redis takes; Valkey takes any
_MAX_FIELDS = 2**31 - 1
_BAD_EXPIRE_COUNT = "ERR Parameter `numFields` should be greater than 0"
_CONDITION_PAIRS = ({b"xx", b"gt"}, {b"xx", b"lt"})  # that Valkey takes
_MISMATCH = "ERR numfields should be greater than 0 and match the provided number of fields"


@dataclass(frozen=True, slots=True)
class _Grammar:
    # For each option, the options that may not come before it, and the error if one does.
    clashes: Mapping[bytes, tuple[Collection[bytes], str]]
    width: int = 1  # the arguments that each field takes
    bad_count: str = "ERR invalid number of fields"
    least_after_fields: int = 1  # arguments


def _one_of(*words: bytes, error: str = "") -> dict[bytes, tuple[Collection[bytes], str]]:
    *others, last = (word.decode().upper() for word in words)
    error = error or f"ERR Only one of {', '.join(others)} or {last} arguments can be specified"
    return dict.fromkeys(words, (words, error))


_HEXPIRE = _Grammar(
    dict.fromkeys(CONDITIONS, ((), "")), bad_count=_BAD_EXPIRE_COUNT, least_after_fields=2
)
_HGETEX = _Grammar(_one_of(*DEADLINE_UNITS, b"persist"))
_HSETEX = _Grammar(
    _one_of(*DEADLINE_UNITS, b"keepttl")
    | _one_of(b"fxx", b"fnx")
    | _one_of(b"nx", b"xx", error=SYNTAX_ERROR),
    width=2,
)


@dataclass(slots=True)
class Options:
    items: Args = field(default_factory=list)  # what follows `FIELDS count`
    words: set[bytes] = field(default_factory=set)
    deadline_ms: int | None = None


def parse_expire(session: Session, args: Args, unit: bytes) -> tuple[Args, int, set[bytes]]:
    """The fields, the deadline and the conditions of HEXPIRE or one of its relatives."""
    syntax = _syntax(session)
    if syntax == "fields last":
        at = _find_fields(args, 3)
        conditions = parse_conditions(args[3:at])
        fields = _counted(args[at + 1 :], 1, _MISMATCH)
        return fields, deadline_from(session, args, unit, args[2], 0), conditions
    _check_type(session, args[1])
    deadline_ms = _parse_deadline(session, args, unit, args[2])
    if syntax == "one condition":
        conditions = {args[3].lower()}.intersection(CONDITIONS)
        return _only_fields(args[3 + len(conditions) :], _BAD_EXPIRE_COUNT), deadline_ms, conditions
    options = _in_any_order(session, args, 3, _HEXPIRE)
    if len(options.words) > 1 and not (syntax == "any" and options.words in _CONDITION_PAIRS):
        raise CommandError("ERR Multiple condition flags specified")
    return options.items, deadline_ms, options.words


def parse_hgetex(session: Session, args: Args) -> Options:
    if _syntax(session) == "fields last":
        return _before_fields(session, args, _HGETEX)
    _check_type(session, args[1])
    return _in_any_order(session, args, 2, _HGETEX)


def parse_hsetex(session: Session, args: Args) -> Options:
    if _syntax(session) == "fields last":
        return _before_fields(session, args, _HSETEX)
    return _in_any_order(session, args, 2, _HSETEX)


def parse_fields(session: Session, args: Args, writing: bool) -> Args:
    """The fields of a command that has a key, `FIELDS count ...` and no options."""
    if _syntax(session) != "fields last":
        _check_type(session, args[1])
        return _only_fields(args[2:], "ERR Number of fields must be a positive integer")
    if args[2].lower() != b"fields":
        raise CommandError(SYNTAX_ERROR)
    return _counted(args[3:], 1, _MISMATCH if writing else SYNTAX_ERROR)


def _syntax(session: Session) -> str:
    syntax = session.config.imitated.field_syntax
    return syntax if syntax == "any" or not session.obeyed else "any"


def _check_type(session: Session, name: bytes) -> None:
    """A wrong type is reported before some of the arguments. The look is no hit and no miss."""
    stored = session.db.values.get(name)
    if stored is not None and type_of(stored) is not Hash and not session.db.expire_if_due(name):
        raise CommandError(WRONG_TYPE)


def _parse_deadline(session: Session, args: Args, unit: bytes, amount: bytes) -> int:
    if integer(amount) < 0:
        raise CommandError("ERR invalid expire time, must be >= 0")
    deadline_ms = deadline_from(session, args, unit, amount, 0)
    if deadline_ms > _MAX_DEADLINE_MS and not session.obeyed:
        raise invalid_expire_time(args)
    return deadline_ms


def _only_fields(words: Args, bad_count: str) -> Args:
    if words[0].lower() != b"fields":
        raise CommandError("ERR Mandatory argument FIELDS is missing or not at the right position")
    if integer_between(words[1], 1, error=bad_count) != len(words) - 2:
        raise CommandError("ERR The `numfields` parameter must match the number of arguments")
    return words[2:]


def _in_any_order(session: Session, args: Args, start: int, grammar: _Grammar) -> Options:
    options, remaining = Options(), iter(args[start:])
    for given in remaining:
        word = given.lower()
        if word == b"fields":
            if options.items:
                raise CommandError("ERR FIELDS keyword specified multiple times")
            options.items = _take_fields(remaining, grammar)
            continue
        if word not in grammar.clashes:
            shown = text(given.partition(b"\0")[0])
            raise CommandError(f"ERR unknown argument: {shown}")
        clashing, error = grammar.clashes[word]
        # Valkey lets an option be repeated, and leaves that in its stream.
        if options.words.intersection(clashing) and not session.obeyed:
            raise CommandError(error)
        options.words.add(word)
        if word in DEADLINE_UNITS:
            if (amount := next(remaining, None)) is None:
                raise CommandError("ERR missing expire time")
            options.deadline_ms = _parse_deadline(session, args, word, amount)
    if not options.items:
        raise CommandError("ERR missing FIELDS argument")
    return options


def _take_fields(remaining: Iterator[bytes], grammar: _Grammar) -> Args:
    if length_hint(remaining) < grammar.least_after_fields:
        raise CommandError("ERR FIELDS requires at least numfields and one field argument")
    count = integer_between(next(remaining), 1, _MAX_FIELDS, grammar.bad_count) * grammar.width
    items = list(islice(remaining, count))
    if len(items) < count:
        raise CommandError("ERR wrong number of arguments")
    return items


def _before_fields(session: Session, args: Args, grammar: _Grammar) -> Options:
    at = _find_fields(args, 2)
    given: dict[bytes, bytes] = {}
    remaining = iter(args[2:at])
    for word in map(bytes.lower, remaining):
        amount = next(remaining, None) if word in DEADLINE_UNITS else b""
        if word not in grammar.clashes or amount is None:
            raise CommandError(SYNTAX_ERROR)
        if (given.keys() - {word}).intersection(grammar.clashes[word][0]):
            raise CommandError(SYNTAX_ERROR)
        given[word] = amount
    options = Options(_counted(args[at + 1 :], grammar.width, _MISMATCH), set(given))
    _check_type(session, args[1])
    for unit in DEADLINE_UNITS.keys() & given:
        options.deadline_ms = deadline_from(session, args, unit, given[unit], 0)
    return options


def _find_fields(args: Args, start: int) -> int:
    for at in range(start, len(args) - 1):
        if args[at].lower() == b"fields":
            return at
    raise CommandError(_MISMATCH)


def _counted(words: Args, width: int, error: str) -> Args:
    count = integer(words[0])
    if not count or count * width != len(words) - 1:
        raise CommandError(error)
    return words[1:]
