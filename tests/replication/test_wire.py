"""The parts with no I/O: each is fed whole, byte by byte, and with bytes left over."""

import random

import pytest

from replnode.faults.link import LinkFault, Shaper
from replnode.replication.history.backlog import BLOCK_BYTES, Backlog
from replnode.replication.wire.errors import LinkError
from replnode.replication.wire.handshake import Continue, FullResync, Greeting, Handshake
from replnode.replication.wire.snapshot_framing import PayloadReader
from replnode.replication.wire.stream import StreamReader
from replnode.resp.requests import ProtocolError
from tests.replication.peers import MARK, REPLID, encode

WELCOME = b"+PONG\r\n+OK\r\n+OK\r\n-ERR Unrecognized REPLCONF option: version\r\n"
OTHER = "b2" * 20
steps = pytest.mark.parametrize("step", [1, 7, 10_000])


def pieces(data, step):
    return [data[start : start + step] for start in range(0, len(data), step)]


def shake(greeting, answers, step=10_000, inspect=None):
    handshake, rest = Handshake(greeting, inspect), pieces(answers, step)
    while (result := handshake.feed(rest.pop(0))) is None:
        pass
    return result, handshake.take_output(), handshake.leftover + b"".join(rest)


@steps
@pytest.mark.parametrize(
    ("answer", "result"),
    [
        (f"\n\n+FULLRESYNC {OTHER} 7\r\n", FullResync(OTHER, 7)),
        ("+CONTINUE\r\n", Continue(REPLID)),
        (f"+CONTINUE {OTHER}\r\n", Continue(OTHER)),
    ],
)
def test_handshake_asks_for_the_next_byte_and_keeps_what_follows(answer, result, step):
    got, sent, rest = shake(Greeting(resume=(REPLID, 41)), WELCOME + answer.encode() + b"\n*", step)
    assert (got, rest) == (result, b"\n*")
    assert sent.startswith(encode("PING")) and sent.endswith(encode(f"PSYNC {REPLID} 42"))


def test_handshake_sends_nothing_ahead_of_the_replies_that_it_needs():
    handshake = Handshake(Greeting(6380, b"h", b"user", b"secret"))
    assert handshake.take_output() == encode("PING")
    handshake.feed(b"-NOAUTH Authentication required.\r\n")
    sent = handshake.take_output()
    assert sent.startswith(
        encode("AUTH user secret", "REPLCONF listening-port 6380", "REPLCONF ip-address h")
    )
    assert b"PSYNC" not in sent
    handshake.feed(b"+OK\r\n" * 5)
    assert handshake.take_output() == encode("PSYNC ? -1")


def test_handshake_falls_back_to_sync():
    result, sent, _ = shake(Greeting(), WELCOME + b"-ERR unknown command 'PSYNC'\r\n")
    assert result == FullResync(None, 0) and sent.endswith(encode("SYNC"))


@steps
def test_handshake_shows_the_masters_info(step):
    seen = []
    answers = WELCOME + f"$6\r\na:1\r\n\n\r\n+FULLRESYNC {OTHER} 0\r\n".encode()
    assert shake(Greeting(), answers, step, seen.append)[0] == FullResync(OTHER, 0)
    assert seen == [b"a:1\r\n\n"]


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n", "Error reply to PING"),
        (b"x" * 5000, "endless line"),
        (WELCOME + b"-LOADING wait\r\n", "currently unable to PSYNC"),
        (WELCOME + b"-NOMASTERLINK wait\r\n", "currently unable to PSYNC"),
        (WELCOME + b"+CONTINUE\r\n", "Unexpected reply"),  # there is nothing to continue
        (WELCOME + b"+FULLRESYNC short 1\r\n", "Unexpected reply"),
    ],
)
def test_handshake_names_what_went_wrong(answers, message):
    with pytest.raises(LinkError, match=message):
        shake(Greeting(), answers)


def test_a_password_that_the_master_quotes_back_stays_out_of_the_error():
    answers = b"+PONG\r\n-ERR unknown command 'AUTH', with args beginning with: 'secret'\r\n"
    with pytest.raises(LinkError, match="Unable to AUTH") as caught:
        shake(Greeting(password=b"secret"), answers)
    assert "secret" not in str(caught.value)


@steps
@pytest.mark.parametrize("body", [b"", b"\n\r\nREDIS", MARK[:-1] * 3 + b"mm"])
@pytest.mark.parametrize("marked", [False, True])
def test_payload_is_found_in_either_framing(marked, body, step):
    framed = b"$EOF:%b\r\n%b%b" % (MARK, body, MARK) if marked else b"$%d\r\n%b" % (len(body), body)
    reader, rest, got = PayloadReader(), pieces(b"\n\n" + framed + b"*1\r\n", step), b""
    while not reader.done:
        got += reader.feed(rest.pop(0))
    assert (got, reader.received_bytes) == (body, len(body))
    assert reader.leftover + b"".join(rest) == b"*1\r\n"


@pytest.mark.parametrize("header", [b"-ERR no\r\n", b"$-1\r\n", b"$EOF:short\r\n", b"*1\r\n"])
def test_payload_refuses_a_bad_header(header):
    with pytest.raises(LinkError):
        PayloadReader().feed(header)


@steps
def test_stream_gives_only_whole_transactions(step):
    units = [
        encode("SET a 1"),
        b"\n",
        encode("MuLtI", "SELECT 1", "SET exec multi", "exec"),
        encode("REPLCONF GETACK *"),
        encode("PING"),
    ]
    ends = [len(b"".join(units[: n + 1])) for n in range(len(units))]
    reader, batches = StreamReader(), []
    for piece in pieces(b"".join(units) + encode("MULTI", "SET b 2"), step):
        reader.feed(piece)
        batches += iter(reader.take, None)
    assert b"".join(batch.data for batch in batches) == b"".join(units)
    assert {batch.ends[-1] for batch in batches} <= set(ends)
    assert [at for batch in batches for at in batch.ack_requests] == [ends[2]]
    assert sum(len(batch.commands) for batch in batches) == 8


def test_stream_gives_what_came_before_damage():
    reader = StreamReader()
    reader.feed(encode("SET a 1") + b"SET b 2\r\n")
    assert reader.take().commands == [[b"SET", b"a", b"1"]]
    with pytest.raises(ProtocolError):
        reader.take()


def test_backlog_reads_back_what_it_keeps():
    rng, origin, size = random.Random(1), 12345, 3 * BLOCK_BYTES
    backlog, model = Backlog(origin), b""
    for _ in range(300):
        data = rng.randbytes(rng.choice([1, 100, BLOCK_BYTES, 40_000]))
        backlog.tail += data
        model += data
        cursor = rng.randint(backlog.start, backlog.end)
        if rng.random() < 0.7:
            backlog.seal()
            backlog.trim(size, cursor)
            assert min(cursor, backlog.end - size) - BLOCK_BYTES < backlog.start <= cursor
            assert len(backlog) >= min(size, len(model))
        limit = rng.randint(1, 50_000)
        piece = backlog.read(cursor, limit)
        assert model.startswith(piece, cursor - origin) and len(piece) <= limit
        assert bool(piece) == (cursor < origin + len(model))


def test_shaper_delays_throttles_and_cuts():
    shaper = Shaper()
    shaper.fault = LinkFault(delay_ms=500, throttle=1000, cut_after=50)
    shaper.push(bytes(range(100)), now=10)
    assert shaper.pull(10.4) == b""
    times, got = [], b""
    while not shaper.severed:
        times.append(shaper.next_due())
        got += shaper.pull(times[-1])
    assert got == bytes(range(50))
    assert times == pytest.approx([10.5, 10.52, 10.54])
    assert shaper.fault.cut_after is None


def test_a_handshake_that_does_not_wait_for_pong_says_the_same_at_once():
    patient, hasty = (Handshake(Greeting(password=b"pw", waits_for_pong=w)) for w in (True, False))
    said = patient.take_output()
    patient.feed(b"+PONG\r\n")
    assert hasty.take_output() == said + patient.take_output()
    hasty.feed(b"+PONG\r\n" + b"+OK\r\n" * 4)
    assert b"PSYNC" in hasty.take_output()
