"""Keys and hash fields that run out, on masters and on replicas."""

import pytest

from tests.commands.transcripts import blocked, play
from tests.support import assert_same_data, wait_in_sync, wait_until

HOUR_MS = 3_600_000


def advance(node, milliseconds):
    node.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", milliseconds)


def test_unread_keys_are_deleted_on_the_master_and_so_on_its_replica(start_node):
    master = start_node()
    replica = start_node("redis-7.2", replicaof=master.address)
    wait_in_sync(master, replica)
    for db in (0, 5):
        master.client(db=db).pipeline(("SET", number, "v", "EX", 600) for number in range(3000))
    master.execute("SET", "later", "v", "EX", 90_000)
    advance(master, HOUR_MS)
    wait_until(lambda: master.info("stats")["expired_keys"] == 6000, "every key to expire")
    wait_until(lambda: 0 < master.info("keyspace")["db0"]["avg_ttl"] < 90_000_000, "an average")
    wait_in_sync(master, replica)
    assert replica.execute("KEYS", "*") == [b"later"]
    assert_same_data(master, replica)


def test_a_replica_hides_what_has_lapsed_and_leaves_deleting_to_its_master(start_node):
    master = start_node()
    replica = start_node(replicaof=master.address)
    play(master, "SET k 1 EX 600 \n HSET h a 1 b 2 \n HEXPIRE h 600 FIELDS 1 a")
    wait_in_sync(master, replica)
    advance(replica, HOUR_MS)
    play(
        replica,
        """
        GET k -> None
        KEYS * -> ['h']
        SCAN 0 -> ['0', ['h']]
        RANDOMKEY -> 'h'
        DBSIZE -> 2
        HMGET h a b -> [None, '2']
        HGETALL h -> ['b', '2']
        HSCAN h 0 -> ['0', ['b', '2']]
        HRANDFIELD h -3 -> ['b', 'b', 'b']
        HTTL h FIELDS 2 a b -> [-2, -1]
        HLEN h -> 2
        """,
    )
    play(master, "INCR k \n PERSIST k \n HINCRBY h a 1 \n HPERSIST h FIELDS 1 a")
    wait_in_sync(master, replica)
    play(replica, "GET k -> '2' \n HGET h a -> '2'")


def test_a_writable_replica_deletes_the_keys_that_its_own_clients_gave_deadlines(start_node):
    master = start_node()
    replica = start_node(replicaof=master.address, replica_read_only=False)
    master.client(db=1).execute("SET", "masters", "v", "EX", 600)
    wait_in_sync(master, replica)
    play(replica, "SET own v EX 600 \n SWAPDB 0 1")
    advance(replica, HOUR_MS)
    wait_until(lambda: "db1" not in replica.info("keyspace"), "the replica's own key to go")
    assert replica.execute("DBSIZE") == 1


@pytest.mark.parametrize("server", ["replnode", "valkey"])
def test_field_deadline_commands(shared_node, server):
    play(
        shared_node(server),
        """
        HSET h a 1 b 2 c 3
        HEXPIREAT h 9000000000 NX FIELDS 3 a a none -> [1, 0, -2]
        HPEXPIREAT h 9000000000001 GT FIELDS 2 a b -> [1, 0]
        HINCRBYFLOAT h a 0.5
        HSETEX h FXX KEEPTTL FIELDS 1 a 7 -> 1
        HSETEX h FNX FIELDS 2 a 8 new 8 -> 0
        COPY h twin
        HSET h a 9
        HPEXPIRETIME h FIELDS 2 a none -> [-1, -2]
        HPEXPIRETIME twin FIELDS 1 a -> [9000000000001]
        HGETEX twin PERSIST FIELDS 2 a none -> ['7', None]
        HPERSIST twin FIELDS 1 a -> [-1]
        HEXPIRE h 0 FIELDS 1 a -> [2]
        HGETDEL h FIELDS 3 b c b -> ['2', '3', None]
        EXISTS h -> 0
        HEXPIRE twin 1 FIELDS 2 a -> ! ERR
        """,
    )


@pytest.mark.parametrize("servers", [("replnode", "valkey"), ("valkey", "replnode")], ids="-".join)
def test_lapsed_fields_leave_the_replica_too(start_node, servers):
    master = start_node(servers[0])
    replica = start_node(servers[1], replicaof=master.address)
    wait_in_sync(master, replica)
    fields = [f"f{number}" for number in range(500)]
    master.execute("HSET", "h", "stays", 1, *(word for field in fields for word in (field, 1)))
    master.execute("HPEXPIRE", "h", 1, "FIELDS", len(fields), *fields)
    master.execute("HSETEX", "gone", "PX", 1, "FIELDS", 1, "a", 1)
    for node in (master, replica):
        wait_until(
            lambda node=node: (node.execute("HLEN", "h"), node.execute("DBSIZE")) == (1, 1),
            "the fields to expire",
        )
    assert_same_data(master, replica)


def test_a_write_to_a_lapsed_field_starts_afresh_everywhere(start_node):
    master = start_node()
    replica = start_node(replicaof=master.address)
    wait_in_sync(master, replica)
    play(master, "DEBUG SET-ACTIVE-EXPIRE 0 \n HSETEX h EX 600 FIELDS 1 n 5")
    advance(master, HOUR_MS)
    play(master, "HINCRBY h n 1 -> 1")
    wait_in_sync(master, replica)
    play(replica, "HGET h n -> '1' \n HTTL h FIELDS 1 n -> [-1]")


def test_following_what_only_valkey_puts_in_its_stream(start_node):
    master = start_node("valkey")
    replica = start_node(replicaof=master.address)
    wait_in_sync(master, replica)
    play(
        master,
        """
        MSETEX 2 a 1 b 1 NX EX 9000
        SET a 2 IFEQ 1 KEEPTTL -> 'OK'
        DELIFEQ b 1 -> 1
        HSETEX h NX EX 9000 FIELDS 2 f 1 g 1 -> 1
        HEXPIRE h 8000 XX LT FIELDS 1 f -> [1]
        HEXPIRE h 9999999999999 FIELDS 1 g -> [1]
        HINCRBY h f 1
        """,
    )
    wait_in_sync(master, replica)
    assert_same_data(master, replica)
    query = ("HPEXPIRETIME", "h", "FIELDS", 2, "f", "g")
    assert replica.execute(*query) == master.execute(*query)


@pytest.mark.parametrize("wake", ["SWAPDB 0 1", "EXEC"])
def test_a_list_that_has_lapsed_wakes_no_waiter(start_node, wake):
    node = start_node()
    node.execute("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    waiter = blocked(node, "BLPOP l 0")
    opening = "MULTI" if wake == "EXEC" else "SELECT 1"
    play(node, f"{opening} \n RPUSH l a \n PEXPIRE l 1 \n DEBUG SLEEP 0.01 \n {wake}")
    assert node.info("clients")["blocked_clients"] == 1
    assert node.info("stats")["expired_keys"] == 0
    node.client().execute("RPUSH", "l", "fresh")
    assert waiter.read() == [b"l", b"fresh"]
