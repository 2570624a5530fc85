"""A position is recorded, or served, only while the data is exactly what the stream made it."""

import contextlib
import random
import re

import pytest

from tests.persistence.helpers import last_increment, wait_idle
from tests.replication.peers import QUIET, converge, link_fault, syncs, wait_for
from tests.support import wait_in_sync, wait_until

AOF = {"appendonly": True, "shutdown_timeout": 0, **QUIET}
LONG = b"v" * 10_000


@contextlib.contextmanager
def blocked(node, *command):
    """The body wakes the client."""
    waiting = node.info("clients")["blocked_clients"]
    with node.client() as client:
        client.send(*command)
        wait_until(lambda: node.info("clients")["blocked_clients"] > waiting)
        yield
        client.read()


def zero_a_page(node):
    """As a power cut can: inside a value, so that the file is still valid RESP."""
    path = last_increment(node)
    content = path.read_bytes()
    path.write_bytes(content.replace(LONG, LONG[:2000] + bytes(4096) + LONG[6096:], 1))


@pytest.fixture
def writable(master, attach):
    replica = attach(master, replica_read_only=False, **AOF)
    wait_idle(replica)
    return replica


def test_a_blocked_client_that_the_master_wakes_is_a_write_of_ones_own(master, writable):
    with blocked(writable, "BLPOP", "q", 0):
        master.execute("RPUSH", "q", "a", "b")
    kill_once_in_sync(master, writable)
    converge(master, writable.start())
    assert writable.execute("LRANGE", "q", 0, -1) == [b"a", b"b"]
    assert syncs(master) == (2, 0)


def kill_once_in_sync(master, replica):
    wait_in_sync(master, replica)
    replica.kill()


def test_zeros_inside_a_value_put_the_position_in_doubt(master, writable):
    master.execute("SET", "k", LONG)
    kill_once_in_sync(master, writable)
    zero_a_page(writable)
    converge(master, writable.start())
    assert syncs(master) == (2, 0)
    assert "does not match its checksum" in writable.log()


@pytest.mark.parametrize("damaged", [False, True])
def test_a_base_of_plain_commands_has_a_checksum_too(master, attach, damaged):
    master.execute("SET", "k", LONG)
    replica = attach(master, aof_use_rdb_preamble=False, **AOF)
    wait_idle(replica)
    master.execute("SET", "later", 1)
    kill_once_in_sync(master, replica)
    [base] = replica.dir.glob("*/*.base.aof")
    if damaged:
        content = base.read_bytes()
        base.write_bytes(content[:4096] + bytes(4096) + content[8192:])
    converge(master, replica.start())
    assert syncs(master) == ((2, 0) if damaged else (1, 1))


def test_a_line_without_a_checksum_is_trusted_and_can_be_added_to(master, writable):
    master.execute("SET", "k", 1)
    kill_once_in_sync(master, writable)
    path = last_increment(writable)
    effects = re.sub(rb"#REPL:.*\r\n", b"", content := path.read_bytes())
    words = re.findall(rb"#REPL:[^@]*", content)[-1]
    path.write_bytes(effects + words + b"@%d\r\n" % len(effects))
    for partial_syncs in (1, 2):
        writable.start()
        master.execute("INCR", "k")
        converge(master, writable)
        assert syncs(master) == (1, partial_syncs)
        writable.kill()


@pytest.mark.parametrize("files", [AOF, {"save": (3600, 1)}], ids=["aof", "dump"])
def test_reads_and_messages_leave_the_position_good(master, attach, files):
    replica = attach(master, **files)
    wait_idle(replica)
    master.execute("PFADD", "counter", "a", "b")
    wait_in_sync(master, replica)
    assert replica.execute("PFCOUNT", "counter") == 2
    replica.execute("PUBLISH", "channel", "message")
    replica.execute("EVAL", "redis.call('publish', 'a', 1) redis.call('publish', 'b', 2)", 0)
    converge(master, replica.restart())
    assert syncs(master) == (1, 1)


def test_own_writes_survive_a_dropped_link_as_in_redis(master, writable):
    writable.execute("SET", "own", 1)
    link_fault(master, writable, "DROP")
    wait_for(master, sync_partial_ok=1)
    assert writable.execute("GET", "own") == b"1"


@pytest.mark.parametrize("diskless", [True, False])
def test_a_copy_of_a_replica_with_own_writes_has_no_position(master, writable, attach, diskless):
    writable.execute("CONFIG", "SET", "repl-diskless-sync", "yes" if diskless else "no")
    writable.execute("SET", "own", 1)
    copy = attach(writable, save=(3600, 1))
    converge(master, copy.restart(replicaof=master.address))


def test_siblings_get_the_own_writes_of_a_replica_that_is_promoted(master, writable, attach):
    sibling = attach(master)
    writable.execute("SET", "own", 1)
    writable.execute("REPLICAOF", "NO", "ONE")
    sibling.execute("REPLICAOF", *writable.address)
    converge(writable, sibling)


def test_a_write_that_a_script_keeps_out_of_the_aof_voids_its_position(start_node, attach):
    master = start_node(**AOF)
    replica = attach(master)
    master.execute("EVAL", "redis.set_repl(redis.REPL_REPLICA) redis.call('set', 'k', 1)", 0)
    wait_in_sync(master, replica)
    converge(master.restart(), replica)


class Mischief:
    """A chain of three nodes with AOFs, and all that can part their data, files and streams."""

    def __init__(self, start_node, nowhere, rng, server):
        self.rng, self.nowhere, self.continued = rng, nowhere, 0
        self.nodes = [start_node(server, **AOF)]
        for _ in range(2):
            upstream = self.nodes[-1].address
            self.nodes.append(
                start_node(server, replicaof=upstream, replica_read_only=False, **AOF)
            )
        self.master = self.nodes[0]
        self.settle()

    def settle(self):
        for upstream, replica in zip(self.nodes, self.nodes[1:], strict=False):
            wait_in_sync(upstream, replica)
        for node in self.nodes:
            wait_idle(node)

    def write(self, node):
        rng, key = self.rng, self.rng.randrange(3)
        choices = [
            [("INCR", f"n{key}")],
            [("SET", f"long{key}", LONG)],
            [("SET", f"lapsing{key}", 1, "PX", 1)],
            [("PFADD", "counter", rng.random())],
            [("EVAL", "redis.call('incr', 'x') redis.call('incr', 'y')", 0)],
            [("MULTI",), ("INCR", "x"), ("SELECT", key), ("INCR", "y"), ("EXEC",)],
        ]
        with node.client() as client:
            client.pipeline(rng.choice(choices))

    def write_locally(self, replica):
        self.write(replica)

    def read(self, replica):
        replica.execute("PFCOUNT", "counter")

    def wake_a_blocked_client(self, replica):
        queue = f"queue{self.rng.random()}"
        command = self.rng.choice([("BLPOP", queue, 0), ("BLMPOP", 0, 1, queue, "RIGHT")])
        with blocked(replica, *command):
            self.master.execute("RPUSH", queue, "a", "b")

    def expire_locally(self, replica):
        self.master.execute("SET", "kept", 1)
        self.settle()
        replica.execute("PEXPIRE", "kept", 1)
        wait_until(lambda: not replica.execute("EXISTS", "kept"))

    def change_role_in_a_transaction(self, replica):
        node = self.rng.choice([self.master, replica])
        upstream = self.nodes[self.nodes.index(replica) - 1].address
        roles = [self.nowhere, ("NO", "ONE")] if node is self.master else [("NO", "ONE"), upstream]
        lines = [("REPLICAOF", *role) for role in roles]
        lines.insert(self.rng.randrange(3), ("INCR", "midway"))
        with node.client() as client:
            client.pipeline([("MULTI",), *lines, ("EXEC",)])

    def fail_the_disk(self, replica):
        replica.execute("CONFIG", "SET", "replica-ignore-disk-write-errors", "yes")
        replica.faults.fail_disk("write")
        self.master.execute("INCR", "while-failing")
        wait_for(replica, aof_last_write_status="err")
        replica.faults.heal()
        wait_for(replica, aof_last_write_status="ok")

    def restart(self, victim):
        rng = self.rng
        victim.stop() if victim is self.master or rng.random() < 0.3 else victim.kill()
        if (chance := rng.random()) < 0.15:
            zero_a_page(victim)
        elif chance < 0.3:
            content = last_increment(victim).read_bytes()
            last_increment(victim).write_bytes(content[: rng.randint(0, len(content))])
        if victim is not self.master:
            self.write(self.master)
        victim.start()

    def play_round(self):
        """Redis never continues after a restart from an AOF, so each such link must end equal."""
        rng, nodes = self.rng, self.nodes
        kinds = [self.write_locally, self.read, self.wake_a_blocked_client, self.expire_locally]
        kinds += self.change_role_in_a_transaction, self.fail_the_disk
        for _ in range(rng.randrange(3)):
            self.write(self.master)
            self.settle()
            rng.choice(kinds)(rng.choice(nodes[1:]))
            self.settle()
        place = rng.randrange(3)
        before = syncs(nodes[place - 1])[1] if place else 0
        self.restart(nodes[place])
        self.settle()
        self.continued += syncs(nodes[max(place - 1, 0)])[1] > before
        for upper in {max(place - 1, 0), min(place, 1)}:
            converge(nodes[upper], nodes[upper + 1])


SEEDS = [2, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(3, 21))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_partial_resync_that_redis_would_not_make_ends_equal(start_node, free_port, seed):
    mischief = Mischief(start_node, ("127.0.0.1", free_port()), random.Random(seed), "replnode")
    rounds = 0
    while rounds < 12 or not mischief.continued:
        mischief.play_round()
        rounds += 1
        assert rounds < 60, "no restart ever led to a partial resync"
