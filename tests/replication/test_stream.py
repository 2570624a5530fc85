"""What a replica does with the stream, and what its master puts there."""

import pytest

from tests.replication.peers import (
    REPLID,
    converge,
    encode,
    link_fault,
    offset,
    snapshot,
    syncs,
    wait_for,
)
from tests.support import SERVERS, ReplyError, wait_in_sync, wait_until


@pytest.fixture
def followed(start_node, scripted_master):
    """A replica, and the wire of its master, in sync at offset 100."""
    replica = start_node(replicaof=scripted_master.address)
    wire = scripted_master.sync(snapshot(), at=100)
    wire.wait_ack(100)
    return replica, wire


def test_a_transaction_with_a_select_is_applied_whole_or_not_at_all(followed, scripted_master):
    replica, wire = followed
    done, begun = (
        encode("SELECT 2", "SET first 1"),
        encode("MULTI", "SET a 1", "SELECT 1", "SET b 2"),
    )
    wire.send(done + begun)
    wait_for(replica, slave_read_repl_offset=100 + len(done + begun))
    assert offset(replica) == 100 + len(done)
    assert list(replica.info("keyspace")) == ["db2"]

    wire.close()
    wire, request = scripted_master.accept()
    assert request == [REPLID, str(101 + len(done))]
    wire.send(b"+CONTINUE\r\n" + begun + encode("EXEC"))
    wire.wait_ack(100 + len(done + begun + encode("EXEC")))
    assert {db: row["keys"] for db, row in replica.info("keyspace").items()} == {"db1": 1, "db2": 2}


def test_getack_is_answered_with_the_offset_before_it(followed):
    _, wire = followed
    write, getack = encode("SET a 1"), encode("REPLCONF GETACK *")
    wire.send(write + getack + write)
    wire.wait_ack(100 + len(write))
    wire.wait_ack(100 + len(write + getack + write))


def test_an_unknown_command_is_logged_counted_and_passed_over(followed):
    replica, wire = followed
    stream = encode("FROB secret", "SET a 1", "LPUSH a x")
    wire.send(stream)
    wait_for(replica, slave_repl_offset=100 + len(stream), replica_diverged=1)
    wait_for(replica, unknown_commands_from_master=1, unexpected_error_replies=2)
    assert replica.execute("GET", "a") == b"1"
    assert "after processing the command 'FROB'" in replica.log()
    assert "secret" not in replica.log()


@pytest.mark.parametrize("behavior", ["panic", "panic-on-replicas"])
def test_a_replica_can_be_told_to_exit_rather_than_diverge(master, attach, behavior):
    strict = attach(master, propagation_error_behavior=behavior)
    writable = attach(master, propagation_error_behavior=behavior, replica_read_only=False)
    master.execute("DEBUG", "REPLICATE", "FROB")
    assert strict.wait_exit() == 1
    wait_in_sync(master, writable)


@pytest.mark.parametrize("damage", [b"*1\r\n:1\r\n", b"SET a 1\r\n"])
def test_a_damaged_stream_is_not_asked_for_again(followed, scripted_master, damage):
    replica, wire = followed
    wire.send(damage)
    assert scripted_master.accept()[1] == ["?", "-1"]
    assert "Protocol error" in replica.log()


def test_a_master_with_no_psync(start_node, scripted_master):
    replica = start_node(replicaof=scripted_master.address)
    wire, _ = scripted_master.accept()
    wire.send(b"-ERR unknown command\r\n")
    assert wire.command() == [b"SYNC"]
    replica.wait_for_log(r"reply: -ERR unknown command")
    rdb = snapshot(a="1")
    wire.send(b"$%d\r\n%b%b" % (len(rdb), rdb, encode("SET b 2")))
    wait_until(lambda: replica.execute("MGET", "a", "b") == [b"1", b"2"])
    wire.close()
    assert scripted_master.accept()[1] == ["?", "-1"]


def test_a_lapsed_key_is_hidden_from_clients_and_kept_for_the_master(followed):
    replica, wire = followed
    stream = encode("SET k 1", "PEXPIREAT k 1")
    wire.send(stream)
    wire.wait_ack(100 + len(stream))
    assert [replica.execute(name, "k") for name in ("GET", "EXISTS", "TTL")] == [None, 0, -2]
    assert replica.execute("DBSIZE") == 1
    wire.send(encode("INCR k", "PERSIST k"))
    wait_until(lambda: replica.execute("GET", "k") == b"2")


def test_a_replica_whose_clock_is_ahead_keeps_the_lapsed_keys_of_a_snapshot(master, start_node):
    master.execute("SET", "k", 1, "EX", 1000)
    replica = start_node()
    replica.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", 2_000_000)
    replica.execute("REPLICAOF", *master.address)
    wait_in_sync(master, replica)
    assert replica.execute("GET", "k") is None
    master.execute("PERSIST", "k")
    converge(master, replica)


def test_deadlines_are_the_same_however_late_they_arrive(master, replica):
    link_fault(master, replica, "HOLD")
    master.execute("SET", "k", 1, "EX", 1000)
    master.execute("INCRBYFLOAT", "k", 0.5)
    replica.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", 5000)
    link_fault(master, replica, "HEAL")
    wait_in_sync(master, replica)
    assert replica.execute("PEXPIRETIME", "k") == master.execute("PEXPIRETIME", "k") > 0


def test_the_del_of_a_lapsed_key_precedes_the_write_that_met_it(master, connect):
    master.execute("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    master.execute("SET", "k", 5, "EX", 100)
    wire = connect(master)
    wire.ask("PSYNC", "?", "-1")
    wire.payload()
    master.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", 200_000)
    master.execute("INCR", "k")
    expected = encode("MULTI", "SELECT 0", "DEL k", "INCR k", "EXEC")
    assert wire.read(offset(master)) == expected


def test_a_writable_replica_keeps_its_writes_to_itself(master, attach):
    middle = attach(master)
    bottom = attach(middle)
    with pytest.raises(ReplyError, match="READONLY"):
        middle.execute("SET", "own", 1)
    middle.execute("CONFIG", "SET", "replica-read-only", "no")
    middle.execute("SET", "own", 1)
    master.execute("SET", "shared", 1)
    converge(master, bottom)
    assert middle.execute("DBSIZE") == 2


@pytest.mark.parametrize("server", SERVERS)
def test_a_writable_replica_counts_a_lapsed_key_that_it_deletes(master, attach, server):
    master.execute("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    replica = attach(master, server, replica_read_only=False)
    master.execute("SET", "k", 1, "PX", 20)
    wait_in_sync(master, replica)
    wait_until(lambda: replica.execute("GET", "k") is None)
    assert replica.client().pipeline([("DEL", "k", "k"), ("DBSIZE",)]) == [1, 0]


def test_stale_data_can_be_refused(master, attach):
    replica = attach(master, replica_serve_stale_data=False)
    link_fault(replica, "MASTER", "CUT")
    wait_for(replica, master_link_status="down")
    with pytest.raises(ReplyError, match="MASTERDOWN"):
        replica.execute("GET", "k")
    link_fault(replica, "MASTER", "HEAL")
    wait_in_sync(master, replica)
    assert replica.execute("GET", "k") is None


def test_a_paused_replica_reads_the_stream_and_applies_it_later(master, replica):
    replica.execute("CLIENT", "PAUSE", 100_000, "WRITE")
    master.execute("SET", "k", "v")
    wait_for(replica, slave_read_repl_offset=offset(master), slave_repl_offset=0)
    replica.execute("CLIENT", "UNPAUSE")
    converge(master, replica)


def test_the_master_is_a_client_that_can_be_killed(master, replica):
    assert b"flags=M" in replica.execute("CLIENT", "LIST", "TYPE", "master")
    assert replica.execute("CLIENT", "KILL", "TYPE", "master") == 1
    wait_until(lambda: syncs(master) == (1, 1))


def test_messages_reach_a_replicas_subscribers(master, replica):
    subscriber = replica.client()
    subscriber.execute("SUBSCRIBE", "news")
    master.execute("PUBLISH", "news", "hello")
    assert subscriber.read() == [b"message", b"news", b"hello"]


def test_an_idle_master_pings(start_node, attach):
    master = start_node(repl_ping_replica_period=1)
    replica = attach(master)
    assert wait_until(lambda: offset(replica)) % len(encode("PING")) == 0


def test_a_host_name_is_resolved_and_an_announced_address_is_shown(master, start_node):
    replica = start_node(
        replicaof=("localhost", master.port),
        replica_announce_ip="outside.test",
        replica_announce_port=7,
    )
    wait_in_sync(master, replica)
    shown = master.info("replication")["slave0"]
    assert (shown["ip"], shown["port"]) == ("outside.test", 7)


@pytest.mark.parametrize("host", ["a\r\nrole:master", "a,port=1", ""])
def test_a_host_cannot_forge_info(node, host):
    for request in (("REPLICAOF", host, 1), ("REPLCONF", "ip-address", host)):
        with pytest.raises(ReplyError, match="host"):
            node.execute(*request)


@pytest.mark.parametrize(
    "remedy", ["DEBUG FAULT HEAL", "CONFIG SET replica-ignore-disk-write-errors yes"]
)
def test_a_replica_that_cannot_write_its_aof_holds_the_stream(master, attach, remedy):
    replica = attach(master, appendonly=True)
    wait_for(replica, aof_rewrite_in_progress=0, aof_rewrite_scheduled=0)
    replica.execute("DEBUG", "FAULT", "DISK", "write", "FAIL")
    master.execute("SET", "first", 1)
    wait_for(replica, aof_last_write_status="err")
    master.execute("SET", "second", 2)
    replica.wait_for_log("stream waits")
    assert replica.execute("GET", "second") is None
    replica.execute(*remedy.split())
    converge(master, replica)


def test_a_stream_that_tcp_may_batch_still_arrives(start_node, attach):
    master = start_node(repl_disable_tcp_nodelay=True)
    replica = attach(master)
    master.execute("SET", "k", "v")
    converge(master, replica)
