"""The arguments of the commands on field deadlines: `FIELDS count ...` and the options around it.

Options may come before or after the fields, as in Redis 8.8, whose errors these are too. What only
Valkey accepts, such as HSETEX NX or HEXPIRE XX GT, is accepted as well.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from operator import length_hint

from replnode.commands.common import DEADLINE_UNITS, deadline_from, invalid_expire_time
from replnode.commands.keys.expiry import CONDITIONS
from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Session
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

_MAX_DEADLINE_MS = 2**46 - 1  # the latest that Redis takes; Valkey takes any
_MAX_FIELDS = 2**31 - 1


@dataclass(frozen=True, slots=True)
class Grammar:
    # For each option, the options that may not come before it, and the error if one does.
    clashes: Mapping[bytes, tuple[frozenset[bytes], str]]
    width: int = 1  # the arguments that each field takes
    bad_count: str = "ERR invalid number of fields"
    bare_fields: str = "ERR FIELDS requires at least numfields and one field argument"
    bare_within: int = 0  # that is the error when FIELDS has no more arguments after it than this


def _one_of(*words: bytes, error: str = "") -> dict[bytes, tuple[frozenset[bytes], str]]:
    *others, last = (word.decode().upper() for word in words)
    error = error or f"ERR Only one of {', '.join(others)} or {last} arguments can be specified"
    return dict.fromkeys(words, (frozenset(words), error))


_CLASHING_CONDITIONS = {b"nx": b"xx gt lt", b"xx": b"nx", b"gt": b"nx lt", b"lt": b"nx gt"}
HEXPIRE_OPTIONS = Grammar(
    {
        word: (
            frozenset(_CLASHING_CONDITIONS[word].split()),
            "ERR Multiple condition flags specified",
        )
        for word in CONDITIONS
    },
    bad_count="ERR Parameter `numFields` should be greater than 0",
    bare_within=1,
)
HGETEX_OPTIONS = Grammar(_one_of(*DEADLINE_UNITS, b"persist"))
HSETEX_OPTIONS = Grammar(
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


def parse_options(session: Session, args: Args, start: int, grammar: Grammar) -> Options:
    options, remaining = Options(), iter(args[start:])
    for given in remaining:
        word = given.lower()
        if word == b"fields":
            if options.items:
                raise CommandError("ERR FIELDS keyword specified multiple times")
            options.items = _take_fields(remaining, grammar)
            continue
        if word not in grammar.clashes:
            raise CommandError(f"ERR unknown argument: {text(given)}")
        clashing, error = grammar.clashes[word]
        if options.words & clashing and not session.obeyed:  # Valkey lets an option be repeated
            raise CommandError(error)
        options.words.add(word)
        if word in DEADLINE_UNITS:
            if (amount := next(remaining, None)) is None:
                raise CommandError("ERR missing expire time")
            options.deadline_ms = parse_deadline(session, args, word, amount)
    if not options.items:
        raise CommandError("ERR missing FIELDS argument")
    return options


def _take_fields(remaining: Iterator[bytes], grammar: Grammar) -> Args:
    if length_hint(remaining) <= grammar.bare_within:
        raise CommandError(grammar.bare_fields)
    count = integer_between(next(remaining), 1, _MAX_FIELDS, grammar.bad_count) * grammar.width
    items = list(islice(remaining, count))
    if len(items) < count:
        raise CommandError("ERR wrong number of arguments")
    return items


def parse_fields(args: Args) -> Args:
    """The fields of a command that has a key, `FIELDS count ...` and no options."""
    if args[2].lower() != b"fields":
        raise CommandError("ERR Mandatory argument FIELDS is missing or not at the right position")
    count = integer_between(args[3], 1, error="ERR Number of fields must be a positive integer")
    if count != len(args) - 4:
        raise CommandError("ERR The `numfields` parameter must match the number of arguments")
    return args[4:]


def parse_deadline(session: Session, args: Args, unit: bytes, amount: bytes) -> int:
    if integer(amount) < 0:
        raise CommandError("ERR invalid expire time, must be >= 0")
    deadline_ms = deadline_from(session, args, unit, amount, 0)
    if deadline_ms > _MAX_DEADLINE_MS and not session.obeyed:
        raise invalid_expire_time(args)
    return deadline_ms
