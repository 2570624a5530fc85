"""Many clients in one round: the compiled steps for resting clients equal the Python ones."""

import contextlib
import os
import random

import pytest

from replnode.resp.encoder import encode_command
from tests.support import (
    REPLNODE_COMMAND,
    ReplyError,
    assert_same_data,
    missing,
    wait_in_sync,
    wait_until,
)

ROUNDS = 150 * int(os.environ.get("FUZZ_SCALE", "1"))
SEED = int(os.environ.get("FUZZ_SEED", "1"))
CLIENTS = 8
REQUESTS = [
    *["SET s word", "GET s", "get s", "INCR n", "RPUSH l word", "LPOP l", "HSET h word 1"] * 6,
    *["APPEND s word", "DEL s l", "HINCRBYFLOAT h f 0.5", "SET s word PXAT 9999999999999"],
    *["INCR l", "GET", "GeT s", "NOSUCH s", "PING", "MULTI", "EXEC", "EXEC", "DISCARD"],
    *["SELECT 0", "SELECT 1", "SET s large", "SETRANGE s 2000000 word", "ZSCORE z word"],
]
DAMAGE = [b"*x\r\n", b"*1\r\nPING\r\n", b"*1\r\n$-3\r\n", b'SET "a\r\n']
COUNTERS = "total_error_replies", "keyspace_hits", "keyspace_misses"


def request(rng, owner):
    """Each client has its own keys, so the order within a round changes no reply."""
    name, *words = rng.choice(REQUESTS).split()
    meanings = {"word": rng.randbytes(3).hex(), "large": "x" * 70_000}
    meanings |= {key: f"{key}:{owner}" for key in "snlhz"}
    args = [word.encode() for word in (name, *(meanings.get(word, word) for word in words))]
    is_inline = rng.random() < 0.03 and "large" not in words
    return b" ".join(args) + b"\r\n" if is_inline else encode_command(args)


def answer(client):
    try:
        text = repr(client.read())
    except ReplyError as error:
        return f"error: {error}"
    return text[:80], hash(text)


@contextlib.contextmanager
def in_one_round(node):
    node.freeze()
    try:
        yield
    finally:
        node.thaw()


def traffic(node):
    """Yields each reply to seeded pipelines, some of them cut in two or ended by damage."""
    rng = random.Random(SEED)
    clients = [node.client() for _ in range(CLIENTS)]
    for _ in range(ROUNDS):
        plans = []
        with in_one_round(node):
            for owner, client in enumerate(clients):
                count, damaged = rng.choice([1, 1, 1, 2, 7]), rng.random() < 0.02
                data = b"".join(request(rng, owner) for _ in range(count))
                data += rng.choice(DAMAGE) if damaged else b""
                cut = rng.randrange(len(data)) if rng.random() < 0.1 else len(data)
                cut = min(cut, 32_000)  # what a stopped node's socket is sure to hold
                client.send_raw(data[:cut])
                plans.append((data[cut:], count + damaged, damaged))
        for owner, (rest, count, damaged) in enumerate(plans):
            if rest:
                clients[owner].send_raw(rest)
            yield from (answer(clients[owner]) for _ in range(count))
            if damaged:
                wait_until(clients[owner].is_closed, "the connection to close")
                clients[owner].close()
                clients[owner] = node.client()


def counts(node):
    info = node.info("everything")
    names = {line.split()[0].lower() for line in REQUESTS} - {"ping"}  # the harness pings too
    calls = {
        name: (stats["calls"], stats["failed_calls"], stats["rejected_calls"])
        for name, stats in info.items()
        if name.removeprefix("cmdstat_") in names
    }
    assert calls
    return calls, [info[name] for name in COUNTERS]


def test_the_compiled_round_equals_the_python_one(start_node):
    def start(native):
        # Set in this process, it would stay in the harness's fork server for later tests.
        server = ("env", f"REPLNODE_NATIVE={native}", *REPLNODE_COMMAND)
        return start_node(server, appendonly=True, appendfsync="always")

    reference, compiled = start("0"), start("1")
    kinds = [node.info("server")["replnode_loops"] for node in (reference, compiled)]
    if kinds != ["python", "native"]:
        missing("the compiled loops are not built")
    assert list(traffic(compiled)) == list(traffic(reference))
    assert counts(compiled) == counts(reference)
    assert_same_data(compiled, reference)
    compiled.kill()
    assert_same_data(compiled.start(), reference)


def resting_clients(node, count):
    clients = [node.client() for _ in range(count)]
    assert [client.execute("GET", "nothing") for client in clients] == [None] * count
    return clients


def test_a_replica_gets_all_that_the_rounds_wrote(start_node):
    master = start_node()
    replica = start_node(replicaof=master.address)
    wait_in_sync(master, replica)
    assert len(list(traffic(master))) >= ROUNDS * CLIENTS
    wait_in_sync(master, replica)
    assert_same_data(master, replica)


@pytest.mark.parametrize("write", [("SET", "k", 1), ("SET", "k", 1, "EX", 100)])
def test_wait_covers_a_write_that_shared_its_round(start_node, write):
    master = start_node()
    replica = start_node(replicaof=master.address)
    wait_in_sync(master, replica)
    reader, *writers = resting_clients(master, 3)
    replica.freeze()
    with in_one_round(master):
        reader.send("GET", "nothing")
        for writer in writers:
            writer.send(*write)
    assert [client.read() for client in (reader, *writers)] == [None, b"OK", b"OK"]
    assert [writer.execute("WAIT", 1, 1) for writer in writers] == [0, 0]
    replica.thaw()
    assert [writer.execute("WAIT", 1, 0) for writer in writers] == [1, 1]


def test_a_failed_fsync_leaves_only_the_writers_unanswered(start_node):
    node = start_node(appendonly=True, appendfsync="always")
    first, reader, last = resting_clients(node, 3)
    node.execute("DEBUG", "FAULT", "DISK", "fsync", "FAIL")
    with in_one_round(node):
        first.send("INCR", "n")
        reader.send("GET", "nothing")
        last.send("SET", "k", 1, "EX", 100)
    assert reader.read() is None
    for writer in first, last:
        with pytest.raises(ConnectionError):
            writer.read()


def test_a_change_of_role_stops_the_writes_of_resting_clients(start_node, free_port):
    node = start_node()
    (client,) = resting_clients(node, 1)
    node.execute("REPLICAOF", "127.0.0.1", free_port())
    with pytest.raises(ReplyError, match="READONLY"):
        client.execute("SET", "k", 1)


def test_the_output_limit_holds_for_a_resting_client(start_node):
    node = start_node(client_output_buffer_limit="normal 100kb 0 0")
    node.execute("SETRANGE", "k", 150_000, "x")
    (client,) = resting_clients(node, 1)
    with pytest.raises(ConnectionError):
        client.execute("GET", "k")
    assert node.info("stats")["client_output_buffer_limit_disconnections"] == 1


def test_the_bytes_of_resting_clients_are_counted(start_node):
    def totals():
        info = node.info("stats")
        return info["total_net_input_bytes"], info["total_net_output_bytes"]

    node = start_node()
    (client,) = resting_clients(node, 1)
    before, value = totals(), b"x" * 10_000
    for _ in range(10):
        client.execute("SET", "k", value)
        client.execute("GET", "k")
    for earlier, later in zip(before, totals(), strict=True):
        assert 100_000 < later - earlier < 105_000


@pytest.mark.parametrize("slow", [("BITCOUNT", "big"), ("GETRANGE", "big", 0, 200_000)])
def test_each_command_of_a_pipeline_sees_its_own_time(start_node, slow):
    node = start_node()
    node.execute("SETRANGE", "big", 2_000_000, "x")
    node.execute("SET", "timer", 1, "EX", 1000)
    (client,) = resting_clients(node, 1)
    first_ms, *_, last_ms = client.pipeline([("PTTL", "timer"), *[slow] * 200, ("PTTL", "timer")])
    assert first_ms > last_ms


def test_time_stands_still_inside_a_transaction(node):
    node.execute("SETRANGE", "big", 2_000_000, "x")
    node.execute("SET", "timer", 1, "EX", 1000)
    queued = [("PTTL", "timer"), *[("BITCOUNT", "big")] * 50, ("PTTL", "timer")]
    first_ms, *_, last_ms = node.client().pipeline([("MULTI",), *queued, ("EXEC",)])[-1]
    assert first_ms == last_ms
