"""Link faults and partitions, which a relay gives to real servers."""

import pytest

from replnode.harness import HarnessError
from tests.support import require_server

SECOND_CHANNEL = {
    "redis-8.8": {"repl_rdb_channel": True},
    "valkey-9": {"dual_channel_replication_enabled": True},
}


def assert_not_replicated(master, key="k"):
    __tracebackhide__ = True
    master.execute("SET", key, "v" * 1000)
    assert master.execute("WAIT", 1, 50) == 0


@pytest.mark.parametrize(
    ("fault", "arguments"),
    [("hold", []), ("delay", [600]), ("throttle", [1]), ("blackhole", []), ("cut", [])],
)
def test_a_fault_keeps_a_write_back_until_it_is_healed(cluster, fault, arguments):
    master, replica = cluster.nodes
    with getattr(cluster.link(replica), fault)(*arguments):
        assert_not_replicated(master)
        assert replica.execute("GET", "k") is None
    cluster.assert_converged()
    assert master.info("stats")["sync_full"] <= 1


@pytest.mark.parametrize(("fault", "arguments"), [("drop", []), ("cut_after", [10])])
def test_a_link_that_is_closed_once_resumes(cluster, fault, arguments):
    before = cluster.master.info("stats")["sync_partial_ok"]
    getattr(cluster.link(cluster.replicas[0]).fragment(), fault)(*arguments)
    cluster.master.execute("SET", "k", "v")
    cluster.assert_converged()
    assert cluster.master.info("stats")["sync_partial_ok"] == before + 1


def test_what_a_link_holds_dies_with_its_master(cluster):
    old, new = cluster.nodes
    cluster.link(new).hold()
    assert_not_replicated(old)
    old.kill()
    cluster.heal()
    cluster.promote(new)
    assert new.execute("GET", "k") is None


@pytest.mark.parametrize("parted", [0, 1], ids=["master", "replica"])
def test_a_partition_loses_the_old_masters_writes(cluster, connect, parted):
    old, new = cluster.nodes
    cluster.partition(cluster.nodes[parted])
    assert connect(old).execute("SET", "lost", "v") == b"OK"
    assert_not_replicated(old)
    cluster.promote(new, demote=False)
    cluster.heal()
    cluster.assert_converged()
    assert old.execute("GET", "lost") is None


def test_isolation_outlasts_a_restart_of_the_replica(cluster):
    master, replica = cluster.nodes
    cluster.isolate(replica)
    assert_not_replicated(master)
    replica.restart()
    assert_not_replicated(master)
    assert replica.execute("GET", "k") is None
    cluster.heal()
    cluster.assert_converged()


def test_a_dead_node_refuses_and_a_frozen_one_is_silent(cluster, connect):
    node = cluster.replicas[0]
    node.freeze()
    with pytest.raises(TimeoutError):
        connect(node, timeout=0.05).execute("PING")
    node.kill()
    with pytest.raises(ConnectionRefusedError):
        connect(node)
    assert connect(node.start()).execute("ECHO", "x") == b"x"


@pytest.mark.parametrize("real", SECOND_CHANNEL)
def test_a_fault_holds_the_second_channel_of_a_sync_in_a_chain(replnode_cluster, real):
    require_server(real)
    options = {"server": real, "relay": True, "requirepass": "pw", **SECOND_CHANNEL[real]}
    cluster = replnode_cluster(replicas=2, topology="chain", **options)
    first, middle, last = cluster.nodes
    middle.wait_for_log("(?i)rdb.channel|dual.channel")
    first.execute("SET", "big", bytes(range(256)) * 400)
    cluster.assert_converged()
    recorded = cluster.clients().record()
    link = cluster.link(last).cut_after(10**9)
    link.full_sync()
    cluster.assert_converged()
    (left,) = middle.faults.status().values()
    assert 10**9 - int(left.split()[1]) > 500  # more than the main channel carries
    assert recorded.requests() == []


@pytest.mark.parametrize("real", ["redis-8.8"])
def test_faults_inside_the_server_say_that_they_are_replnodes(replnode_shared_cluster, real):
    require_server(real)
    cluster = replnode_shared_cluster(replicas=1, server=real, relay=True)
    faults = cluster.master.faults
    for fault in (
        *(faults.fail_disk, faults.out_of_memory, lambda: cluster.advance(1)),
        lambda: cluster.link(cluster.replicas[0]).full_sync(stop_at="loading"),
    ):
        with pytest.raises(HarnessError, match="only replnode"):
            fault()
