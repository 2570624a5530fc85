"""The data that people store and the commands that they send, beside the bare ones."""

import functools
import itertools
import json
import random
import re

from tests.bench import tools
from tests.bench.workloads import Row
from tests.support import wait_in_sync

LARGE = 1_000_000
SCRIPT = (
    "local n = redis.call('incr', KEYS[1])\n"
    "if n == 1 then redis.call('pexpire', KEYS[1], ARGV[1]) end\n"
    "return n"
)


def _words(rng, count):
    return [rng.randbytes(4).hex() for _ in range(count)]


def _json_strings(rng):
    for number in range(300_000):
        record = {"id": number, "name": " ".join(_words(rng, 3)), "tags": _words(rng, 10)}
        yield "SET", f"session:{number}", json.dumps(record), "EX", 86_400


def _counters(rng):
    return (("SET", f"hits:{number}", rng.randrange(10**6)) for number in range(500_000))


def _small_hashes(rng):
    for number in range(200_000):
        name, mail = _words(rng, 2)
        fields = "name", name, "mail", f"{mail}@example.com", "age", number % 90, "plan", "free"
        yield "HSET", f"user:{number}", *fields


def _large_hashes(rng):
    return (("HSET", f"index:{number % 50}", *_words(rng, 200)) for number in range(5000))


def _small_sets(rng):
    return (("SADD", f"tags:{number}", *_words(rng, 8)) for number in range(100_000))


def _queues(rng):
    jobs = (["".join(_words(rng, 12)) for _ in range(100)] for _ in range(4000))
    return (("RPUSH", f"queue:{number % 100}", *each) for number, each in enumerate(jobs))


def _sorted_sets(keys, members):
    def commands(rng):
        for number in range(keys):
            pairs = ((rng.randrange(10**6) / 4, word) for word in _words(rng, members))
            yield "ZADD", f"board:{number}", *(part for pair in pairs for part in pair)

    return commands


def _streams(rng):
    for number in range(300_000):
        user, page = _words(rng, 2)
        yield "XADD", f"events:{number % 20}", "*", "user", user, "page", page, "n", number


def _read_streams(rng):
    """Three consumers have read everything, and a tenth is still pending."""
    for first in range(1, 300_000, 100):
        key, ids = f"orders:{first // 100 % 20}", [f"{first + n}-0" for n in range(100)]
        if first < 2000:
            yield "XGROUP", "CREATE", key, "billing", 0, "MKSTREAM"
        yield from (("XADD", key, each, "item", *_words(rng, 1), "count", 1) for each in ids)
        yield "XREADGROUP", "GROUP", "billing", f"worker:{first % 3}", "STREAMS", key, ">"
        yield "XACK", key, "billing", *ids[10:]


def _expiring_fields(rng):
    for number in range(50_000):
        tokens = _words(rng, 4)
        yield "HSET", f"devices:{number}", *(part for token in tokens for part in (token, "phone"))
        yield "HEXPIRE", f"devices:{number}", 86_400, "FIELDS", 3, *tokens[:3]


def _integer_sets(rng):
    return (("SADD", f"follows:{n}", *rng.sample(range(10**6), 100)) for n in range(20_000))


def _one_value(command, words_per_item):
    return lambda rng: ((command, "v", *_words(rng, 100 * words_per_item)) for _ in range(5000))


def _one_sorted_set(rng):
    for _ in range(5000):
        yield "ZADD", "v", *(x for word in _words(rng, 100) for x in (rng.randrange(10**6), word))


def _mixed(rng):
    kinds = _json_strings, _counters, _small_hashes, _small_sets, _sorted_sets(10**5, 10), _streams
    for commands in itertools.islice(zip(*(make(rng) for make in kinds), strict=False), 50_000):
        yield from commands


DATA = {
    "300k JSON strings with deadlines": _json_strings,
    "500k counters": _counters,
    "200k hashes of four fields": _small_hashes,
    "50 hashes of 10,000 fields": _large_hashes,
    "100k sets of eight": _small_sets,
    "100 lists of 4,000 jobs": _queues,
    "50k sorted sets of ten": _sorted_sets(50_000, 10),
    "300 sorted sets of 1,000": _sorted_sets(300, 1000),
    "20 streams of 15,000": _streams,
    "20 streams with groups": _read_streams,
    "50k hashes with field deadlines": _expiring_fields,
    "20k sets of 100 integers": _integer_sets,
    "one list of 500k": _one_value("RPUSH", 1),
    "one set of 500k": _one_value("SADD", 1),
    "one hash of 500k": _one_value("HSET", 2),
    "one sorted set of 500k": _one_sorted_set,
    "mixed data": _mixed,
}
_KEY = "key:__rand_int__"
COMMANDS = {
    "SET with EX": ("SET", _KEY, "x" * 100, "EX", 3600),
    "INCR": ("INCR", _KEY),
    "EXPIRE": ("EXPIRE", "board", 3600),
    "MGET of four": ("MGET", *[_KEY] * 4),
    "HSET": ("HSET", "hash", _KEY, "value"),
    "HGETALL of four": ("HGETALL", "user"),
    "LPUSH": ("LPUSH", "list", "value"),
    "SADD": ("SADD", "set", _KEY),
    "ZADD": ("ZADD", "zset", "__rand_int__", _KEY),
    "ZRANGE 0 19 WITHSCORES": ("ZRANGE", "board", 0, 19, "WITHSCORES"),
    "PUBLISH": ("PUBLISH", "channel", "message"),
    "XADD with MAXLEN ~": ("XADD", "stream", "MAXLEN", "~", 1000, "*", "user", _KEY),
    "a three-line EVAL": ("EVAL", SCRIPT, 1, _KEY, 60_000),
}
# For each type: what adds a thousand items, and the commands that Redis runs in O(log n) or less.
LARGE_VALUES = {
    "list": (lambda at, names: [("RPUSH", "v", *names)], ["LINDEX v -2", "LPOP v", "LSET v 1 x"]),
    "set": (lambda at, names: [("SADD", "v", *names)], ["SPOP v", "SRANDMEMBER v", "SSCAN v 0"]),
    "hash": (
        lambda at, names: [("HSET", "v", *(part for name in names for part in (name, at)))],
        ["HRANDFIELD v", "HEXPIRE v 99 FIELDS 1 m:5", "HSCAN v 0"],
    ),
    "sorted set": (
        lambda at, names: [
            ("ZADD", "v", *(part for name in names for part in (hash(name) % LARGE, name)))
        ],
        ["ZREVRANGE v 0 9", "ZRANK v m:5", "ZPOPMIN v", "ZCOUNT v 5 500000", "ZINCRBY v 9 m:7"],
    ),
    "stream": (
        lambda at, names: [
            ("XADD", "v", f"{at + n + 1}-0", "f", name) for n, name in enumerate(names)
        ],
        ["XDEL v 500000-0", "XINFO STREAM v", "XREVRANGE v + - COUNT 5", "XADD v * f x"],
    ),
}


def _stored(server, title, commands):
    with tools.node(server) as master, tools.node(server) as replica:
        empty_bytes = tools.resident_bytes(master)
        tools.send_all(master, commands)
        written_bytes = tools.settled_resident_bytes(master)
        yield Row(f"{title}: memory as written", "MB"), (written_bytes - empty_bytes) / 1e6
        yield (
            Row(f"{title}: full sync", "s"),
            tools.seconds(lambda: tools.full_sync(master, replica)),
        )
        key_count = replica.execute("DBSIZE")
        replica.kill()
        share = tools.child_private_bytes(master) / written_bytes
        yield Row(f"{title}: child's private memory", "% of parent", absolute=True), share * 100
        master.kill()
        yield Row(f"{title}: start-up", "s"), tools.start_up_s(master)
        assert master.execute("DBSIZE") == key_count
        loaded_bytes = tools.resident_bytes(master)
        yield Row(f"{title}: memory as loaded", "MB"), (loaded_bytes - empty_bytes) / 1e6
        yield Row(f"{title}: whole resident size", "MB"), loaded_bytes / 1e6


def _chosen(cases, only):
    return [(title, case) for title, case in cases.items() if re.search(only, title)]


def data(server, only=""):
    for title, make in _chosen(DATA, only):
        yield from _stored(server, title, make(random.Random(1)))


def commands(server, only=""):
    """Each runs at pipeline 16 on a master with one replica."""
    requests, applying_s = 200_000, 0
    with tools.node(server) as master, tools.node(server) as replica:
        tools.full_sync(master, replica)
        for title, command in _chosen(COMMANDS, only):
            master.execute("FLUSHALL", "SYNC")
            master.execute("ZADD", "board", *(x for n in range(1000) for x in (n / 4, f"m:{n}")))
            master.execute(
                "HSET", "user", "name", "Ada", "mail", "a@example.com", "age", 36, "n", 1
            )
            wait_in_sync(master, replica)
            offset = master.info("replication")["master_repl_offset"]
            before_s = tools.cpu_s(master), tools.cpu_s(replica)
            tools.redis_benchmark(master.port, command, requests, pipeline=16)
            wait_in_sync(master, replica)
            assert not master.info("errorstats")
            spent_s = tools.cpu_s(master) - before_s[0]
            applied_s = tools.cpu_s(replica) - before_s[1]
            applying_s += applied_s
            yield Row(f"{title}: server CPU", "µs/op"), spent_s / requests * 1e6
            if master.info("replication")["master_repl_offset"] - offset > requests:
                yield Row(f"{title}: replica's CPU", "µs/op"), applied_s / requests * 1e6
    yield Row("the replica, applying all of those", "s of CPU"), applying_s


def stalls(server, only=""):
    """The slowest of some quick commands on a value of a million items, just after a load."""
    for title, (add, quick_commands) in _chosen(LARGE_VALUES, only):
        with tools.node(server) as node:
            batches = (
                (at, [f"m:{n}" for n in range(at, at + 1000)]) for at in range(0, LARGE, 1000)
            )
            tools.send_all(node, (command for batch in batches for command in add(*batch)))
            tools.slowly(node, "DEBUG", "RELOAD")
            lines = [*quick_commands, "OBJECT ENCODING v", "MEMORY USAGE v", "INFO", "UNLINK v"]
            worst_s = max(
                tools.seconds(functools.partial(node.execute, *line.split())) for line in lines
            )
        yield Row(f"1M-item {title}: slowest quick command", "ms", absolute=True), worst_s * 1000


WORKLOADS = [data, commands, stalls]
