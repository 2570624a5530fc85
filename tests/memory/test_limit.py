"""`maxmemory`, on replnode and, where the outcome is the same, on real servers."""

import pytest

from replnode.harness import Command, Tap
from tests.support import ReplyError, assert_same_data, wait_in_sync, wait_until

SERVERS = ["replnode", "redis-7.2", "valkey-9"]
VALUE = "x" * 1000
SCRIPTS = {
    "return redis.call('set', 'k', 1)": "OOM command",
    "return redis.call('get', 'k')": None,
    "redis.call('del', 'k') return redis.call('set', 'k', 1)": None,
    "#!lua\nreturn 1": "OOM",
    "#!lua flags=no-writes\nreturn redis.call('get', 'k')": None,
    "#!lua flags=allow-oom\nreturn redis.call('set', 'k', 1)": None,
}


def used(node):
    return node.info("memory")["used_memory"]


def limit(node, room_bytes, policy):
    node.execute("CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", used(node) + room_bytes)


def fill(node, prefix, count, *options):
    for number in range(count):
        node.execute("SET", f"{prefix}:{number}", VALUE, *options)


def survivors(node, prefix):
    return len(node.execute("KEYS", f"{prefix}:*"))


@pytest.fixture(params=[*SERVERS, "fault"])
def full_node(request, start_node):
    node = start_node("replnode" if request.param == "fault" else request.param)
    node.execute("SET", "k", 1)
    if request.param == "fault":
        node.faults.out_of_memory()
    else:
        node.execute("CONFIG", "SET", "maxmemory", 1)
    return node


def test_a_full_node_refuses_what_may_grow(full_node):
    for command in ["SET k 2", "LPUSH l a", "INCR k", "XADD s * a b", "COPY k c"]:
        with pytest.raises(ReplyError, match=r"^OOM command not allowed when used memory > "):
            full_node.execute(*command.split())
    for script, error in SCRIPTS.items():
        if error:
            with pytest.raises(ReplyError, match=error):
                full_node.execute("EVAL", script, 0)
        else:
            full_node.execute("EVAL", script, 0)
    assert full_node.execute("GET", "k") == b"1"
    assert [full_node.execute(*words.split()) for words in ("EXPIRE k 99", "DEL k")] == [1, 1]


def test_a_full_node_queues_no_write(full_node):
    full_node.execute("MULTI")
    with pytest.raises(ReplyError, match=r"^OOM"):
        full_node.execute("SET", "k", 2)
    with pytest.raises(ReplyError, match=r"^EXECABORT"):
        full_node.execute("EXEC")


@pytest.mark.parametrize("server", SERVERS)
def test_a_full_node_refuses_a_move_that_was_already_waiting(start_node, server):
    node = start_node(server)
    with node.client() as worker:
        worker.send("BLMOVE", "jobs", "taken", "LEFT", "LEFT", 0)
        wait_until(lambda: node.info("clients")["blocked_clients"], "the worker to wait")
        node.execute("RPUSH", "staged", "job")
        node.execute("CONFIG", "SET", "maxmemory", 1)
        node.execute("RENAME", "staged", "jobs")
        with pytest.raises(ReplyError, match=r"^OOM"):
            worker.read()
    assert node.execute("LLEN", "jobs") == 1


def test_the_fault_evicts_nothing_and_heals(start_node):
    node = start_node(maxmemory="100mb", maxmemory_policy="allkeys-lru")
    node.execute("SET", "k", 1)
    node.faults.out_of_memory()
    with pytest.raises(ReplyError, match=r"^OOM"):
        node.execute("INCR", "k")
    node.faults.heal()
    assert node.execute("INCR", "k") == 2


@pytest.mark.parametrize("rule", ["lru", "lfu", "random", "ttl"])
def test_a_volatile_policy_takes_only_keys_with_deadlines(start_node, rule):
    node = start_node()
    limit(node, 100_000, f"volatile-{rule}")
    fill(node, "kept", 50)
    fill(node, "cached", 150, "EX", 1000)
    assert survivors(node, "kept") == 50
    assert node.info("stats")["evicted_keys"] == 150 - survivors(node, "cached") > 100
    with pytest.raises(ReplyError, match=r"^OOM"):
        fill(node, "more", 100)
    assert survivors(node, "cached") == 0


@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-lfu"])
def test_keys_in_use_stay(start_node, policy):
    node = start_node(maxmemory_samples=10)
    limit(node, 150_000, policy)
    fill(node, "hot", 10)
    for batch in range(20):
        for _ in range(3):
            node.execute("MGET", *(f"hot:{number}" for number in range(10)))
        fill(node, f"cold:{batch}", 20)
        node.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", 1000)
    assert survivors(node, "hot") == 10
    assert 100 < survivors(node, "cold") < 150


@pytest.mark.parametrize("server", ["replnode", "redis-8.8"])
def test_under_lrm_only_a_write_counts_as_a_use(start_node, server):
    node = start_node(server, maxmemory_policy="allkeys-lrm")
    node.execute("SET", "k", 1)
    node.execute("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
    node.execute("RESTORE", "k", 0, node.execute("DUMP", "k"), "REPLACE", "IDLETIME", 100)
    node.execute("CONFIG", "SET", "maxmemory-policy", "allkeys-lrm")
    node.execute("GET", "k")
    assert node.execute("OBJECT", "IDLETIME", "k") >= 100
    node.execute("APPEND", "k", "x")
    assert node.execute("OBJECT", "IDLETIME", "k") < 100


def test_the_nearest_deadline_goes_first(start_node):
    node = start_node(maxmemory_samples=64)
    fill(node, "far", 30, "EX", 9999)
    fill(node, "near", 30, "EX", 999)
    limit(node, -20_000, "volatile-ttl")
    assert (survivors(node, "far"), survivors(node, "near") < 15) == (30, True)


def test_an_eviction_reaches_the_stream_the_aof_and_subscribers(start_node):
    master = start_node(appendonly=True, notify_keyspace_events="Ee")
    replica = start_node(replicaof=master.address, maxmemory=1)
    master.execute("SET", "k", 1)
    wait_in_sync(master, replica)
    listener = master.client()
    listener.execute("SUBSCRIBE", "__keyevent@0__:evicted")
    with Tap(master.url) as tap:
        master.execute("CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", 1)
        assert listener.read()[2] == b"k"
        writes = (event.args for event in tap if isinstance(event, Command))
        assert list(next(writes)) == [b"DEL", b"k"]
    wait_in_sync(master, replica)
    master.kill()
    assert [node.execute("DBSIZE") for node in (replica, master.start())] == [0, 0]


@pytest.mark.parametrize("server", SERVERS)
def test_a_replica_evicts_only_once_promoted(start_node, server):
    master = start_node(server)
    replica = start_node(
        server, replicaof=master.address, maxmemory=1, maxmemory_policy="allkeys-random"
    )
    fill(master, "k", 20)
    wait_in_sync(master, replica)
    assert_same_data(master, replica)
    replica.execute("REPLICAOF", "NO", "ONE")
    wait_until(lambda: replica.execute("DBSIZE") == 0, "the evictions")


def test_a_replica_that_evicts_does_not_continue_from_its_files(start_node):
    master = start_node()
    replica = start_node(replicaof=master.address, appendonly=True)
    fill(master, "k", 20)
    wait_in_sync(master, replica)
    wait_until(lambda: not replica.info()["aof_rewrite_in_progress"], "the replica's AOF")
    limit(replica, -5000, "allkeys-lru")
    replica.execute("CONFIG", "SET", "replica-ignore-maxmemory", "no")
    assert replica.execute("DBSIZE") < 20
    replica.restart()
    wait_in_sync(master, replica)
    assert_same_data(master, replica)


def test_a_replica_that_lags_causes_no_eviction(start_node):
    master = start_node()
    replica = start_node(replicaof=master.address)
    wait_in_sync(master, replica)
    replica.freeze()
    limit(master, 1_500_000, "allkeys-lru")
    for _ in range(20):
        master.execute("SET", "k", "x" * 1_000_000)
    assert master.info("stats")["evicted_keys"] == 0


def test_a_large_excess_is_evicted_with_no_further_command(start_node):
    node = start_node()
    node.execute("DEBUG", "POPULATE", 10_000)
    node.execute("CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", "1mb")
    wait_until(lambda: used(node) <= 2**20, "the evictions")
    assert 1000 < node.execute("DBSIZE") < 2500


@pytest.mark.parametrize("server", SERVERS)
@pytest.mark.parametrize(("rule", "option"), [("lru", "IDLETIME"), ("lfu", "FREQ")])
def test_the_use_of_a_key_is_restored_and_saved(start_node, server, rule, option):
    node = start_node(server, maxmemory_policy=f"allkeys-{rule}", lfu_decay_time=0)
    node.execute("SET", "k", 1)
    node.execute("RESTORE", "k", 0, node.execute("DUMP", "k"), "REPLACE", option, 100)
    node.execute("DEBUG", "RELOAD")
    node.execute("TTL", "k")
    assert 100 <= node.execute("OBJECT", option, "k") < (101 if rule == "lfu" else 160)
    with pytest.raises(ReplyError, match="LFU maxmemory policy is"):
        node.execute("OBJECT", "FREQ" if rule == "lru" else "IDLETIME", "k")


def test_idle_times_need_no_limit(start_node):
    node = start_node()
    node.execute("MSET", "used", 1, "idle", 1)
    assert node.execute("OBJECT", "IDLETIME", "used") < 60
    node.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", 1_000_000)
    node.execute("GET", "used")
    node.execute("CLIENT", "NO-TOUCH", "on")
    node.execute("GET", "idle")
    idle_s = [node.execute("OBJECT", "IDLETIME", key) for key in ("used", "idle")]
    assert idle_s[0] < 1000 <= idle_s[1]


def test_the_first_question_finds_a_key_idle_that_was_only_looked_at(start_node):
    node = start_node(hz=100)
    node.execute("SET", "k", 1)
    node.execute("WAIT", 1, 200)  # the periodic work runs meanwhile
    node.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", 1_000_000)
    for name in ("TTL", "TYPE", "EXISTS"):
        node.execute(name, "k")
    assert node.execute("OBJECT", "IDLETIME", "k") >= 1000


def test_an_idle_time_given_to_restore_is_kept_with_no_policy(start_node):
    node = start_node(hz=100)
    node.execute("SET", "k", 1)
    node.execute("RESTORE", "k", 0, node.execute("DUMP", "k"), "REPLACE", "IDLETIME", 1000)
    node.execute("WAIT", 1, 200)  # the periodic work runs meanwhile
    assert node.execute("OBJECT", "IDLETIME", "k") >= 1000


def test_a_key_that_restore_replaces_is_freshly_used(start_node):
    node = start_node(maxmemory_policy="allkeys-lru")
    node.execute("SET", "k", 1)
    node.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", 1_000_000)
    node.execute("RESTORE", "k", 0, node.execute("DUMP", "k"), "REPLACE")
    assert node.execute("OBJECT", "IDLETIME", "k") < 1000
