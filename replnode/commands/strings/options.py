"""This module reads the options of SET, GETEX and MSETEX, and tests the conditions among them."""

from collections.abc import Mapping

from replnode.commands.common import DEADLINE_UNITS
from replnode.engine.arguments import SYNTAX_ERROR
from replnode.engine.session import Session
from replnode.resp.replies import CommandError
from replnode.resp.requests import Args
from replnode.store.keyspace import Database
from replnode.store.values import String

COMPARISONS = (b"ifeq", b"ifne", b"ifdeq", b"ifdne")
_DIGEST_LENGTH = 16

# Options fall into groups. One may be repeated, but not combined with another of its group.
_CONDITION, _TIMING, _GET = range(3)
Grammar = Mapping[bytes, tuple[int, bool]]  # an option's group, and whether an operand follows it

_UNITS = dict.fromkeys(DEADLINE_UNITS, (_TIMING, True))
GETEX_OPTIONS: Grammar = {**_UNITS, b"persist": (_TIMING, False)}
MSETEX_OPTIONS: Grammar = {
    **_UNITS,
    b"keepttl": (_TIMING, False),
    **dict.fromkeys((b"nx", b"xx"), (_CONDITION, False)),
}
SET_OPTIONS: Grammar = {
    **MSETEX_OPTIONS,
    **dict.fromkeys(COMPARISONS, (_CONDITION, True)),
    b"get": (_GET, False),
}


def parse_options(
    session: Session, args: Args, at: int, grammar: Grammar
) -> tuple[bytes, bytes, bytes, bytes, bool]:
    """The condition and its operand, the timing and its operand, and whether GET is there.

    What is not given is empty. Redis 8 lets some clashing options into its stream, so from a
    master the later one counts.
    """
    condition = expected = timing = amount = b""
    get, end = False, len(args)
    while at < end:
        word, operand = args[at].lower(), b""
        try:
            group, has_operand = grammar[word]
            if has_operand:
                at += 1
                operand = args[at]
        except LookupError:
            raise CommandError(SYNTAX_ERROR) from None
        at += 1
        if group == _TIMING:
            earlier, timing, amount = timing, word, operand
        elif group == _CONDITION:
            earlier, condition, expected = condition, word, operand
        else:
            earlier, get = b"", True
        if earlier and earlier != word and not session.obeyed:
            raise CommandError(SYNTAX_ERROR)
    return condition, expected, timing, amount, get


def condition_holds(db: Database, name: bytes, condition: bytes, expected: bytes) -> bool:
    if condition == b"nx":
        return db.find_stored(name) is None
    if condition == b"xx":
        return db.find_stored(name) is not None
    value = db.find_string(name)
    return condition.endswith(b"ne") if value is None else compares(value, condition, expected)


def compares(value: String, comparison: bytes, expected: bytes) -> bool:
    """Whether a string passes one of the `COMPARISONS`."""
    if comparison.startswith(b"ifd"):
        if len(expected) != _DIGEST_LENGTH:
            raise CommandError(f"ERR must be exactly {_DIGEST_LENGTH} hexadecimal characters")
        value, expected = digest_of(value), expected.lower()
    return (value == expected) == comparison.endswith(b"eq")


def digest_of(value: String) -> bytes:
    import xxhash  # few nodes ever need it, and every node's start would wait for it

    return xxhash.xxh3_64_hexdigest(value).encode()
