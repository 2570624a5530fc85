"""A write or a snapshot that a replica cannot take is never passed over in silence."""

import pytest

from replnode.harness import ReplyError
from tests.replication.peers import (
    QUIET,
    REPLID,
    converge,
    encode,
    link_fault,
    offset,
    snapshot,
    syncs,
    wait_for,
)
from tests.support import wait_in_sync, wait_until

BEFORE = encode("SET lock me")


def diverge(master, replica):
    master.execute("SET", "lock", "me")
    master.execute("DEBUG", "REPLICATE", "FROB", "lock")
    wait_for(replica, replica_diverged=1)


@pytest.mark.parametrize(
    ("unit", "name"),
    [
        (["FROB lock"], "FROB"),
        (["SET lock you FROB"], "SET"),
        (["LPUSH lock x"], "LPUSH"),
        (["XGROUP FROB s g"], "XGROUP"),
        (["ARSET a 0 x"], "ARSET"),
        (["MULTI", "SET b 1", "FROB lock", "EXEC"], "FROB"),
        (["MULTI", "SET b 1", "LPUSH lock x", "EXEC"], "LPUSH"),
        (["SELECT 20"], "SELECT"),
    ],
)
def test_nothing_is_acknowledged_past_a_failed_write(start_node, scripted_master, unit, name):
    replica = start_node(replicaof=scripted_master.address, appendonly=True, appendfsync="always")
    wire = scripted_master.sync(snapshot())
    wire.wait_ack(0)
    wait_for(replica, replica_diverged=0, aof_rewrite_in_progress=0, aof_rewrite_scheduled=0)
    wire.send(BEFORE + encode(*unit, "SET later 1", "REPLCONF GETACK *"))
    while (ack := wire.command())[2] == b"0":
        pass
    assert ack[2::2] == [b"%d" % len(BEFORE)] * 2
    assert f"'{name}'" in replica.info()["replica_diverged_reason"]
    wire.close()
    assert scripted_master.accept()[1] == ["?", "-1"]


def test_a_full_sync_ends_it(master, replica):
    diverge(master, replica)
    master.execute("SET", "later", 1)
    assert master.execute("WAIT", 1, 100) == 0
    link_fault(master, replica, "DROP")
    wait_for(replica, replica_diverged=0, replica_diverged_reason=None)
    converge(master, replica)
    assert syncs(master) == (2, 0)


@pytest.mark.parametrize("files", [{"appendonly": True}, {"save": (3600, 1)}], ids=["aof", "dump"])
def test_it_records_no_position(master, attach, files):
    replica = attach(master, **files)
    wait_for(replica, aof_rewrite_in_progress=0, aof_rewrite_scheduled=0)
    diverge(master, replica)
    master.execute("SET", "later", 1)
    wait_in_sync(master, replica)
    converge(master, replica.restart())
    assert syncs(master) == (2, 0)


def test_it_offers_its_history_to_nobody(master, replica, attach, connect):
    sibling = attach(master, "redis")
    link_fault(master, sibling, "HOLD")
    diverge(master, replica)
    request = "PSYNC", master.info()["master_replid"], offset(master) + 1
    assert connect(replica).ask(*request).startswith(b"-NOMASTERLINK Can't SYNC while diverged")
    replica.execute("REPLICAOF", "NO", "ONE")
    sibling.execute("REPLICAOF", *replica.address)
    converge(replica, sibling)
    assert syncs(replica) == (1, 0)


def test_a_failed_command_that_is_no_write_does_no_harm(master, replica):
    master.execute("DEBUG", "REPLICATE", "PUBLISH", "half")
    master.execute("SET", "k", 1)
    assert master.execute("WAIT", 1, 30_000) == 1
    wait_for(replica, replica_diverged=0, unexpected_error_replies=1)


def test_after_a_failed_select_nothing_lands_in_another_database(start_node, attach):
    master = start_node("redis-7.2", databases=32, **QUIET)
    master.execute("SET", "k", "zero")
    replica = attach(master)
    script = """SELECT 20; SET k twenty; FLUSHDB; SELECT 0; SET a 1;
        MULTI; SET b 1; SELECT 21; SET k 21; SELECT 0; SET c 1; SELECT 22; DEL b; SET d 1; EXEC"""
    for line in [*script.split(";"), "SET k 22"]:
        master.execute(*line.split())
        wait_in_sync(master, replica)
    assert replica.execute("MGET", "k", "a", "b", "c", "d") == [b"zero", b"1", b"1", b"1", None]
    assert list(replica.info("keyspace")) == ["db0"]


def test_a_writable_replica_remembers_a_failed_select_when_it_continues(start_node, attach):
    master = start_node(databases=32, **QUIET)
    replica = attach(master, replica_read_only=False)
    master.execute("SELECT", 20)
    master.execute("SET", "before", 20)
    wait_in_sync(master, replica)
    bottom = attach(replica, databases=32)
    link_fault(master, replica, "DROP")
    master.execute("SET", "after", 20)
    master.execute("SELECT", 0)
    master.execute("SET", "k", 0)
    wait_in_sync(master, replica, bottom)
    assert syncs(master) == (1, 1)
    assert replica.execute("KEYS", "*") == bottom.execute("KEYS", "*") == [b"k"]


@pytest.mark.parametrize(("priority", "shown"), [(1, 2**31 - 1), (0, 0)])
def test_sentinel_is_told_to_prefer_any_other_replica(master, attach, priority, shown):
    replica = attach(master, replica_priority=priority)
    diverge(master, replica)
    assert replica.info()["slave_priority"] == shown
    link_fault(master, replica, "DROP")
    wait_for(replica, slave_priority=priority)


def test_a_discarded_transaction_still_selects(start_node, scripted_master):
    replica = start_node(replicaof=scripted_master.address)
    stream = encode("MULTI", "SELECT 3", "FROB", "EXEC", "SET k three")
    scripted_master.sync(snapshot(k="zero")).send(stream)
    wait_for(replica, master_replid=REPLID, slave_repl_offset=len(stream))
    assert replica.execute("GET", "k") == b"zero"
    assert replica.info("keyspace")["db3"]["keys"] == 1


@pytest.mark.parametrize("mode", ["disabled", "on-empty-db", "swapdb", "flushdb"])
def test_a_snapshot_that_can_never_load_costs_one_fork_and_no_data(start_node, mode):
    master, replica = start_node("redis-8.8"), start_node(repl_diskless_load=mode)
    master.execute("ARSET", "my=array", 0, "x")
    replica.execute("SET", "precious", 1)
    replica.execute("REPLICAOF", *master.address)
    why = wait_until(lambda: replica.info().get("master_sync_refused"))
    assert "array" in why.lower() and "my" in why
    assert "the next try is in 5 s" in replica.log()
    assert replica.execute("KEYS", "*") == [b"precious"]
    assert syncs(master)[0] == 1

    master.execute("DEL", "my=array")
    replica.execute("REPLICAOF", *master.address)
    converge(master, replica)
    assert "master_sync_refused" not in replica.info()


def test_the_same_damage_again_and_again_is_backed_off_from(start_node, scripted_master):
    replica = start_node(replicaof=scripted_master.address)
    for _ in range(3):
        assert "master_sync_refused" not in replica.info()
        scripted_master.sync(snapshot(k="v")[:-1] + b"!").wait_closed()
    assert "checksum" in wait_until(lambda: replica.info().get("master_sync_refused")).lower()


def test_a_replica_that_may_not_understand_a_write_is_named_once(master, attach):
    old, ours = attach(master, "redis-7.2"), attach(master)
    for n in range(3):
        master.execute("HSET", "h", n, n)
        master.execute("HEXPIRE", "h", 1000, "FIELDS", 1, n)
    lines = [line for line in master.log().splitlines() if "may not understand" in line]
    assert len(lines) == 1 and f":{old.port} " in lines[0] and "Redis 7.4" in lines[0]
    converge(master, ours)


def test_redis_6_gets_a_snapshot_that_it_can_read(master, attach):
    master.execute("HSET", "h", "f", "v")
    assert attach(master, "redis-6.2").execute("HGET", "h", "f") == b"v"


@pytest.mark.parametrize("server", ["redis-8.8", "valkey-9"])
def test_info_has_the_replication_fields_of_newer_servers(start_node, master, attach, server):
    real = start_node(server)
    pairs = (real, master), (theirs := attach(real, server), ours := attach(master))
    for expected, node in pairs:
        assert expected.info("replication").keys() <= node.info("replication").keys()
    for node in (real, master):
        node.kill()
    for node in (theirs, ours):
        wait_for(node, master_link_status="down")
    assert theirs.info("replication").keys() <= ours.info("replication").keys()
    wait_until(lambda: ours.info()["master_current_sync_attempts"] > 1)
    with pytest.raises(ReplyError, match="NOMASTERLINK"):
        ours.execute("SYNC")
