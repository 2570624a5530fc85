"""`used_memory` is repeatable, follows the data, and is near a real server's."""

import random
import subprocess

import pytest

from tests.differential import grammar
from tests.differential.test_imitation import FAMILIES
from tests.differential.test_streams import EVERYTHING
from tests.support import require_tool, wait_until

KINDS = {
    "short strings": lambda n: [("SET", f"key:{n}", f"value:{n}")],
    "JSON with deadlines": lambda n: [("SET", f"session:{n}", "j" * 180, "EX", 999)],
    "small hashes": lambda n: [("HSET", f"user:{n}", "name", f"name {n}", "age", 30, "to", "a@b")],
    "large hashes": lambda n: [("HSET", f"h:{n % 3}", f"field:{n}", "v" * 30)],
    "lists": lambda n: [("RPUSH", f"queue:{n % 5}", "j" * 100)],
    "sets": lambda n: [("SADD", f"s:{n % 4}", f"member:{n}")],
    "sorted sets": lambda n: [("ZADD", f"z:{n % 4}", n / 4, f"member:{n}")],
    "streams": lambda n: [("XADD", f"x:{n % 2}", f"{n + 1}-0", "event", "e" * 60, "n", n)],
}
WRITES = [
    *("SET a word", "APPEND a word", "SET b word PX 5000", "DEL a h", "RENAME a b", "MOVE b 1"),
    *("HSET h word word", "HPEXPIRE h 5000 FIELDS 1 f", "HSET h f 1", "RPUSH l word", "LPOP l"),
    *("COPY l c DB 1 REPLACE", "SWAPDB 0 1", "SELECT 0", "SELECT 1", "ZADD z 1 word", "ZPOPMIN z"),
    *("SADD s word", "SORT l ALPHA STORE d", "XADD x * a word", "XTRIM x MAXLEN 1", "FLUSHDB"),
    *("DEBUG FAULT CLOCK ADVANCE 3000", "GET b", "HGETALL h", "DEBUG POPULATE 3 word"),
]


def used(node):
    return node.info("memory")["used_memory"]


def growth(node, make):
    node.execute("FLUSHALL", "SYNC")
    before = used(node)
    with node.client() as client:
        for start in range(0, 6000, 100):
            client.pipeline([each for n in range(start, start + 100) for each in make(n)])
    return used(node) - before


@pytest.mark.parametrize("kind", KINDS)
def test_data_counts_for_about_what_real_servers_need(shared_node, kind):
    ours = growth(shared_node("replnode"), KINDS[kind])
    for peer in ("redis-7.2", "redis-8.8", "valkey-9"):
        assert 0.5 < ours / growth(shared_node(peer), KINDS[kind]) < 2, peer


def test_the_running_count_equals_a_fresh_one(start_node):
    node, rng = start_node(maxmemory="1gb"), random.Random(1)
    node.execute("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    empty, client = used(node), node.client()
    for _ in range(30):
        lines = [line.replace("word", rng.randbytes(9).hex()) for line in rng.choices(WRITES, k=40)]
        client.pipeline([line.split() for line in lines], raise_errors=False)
        running = used(node)
        node.execute("CONFIG", "SET", "maxmemory", 0)
        assert used(node) == running, lines
        node.execute("CONFIG", "SET", "maxmemory", "1gb")
    node.execute("FLUSHALL")
    assert used(node) == empty


def test_every_command_keeps_the_count(start_node):
    node, rng = start_node(maxmemory="1gb", maxmemory_policy="volatile-ttl"), random.Random(2)
    node.execute("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    lines = [line for family in (*FAMILIES, EVERYTHING) for line in family]
    for _ in range(40):
        steps = [grammar.expand(rng.choice(lines), rng, at) for at in range(100)]
        commands = [each for step in steps for each in step]
        with node.client() as client:  # nothing blocks inside a transaction
            client.pipeline(
                [each for command in commands for each in (["MULTI"], command, ["EXEC"])],
                raise_errors=False,
            )
        running = used(node)
        node.execute("CONFIG", "SET", "maxmemory", 0)
        assert used(node) == running, commands
        node.execute("CONFIG", "SET", "maxmemory", "1gb")


def test_one_large_field_among_small_ones_counts(node):
    small = [word for n in range(20) for word in (f"field:{n}", n)]
    node.execute("HSET", "job", *small[:20], "payload", "x" * 100_000, *small[20:])
    assert node.execute("MEMORY", "USAGE", "job") > 100_000


def test_scripts_and_transactions_keep_the_count(start_node):
    node = start_node(maxmemory="1gb")
    node.execute("MSET", "a", 1, "b", 1)
    node.execute("EVAL", "redis.call('append', 'a', string.rep('x', 50000))", 0)
    node.client().pipeline([["MULTI"], ["SETRANGE", "b", 50_000, "x"], ["EXEC"]])
    running = used(node)
    node.execute("CONFIG", "SET", "maxmemory", 0)
    assert used(node) == running > 1_000_000


def test_collections_too_many_to_unpack_are_judged_by_the_others(start_node):
    node = start_node()
    script = """
        local members = {}
        for n = 1, 1000 do members[n] = 'member:' .. n end
        for n = 1, 200 do redis.call('sadd', 'set:' .. n, unpack(members, 1, 5 * n)) end
    """
    empty = used(node)
    node.execute("EVAL", script, 0)
    node.execute("DEBUG", "RELOAD")  # which leaves every set packed
    exact = sum(node.execute("MEMORY", "USAGE", f"set:{n}") for n in range(1, 201))
    assert used(node) - empty == pytest.approx(exact, rel=0.25)
    node.execute("CONFIG", "SET", "maxmemory", "1gb")
    wait_until(lambda: used(node) - empty == exact, "every set to be measured")


def test_memory_stats_has_the_fields_of_redis(shared_node):
    def stats(server):
        node = shared_node(server)
        node.execute("SET", "k", 1)
        reply = node.execute("MEMORY", "STATS")
        return dict(zip(reply[::2], reply[1::2], strict=True))

    ours, theirs = stats("replnode"), stats("redis-7.2")
    assert list(ours) == [name for name in theirs if not name.startswith((b"allocator", b"rss-"))]
    assert ours[b"keys.count"] == 1
    assert ours[b"overhead.total"] + ours[b"dataset.bytes"] == ours[b"total.allocated"]


def test_redis_cli_finds_the_hot_key(start_node):
    node = start_node(maxmemory_policy="allkeys-lfu", lfu_log_factor=0, lfu_decay_time=0)
    node.execute("MSET", "hot", 1, "cold", 1)
    for _ in range(20):
        node.execute("GET", "hot")
    command = [require_tool("redis-cli"), "-p", str(node.port), "--hotkeys"]
    summary = subprocess.check_output(command, text=True, timeout=60).partition("summary")[2]
    assert summary.index("counter: 25") < summary.index('hot"') < summary.index("counter: 5")
