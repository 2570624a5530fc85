"""Converts a command's reply to a Lua value, and a script's result to a reply, as Redis does."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from replnode.resp.numbers import INT64_MIN, format_float
from replnode.resp.replies import (
    Attributed,
    BigNumber,
    CommandError,
    MapPairs,
    Pairs,
    Reply,
    SetReply,
    Special,
    Verbatim,
    raw,
    text,
)

LuaValue = Any
MakeTable = Callable[[Any], LuaValue]  # from a list or a dict, without recursing

# How lua/flatten.lua marks what is not a string, a whole number or a boolean.
ARRAY, MAP, SET, END, NULL, ERROR, STATUS, DOUBLE, BIG_NUMBER, VERBATIM = (
    index + 0.5 for index in range(10)
)
TAGS = {
    b"ARRAY": ARRAY,
    b"MAP": MAP,
    b"SET": SET,
    b"END": END,
    b"NULL": NULL,
    b"ERROR": ERROR,
    b"STATUS": STATUS,
    b"DOUBLE": DOUBLE,
    b"BIG_NUMBER": BIG_NUMBER,
    b"VERBATIM": VERBATIM,
}


def to_lua(reply: Reply, protocol: int, table: MakeTable) -> LuaValue:
    """A command's reply, as a script that speaks `protocol` sees it."""
    kind = type(reply)
    if kind is bytes:
        return reply
    if kind is int or kind is bool:
        return float(reply)
    if kind is str:
        return table({b"ok": raw(reply)})
    if kind is list or kind is tuple:
        return _array(reply, protocol, table)
    match reply:
        case bytearray():
            return bytes(reply)
        case CommandError():
            return table({b"err": raw(reply.message), b"ignore_error_stats_update": True})
        case Attributed():
            return to_lua(reply.reply, protocol, table)
        case dict():
            return to_lua(MapPairs(reply.items()), protocol, table)
    return _from_resp3(reply, table) if protocol == 3 else _from_resp2(reply, table)


def _array(items: Iterable[Reply], protocol: int, table: MakeTable) -> LuaValue:
    return table([item if type(item) is bytes else to_lua(item, protocol, table) for item in items])


def _from_resp2(reply: Reply, table: MakeTable) -> LuaValue:
    match reply:
        case float():
            return format_float(reply)
        case Special.TRUE | Special.FALSE:
            return int(reply is Special.TRUE)
        case MapPairs() | Pairs():
            return _array(itertools.chain.from_iterable(reply), 2, table)
        case list():
            return _array(reply, 2, table)
        case Verbatim():
            return reply.text
        case BigNumber():
            return bytes(reply)
    return False


def _from_resp3(reply: Reply, table: MakeTable) -> LuaValue:
    match reply:
        case float():
            return table({b"double": reply})
        case Special.TRUE | Special.FALSE:
            return reply is Special.TRUE
        case MapPairs():
            pairs = {to_lua(key, 3, table): to_lua(value, 3, table) for key, value in reply}
            return table({b"map": table(pairs)})
        case SetReply():
            return table({b"set": table({to_lua(item, 3, table): True for item in reply})})
        case list():
            return _array(reply, 3, table)
        case Verbatim():
            parts = table({b"string": reply.text, b"format": reply.format})
            return table({b"verbatim_string": parts})
        case BigNumber():
            return table({b"big_number": bytes(reply)})
    return None


def from_scalar(value: bytes | float | None, protocol: int) -> Reply:
    if value is True or value is False:
        if protocol == 3:
            return Special.TRUE if value else Special.FALSE
        return 1 if value else None
    if isinstance(value, float):  # lupa makes an int of every whole number that fits
        return int(value) if abs(value) < 2**63 else INT64_MIN
    return value


def from_flattened(item: Any, rest: Iterator[Any], protocol: int) -> Reply:
    """The reply that starts with `item` in the output of lua/flatten.lua."""
    if type(item) is not float or item % 1 != 0.5:
        return from_scalar(item, protocol)
    if item in (ARRAY, MAP, SET):
        members = []
        while (member := next(rest)) != END:
            is_plain = type(member) is bytes or type(member) is int
            members.append(member if is_plain else from_flattened(member, rest, protocol))
        if item == MAP:
            return MapPairs(zip(members[::2], members[1::2], strict=True))
        return SetReply(members) if item == SET else members
    return None if item == NULL else _from_tagged(item, next(rest), rest)


def _from_tagged(tag: float, value: bytes, rest: Iterator[Any]) -> Reply:
    if tag == ERROR:
        return script_error(_c_string(value), counted=next(rest))
    if tag == STATUS:
        return _c_string(value)
    if tag == DOUBLE:
        return float(value)
    if tag == BIG_NUMBER:
        return BigNumber(_one_line(value))
    return Verbatim(value, _one_line(next(rest))[:3].ljust(3))


def script_error(message: str, counted: bool) -> CommandError:
    error = CommandError(message)
    error.counted = counted
    return error


def _c_string(value: bytes) -> str:
    return text(value.partition(b"\0")[0])


def _one_line(value: bytes) -> bytes:
    return value.replace(b"\r", b" ").replace(b"\n", b" ")
