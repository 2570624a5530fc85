"""What the workloads share."""

import contextlib
import itertools
import random
import subprocess
import time

from replnode.harness import Node, wait_until
from tests.support import REPLNODE_COMMAND

PATIENCE_S = 600


def node(server, **directives):
    """A node that is not yet started. replnode starts as a user's would: in a new interpreter."""
    defaults = {"repl_diskless_load": "on-empty-db", "client_output_buffer_limit": "replica 0 0 0"}
    if server == "replnode":  # as in Redis 8.8 by default; it also leaves a full sync uncompressed
        defaults["repl_rdb_channel"] = True
    return Node(REPLNODE_COMMAND if server == "replnode" else server, **defaults | directives)


@contextlib.contextmanager
def stopped(server, **directives):
    unstarted = node(server, **directives)
    try:
        yield unstarted
    finally:
        unstarted.close()


def slowly(target, *command):
    with target.client(timeout=PATIENCE_S) as client:
        return client.execute(*command)


def seconds(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def start_up_s(target):
    return seconds(lambda: target.start(wait=False).wait_ready(PATIENCE_S))


def populate(target, keys):
    slowly(target, "DEBUG", "POPULATE", keys, "key", 16)


def send_all(target, commands):
    commands = iter(commands)
    with target.client(timeout=PATIENCE_S) as client:
        while batch := list(itertools.islice(commands, 500)):
            client.pipeline(batch)


def populate_mixed(target):
    """10,000 small values of each type, and 50 of each with 1,000 members."""
    rng = random.Random(1)
    words = [rng.randbytes(4).hex() for _ in range(5000)]
    with target.client() as client:
        for number in range(10_050):
            members = rng.sample(words, 10 if number < 10_000 else 1000)
            pairs = [part for member in members for part in (member, rng.choice(words))]
            scored = [part for member in members for part in (rng.randrange(10**6) / 4, member)]
            client.pipeline(
                [
                    ("HSET", f"hash:{number}", *pairs),
                    ("RPUSH", f"list:{number}", *members),
                    ("SADD", f"set:{number}", *members),
                    ("ZADD", f"zset:{number}", *scored),
                    ("SET", f"text:{number}", " ".join(rng.choices(words, k=114))[:1024]),
                ]
            )


def full_sync(master, *replicas):
    def is_up(replica):
        with replica.client(timeout=PATIENCE_S) as client:
            return b"master_link_status:up" in client.execute("INFO", "replication")

    for replica in replicas:
        replica.execute("REPLICAOF", *master.address)
    for replica in replicas:
        wait_until(lambda replica=replica: is_up(replica), "the link", timeout=PATIENCE_S)


def resident_bytes(target):
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(target.pid)])) * 1024


def settled_resident_bytes(target):
    """Once the server has finished what it does in the background after a burst of writes."""
    time.sleep(1)
    for _ in range(40):
        before_s = cpu_s(target)
        time.sleep(0.5)
        if cpu_s(target) - before_s < 0.012:
            break
    return resident_bytes(target)


def child_private_bytes(target):
    def has_no_child():
        return not target.info("persistence")["rdb_bgsave_in_progress"]

    wait_until(has_no_child, "the child of a full sync")
    target.execute("BGSAVE")
    wait_until(has_no_child, "the save", timeout=PATIENCE_S)
    return target.info("persistence")["rdb_last_cow_size"]


def cpu_s(target):
    usage = target.info("cpu")
    return usage["used_cpu_sys"] + usage["used_cpu_user"]


def redis_benchmark(port, test, requests, pipeline=1, clients=50):
    """The figures of a built-in test or a command: `rps`, `p99_latency_ms`, `max_latency_ms`..."""
    options = {"-p": port, "-n": requests, "-P": pipeline, "-c": clients, "-r": 100_000}
    command = [
        "redis-benchmark",
        "--csv",
        *(str(word) for pair in options.items() for word in pair),
        *(("-t", test) if isinstance(test, str) else map(str, test)),
    ]
    output = subprocess.check_output(
        command, stderr=subprocess.DEVNULL, text=True, timeout=PATIENCE_S
    )
    # The first column holds the command, with its own commas, quotes and lines.
    names = output.partition("\n")[0].replace('"', "").split(",")[1:]
    figures = output.strip().replace('"', "").split(",")[-len(names) :]
    return dict(zip(names, map(float, figures), strict=True))
