"""A replica that fails to apply its master's stream never claims to have done so."""

import resource
import sys
from pathlib import Path

import pytest

from tests.engine.test_containment import WITH_A_BUG
from tests.replication.peers import converge, link_fault, syncs, wait_for
from tests.support import wait_in_sync

MIB = 2**20
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit and /proc")


def cap_memory(node, extra_bytes):
    """Returns a function that lifts the cap."""
    pages = int(Path(f"/proc/{node.pid}/statm").read_text().split()[0])
    before = resource.prlimit(node.pid, resource.RLIMIT_AS)
    cap = pages * resource.getpagesize() + extra_bytes
    resource.prlimit(node.pid, resource.RLIMIT_AS, (cap, before[1]))
    return lambda: resource.prlimit(node.pid, resource.RLIMIT_AS, before)


def hold_full_syncs(master):
    master.execute("DEBUG", "FAULT", "SYNC", "STOP", "window")


@pytest.fixture
def buggy(master, attach):
    """A replica in which a write to the key `cursed` stops half way."""
    return attach(master, (sys.executable, "-c", WITH_A_BUG), appendonly=True)


def test_a_write_that_fails_half_way_is_mended_by_a_full_sync(master, buggy, attach):
    bottom = attach(buggy)
    master.execute("MSET", "a", 1, "cursed", 2, "b", 3)
    converge(master, buggy, bottom)
    assert syncs(master) == (2, 0)
    assert "could not apply 'mset'" in buggy.log()


def test_a_restart_does_not_continue_past_the_failed_write(master, buggy):
    wait_for(buggy, aof_rewrite_in_progress=0, aof_rewrite_scheduled=0)
    hold_full_syncs(master)
    master.execute("MSET", "a", 1, "cursed", 2, "b", 3)
    master.faults.wait_sync_stopped()
    buggy.kill()
    master.execute("DEBUG", "FAULT", "HEAL")
    converge(master, buggy.start())


def test_siblings_do_not_continue_from_it_once_it_is_promoted(master, buggy, attach):
    sibling = attach(master)
    link_fault(master, sibling, "HOLD")
    hold_full_syncs(master)
    master.execute("MSET", "a", 1, "cursed", 2, "b", 3)
    master.faults.wait_sync_stopped()
    buggy.execute("REPLICAOF", "NO", "ONE")
    sibling.execute("REPLICAOF", *buggy.address)
    converge(buggy, sibling)
    assert syncs(buggy) == (1, 0)


@linux_only
def test_a_write_that_it_has_no_memory_for_is_not_acknowledged(master, replica):
    lift_cap = cap_memory(replica, 8 * MIB)
    hold_full_syncs(master)
    master.execute("SETRANGE", "k", 100 * MIB, "x")
    assert master.execute("WAIT", 1, 200) == 0
    replica.wait_for_log("could not apply 'setrange'")
    master.execute("SET", "k", "small")
    lift_cap()
    master.execute("DEBUG", "FAULT", "HEAL")
    converge(master, replica)


@linux_only
def test_a_command_too_large_to_read_is_asked_for_again(start_node, attach):
    master = start_node(repl_backlog_size="100mb")
    replica = attach(master)
    lift_cap = cap_memory(replica, 8 * MIB)
    master.execute("SET", "k", b"v" * 20 * MIB)
    replica.wait_for_log("Out of memory")
    lift_cap()
    wait_in_sync(master, replica)
    assert replica.execute("STRLEN", "k") == 20 * MIB
    assert syncs(master)[0] == 1
