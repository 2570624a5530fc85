"""A switch shows an application what a real Sentinel's would, whatever state the nodes are in."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from replnode.harness import Client, HarnessError, ReplyError, wait_until
from tests.support import require_server

SERVERS = ["replnode", pytest.param("redis-8.8", marks=pytest.mark.soak)]
ENDLESS = "while true do end"


def is_busy(node):
    try:
        return not node.execute("PING")
    except ReplyError as error:
        return error.code == "BUSY"


def run_a_script(node):
    node.execute("CONFIG", "SET", "busy-reply-threshold", 1)
    with node.client() as client:
        client.send("EVAL", ENDLESS, 0)
        wait_until(lambda: is_busy(node))
    return lambda: node.execute("SCRIPT", "KILL")


def fall_asleep(node):
    sleeper = node.client()
    sleeper.execute("PING")
    sleeper.send("DEBUG", "SLEEP", 1.5)
    return sleeper.close


def pause(node):
    node.execute("CLIENT", "PAUSE", 1500, "ALL")
    return lambda: None


def load_slowly(node):
    node.execute("DEBUG", "POPULATE", 3000)
    wait_until(lambda: not node.info()["rdb_bgsave_in_progress"])
    node.execute("SAVE")
    node.kill()
    node.start(wait=False, key_load_delay=500, loading_process_events_interval_bytes=1024)

    def is_loading():
        try:
            return node.info("persistence")["loading"]
        except ConnectionError:
            return False

    wait_until(is_loading)
    return lambda: None


@pytest.mark.parametrize("server", SERVERS)
@pytest.mark.parametrize("trouble", [run_a_script, fall_asleep, pause, load_slowly])
def test_promote_does_not_wait_for_the_old_master(replnode_shared_cluster, server, trouble):
    require_server(server)
    cluster = replnode_shared_cluster(server=server, sentinel=True)
    old, new, other = cluster.nodes
    recover = trouble(old)
    cluster.promote(new)
    assert redis.Sentinel([cluster.sentinel_address]).discover_master("mymaster") == new.address
    new.execute("SET", "k", "v")
    cluster.wait_in_sync(other)
    if trouble is run_a_script:
        assert "node-0 has yet to follow its new upstream: BUSY" in cluster.describe()
        assert redis.Sentinel([cluster.sentinel_address]).discover_slaves("mymaster") == [
            other.address
        ]
    recover()
    cluster.wait_in_sync()
    assert old.execute("GET", "k") == b"v"


@pytest.mark.parametrize("silence", [("DEBUG", "SLEEP", 600), ("CLIENT", "PAUSE", 600_000)])
def test_a_master_that_stays_silent_is_listed_as_down(replnode_shared_cluster, silence):
    cluster = replnode_shared_cluster(server="replnode", sentinel=True)
    old, new, other = cluster.nodes
    with old.client() as client:
        client.execute("PING")
        client.send(*silence)
        cluster.promote(new)
    cluster.wait_in_sync(other)
    sentinel = redis.Sentinel([cluster.sentinel_address])
    assert sentinel.discover_master("mymaster") == new.address
    assert sentinel.discover_slaves("mymaster") == [other.address]


def test_a_sleeper_ends_up_following_the_latest_master(replnode_shared_cluster):
    cluster = replnode_shared_cluster(server="replnode", sentinel=True)
    old, second, third = cluster.nodes
    fall_asleep(old)()
    cluster.promote(second)
    cluster.promote(third)
    cluster.assert_converged()
    assert old.info()["master_port"] == third.port


def test_the_harness_outlasts_the_late_demotion_of_a_paused_master(replnode_shared_cluster):
    cluster = replnode_shared_cluster(server="replnode", sentinel=True)
    old, new, _ = cluster.nodes
    pause(old)
    cluster.promote(new)
    with ThreadPoolExecutor() as pool:
        healing = pool.submit(cluster.heal)
        wait_until(lambda: old.execute("ROLE")[0] == b"slave")
        healing.result()


def test_a_call_that_fails_changes_nothing(replnode_shared_cluster):
    cluster = replnode_shared_cluster(server="replnode", sentinel=True)
    master, replica, _ = cluster.nodes
    with Client(*master.address) as app:
        recover = run_a_script(replica)
        with pytest.raises(HarnessError, match="BUSY"):
            cluster.promote(replica)
        with pytest.raises(HarnessError, match="BUSY"):
            cluster.advance(1000)
        recover()
        assert (cluster.master, app.execute("SET", "k", "v", "EX", 100)) == (master, b"OK")
    assert master.faults.status()["clock_offset_ms"] == 0
    recover = run_a_script(master)
    for keep_clients in (False, True):
        with pytest.raises(HarnessError, match="node-0 cannot hand over: BUSY"):
            cluster.failover(keep_clients=keep_clients)
    recover()
    cluster.assert_converged()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"server": "redis-8.8", "relay": True},
        *(
            pytest.param(options, marks=pytest.mark.soak)
            for options in [{"server": "redis-6.2"}, {"server": "valkey"}, {"sentinel": "real"}]
        ),
    ],
    ids=str,
)
def test_writers_see_their_connections_close_and_lose_nothing(replnode_cluster, options):
    require_server(options.get("server", "redis"))
    cluster = replnode_cluster(replicas=1, **options)

    def write_until_dropped(address):
        acknowledged = 0
        with Client(*address) as app, pytest.raises(ConnectionError):
            while True:
                acknowledged = app.execute("INCR", "n")
        return acknowledged

    for _ in range(2 if "sentinel" in options else 8):
        old = cluster.master
        before = old.execute("GET", "n")
        with ThreadPoolExecutor() as pool, Client(*old.address) as worker:
            worker.send("BLPOP", "jobs", 0)
            writer = pool.submit(write_until_dropped, old.address)
            wait_until(lambda: old.execute("GET", "n") != before)  # noqa: B023
            new = cluster.failover()
            assert writer.result() == int(new.execute("GET", "n"))
            with pytest.raises(ConnectionError):
                worker.read()
        cluster.assert_converged()
        assert (
            new.info()["sync_partial_ok"]
            and old.execute("CONFIG", "GET", "repl-ping-r*")[1] == b"10"
        )


@pytest.mark.parametrize("server", SERVERS)
def test_an_isolated_master_takes_writes_that_are_lost(replnode_shared_cluster, server):
    require_server(server)
    cluster = replnode_shared_cluster(replicas=1, server=server, relay=True, sentinel=True)
    old, new = cluster.nodes
    sentinel = redis.Sentinel([cluster.sentinel_address])
    with Client(*old.address) as app:
        cluster.isolate(old)
        with pytest.raises(redis.sentinel.MasterNotFoundError):
            sentinel.discover_master("mymaster")
        cluster.promote(new)
        assert app.pipeline([("SET", "side", "old"), ("WAIT", 1, 20)]) == [b"OK", 0]
        sentinel.master_for("mymaster").set("side", "new")
        with pytest.raises(HarnessError, match="node-0 is isolated"):
            cluster.promote(old)
        cluster.heal()
        wait_until(app.is_closed)
    cluster.assert_converged()
    assert old.execute("GET", "side") == b"new"


@pytest.mark.soak
@pytest.mark.parametrize("server", ["replnode", "redis-8.8"])
def test_real_sentinels_replace_an_isolated_master(replnode_cluster, server):
    require_server("redis-8.8")
    cluster = replnode_cluster(server=server, relay=True, sentinel="real")
    old = cluster.master
    with Client(*old.address) as app:
        cluster.isolate(old)
        new = cluster.wait_new_master(old, timeout=90)
        assert app.execute("SET", "side", "old") == new.execute("SET", "side", "new") == b"OK"
    cluster.heal()
    cluster.assert_converged()
    assert old.execute("GET", "side") == b"new"


def test_a_held_sentinel_names_the_old_master(replnode_cluster):
    cluster = replnode_cluster(replicas=1, sentinel=3)
    old, new = cluster.nodes

    def named():
        return [redis.Sentinel([s.address]).discover_master("mymaster") for s in cluster.sentinels]

    with Client(*cluster.sentinel_address) as listener:
        listener.execute("SUBSCRIBE", "+switch-master")
        with cluster.sentinels[0].hold():
            cluster.failover()
            assert named() == [old.address, new.address, new.address]
            assert listener.execute("PING") == [b"pong", b""]
        assert listener.read()[2].endswith(b" %d" % new.port)
    assert named() == [new.address] * 3
    cluster.sentinels[2].hold()
    cluster.failover()
    cluster.heal()
    assert named() == [old.address] * 3
