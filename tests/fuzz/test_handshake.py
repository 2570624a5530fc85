"""Damaged words from a master. FUZZ_SCALE multiplies the rounds; FUZZ_SEED picks others.

Each parser must end in a result, in its own error or in a wait for more, and in the same one
however the bytes are split.
"""

import os
import random

import pytest

from replnode.replication.wire.errors import LinkError
from replnode.replication.wire.handshake import Greeting, Handshake
from replnode.replication.wire.snapshot_framing import PayloadReader
from replnode.replication.wire.stream import StreamReader
from replnode.resp.requests import ProtocolError
from tests.replication.peers import MARK, REPLID, encode, snapshot

ROUNDS = int(1000 * float(os.environ.get("FUZZ_SCALE", "1")))
SEED = os.environ.get("FUZZ_SEED", "0")

TOKENS = [
    *(b"\r\n", b"\n", b"\r", b"$", b"*", b"-", b"+", b" ", b"\x00", b"\xff", b"-1", b"9" * 19),
    *(b"$EOF:", MARK, MARK[:20], b"*99999999\r\n", b"$999999999999\r\n", b"x" * 5000),
    *(encode("MULTI"), encode("EXEC"), encode("REPLCONF GETACK *"), b"*0\r\n"),
]
WELCOME = b"-NOAUTH x\r\n+OK\r\n+OK\r\n+OK\r\n-ERR no\r\n$12\r\nrole:master\n\r\n"
RDB = snapshot(key="value")


def handshake(pieces):
    seen = []
    machine = Handshake(Greeting(password=b"p", resume=(REPLID, 5)), seen.append)
    while pieces:
        if (result := machine.feed(pieces.pop(0))) is not None:
            return result, seen, machine.take_output(), machine.leftover + b"".join(pieces)
    return "waiting", seen, machine.take_output()


def payload(pieces):
    reader, body = PayloadReader(), b""
    while pieces and not reader.done:
        body += reader.feed(pieces.pop(0))
    assert reader.received_bytes == len(body)
    assert not reader.done or reader.size in (None, len(body))
    return reader.done, body, reader.leftover + b"".join(pieces)


def stream(pieces):
    reader, commands, data, acks = StreamReader(), [], b"", []
    try:
        for piece in pieces:
            reader.feed(piece)
            for batch in iter(reader.take, None):
                commands += batch.commands
                data += batch.data
                acks += batch.ack_requests
                assert len(batch.ends) == len(batch.commands) and batch.ends[-1] == len(data)
    except ProtocolError:
        commands.append("damaged")
    assert b"".join(pieces).startswith(data)
    return commands, data, acks


SAMPLES = {
    handshake: [
        WELCOME + f"\n\n+FULLRESYNC {REPLID} 12\r\n$5\r\n".encode(),
        WELCOME + f"+CONTINUE {REPLID}\r\n".encode() + encode("PING"),
        WELCOME + b"-ERR unknown\r\n\n$1\r\n",
    ],
    payload: [b"\n$%d\r\n%b*1\r\n" % (len(RDB), RDB), b"\n$EOF:%b\r\n%b%b*" % (MARK, RDB, MARK)],
    stream: [
        encode("SELECT 0", "SET a 1", "MULTI", "INCR a", "SELECT 1", "EXEC", "PING"),
        encode("REPLCONF GETACK *", ("SET", "k", "*1\r\n$4\r\nEXEC\r\n")) + b"\n" + encode("DEL k"),
    ],
}


def damage(rng, sample):
    data = bytearray(sample)
    for _ in range(rng.randint(0, 3)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 8])] = rng.choice(
            [b"", rng.randbytes(1), rng.choice(TOKENS)]
        )
    return bytes(data)


def split(rng, data):
    cuts = sorted(rng.randrange(len(data) + 1) for _ in range(rng.choice([1, 5, 100])))
    return [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True)]


def outcome(parse, pieces):
    try:
        return parse(pieces)
    except LinkError as error:
        return str(error)


@pytest.mark.parametrize("parse", SAMPLES)
def test_damage_has_one_outcome_however_it_is_split(parse):
    rng = random.Random(f"{SEED} {parse.__name__}")
    for _ in range(ROUNDS):
        data = damage(rng, rng.choice(SAMPLES[parse]))
        assert outcome(parse, split(rng, data)) == outcome(parse, [data]), data
