"""The relay must find each reply's end, however the bytes are split."""

import random

import pytest

from replnode.harness.relay.replies import ReplyTracker
from replnode.resp.encoder import encode_command
from tests.support import require_server

FENCE = b"the end"
REQUESTS = [
    *("SET k message", "GET k", "GET none", "MGET k none", "LRANGE none 0 -1", "NOTHING", "GET"),
    *("HSET h a 1", "HGETALL h", "ZADD z 1.5 m", "ZRANGE z 0 -1 WITHSCORES", "INFO server", "PING"),
    *("RPUSH l message subscribe", "LRANGE l 0 1", "LRANGE l 1 2", "DEBUG PROTOCOL attrib"),
    *("SUBSCRIBE a b", "PSUBSCRIBE a*", "SSUBSCRIBE s", "UNSUBSCRIBE", "UNSUBSCRIBE a x"),
    *("PUNSUBSCRIBE", "SUNSUBSCRIBE", "SUBSCRIBE", "PUBLISH a hello", "HELLO 3", "RESET", "RESET"),
]


def exchange(client, args):
    """All the bytes that the server sends for one request, found by an error that follows it."""
    client.send_raw(encode_command(args) + encode_command([FENCE]))
    data = b""
    while not (FENCE in data and data.endswith(b"\r\n")):
        data += client._socket.recv(65536)
    return data[: data.index(b"-ERR unknown command '" + FENCE)]


@pytest.mark.parametrize("server", ["redis-8.8", "valkey-9"])
@pytest.mark.parametrize("seed", range(3))
def test_each_request_of_a_real_session_is_answered_once(shared_node, server, seed):
    require_server(server)
    client, rng, tracker = shared_node(server).client(), random.Random(seed), ReplyTracker()
    for request in rng.choices(REQUESTS, k=300):
        data = rest = exchange(client, request.encode().split())
        assert tracker.expect(request.encode().split())
        pieces = []
        while rest:
            size = rng.choice([1, 2, 7, 1000])
            pieces += tracker.split(rest[:size])
            rest = rest[size:]
        assert b"".join(piece.data for piece in pieces) == data
        replies = [piece.ends_reply for piece in pieces if piece.is_reply]
        assert replies == [False] * (len(replies) - 1) + [True], (request, data)
        unasked = b"".join(piece.data for piece in pieces if not piece.is_reply)
        assert not unasked or (request.startswith("PUBLISH") and b"message" in unasked)
        assert tracker.idle


def test_a_monitors_lines_answer_nothing():
    tracker = ReplyTracker()
    for request in (b"MONITOR", b"PING"):
        tracker.expect([request])
    pieces = tracker.split(b'+OK\r\n+1.5 [0 127.0.0.1:1] "GET" "k"\r\n+PONG\r\n')
    assert [piece.is_reply for piece in pieces] == [True, False, True]
