import contextlib
import random
import subprocess
import sys

import pytest
import redis

from replnode.harness import Client, Cluster, HarnessError, ReplyError, wait_until
from tests.support import PEERS, require_server

LIBRARY = "#!lua name=lib\nredis.register_function('f', function() return 1 end)"
SCRIPT_SHA = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"  # of `return 1`


def state_of(cluster):
    """All that a test could see of the one before it."""

    def of_node(node):
        info = node.info()
        with node.client(protocol=3) as client:
            queries = [
                ("CONFIG", "GET", "*"),
                ("CONFIG", "GET", "key-load-delay"),
                ("ACL", "LIST"),
                ("FUNCTION", "LIST"),
                ("SCRIPT", "EXISTS", SCRIPT_SHA),
                ("INFO", "keyspace"),
                ("DEBUG", "FAULT", "STATUS"),
            ]
            replies = client.pipeline(queries, raise_errors=False)
        facts = [info.get(name) for name in ("role", "master_link_status", "connected_slaves")]
        replies = [str(reply) if isinstance(reply, Exception) else reply for reply in replies]
        return node.name, node.address, node.config_file.read_text(), facts, replies

    sentinel = redis.Sentinel([cluster.sentinel_address])
    return [*map(of_node, cluster.nodes), sentinel.discover_master("mymaster"), cluster.master]


def write_everything(cluster):
    for node in cluster.nodes:
        node.execute("SCRIPT", "LOAD", "return 1")
        node.execute("DEBUG", "POPULATE", 3, node.name)
    with cluster.master.client(db=5) as client:
        client.pipeline([("SET", "k", "v"), ("FUNCTION", "LOAD", LIBRARY)], raise_errors=False)


def change_settings(cluster):
    for node in cluster.nodes:
        node.execute("CONFIG", "SET", "replica-read-only", "no")
        node.execute("CONFIG", "SET", "key-load-delay", 5)
        node.execute("CONFIG", "SET", "min-replicas-to-write", 9)
        node.execute("ACL", "SETUSER", "ann", "on", ">hers", "+get")
        node.execute("ACL", "SETUSER", "default", "-flushall")
        node.execute("CONFIG", "REWRITE")


def lock_the_harness_out(cluster):
    cluster.master.execute("CONFIG", "SET", "requirepass", "unknown-to-it")


def switch_on_the_aof(cluster):
    cluster.master.execute("CONFIG", "SET", "appendonly", "yes")


def restart_with_directives(cluster):
    cluster.replicas[0].restart(databases=8)


def fail_over(cluster):
    cluster.failover().execute("SET", "k", "v")


def crash_and_promote(cluster):
    cluster.master.kill()
    cluster.promote(cluster.replicas[0])
    cluster.master.execute("SET", "k", "v")


def split_the_brain(cluster):
    cluster.sentinels[0].hold()
    cluster.isolate(cluster.master)
    cluster.promote(cluster.replicas[1], demote=False)


def freeze_and_stop(cluster):
    cluster.master.freeze()
    cluster.replicas[0].stop()
    cluster.sentinels[0].stop()


def reshape(cluster):
    cluster.follow(cluster.replicas[0], cluster.add_replica())


def repoint_by_hand(cluster):
    cluster.replicas[0].execute("REPLICAOF", "NO", "ONE")
    cluster.master.execute("REPLICAOF", *cluster.replicas[0].address)


def pause_and_loop(cluster):
    cluster.master.execute("CLIENT", "PAUSE", 60000, "WRITE")
    cluster.replicas[0].execute("CLIENT", "PAUSE", 60000, "ALL")


def inject_faults(cluster):
    cluster.link(cluster.replicas[0]).cut()
    cluster.clients().blackhole().on("SET").lose_reply()
    if cluster.master.is_replnode:
        cluster.advance(1000)
        cluster.link(cluster.replicas[1]).full_sync(stop_at="load")
        cluster.master.faults.fail_disk()


MESSES = [
    write_everything,
    change_settings,
    lock_the_harness_out,
    switch_on_the_aof,
    restart_with_directives,
    fail_over,
    crash_and_promote,
    split_the_brain,
    freeze_and_stop,
    reshape,
    repoint_by_hand,
    pause_and_loop,
    inject_faults,
]


@pytest.fixture(
    scope="module",
    params=["replnode", *(pytest.param(peer, marks=pytest.mark.soak) for peer in PEERS)],
)
def started(request):
    require_server(request.param)
    with Cluster(server=request.param, sentinel=True, relay=True) as cluster:
        yield cluster, state_of(cluster)


@pytest.mark.parametrize("mess", MESSES)
def test_reset_undoes(started, mess):
    cluster, before = started
    mess(cluster)
    cluster.reset()
    assert state_of(cluster) == before
    with Client(*cluster.master.address) as app:
        assert app.pipeline([("SET", "after", "v"), ("WAIT", 2, 20000)]) == [b"OK", 2]
    cluster.reset()


@pytest.mark.parametrize("mess", [write_everything, change_settings, fail_over, split_the_brain])
def test_nodes_that_answer_keep_their_processes(started, mess):
    cluster, _ = started
    if mess is change_settings and cluster.master.server == "redis-6.2":
        pytest.skip("on Redis 6.2, ACL SETUSER reset sets a flag that only a restart removes")
    pids = [node.pid for node in cluster.nodes]
    mess(cluster)
    cluster.reset()
    assert [node.pid for node in cluster.nodes] == pids


def test_clients_and_logs_do_not_outlast_a_reset(started):
    cluster, _ = started
    cluster.master.execute("DEBUG", "LOG", "from before")
    cluster.master.execute("SELECT", 3)
    with Client(*cluster.master.address) as blocked, Client(*cluster.sentinel_address) as listener:
        listener.execute("PSUBSCRIBE", "*")
        blocked.send("BLPOP", "q", 0)
        wait_until(lambda: cluster.master.info()["blocked_clients"])
        cluster.reset()
        for client in (blocked, listener):
            with pytest.raises(ConnectionError):
                client.read()
    assert "from before" not in cluster.master.log()
    assert b" db=0 " in cluster.master.execute("CLIENT", "INFO")


@pytest.mark.parametrize("appendonly", [False, True])
def test_the_disk_does_not_bring_data_back(replnode_cluster, appendonly):
    cluster = replnode_cluster(replicas=1, appendonly=appendonly)
    cluster.master.execute("SET", "k", "v")
    cluster.wait_in_sync()
    for node in cluster.nodes:
        node.execute("SAVE")
    cluster.reset()
    cluster.replicas[0].kill()
    cluster.master.restart()
    assert cluster.master.execute("DBSIZE") == 0
    cluster.master.kill()
    assert cluster.replicas[0].start().execute("DBSIZE") == 0


def test_a_chain_whose_master_needs_replicas(replnode_cluster):
    cluster = replnode_cluster(topology="chain", min_replicas_to_write=1)
    first, second, third = cluster.nodes
    first.execute("SET", "k", "v")
    second.kill()
    cluster.reset()
    assert [node.execute("DBSIZE") for node in cluster.nodes] == [0, 0, 0]
    assert third.info()["master_port"] == second.port


def test_a_users_own_folder_is_not_emptied(replnode_cluster, tmp_path):
    cluster = replnode_cluster(replicas=0, dir=tmp_path)
    cluster.master.execute("SET", "k", "v")
    with pytest.raises(HarnessError, match="will not empty it"):
        cluster.reset()
    assert cluster.master.execute("GET", "k") == b"v"


@pytest.mark.soak
def test_real_sentinels_are_reset(replnode_cluster):
    require_server("redis")
    cluster = replnode_cluster(sentinel="real")
    before = state_of(cluster)
    cluster.failover()
    cluster.sentinels[1].kill()
    cluster.reset()
    assert state_of(cluster) == before
    assert cluster.failover() is not cluster.nodes[0]


SHARING = """
seen = []

def test_first(replnode_shared_cluster):
    cluster, other = replnode_shared_cluster(replicas=1), replnode_shared_cluster(replicas=1)
    assert cluster is not other
    cluster.failover().execute("SET", "k", "v")
    other.close()
    seen.append(cluster)

def test_second(replnode_shared_cluster):
    cluster = replnode_shared_cluster(1)
    assert cluster is seen[0]
    assert (cluster.master.name, cluster.master.execute("DBSIZE")) == ("node-0", 0)
    assert replnode_shared_cluster(1).master.execute("PING") == b"PONG"
    assert replnode_shared_cluster(0).replicas == []
"""


def test_the_shared_fixture(tmp_path):
    (tmp_path / "test_sharing.py").write_text(SHARING)
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "2 passed" in run.stdout, run.stdout + run.stderr


def random_step(cluster, pick):
    node, other = pick.choice(cluster.nodes), pick.choice(cluster.nodes)
    steps = [
        node.kill,
        node.start,
        node.freeze,
        node.thaw,
        cluster.heal,
        cluster.add_replica,
        lambda: cluster.promote(node, demote=pick.random() < 0.7),
        lambda: cluster.failover(keep_clients=pick.random() < 0.5, timeout=0.1),
        lambda: cluster.follow(node, other),
        lambda: cluster.isolate(node),
        lambda: cluster.link(node).cut(),
        lambda: cluster.link(node).hold(),
        lambda: cluster.link(node).full_sync(),
        lambda: cluster.clients().half_open(),
        lambda: cluster.advance(100),
        lambda: node.frozen or node.execute("INCR", "n"),
        lambda: node.frozen or node.execute("INCR", "n"),
    ]
    # Many steps make no sense in the state that they meet, and are refused.
    with contextlib.suppress(HarnessError, AssertionError, ReplyError, ConnectionError):
        pick.choice(steps)()


@pytest.mark.parametrize(
    "seed", [seed if seed < 1 else pytest.param(seed, marks=pytest.mark.soak) for seed in range(6)]
)
def test_any_steps_can_be_healed_and_reset(started, seed):
    (cluster, before), pick = started, random.Random(seed)
    for round_number in range(6):
        for _ in range(8):
            random_step(cluster, pick)
        if round_number % 2:
            cluster.heal()
            for node in [node for node in cluster.nodes if not node.running]:
                node.start()
            cluster.assert_converged()
        cluster.reset()
        assert state_of(cluster) == before


@pytest.mark.parametrize(
    "options",
    [
        {"user": [("default", "on", "nopass", "~*", "&*", "+@all", "-flushall")]},
        {"server": "redis", "rename_command": [("FLUSHALL", "")], "appendonly": True},
    ],
    ids=["forbidden", "renamed"],
)
def test_a_set_up_without_flushall_is_started_anew(replnode_cluster, options):
    require_server(options.get("server", "replnode"))
    cluster = replnode_cluster(replicas=1, **options)
    cluster.master.execute("SET", "k", "v")
    cluster.failover()
    cluster.reset()
    assert [(node.info()["role"], node.execute("DBSIZE")) for node in cluster.nodes] == [
        ("master", 0),
        ("slave", 0),
    ]
