"""Turns replies and commands into bytes. `replies` has the table of what becomes what."""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import hiredis

from replnode.native import loops
from replnode.resp.numbers import format_float
from replnode.resp.replies import (
    Attributed,
    BigNumber,
    CommandError,
    MapPairs,
    Pairs,
    Push,
    Reply,
    SetReply,
    Several,
    Special,
    Verbatim,
    raw,
)

_SPECIALS = {  # RESP2, RESP3
    Special.NULL_ARRAY: (b"*-1\r\n", b"_\r\n"),
    Special.NO_REPLY: (b"", b""),
    Special.TRUE: (b":1\r\n", b"#t\r\n"),
    Special.FALSE: (b":0\r\n", b"#f\r\n"),
}


_pack: Callable[[Any], bytes] = hiredis.pack_command  # its stub takes one argument only


def encode_command(args: Sequence[bytes]) -> bytes:
    return _pack(tuple(args))


def encode_reply_in_python(out: bytearray, reply: Reply, protocol: int) -> None:
    kind = type(reply)
    if kind is bytes or kind is bytearray:
        out += b"$%d\r\n%b\r\n" % (len(reply), reply)
    elif kind is str:
        out += b"+%b\r\n" % _one_line(reply)
    elif kind is int or kind is bool:
        out += b":%d\r\n" % reply
    elif reply is None:
        out += b"_\r\n" if protocol == 3 else b"$-1\r\n"
    elif kind is list or kind is tuple:
        _aggregate(out, b"*", len(reply), reply, protocol)
    else:
        _encode_other(out, reply, protocol)


def encode_reply_up_to(out: bytearray, reply: Reply, protocol: int, max_bytes: int) -> None:
    """Stops in mid-array once `out` holds `max_bytes`. The connection must then be closed."""
    if type(reply) is Pairs and protocol == 2:
        reply = list(itertools.chain.from_iterable(reply))
    if type(reply) not in (list, Pairs):
        encode_reply(out, reply, protocol)
        return
    out += b"*%d\r\n" % len(reply)
    for item in reply:
        if len(out) >= max_bytes:
            return
        encode_reply_up_to(out, item, protocol, max_bytes)


def _encode_other(out: bytearray, reply: Reply, protocol: int) -> None:
    modern = protocol == 3
    match reply:
        case float():
            digits = format_float(reply)
            out += b",%b\r\n" % digits if modern else b"$%d\r\n%b\r\n" % (len(digits), digits)
        case CommandError():
            out += b"-%b\r\n" % _one_line(reply.message)
        case Special():
            out += _SPECIALS[reply][modern]
        case dict():
            _pairs(out, b"%", reply.items(), protocol)
        case MapPairs():
            _pairs(out, b"%", reply, protocol)
        case Pairs() if not modern:
            _pairs(out, b"*", reply, protocol)
        case Several():
            for item in reply:
                encode_reply(out, item, protocol)
        case list():
            mark = {SetReply: b"~", Push: b">"}.get(type(reply), b"*") if modern else b"*"
            _aggregate(out, mark, len(reply), reply, protocol)
        case Verbatim(body, form) if modern:
            out += b"=%d\r\n%b:%b\r\n" % (len(body) + 4, form, body)
        case Verbatim(body):
            encode_reply(out, body, protocol)
        case BigNumber():
            out += b"(%b\r\n" % reply if modern else b"$%d\r\n%b\r\n" % (len(reply), reply)
        case Attributed(attributes, inner):
            if modern:
                _pairs(out, b"|", attributes.items(), protocol)
            encode_reply(out, inner, protocol)
        case _:
            raise TypeError(f"a {type(reply).__name__} is not a reply")


def _aggregate(out: bytearray, mark: bytes, size: int, items: Iterable[Any], protocol: int) -> None:
    out += b"%b%d\r\n" % (mark, size)
    for item in items:
        encode_reply(out, item, protocol)


def _pairs(out: bytearray, mark: bytes, pairs: Collection[Any], protocol: int) -> None:
    mark, size = (mark, len(pairs)) if protocol == 3 else (b"*", 2 * len(pairs))
    _aggregate(out, mark, size, itertools.chain.from_iterable(pairs), protocol)


def _one_line(message: str) -> bytes:
    return raw(message).replace(b"\r", b" ").replace(b"\n", b" ")


encode_reply: Callable[[bytearray, Reply, int], None] = encode_reply_in_python
if loops:
    loops.set_reply_types(encode_reply_in_python, Pairs, MapPairs, SetReply, Push)
    encode_reply = loops.encode_reply
