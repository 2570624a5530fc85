"""The request parser and the reply encoder: no crash on any input, and native equals Python."""

import os
import random

import pytest

from replnode.native import loops
from replnode.resp import requests
from replnode.resp.encoder import encode_command, encode_reply_in_python
from replnode.resp.replies import (
    NULL_ARRAY,
    CommandError,
    MapPairs,
    Pairs,
    Push,
    SetReply,
    Verbatim,
)
from replnode.resp.requests import ProtocolError, RequestParser

ROUNDS = 2000 * int(os.environ.get("FUZZ_SCALE", "1"))
SEED = int(os.environ.get("FUZZ_SEED", "1"))
SPLINTERS = [b"*", b"$", b"\r\n", b"\n", b"\r", b"-1", b"0", b"99999999", b'"', b"'", b"\\", b":1"]


def damaged_stream(rng):
    commands = [
        [rng.randbytes(rng.choice([0, 1, 3, 12])) for _ in range(rng.randint(1, 4))]
        for _ in range(rng.randint(1, 5))
    ]
    data = bytearray(b"".join(map(encode_command, commands)))
    for _ in range(rng.choice([0, 1, 1, 3])):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.randint(0, 3)] = rng.choice([*SPLINTERS, rng.randbytes(2), b""])
    return bytes(data)


def outcome(pieces):
    parser = RequestParser(2**20, track_ends=True)
    found = []
    try:
        for piece in pieces:
            parser.feed(piece)
            while commands := parser.take():
                found += zip(commands, parser.ends, strict=True)
    except ProtocolError as error:
        found.append(str(error))
    return found


def test_every_splitter_agrees_with_the_careful_parser(monkeypatch):
    rng = random.Random(SEED)
    splitters = [requests.split_commands_in_python, *([loops.split_commands] if loops else [])]
    for _ in range(ROUNDS):
        data = damaged_stream(rng)
        monkeypatch.setattr(requests, "split_commands", lambda data, start, *_: ([], start))
        expected = outcome([data])
        cut = rng.randrange(len(data) + 1)
        for splitter in splitters:
            monkeypatch.setattr(requests, "split_commands", splitter)
            assert outcome([data]) == expected, data
            assert outcome([data[:cut], data[cut:]]) == expected, data


AGGREGATES = [
    *(list, list, tuple, SetReply, Push),
    *(lambda items, kind=kind: kind(enumerate(items)) for kind in (dict, Pairs, MapPairs)),
]


def random_reply(rng, depth=0):
    simple = [
        *(rng.randbytes(rng.randint(0, 120)), "OK", "QUEUED", None, True, rng.random(), NULL_ARRAY),
        *(rng.uniform(-1, 1) * 10.0 ** rng.randint(-30, 30), 0.0, float("-inf"), bytearray(b"a")),
        *(rng.randint(-(2**63), 2**63) >> rng.randint(0, 63), -(2**63), 2**64),
        *(CommandError("ERR a\r\nb"), Verbatim(b"text"), {b"k": 1}, Pairs([(b"m", 1.5)])),
    ]
    if depth > 10 or rng.random() < 0.6:
        return rng.choice(simple)
    items = [random_reply(rng, depth + 1) for _ in range(rng.randint(0, 3))]
    return rng.choice(AGGREGATES)(items)


@pytest.mark.skipif(not loops, reason="the compiled loops are not in use")
def test_the_native_encoder_equals_the_python_one():
    rng = random.Random(SEED)
    for _ in range(ROUNDS):
        reply, protocol = random_reply(rng), rng.choice([2, 3])
        native, reference = bytearray(b"x"), bytearray(b"x")
        loops.encode_reply(native, reply, protocol)
        encode_reply_in_python(reference, reply, protocol)
        assert native == reference
