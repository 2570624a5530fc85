"""`cluster.chaos` under a workload of the user's."""

import itertools
import re
import time
import uuid

import pytest
import redis

from replnode.harness import HarnessError, wait_until
from replnode.harness.chaos.schedule import FAULTS, plan_steps
from tests.recipes.pages import run_pytest
from tests.support import require_server

FAILING_TESTS = """
import pytest
from replnode.harness import Cluster, wait_until

@pytest.mark.parametrize("seed", [11, 12])
def test_after_the_block(replnode_cluster, seed):
    with replnode_cluster(replicas=1).chaos(seed, faults="promote") as run:
        wait_until(lambda: run.events)
    assert False

def test_with_no_fixture():
    with Cluster(replicas=1) as cluster:
        with cluster.chaos(13, faults="promote") as run:
            wait_until(lambda: run.events)
        assert False
"""


def add_until_done(cluster, run):
    """Adds unique members with retries, and returns those that were answered and the errors."""
    app = redis.Sentinel([cluster.sentinel_address]).master_for("mymaster", socket_timeout=0.5)
    answered, errors = set(), 0
    while run.playing:
        member = uuid.uuid4().bytes
        try:
            app.sadd("members", member)
            answered.add(member)
        except (redis.ConnectionError, redis.TimeoutError):
            errors += 1
        time.sleep(0.005)  # a pace, which leaves the cores to the nodes
    return answered, errors


def lost(cluster, answered):
    return answered - set(cluster.master.execute("SMEMBERS", "members"))


@pytest.mark.parametrize("server", ["replnode", pytest.param("redis-8.8", marks=pytest.mark.soak)])
def test_the_schedule_is_played_and_the_cluster_is_whole_afterwards(replnode_cluster, server):
    require_server(server)
    cluster = replnode_cluster(sentinel=True, server=server, relay=server != "replnode")
    with cluster.chaos(seed=7, seconds=2) as run:
        answered, errors = add_until_done(cluster, run)
    assert run.events == list(plan_steps(7, 2, 3, True, FAULTS.keys() - {"half-open"}))
    assert answered and errors
    assert all(node.running and not node.frozen for node in cluster.nodes)
    cluster.assert_converged()


@pytest.mark.parametrize(
    ("faults", "loses_writes"),
    [(["failover", "demote", "crash-replicated"], False), (["crash-unreplicated"], True)],
)
def test_which_switches_lose_writes(replnode_shared_cluster, faults, loses_writes):
    cluster = replnode_shared_cluster(replicas=1, sentinel=True)
    with cluster.chaos(seed=3, faults=faults, seconds=1.5) as run:
        answered, _ = add_until_done(cluster, run)
    assert answered and bool(lost(cluster, answered)) == loses_writes


def test_a_lost_reply_doubles_a_retry(replnode_shared_cluster):
    cluster = replnode_shared_cluster(replicas=0)
    app = redis.Redis(*cluster.master.address)
    with cluster.chaos(faults="lose-reply"):
        calls = itertools.count(1)
        wait_until(lambda: app.incr("n") > next(calls))


def test_an_error_in_the_block_carries_the_schedule_and_a_dead_master_is_replaced(replnode_cluster):
    cluster = replnode_cluster(replicas=1)
    with pytest.raises(KeyError) as raised, cluster.chaos(5, faults="crash") as run:
        wait_until(lambda: run.events)
        raise KeyError
    assert re.match(
        r"chaos with seed=5 played:\n.* s  kill-master node-0\n", raised.value.__notes__[0]
    )
    assert cluster.master.name == "node-1" and all(node.running for node in cluster.nodes)


def test_a_failing_test_prints_the_schedule_also_under_xdist(tmp_path):
    output = run_pytest(tmp_path, FAILING_TESTS, "-n", "1")
    for seed in (11, 12, 13):
        assert re.search(rf"chaos with seed={seed} played:\n.* s  promote node-1", output), output


def test_a_block_that_met_no_fault_is_warned_of(replnode_shared_cluster):
    run = replnode_shared_cluster(replicas=0).chaos(1, seconds=0.001)
    with pytest.warns(UserWarning, match="before chaos had played any fault"), run:
        pass


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"faults": "crush"}, "did you mean crash"),
        ({"faults": ["crash"]}, "the cluster has no replica"),
        ({"seed": "7"}, "seed is"),
        ({"seconds": 0}, "seconds is"),
    ],
)
def test_bad_arguments_are_named(replnode_shared_cluster, options, cause):
    with pytest.raises(HarnessError, match=cause):
        replnode_shared_cluster(replicas=0).chaos(**options)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {"replicas": 1},
        {"replicas": 3, "topology": "chain"},
        {"server": "redis-8.8", "relay": True},
        {"server": "valkey-9"},
        {"sentinel": "real"},
    ],
    ids=str,
)
def test_every_kind_of_cluster(replnode_cluster, options, seed):
    require_server(options.get("server", "replnode"))
    cluster = replnode_cluster(**{"sentinel": True, **options})
    with cluster.chaos(seed, seconds=6) as run:
        answered, _ = add_until_done(cluster, run)
    assert answered and run.events


def test_a_heal_is_no_fault(replnode_shared_cluster):
    run = replnode_shared_cluster(replicas=1).chaos(75, faults="link", seconds=0.1)
    with pytest.warns(UserWarning, match="before chaos had played any fault"), run:
        wait_until(lambda: not run.playing)
    assert list(map(str, run.events)) == ["heal"]
