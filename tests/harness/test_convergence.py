"""`assert_converged` on every server, and the waits that cannot succeed."""

import pytest

from tests.support import PEERS, require_server

WRITES = [
    "SET plain v",
    "SET fleeting v EX 5000",
    "HSET hash f v",
    "ZADD zset 0.1 a",
    *(f"XADD stream {number}-1 f v" for number in range(1, 6)),
    "XGROUP CREATE stream group 0",
    "XREADGROUP GROUP group ann COUNT 1 STREAMS stream >",
    "XREADGROUP GROUP group bob COUNT 2 STREAMS stream >",
    "XREADGROUP GROUP group ann STREAMS stream 0",
    "XREADGROUP GROUP group idle STREAMS stream 0",
    "XCLAIM stream group ann 0 2-1",
    "XACK stream group 3-1",
]
QUICK = [("redis-6.2", "replnode"), ("replnode", "redis-8.8"), ("redis-7.2", "redis-7.2")]
PAIRS = [pair for peer in PEERS for pair in [(peer, peer), (peer, "replnode"), ("replnode", peer)]]


@pytest.mark.parametrize(
    ("master", "replica"),
    [pair if pair in QUICK else pytest.param(*pair, marks=pytest.mark.soak) for pair in PAIRS],
)
def test_equal_data_passes_and_a_difference_fails(replnode_cluster, master, replica):
    require_server(master)
    require_server(replica)
    older = {"rdb_version": 9} if (master, replica) == ("replnode", "redis-6.2") else {}
    nodes = [{"server": master, **older}, replica]
    cluster = replnode_cluster(nodes=nodes, replica_read_only=False)
    cluster.master.client().pipeline(map(str.split, WRITES))
    cluster.assert_converged()
    cluster.replicas[0].execute("EXPIRE", "fleeting", 9000)
    with pytest.raises(AssertionError, match="deadline of b'fleeting'"):
        cluster.assert_converged()


@pytest.mark.parametrize(
    ("master", "change", "named"),
    [
        ("replnode", "XGROUP SETID stream group 3-1 ENTRIESREAD 1", "entries-read"),
        ("redis-8.8", "XGROUP SETID stream group 3-1 ENTRIESREAD 1", "entries-read"),
        ("replnode", "XGROUP CREATECONSUMER stream group extra", "consumers"),
        ("replnode", "XCLAIM stream group ann 0 1-1 RETRYCOUNT 9", "pending entry 1-1"),
        ("redis-7.2", "XCLAIM stream group bob 0 1-1 JUSTID", "pending entry 1-1"),
    ],
)
def test_all_of_a_groups_state_is_compared(replnode_shared_cluster, master, change, named):
    require_server(master)
    cluster = replnode_shared_cluster(nodes=[master, "replnode"], replica_read_only=False)
    cluster.master.client().pipeline(map(str.split, WRITES))
    cluster.assert_converged()
    cluster.replicas[0].execute(*change.split())
    with pytest.raises(AssertionError, match=rf"consumer groups \({named} of b'group'\)"):
        cluster.assert_converged()


@pytest.mark.parametrize("server", ["replnode", "redis-8.8"])
def test_a_count_that_a_replica_cached_is_no_difference(replnode_cluster, server):
    require_server(server)
    cluster = replnode_cluster(replicas=1, server=server, replica_read_only=False)
    master, replica = cluster.nodes
    master.execute("PFADD", "visitors", "a", "b")
    cluster.wait_in_sync()
    assert replica.execute("PFCOUNT", "visitors") == 2
    assert replica.execute("GET", "visitors") != master.execute("GET", "visitors")
    cluster.assert_converged()
    replica.execute("PFADD", "visitors", "c")
    with pytest.raises(AssertionError, match="key b'visitors'"):
        cluster.assert_converged()


def test_waits_fail_at_once_on_a_replica_that_has_diverged(replnode_cluster):
    require_server("redis-8.8")
    cluster = replnode_cluster(nodes=["redis-8.8", "replnode"])
    cluster.master.execute("ARSET", "array", 0, "v")
    for wait in (cluster.wait_in_sync, cluster.assert_converged, cluster.failover):
        with pytest.raises(AssertionError, match=r"(?i)^node-1 has diverged .*arset"):
            wait()
    cluster.link(cluster.replicas[0]).full_sync()
    with pytest.raises(AssertionError, match=r"^node-1 cannot load its master's snapshot: .*array"):
        cluster.wait_in_sync()
    cluster.reset()
    cluster.assert_converged()
