"""WAIT, min-replicas, FAILOVER and real Sentinels."""

import pytest
import redis

from tests.replication.peers import QUIET, Writer, converge, link_fault, offset, syncs, wait_for
from tests.support import SERVERS, ReplyError, require_server, wait_in_sync, wait_until


@pytest.mark.parametrize("lower", SERVERS)
def test_wait_counts_the_replicas_that_have_the_write(master, attach, lower):
    prompt, held = attach(master, lower), attach(master)
    link_fault(master, held, "HOLD")
    writer = master.client()
    writer.execute("SET", "k", "v")
    assert writer.execute("WAIT", 1, 0) == 1
    assert prompt.execute("GET", "k") == b"v"
    assert writer.execute("WAIT", 2, 20) == 1
    assert writer.pipeline([("MULTI",), ("WAIT", 2, 0), ("EXEC",)])[-1] == [1]
    assert master.client().execute("WAIT", 2, 0) == 2  # that client has written nothing
    writer.send("WAIT", 2, 0)
    wait_for(master, blocked_clients=1)
    link_fault(master, held, "HEAL")
    assert writer.read() == 2


@pytest.mark.parametrize(
    ("upper", "lower"), [("replnode", "replnode"), ("replnode", "valkey"), ("valkey", "replnode")]
)
def test_waitaof_counts_fsyncs(start_node, attach, upper, lower):
    master = start_node(upper, appendonly=True, appendfsync="always")
    replica = attach(master, lower, appendonly=True, appendfsync="no")
    wait_for(replica, aof_rewrite_in_progress=0, aof_rewrite_scheduled=0)
    master.execute("SET", "k", 1)
    assert master.execute("WAITAOF", 1, 1, 150) == [1, 0]
    replica.execute("CONFIG", "SET", "appendfsync", "always")
    master.execute("SET", "k", 2)
    assert master.execute("WAITAOF", 1, 1, 0) == [1, 1]


def test_waitaof_with_no_replica_waits_for_the_local_fsync(start_node):
    node = start_node(appendonly=True, appendfsync="no")
    client = node.client()
    client.execute("SET", "k", 1)
    assert client.execute("WAITAOF", 1, 0, 20) == [0, 0]
    client.send("WAITAOF", 1, 0, 0)
    wait_for(node, blocked_clients=1)
    node.execute("CONFIG", "SET", "appendonly", "no")
    with pytest.raises(ReplyError, match="appendonly is disabled"):
        client.read()


def test_writes_need_enough_replicas_that_are_not_lagging(start_node, attach):
    master = start_node(min_replicas_to_write=1, min_replicas_max_lag=1)
    with pytest.raises(ReplyError, match="NOREPLICAS"):
        master.execute("SET", "k", 1)
    replica = attach(master)
    wait_for(master, min_slaves_good_slaves=1)
    master.execute("SET", "k", 1)
    replica.freeze()
    wait_for(master, min_slaves_good_slaves=0)
    with pytest.raises(ReplyError, match="NOREPLICAS"):
        master.execute("SET", "k", 2)
    replica.thaw()
    wait_for(master, min_slaves_good_slaves=1)
    master.execute("SET", "k", 3)


def test_info_shows_the_count_of_good_replicas_that_writes_are_judged_by(start_node, attach):
    master = start_node(min_replicas_to_write=1, min_replicas_max_lag=1)
    replica = attach(master)
    wait_for(master, min_slaves_good_slaves=1)
    master.execute("DEBUG", "PAUSE-CRON", 1)  # the gap before the next recount, held open
    replica.freeze()
    wait_until(lambda: master.info("replication")["slave0"]["lag"] > 1)
    good = master.info("replication")["min_slaves_good_slaves"]
    (reply,) = master.client().pipeline([("SET", "k", 1)], raise_errors=False)
    assert (reply == b"OK") == (good == 1)


def test_demotion_releases_blocked_clients_and_keeps_the_others(master, replica):
    blocked, idle = [master.client(), master.client()], master.client()
    blocked[0].send("BLPOP", "list", 0)
    blocked[1].send("WAIT", 5, 0)
    wait_for(master, blocked_clients=2)
    master.execute("REPLICAOF", *replica.address)
    for client in blocked:
        with pytest.raises(ReplyError, match="UNBLOCKED"):
            client.read()
    with pytest.raises(ReplyError, match="READONLY"):
        idle.execute("SET", "k", 1)


@pytest.mark.parametrize("lower", ["replnode", "redis"])
def test_a_change_of_master_releases_a_replicas_blocked_readers(master, attach, free_port, lower):
    replica = attach(master, lower)
    reader = replica.client()
    reader.send("XREAD", "BLOCK", 0, "STREAMS", "stream", "$")
    wait_for(replica, blocked_clients=1)
    replica.execute("REPLICAOF", "127.0.0.1", free_port())
    with pytest.raises(ReplyError, match="UNBLOCKED"):
        reader.read()


@pytest.mark.parametrize(
    ("upper", "lower"), [(m, r) for m in SERVERS for r in SERVERS if "replnode" in (m, r)]
)
def test_failover_under_writes_loses_none(start_node, attach, upper, lower):
    master = start_node(upper)
    heir = attach(master, lower)
    with Writer(lambda: master) as writer:
        wait_until(lambda: heir.execute("GET", "count"))
        master.execute("FAILOVER", "TO", *heir.address)
        wait_for(master, role="slave", master_failover_state="no-failover")
    assert int(heir.execute("GET", "count")) == writer.acknowledged
    converge(heir, master)
    assert syncs(heir) == (0, 1)


def test_the_offset_stands_still_until_the_target_catches_up(start_node, attach):
    master = start_node(repl_ping_replica_period=1)
    heir = attach(master)
    link_fault(master, heir, "HOLD")
    master.execute("SET", "lapsing", 1, "PX", 500)
    master.execute("FAILOVER")
    paused_at, uptime_s = offset(master), master.info()["uptime_in_seconds"]
    wait_until(lambda: master.info()["uptime_in_seconds"] > uptime_s + 2)
    wait_for(master, master_failover_state="waiting-for-sync", master_repl_offset=paused_at)
    link_fault(master, heir, "HEAL")
    wait_for(master, role="slave", master_link_status="up")
    assert syncs(heir) == (0, 1)


@pytest.mark.parametrize("how", ["abort", "timeout", "rejection"])
def test_a_failover_that_ends_early_lets_the_paused_writes_run(master, replica, how):
    link_fault(master, replica, "HOLD")
    master.execute("SET", "k", 1)
    master.execute("FAILOVER", *(["TIMEOUT", 100] if how == "timeout" else []))
    client = master.client()
    client.send("INCR", "k")
    if how == "abort":
        with pytest.raises(ReplyError, match="while failing over"):
            master.execute("REPLICAOF", *replica.address)
        master.execute("FAILOVER", "ABORT")
    if how == "rejection":
        replica.execute("ACL", "SETUSER", "default", "-psync")
        link_fault(master, replica, "HEAL")
    assert client.read() == 2
    wait_for(master, role="master", master_failover_state="no-failover")
    link_fault(master, replica, "HEAL")
    converge(master, replica)


def test_a_forced_failover_gives_up_what_the_target_lacks(master, replica):
    link_fault(master, replica, "HOLD")
    master.execute("SET", "lost", 1)
    master.execute("FAILOVER", "TO", *replica.address, "TIMEOUT", 20, "FORCE")
    wait_for(replica, role="master")
    converge(replica, master)
    assert master.execute("DBSIZE") == 0


def test_a_forced_failover_to_an_empty_replica_passes_the_guard(master, replica):
    master.execute("CONFIG", "SET", "replica-refuse-empty-master", "yes")
    link_fault(master, replica, "HOLD")
    master.execute("SET", "lost", 1)
    master.execute("FAILOVER", "TO", *replica.address, "TIMEOUT", 20, "FORCE")
    wait_for(replica, role="master")
    converge(replica, master)


@pytest.mark.parametrize("upper", ["replnode", "redis"])
def test_abort_takes_the_role_back_from_a_target_that_does_not_answer(start_node, attach, upper):
    master = start_node(upper)
    heir, sibling = attach(master), attach(master)
    heir.freeze()
    master.execute("SET", "k", 1)
    master.execute("FAILOVER", "TO", *heir.address, "TIMEOUT", 20, "FORCE")
    wait_for(master, role="slave", master_failover_state="failover-in-progress")
    with pytest.raises(ReplyError, match="READONLY"):
        master.execute("INCR", "k")
    master.execute("FAILOVER", "ABORT")
    assert master.execute("INCR", "k") == 2
    heir.thaw()
    converge(master, heir, sibling)
    assert syncs(master) == (2, 2)


def test_waitaof_follows_a_failover_there_and_back(start_node, attach):
    durable = {"appendonly": True, "appendfsync": "always"}
    first = start_node(**durable)
    second = attach(first, **durable)
    for old, new in ((first, second), (second, first)):
        old.execute("FAILOVER")
        wait_for(old, role="slave", master_link_status="up")
        writer = new.client()
        writer.execute("INCR", "k")
        assert writer.execute("WAITAOF", 1, 1, 0) == [1, 1]


def test_sentinels_transaction_queues_and_runs(master, replica):
    bystander = replica.client()
    bystander.execute("PING")
    replies = replica.client().pipeline(
        line.split()
        for line in (
            *("MULTI", "SLAVEOF NO ONE", "CONFIG REWRITE"),
            *("CLIENT KILL TYPE normal", "CLIENT KILL TYPE pubsub", "EXEC"),
        )
    )
    assert replies[1:5] == [b"QUEUED"] * 4 and replies[5][:2] == [b"OK", b"OK"]
    wait_until(bystander.is_closed)
    assert replica.restart().info()["role"] == "master"


@pytest.mark.parametrize(
    "last", ["replnode", *(pytest.param(real, marks=pytest.mark.soak) for real in SERVERS[1:])]
)
def test_real_sentinels_fail_over_under_writes(replnode_cluster, last):
    require_server("redis")
    nodes = [{}, {"replica_priority": 1}, {"server": last, "replica_priority": 0}]
    cluster = replnode_cluster(nodes=nodes, sentinel="real", **QUIET)
    old, heir, survivor = cluster.nodes
    sentinel = redis.Sentinel([node.address for node in cluster.sentinels])
    app = sentinel.master_for("mymaster")
    app.set("before", 1)
    # The survivor can continue only if it is not ahead of the heir.
    link_fault(old, survivor, "DELAY", 200)
    with Writer(lambda: cluster.master) as writer:
        wait_in_sync(old, heir)
        old.kill()
        assert cluster.wait_new_master(old, timeout=60) is heir
        writer.wait_progress()
        wait_in_sync(heir, survivor)
    assert syncs(heir) == (0, 1)
    wait_until(lambda: sentinel.discover_master("mymaster") == heir.address)
    assert app.incr("before") == 2
    converge(heir, survivor)
    assert f"replicaof {heir.host} {heir.port}" in survivor.config_file.read_text().replace('"', "")


def test_a_real_sentinel_hides_a_replica_that_is_not_announced(replnode_cluster):
    require_server("redis")
    cluster = replnode_cluster(nodes=[{}, {}, {}], sentinel="real")
    shown, hidden = cluster.replicas
    hidden.execute("CONFIG", "SET", "replica-announced", "no")
    cluster.sentinels[0].execute("SENTINEL", "DEBUG", "INFO-PERIOD", 100)
    sentinel = redis.Sentinel([cluster.sentinels[0].address])
    wait_until(lambda: sentinel.discover_slaves("mymaster") == [shown.address])


def test_wait_in_a_script_or_a_transaction_counts_the_callers_writes(master, replica):
    client, wait = master.client(), "return redis.call('wait', 1, 0)"
    client.execute("SET", "k", 0)
    assert client.execute("WAIT", 1, 0) == client.execute("EVAL", wait, 0) == 1
    replica.freeze()
    client.execute("SET", "k", 1)
    assert client.execute("EVAL", wait, 0) == 0
    assert client.pipeline([("MULTI",), ("WAIT", 1, 0), ("EVAL", wait, 0), ("EXEC",)])[-1] == [0, 0]
    assert master.client().execute("EVAL", f"redis.call('set', 'k', 2) {wait}", 0) == 0


def test_writes_of_an_open_transaction_are_nowhere_yet(start_node, attach):
    master = start_node(appendonly=True, appendfsync="always")
    attach(master)
    lines = [("MULTI",), ("SET", "k", 1), ("WAIT", 1, 0), ("WAITAOF", 1, 0, 0), ("EXEC",)]
    assert master.client().pipeline(lines)[-1] == [b"OK", 0, [0, 0]]
