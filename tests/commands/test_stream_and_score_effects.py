"""What sorted sets, streams, bitmaps, counters and places send to replicas and subscribers."""

import re
import shlex

import hiredis
import pytest

from tests.commands.transcripts import blocked, decoded, play
from tests.support import assert_same_data, wait_in_sync

WRITES = """
    ZADD z 1 a 2 b 3 c 4 d 5 e 6 f
    ZADD z NX 9 a
    BZPOPMIN none z 0
    ZMPOP 1 z MAX COUNT 2
    ZUNIONSTORE u 2 z z WEIGHTS 1 0.5
    GEOADD g CH 10.75 59.91 oslo 18.07 59.33 stockholm
    GEOSEARCHSTORE near g FROMMEMBER oslo BYRADIUS 1 km
    SETBIT b 70 1
    SETBIT b 70 1
    BITFIELD b INCRBY u5 3 40
    PFADD h x y
    PFCOUNT h
    PFCOUNT h
    XADD s 1-* f v
    XADD s MAXLEN ~ 1 2 f v
    XADD s 3 f v
    XADD s 4 f v
    XGROUP CREATE s g 0
    XREADGROUP GROUP g ann COUNT 2 STREAMS s >
    XREADGROUP GROUP g bob NOACK COUNT 1 STREAMS s >
    XDEL s 2
    XAUTOCLAIM s g bob 0 -
    XCLAIM s g bob 0 9 LASTID 4
    XCLAIM s g ann 0 1 JUSTID
    XADD t 1 f v
    XTRIM t MAXLEN ~ 0
"""
CLAIM = "XCLAIM s g {} 0 {} TIME now RETRYCOUNT {} FORCE JUSTID LASTID {}".format
EFFECTS = [
    "SELECT 0",
    "ZADD z 1 a 2 b 3 c 4 d 5 e 6 f",
    "ZPOPMIN z",
    "ZPOPMAX z 2",
    "ZUNIONSTORE u 2 z z WEIGHTS 1 0.5",
    "zadd g CH score oslo score stockholm",
    "GEOSEARCHSTORE near g FROMMEMBER oslo BYRADIUS 1 km",
    "SETBIT b 70 1",
    "BITFIELD b INCRBY u5 3 40",
    "PFADD h x y",
    "PFCOUNT h",
    "XADD s 1-0 f v",
    "XADD s MAXLEN = 2 2 f v",
    "XADD s 3 f v",
    "XADD s 4 f v",
    "XGROUP CREATE s g 0",
    *("MULTI", CLAIM("ann", "1-0", 1, "1-0"), CLAIM("ann", "2-0", 1, "2-0")),
    *("XGROUP SETID s g 2-0 ENTRIESREAD 2", "EXEC"),
    *("MULTI", "XGROUP CREATECONSUMER s g bob", "XGROUP SETID s g 3-0 ENTRIESREAD 3", "EXEC"),
    "XDEL s 2",
    *("MULTI", CLAIM("bob", "1-0", 2, "3-0"), CLAIM("ann", "2-0", 1, "3-0"), "EXEC"),
    "XGROUP SETID s g 4-0 ENTRIESREAD 3",
    CLAIM("ann", "1", 2, "4-0"),
    "XADD t 1 f v",
    "XTRIM t MAXLEN = 0",
]


@pytest.mark.parametrize("server", ["replnode", "redis-7.4"])
def test_the_aof_holds_outcomes_and_nothing_for_idle_writes(start_node, server):
    node = start_node(server, appendonly="yes", appendfsync="always")
    play(node, WRITES)
    reader = hiredis.Reader(encoding="ascii")
    reader.feed(next(node.dir.glob("appendonlydir/*.incr.aof")).read_bytes())
    lines = "\n".join(map(shlex.join, iter(reader.gets, False)))
    lines = re.sub(r"\b\d{13}\b", "now", re.sub(r"\b\d{16}\b", "score", lines))
    assert lines.splitlines() == EFFECTS


@pytest.mark.parametrize(
    ("upstream", "downstream"),
    [("replnode", "redis"), ("replnode", "valkey"), ("redis", "replnode"), ("valkey", "replnode")],
)
def test_a_replica_with_other_node_sizes_ends_equal(start_node, upstream, downstream):
    master = start_node(upstream, stream_node_max_entries=3, repl_diskless_sync_delay=0)
    replica = start_node(downstream, replicaof=master.address)
    wait_in_sync(master, replica)
    play(master, WRITES)
    waiting = [
        blocked(master, "BZMPOP 0 1 later MIN COUNT 2"),
        blocked(master, "XREADGROUP GROUP g cy BLOCK 0 STREAMS s >"),
    ]
    play(master, "ZADD later 1 a 2 b 3 c\n" + "XADD s MAXLEN ~ 5 * f v\n" * 12)
    assert all(client.read() for client in waiting)
    wait_in_sync(master, replica)
    assert_same_data(master, replica)
    assert 5 <= replica.execute("XLEN", "s") < 8


def test_keyspace_events_equal_those_of_redis(start_node):
    def events(server):
        node = start_node(server, notify_keyspace_events="AEn")
        listener = node.client()
        listener.execute("PSUBSCRIBE", "*")
        play(node, WRITES + "ZREMRANGEBYRANK z 0 -1\nZINTERSTORE u 1 z\nPUBLISH end end")
        return list(iter(lambda: decoded(listener.read())[2:], ["end", "end"]))

    ours = events("replnode")
    assert ours == events("redis")
    assert ["__keyevent@0__:xgroup-createconsumer", "s"] in ours


def test_counting_on_a_replica_adds_nothing_to_its_stream(start_node):
    master = start_node(
        repl_diskless_sync_delay=0, repl_ping_replica_period=3000, repl_timeout=6000
    )
    replica = start_node(replicaof=master.address)
    wait_in_sync(master, replica)
    play(master, "PFADD h x y")
    wait_in_sync(master, replica)
    play(replica, "PFCOUNT h -> 2")
    assert replica.info()["master_repl_offset"] == master.info()["master_repl_offset"]
