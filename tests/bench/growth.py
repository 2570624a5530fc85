"""How much the cost of one item grows when there are ten times as many."""

import contextlib

from tests.bench import tools
from tests.bench.workloads import KEYS, Row


def _growth(costs, small):
    """`costs(size)` gives total costs by title."""
    before, after = costs(small), costs(10 * small)
    for title in before:
        yield Row(title, "growth", absolute=True), after[title] / before[title] / 10


def keys(server):
    def costs(count):
        with tools.node(server) as node:
            empty_bytes = tools.resident_bytes(node)
            tools.populate(node, count)
            save_s = tools.seconds(lambda: tools.slowly(node, "SAVE"))
            node.kill()
            load_s = tools.start_up_s(node)
            with tools.node(server) as replica:
                sync_s = tools.seconds(lambda: tools.full_sync(node, replica))
            return {
                "10M keys: SAVE": save_s,
                "10M keys: start-up": load_s,
                "10M keys: full sync": sync_s,
                "10M keys: memory": tools.resident_bytes(node) - empty_bytes,
            }

    return _growth(costs, KEYS)


def clients(server):
    def costs(count):
        with tools.node(server) as node:
            empty_bytes = tools.resident_bytes(node)
            rate = tools.redis_benchmark(node.port, "get", 150_000, clients=count)["rps"]
            for client in [node.client() for _ in range(count)]:
                client.execute("PING")
            return {
                "1,000 clients: time a request": count / rate,
                "1,000 clients: memory": tools.resident_bytes(node) - empty_bytes,
            }

    return _growth(costs, 100)


def replicas(server):
    def costs(count):
        window = {"repl_diskless_sync_delay": 60, "repl_diskless_sync_max_replicas": count}
        with contextlib.ExitStack() as nodes:
            master = nodes.enter_context(tools.node(server, **window))
            followers = [nodes.enter_context(tools.node(server)) for _ in range(count)]
            tools.populate(master, KEYS)
            elapsed_s = tools.seconds(lambda: tools.full_sync(master, *followers))
            assert master.info("stats")["total_forks"] == 1
            return {
                "20 replicas: one sync": elapsed_s,
                "20 replicas: master's memory": tools.resident_bytes(master),
            }

    return _growth(costs, 2)


def members(server):
    def costs(count):
        names = [b"member:%d" % number for number in range(count)]
        with tools.node(server) as node, node.client(timeout=tools.PATIENCE_S) as client:
            empty_bytes = tools.resident_bytes(node)

            def build():
                for start in range(0, count, 1000):
                    chunk = names[start : start + 1000]
                    pairs = [part for at, name in enumerate(chunk, start) for part in (at, name)]
                    client.pipeline([("RPUSH", "list", *chunk), ("SADD", "set", *chunk)])
                    client.pipeline([("HSET", "hash", *pairs), ("ZADD", "zset", *pairs)])

            return {
                "1M members: build": tools.seconds(build),
                "1M members: memory": tools.resident_bytes(node) - empty_bytes,
                "1M members: save and load": tools.seconds(
                    lambda: client.execute("DEBUG", "RELOAD")
                ),
            }

    return _growth(costs, 100_000)


def pauses(server):
    with tools.node(server) as node, node.client() as client:
        for start in range(0, KEYS, 10_000):
            client.pipeline(("HSET", f"h:{n}", "f", n) for n in range(start, start + 10_000))
        figures = tools.redis_benchmark(node.port, "lpush", 400_000)
    yield Row("slowest reply beside 1M hashes", "ms"), figures["max_latency_ms"]


WORKLOADS = [keys, clients, replicas, members, pauses]
