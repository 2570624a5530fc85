"""The filters by which CLIENT LIST and CLIENT KILL choose connections, and what they look at.

Both commands take all of Valkey's filters, which include Redis's. A client must pass every filter,
and a filter that is given twice counts as it was last given.
"""

import time
from collections.abc import Callable

from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Accounts, Kind, Session
from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

Filter = Callable[[Session], bool]

CAN_REDIRECT = "redirect"  # in `session.flags`, after CLIENT CAPA redirect
_FLAG_ORDER = "OSMPxbdcUreT"
_KNOWN_FLAGS = "OSMPxbtRBdcuAUreTIiEN"
_TYPE_NAMES = {"slave": "replica", "primary": "master"}
_NEVER_NEGATED = (b"skipme", b"maxage", b"idle")
_EXACT: dict[bytes, Callable[[Session], str]] = {
    b"addr": lambda session: session.link.address,
    b"laddr": lambda session: session.link.local_address,
    b"ip": lambda session: session.link.host,
    b"name": lambda session: text(session.name),
    b"lib-name": lambda session: text(session.library["lib-name"]),
    b"lib-ver": lambda session: text(session.library["lib-ver"]),
}


def client_type(session: Session) -> str:
    if session.kind is not Kind.CLIENT:
        return session.kind.name.lower()
    return "pubsub" if session.subscriptions else "normal"


def flag_letters(session: Session) -> str:
    implied = {
        "S": session.kind is Kind.REPLICA,
        "M": session.kind is Kind.MASTER,
        "P": session.subscriptions,
        "x": session.transaction,
        "b": session.block,
        "c": session.closing,
        "U": session.link.is_unix_socket,
    }
    return "".join(f for f in _FLAG_ORDER if f in session.flags or implied.get(f)) or "N"


def parse_filters(options: Args, caller: Session, accounts: Accounts) -> Filter:
    filters: dict[bytes, Filter] = {}
    position = 0
    while position < len(options):
        given, end = options[position].lower(), position + 2
        name = given.removeprefix(b"not-")
        if end > len(options) or (name != given and name in _NEVER_NEGATED):
            raise CommandError(SYNTAX_ERROR)
        if name == b"id":
            while end < len(options) and parse_int(options[end]) is not None:
                end += 1
            passes = _with_id(options[position + 1 : end])
        else:
            passes = _filter(name, options[position + 1], name != given, caller, accounts)
        filters[given] = passes if name == given else _negated(passes)
        position = end
    return lambda session: all(passes(session) for passes in filters.values())


def _negated(passes: Filter) -> Filter:
    return lambda session: not passes(session)


def _with_id(words: Args) -> Filter:
    ids = {
        integer_between(word, 1, error="ERR client-id should be greater than 0") for word in words
    }
    return lambda session: session.id in ids


def _filter(
    name: bytes, value: bytes, negated: bool, caller: Session, accounts: Accounts
) -> Filter:
    word, title = text(value), ("NOT-" if negated else "") + text(name).upper()
    where = f"found in the {title if negated else 'provided'} filter: {word}"
    match name:
        case _ if name in _EXACT:
            return lambda other: _EXACT[name](other) == word != ""
        case b"type":
            wanted = _TYPE_NAMES.get(word.lower(), word.lower())
            if wanted not in ("normal", "replica", "pubsub", "master"):
                raise CommandError(f"ERR Unknown client type '{word}'")
            return lambda other: client_type(other) == wanted
        case b"user":
            if not accounts.exists(value):
                raise CommandError(f"ERR No such user '{word}'")
            return lambda other: other.user is not None and other.user.name == value
        case b"skipme" if word.lower() in ("yes", "no"):
            return lambda other: other is not caller or word.lower() == "no"
        case b"maxage":
            born_by_s = _seconds_ago("maxage", value)
            return lambda other: other.created_s <= born_by_s
        case b"idle":
            active_by_s = _seconds_ago("idle", value)
            return lambda other: other is not caller and other.last_active_s <= active_by_s
        case b"db":
            index = integer(value, f"ERR {title} is not an integer or out of range")
            last = caller.config.databases - 1
            if not 0 <= index <= last:
                raise CommandError(f"ERR {title} number should be between 0 and {last}")
            return lambda other: other.db.index == index
        case b"flags":
            if not set(word) <= set(_KNOWN_FLAGS):
                raise CommandError(f"ERR Unknown flags {where}")
            return lambda other: set(word) <= set(flag_letters(other))
        case b"capa":
            if not set(word) <= {"r"}:
                raise CommandError(f"ERR Unknown capa {where}")
            return lambda other: not word or CAN_REDIRECT in other.flags
    raise CommandError(SYNTAX_ERROR)


def _seconds_ago(name: str, value: bytes) -> float:
    seconds = integer(value, f"ERR {name} is not an integer or out of range")
    if seconds <= 0:
        raise CommandError(f"ERR {name} should be greater than 0")
    return time.monotonic() - seconds
