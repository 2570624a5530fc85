import dataclasses
import math
import random
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from replnode.harness import (
    Command,
    Position,
    Resumed,
    SnapshotEnd,
    SnapshotKey,
    SnapshotLibrary,
    SnapshotStart,
    Tap,
    TapError,
    wait_until,
)
from replnode.harness.tap.spool import Spool
from tests.support import SERVERS, wait_in_sync

ACCEPTED = b"+PONG\r\n" + b"+OK\r\n" * 3 + b"+FULLRESYNC %b 0\r\n" % (b"a" * 40)
LIBRARY = b"#!lua name=lib\nredis.register_function('f', function() return 1 end)"


def take(tap, count=1):
    events = [tap.poll(30) for _ in range(count)]
    assert None not in events
    return events


def snapshot(tap):
    events = take(tap)
    while not isinstance(events[-1], SnapshotEnd):
        events += take(tap)
    return events


def types_within(value):
    if isinstance(value, dict):
        return {type(value)} | types_within(list(value.items()))
    inner = value if isinstance(value, list | set | tuple) else ()
    return {type(value)}.union(*map(types_within, inner))


@pytest.mark.parametrize("server", SERVERS)
@pytest.mark.parametrize("diskless", [True, False])
def test_the_snapshot_and_then_commands(start_node, server, diskless):
    master = start_node(server, repl_diskless_sync=diskless, repl_ping_replica_period=3600)
    master.client().pipeline(
        [
            ("SET", "string", b"\xff", "PXAT", 4_000_000_000_000),
            ("RPUSH", "list", "b", "a"),
            ("SADD", "set", 1, 2),
            ("HSET", "hash", "f", "v"),
            ("ZADD", "zset", "inf", "top", 0.5, "half"),
            ("SELECT", 2),
            ("XADD", "stream", "1-1", "f", "v"),
            ("XGROUP", "CREATE", "stream", "g", 0),
            ("XREADGROUP", "GROUP", "g", "me", "STREAMS", "stream", ">"),
            ("FUNCTION", "LOAD", LIBRARY),
        ]
    )
    with Tap(master.url) as tap:
        master.client(db=5).execute("SET", "later", "1")
        start, *keys, library, end = snapshot(tap)
        (command,) = take(tap)
        info = master.info("replication")
    replid, offset = info["master_replid"], info["master_repl_offset"]
    assert start == SnapshotStart(replid, end.position.offset)
    assert library == SnapshotLibrary(b"lib", LIBRARY)
    assert command == Command(5, (b"SET", b"later", b"1"), offset, Position(replid, offset, 5))
    plain = {bytes, str, int, float, type(None), tuple, list, set, dict}
    assert types_within([dataclasses.astuple(key) for key in keys]) <= plain
    by_type = {key.type: key for key in keys}
    assert by_type.pop("string") == SnapshotKey(0, b"string", "string", b"\xff", 4 * 10**12, {})
    stream = by_type.pop("stream")
    assert (stream.db, stream.value["entries"]) == (2, {b"1-1": [b"f", b"v"]})
    assert stream.value["groups"][b"g"]["pending"][b"1-1"]["consumer"] == b"me"
    assert {kind: key.value for kind, key in by_type.items()} == {
        "list": [b"b", b"a"],
        "set": {b"1", b"2"},
        "hash": {b"f": b"v"},
        "zset": {b"half": 0.5, b"top": float("inf")},
    }


@pytest.mark.parametrize("server", ["replnode", "valkey"])
def test_field_deadlines(start_node, server):
    master = start_node(server)
    master.execute("HSET", "h", "a", "1", "b", "2")
    master.execute("HPEXPIREAT", "h", 4 * 10**12, "FIELDS", 1, "b")
    with Tap(master.url) as tap:
        assert snapshot(tap)[1].field_deadlines_ms == {b"b": 4 * 10**12}


@pytest.mark.parametrize("server", SERVERS)
def test_resuming_keeps_the_database_and_whole_transactions(start_node, server):
    master = start_node(server, repl_diskless_sync=False)
    writer = master.client(db=3)
    with Tap(master.url) as tap:
        snapshot(tap)
        writer.pipeline([("SET", "a", 1), ("MULTI",), ("INCR", "a"), ("INCR", "b"), ("EXEC",)])
        first, *transaction = take(tap, 5)
    inside = transaction[1].position
    assert transaction[0].position == inside == transaction[2].position
    assert first.offset <= inside.offset < transaction[0].offset
    assert tap.position == transaction[-1].position
    with Tap(master.url, resume=str(inside)) as tap:
        assert take(tap, 5) == [Resumed(inside), *transaction]
    with Tap(master.url, resume=Position(inside.replid, inside.offset)) as tap:
        assert take(tap, 2)[1].db is None
    with Tap(master.url, resume=Position("0" * 40, 1)) as tap:
        assert isinstance(take(tap)[0], SnapshotStart)
        assert tap.position is None


def test_a_replica_can_be_tapped_and_survives_its_promotion(start_node):
    master = start_node()
    replica = start_node(replicaof=master.address)
    wait_in_sync(master, replica)
    writer = master.client(db=4)
    writer.execute("SET", "a", 1)
    wait_in_sync(master, replica)
    with Tap(replica.url) as tap:
        snapshot(tap)
        writer.execute("SET", "b", 2)
        assert take(tap)[0].db == 4
        replica.execute("REPLICAOF", "NO", "ONE")
        assert take(tap)[0].position.replid == replica.info("replication")["master_replid"]


def test_wait_counts_only_what_the_consumer_has_dealt_with(start_node):
    master = start_node()
    with Tap(master.url) as tap:
        snapshot(tap)
        assert tap.poll() is None
        master.execute("SET", "a", 1)
        take(tap)
        assert master.execute("WAIT", 1, 600) == 0
        assert tap.poll() is None
        assert master.execute("WAIT", 1, 30_000) == 1


def test_a_slow_consumer_stays_attached(start_node):
    timeout_s = 2
    masters = [start_node(it, repl_timeout=timeout_s, rdbcompression=False) for it in SERVERS]
    for master in masters:
        master.execute("DEBUG", "POPULATE", 300, "key", 100_000)  # more than the sockets hold
    with Tap(masters[0].url) as one, Tap(masters[1].url) as two, Tap(masters[2].url) as three:
        taps = one, two, three
        for tap in taps:
            take(tap, 2)
        time.sleep(2 * timeout_s)  # the slowness under test
        for master, tap in zip(masters, taps, strict=True):
            assert len(snapshot(tap)) == 300
            master.execute("SET", "a", 1)
            assert take(tap)[0].args == (b"SET", b"a", b"1")
            assert master.info("stats")["sync_full"] == 1


def test_a_full_buffer_loses_nothing(start_node):
    master = start_node()
    with Tap(master.url, buffer_bytes=100) as tap:
        snapshot(tap)
        master.client().pipeline(("SET", "key", index) for index in range(200))
        assert [int(event.args[2]) for event in take(tap, 200)] == list(range(200))


def test_the_spool_keeps_order_through_memory_file_and_wrapping():
    chance, spool = random.Random(1), Spool(5_000_000)
    source, given, taken = chance.randbytes(20_000_000), 0, bytearray()
    while len(taken) < len(source):
        if spool.room_bytes and given < len(source) and chance.random() < 0.8:
            piece = source[given : given + min(spool.room_bytes, chance.randrange(1, 200_000))]
            spool.put(piece)
            given += len(piece)
        else:
            taken += spool.take()
        assert len(spool) == given - len(taken)
    assert taken == source


def test_a_master_that_has_only_sync(start_node):
    master = start_node("redis", rename_command=("PSYNC", "hidden"))
    with Tap(master.url) as tap:
        assert snapshot(tap)[-1].position.replid == "?"
        master.execute("SET", "a", 1)
        assert take(tap)[0].args == (b"SET", b"a", b"1")


def test_logging_in(start_node):
    master = start_node(requirepass="p@ss/word")
    master.execute("ACL", "SETUSER", "tap", "on", ">secret", "+psync", "+replconf", "+ping")
    address = f"{master.host}:{master.port}"
    for login in (":p%40ss%2Fword@", "tap:secret@"):
        with Tap(f"redis://{login}{address}") as tap:
            snapshot(tap)
    for login, cause in (("", "NOAUTH"), ("tap:hunter2@", "WRONGPASS")):
        with pytest.raises(TapError, match=cause) as failure:
            Tap(f"redis://{login}{address}")
        assert "hunter2" not in str(failure.value)


def test_a_lost_master_is_an_error_once_the_retries_end(start_node):
    master = start_node()
    with Tap(master.url, retry=0.3) as tap:
        snapshot(tap)
        master.kill()
        with pytest.raises(TapError, match=r"lost 127\.0\.0\.1:\d+: .*refused"):
            next(tap)
        with pytest.raises(TapError, match="has failed"):
            tap.poll()
    with pytest.raises(TapError, match="cannot attach"):
        Tap(master.url)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"-\x1b[2Jno\r\n", r"PING from master: '-\\x1b\[2Jno'"),
        (ACCEPTED + b"$9\r\nREDIS0099", "snapshot .* format version 99"),
        (ACCEPTED + b"$9\r\nREDIS0004", "snapshot .* Unexpected EOF"),
        (ACCEPTED + b"$11\r\nREDIS0004\xff!", "snapshot .* follow the end"),
        (ACCEPTED + b"$10\r\nREDIS0004\xff*1\r\n:1\r\n", "stream .* expected '\\$'"),
        (ACCEPTED + b"$10\r\nREDIS0004\xff*1\r\n$6\r\nSELECT\r\n", "without a database"),
    ],
)
def test_a_damaged_master_is_an_error_in_plain_text(answer, cause):
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        events = pool.submit(lambda: list(Tap(f"127.0.0.1:{listener.getsockname()[1]}", retry=0)))
        with listener.accept()[0] as link, pytest.raises(TapError, match=cause):
            link.sendall(answer)
            events.result(30)


def test_timeouts_may_be_infinite(start_node):
    master = start_node()
    with Tap(master.url, timeout=math.inf) as tap:
        assert [type(tap.poll(math.inf)) for _ in range(2)] == [SnapshotStart, SnapshotEnd]


def test_a_silent_master_is_an_error(start_node):
    master = start_node()
    master.freeze()
    with pytest.raises(TapError, match=r"sent nothing for 0\.2 s"):
        Tap(master.url, timeout=0.2)


def test_closing_or_forgetting_a_tap_detaches_it(start_node):
    master = start_node()
    tap = Tap(master.url)
    snapshot(tap)
    threading.Timer(0.05, tap.close).start()
    assert list(tap) == []
    snapshot(Tap(master.url))
    wait_until(lambda: master.info("replication")["connected_slaves"] == 0)
