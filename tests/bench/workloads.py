"""The workloads. Each runs on one kind of server and yields `(row, figure)` pairs."""

import subprocess
import sys
import threading
from dataclasses import dataclass

from replnode.harness import Cluster, wait_until
from replnode.harness.backends.process.ports import ReservedPort
from replnode.resp.encoder import encode_command
from tests.bench import tools
from tests.support import wait_in_sync

KEYS = 1_000_000


@dataclass(frozen=True)
class Row:
    title: str
    unit: str
    absolute: bool = False  # the figure speaks for itself, so it gets no ratio


def sync(server):
    with tools.node(server) as master, tools.node(server) as replica:
        tools.populate(master, KEYS)
        elapsed_s = tools.seconds(lambda: tools.full_sync(master, replica))
        assert replica.execute("DBSIZE") == KEYS
    yield Row("diskless full sync, 1M keys", "s"), elapsed_s


def snapshot(server):
    with tools.node(server) as node:
        tools.populate(node, KEYS)
        save_s = tools.seconds(lambda: node.execute("SAVE"))
        node.kill()
        yield Row("start-up with that RDB", "s"), tools.start_up_s(node)
        assert node.execute("DBSIZE") == KEYS
        yield Row("SAVE", "s"), save_s
        resident = tools.resident_bytes(node)
        yield Row("resident memory", "MB"), resident / 1e6
        share = tools.child_private_bytes(node) / resident
        yield Row("child's private memory", "% of parent", absolute=True), share * 100


def mixed(server):
    with tools.node(server) as master, tools.node(server) as replica:
        tools.populate_mixed(master)
        elapsed_s = tools.seconds(lambda: tools.full_sync(master, replica))
        assert replica.execute("DBSIZE") == master.execute("DBSIZE")
    yield Row("full sync, mixed dataset", "s"), elapsed_s


def _throughput(node, title, test, requests, pipeline=1):
    before_s = tools.cpu_s(node)
    rate = tools.redis_benchmark(node.port, test, requests, pipeline)["rps"]
    yield Row(title, "k ops/s"), rate / 1000
    yield Row(f"{title}: server CPU", "µs/op"), (tools.cpu_s(node) - before_s) / requests * 1e6


def serve(server):
    with tools.node(server) as node:
        yield from _throughput(node, "SET", "set", 200_000)
        yield from _throughput(node, "GET", "get", 200_000)
        yield from _throughput(node, "GET, pipeline 16", "get", 1_500_000, 16)


def replicated(server):
    requests = 800_000
    directives = {"appendonly": True, "auto_aof_rewrite_percentage": 0}
    with tools.node(server, **directives) as master, tools.node(server) as replica:
        tools.full_sync(master, replica)
        master.execute("SET", "online", 1)
        wait_in_sync(master, replica)
        elapsed_s = requests / tools.redis_benchmark(master.port, "set", requests, 16)["rps"]
        elapsed_s += tools.seconds(lambda: wait_in_sync(master, replica))
    row = Row("SET, pipeline 16, AOF and a replica", "k ops/s")
    yield row, requests / elapsed_s / 1000


def always(server):
    with tools.node(server, appendonly=True, appendfsync="always") as node:
        yield from _throughput(node, "SET, appendfsync always", "set", 60_000)


def replay(server):
    commands = ([b"SET", b"key:%d" % number, b"value:%010d" % number] for number in range(KEYS))
    with tools.stopped(server, appendonly=True) as node:
        (node.dir / "appendonly.aof").write_bytes(b"".join(map(encode_command, commands)))
        yield Row("start-up with a 1M-command AOF", "s"), tools.start_up_s(node)
        assert node.execute("DBSIZE") == KEYS


def latency(server):
    """One full sync follows another for as long as the GETs run."""
    finished = threading.Event()

    def keep_syncing():
        while not finished.is_set():
            with tools.node(server) as replica:
                tools.full_sync(master, replica)

    with tools.node(server) as master:
        tools.populate(master, KEYS)
        syncing = threading.Thread(target=keep_syncing)
        syncing.start()
        try:
            wait_until(lambda: master.info("stats")["sync_full"], "the first sync")
            figures = tools.redis_benchmark(master.port, "get", 150_000)
        finally:
            finished.set()
            syncing.join()
    yield Row("p99 of GET during full syncs", "ms"), figures["p99_latency_ms"]


def cluster(server):
    with Cluster(replicas=2, server=server):
        pass
    second = Cluster(replicas=2, server=server)
    try:
        yield (
            Row("cluster of three, in sync", "ms"),
            tools.seconds(second.start) * 1000,
        )
    finally:
        second.close()


WORKLOADS = [sync, snapshot, mixed, serve, replicated, always, replay, latency, cluster]

_FAKEREDIS = """
import fakeredis, sys
fakeredis.TcpFakeServer.request_queue_size = 128
server = fakeredis.TcpFakeServer(("127.0.0.1", int(sys.argv[1])))
print(flush=True)
server.serve_forever()
"""


def fakeredis_rates():
    """Unpipelined SET and GET a second on fakeredis, the Python baseline."""
    port = ReservedPort()
    command = [sys.executable, "-c", _FAKEREDIS, str(port.number)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            server.stdout.readline()
            return [tools.redis_benchmark(port.number, t, 10_000)["rps"] for t in ("set", "get")]
        finally:
            server.kill()
            port.release()
