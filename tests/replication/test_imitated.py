"""Under `imitate`, replication and persistence do what the real server does beside them."""

import contextlib
import os
import time

import pytest

from replnode.imitation import SERVERS
from tests.persistence.helpers import last_increment, wait_idle
from tests.replication.peers import (
    QUIET,
    ScriptedMaster,
    converge,
    encode,
    snapshot,
    syncs,
    wait_for,
)
from tests.support import wait_in_sync, wait_until

_QUICK = ("redis-8.8",)


@pytest.fixture(
    params=[n if n in _QUICK else pytest.param(n, marks=pytest.mark.soak) for n in SERVERS]
)
def alike(request, start_node):
    """`alike(play)` runs `play(start)` on the real server and on its imitation, and compares."""
    name = request.param

    def compare(play):
        real = play(lambda **directives: start_node(name, **QUIET, **directives))
        assert play(lambda **directives: start_node(imitate=name, **QUIET, **directives)) == real

    return compare


def test_a_restart_from_the_aof(alike):
    def play(start):
        master = start()
        replica = start(replicaof=master.address, appendonly=True)
        wait_in_sync(master, replica)
        wait_idle(replica)
        master.execute("SET", "k", 1)
        wait_in_sync(master, replica)
        converge(master, replica.restart())
        return syncs(master)

    alike(play)


def test_a_dump_and_no_aof(alike):
    def play(start):
        node = start()
        node.execute("SET", "k", 1)
        node.execute("SAVE")
        dump = (node.dir / "dump.rdb").read_bytes()
        return dump[:20], node.restart(appendonly=True).execute("DBSIZE")

    alike(play)


@pytest.mark.parametrize("mode", ["disabled", "swapdb"])
def test_a_snapshot_that_is_too_new(alike, mode):
    def play(start):
        with contextlib.closing(ScriptedMaster()) as master:
            replica = start(repl_diskless_load=mode)
            replica.execute("SET", "k", 1)
            replica.execute("REPLICAOF", *master.address)
            master.sync(b"REDIS0079" + snapshot()[9:]).wait_closed()
            return replica.execute("DBSIZE")

    alike(play)


def test_the_options_that_a_master_knows_and_the_snapshot_that_it_sends(alike, connect):
    def play(start):
        master = start()
        options = "version 9.0.0", "rdb-channel 0", "rdb-no-compress 1", "set-rdb-client-id 9"
        replies = [connect(master).ask("REPLCONF", *option.split()) for option in options]
        offered = connect(master, "capa eof", "capa rdb-channel-repl", "capa dual-channel")
        for wire in (connect(master), connect(master, "capa eof")):
            wire.ask("PSYNC", "?", "-1")
            replies.append(wire.payload()[:9])
        return replies, offered.ask("PSYNC", "?", "-1").split()[0]

    alike(play)


@pytest.mark.parametrize("mode", ["disabled", "swapdb"])
def test_the_handshake(alike, mode):
    def play(start):
        with contextlib.closing(ScriptedMaster()) as master:
            start(replicaof=master.address, repl_diskless_load=mode)
            master.accept()
            return [request for request in master.requests if b"listening-port" not in request]

    alike(play)


def test_a_promoted_replica_with_writes_of_its_own(alike):
    def play(start):
        master = start()
        heir, sibling = (start(replicaof=master.address, replica_read_only=False) for _ in "ab")
        master.execute("SET", "k", 1)
        wait_in_sync(master, heir, sibling)
        lines = [("MULTI",), ("SET", "k", 2), ("WAIT", 0, 0), ("EXEC",)]
        wait_until(lambda: master.client().execute("WAIT", 2, 0) == 2)
        waited = master.client().pipeline(lines)[-1]
        wait_in_sync(master, heir, sibling)
        heir.execute("SET", "own", 1)
        heir.execute("REPLICAOF", "NO", "ONE")
        sibling.execute("REPLICAOF", *heir.address)
        wait_in_sync(heir, sibling)
        return waited, syncs(heir), sibling.execute("GET", "own")

    alike(play)


def test_progress_is_acknowledged_only_once_a_second(alike):
    def play(start):
        with contextlib.closing(ScriptedMaster()) as master:
            start(replicaof=master.address)
            wire, write = master.sync(snapshot()), encode("INCR n")
            wire.wait_ack(0)
            began_s = time.monotonic()
            for count in (1, 2, 3):
                wire.send(write)
                wire.wait_ack(count * len(write))
            assert time.monotonic() - began_s > 1.2

    alike(play)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_under_always(alike):
    def play(start):
        node = start(appendonly=True, appendfsync="always")
        if node.execute("CONFIG", "GET", "imitate"):  # it fsyncs at the start, which no device can
            node.faults.fail_disk()
        else:
            node.stop()
            (increment := last_increment(node)).unlink()
            increment.symlink_to("/dev/full")
            node.start()
        with pytest.raises(ConnectionError):
            node.execute("SET", "k", 1)
        return node.wait_exit(), "when the AOF fsync policy is 'always'" in node.log()

    alike(play)


@pytest.mark.parametrize("ignores", [False, pytest.param(True, marks=pytest.mark.soak)])
def test_a_replica_that_cannot_save(alike, ignores):
    def play(start):
        master = start()
        settings = {"save": (3600, 1), "replica_ignore_disk_write_errors": ignores}
        replica = start(replicaof=master.address, repl_diskless_load="swapdb", **settings)
        wait_in_sync(master, replica)
        (replica.dir / "dump.rdb").mkdir()
        replica.execute("BGSAVE")
        wait_for(replica, rdb_last_bgsave_status="err")
        master.execute("EVAL", "redis.call('publish', 'a', 1) redis.call('publish', 'b', 2)", 0)
        wait_in_sync(master, replica)
        master.execute("SET", "k", 1)
        if ignores:
            return master.execute("WAIT", 1, 30_000)
        return replica.wait_exit() != 0, "unable to write command to disk" in replica.log()

    alike(play)


@pytest.mark.parametrize("operation", ["write", "fsync"])
def test_a_failed_disk_under_always_ends_the_node(start_node, operation):
    node = start_node(imitate="redis-7.2", appendonly=True, appendfsync="always")
    node.faults.fail_disk(operation)
    with pytest.raises(ConnectionError):
        node.execute("SET", "k", 1)
    assert node.wait_exit() == 1
    assert "when the AOF fsync policy is 'always'" in node.log()


def test_a_failed_disk_ends_a_replica_at_the_next_write(master, attach):
    replica = attach(master, imitate="redis-7.2", appendonly=True)
    wait_idle(replica)
    replica.faults.fail_disk()
    master.execute("SET", "k", 1)
    wait_for(replica, aof_last_write_status="err")
    master.execute("SET", "k", 2)
    assert replica.wait_exit() == 1
    assert "Replica was unable to write command to disk" in replica.log()
