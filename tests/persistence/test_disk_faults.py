import os
import resource
import signal
import sys

import pytest

from tests.persistence.helpers import (
    FOREVER_US,
    aof_dir,
    files_in,
    last_increment,
    listed,
    wait_for_info,
    wait_idle,
)
from tests.support import ReplyError, assert_same_data, wait_in_sync, wait_until


def fault(node, *words):
    node.execute("DEBUG", "FAULT", "DISK", *words)


def assert_refuses_writes(node, cause):
    wait_for_info(node, aof_last_write_status="err")
    with pytest.raises(ReplyError, match=f"MISCONF Errors writing to the AOF file: {cause}"):
        node.execute("INCR", "n")


@pytest.mark.parametrize(("operation", "cause"), [("write", "No space"), ("fsync", "Input/output")])
def test_always_never_acknowledges_what_the_disk_refused(start_node, operation, cause):
    node = start_node(appendonly=True, appendfsync="always")
    node.execute("INCR", "n")
    fault(node, operation, "FAIL")
    with pytest.raises(ConnectionError):
        node.client().execute("INCR", "n")
    assert_refuses_writes(node, cause)
    with pytest.raises(ReplyError, match="Errors trying to SHUTDOWN"):
        node.execute("SHUTDOWN")
    fault(node, operation, "HEAL")
    wait_for_info(node, aof_last_write_status="ok")
    assert node.execute("INCR", "n") == 3
    node.kill()
    assert node.start().execute("GET", "n") == b"3"


def test_always_holds_when_another_command_in_the_round_meets_the_failure(start_node):
    node = start_node(appendonly=True, appendfsync="always")
    fault(node, "fsync", "FAIL")
    with pytest.raises(ConnectionError):
        node.client().pipeline([("INCR", "n"), ("BGREWRITEAOF",)])


def test_a_failed_fsync_ends_in_a_new_aof(start_node):
    node = start_node(appendonly=True)
    fault(node, "fsync", "FAIL", "ENOSPC")
    node.execute("INCR", "n")
    assert_refuses_writes(node, "No space")
    assert node.execute("WAITAOF", 1, 0, 1) == [0, 0]
    node.execute("DEBUG", "FAULT", "HEAL")
    assert node.execute("WAITAOF", 1, 0, 0) == [1, 0]
    assert listed(node) == ["2.base.rdb", "2.incr.aof"]
    node.kill()
    assert node.start().execute("GET", "n") == b"1"


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_write_that_the_kernel_cuts_short_is_taken_back_and_made_again(start_node):
    node = start_node(appendonly=True, aof_load_truncated=False)
    node.execute("SET", "first", "x" * 100_000)
    size = last_increment(node).stat().st_size
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (size + 10, resource.RLIM_INFINITY))
    node.execute("INCR", "n")
    assert_refuses_writes(node, "File too large")
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_for_info(node, aof_last_write_status="ok", aof_buffer_length=0)
    node.kill()
    assert node.start().execute("GET", "n") == b"1"


def test_everysec_serves_clients_during_a_slow_fsync(start_node):
    node = start_node(appendonly=True)
    fault(node, "fsync", "SLOW", 600_000)
    node.execute("INCR", "n")
    wait_for_info(node, aof_pending_bio_fsync=1)
    assert node.execute("INCR", "n") == 2
    node.wait_for_log("fsync is taking too long")
    assert node.info()["aof_delayed_fsync"] >= 1
    assert node.execute("WAITAOF", 1, 0, 1) == [0, 0]


def test_no_appendfsync_on_rewrite_skips_the_fsync(start_node):
    node = start_node(appendonly=True, appendfsync="always", no_appendfsync_on_rewrite=True)
    node.execute("CONFIG", "SET", "rdb-key-save-delay", FOREVER_US)
    node.execute("INCR", "n")
    node.execute("BGREWRITEAOF")
    fault(node, "fsync", "FAIL")
    assert node.execute("INCR", "n") == 2
    assert node.execute("WAITAOF", 1, 0, 1) == [0, 0]


@pytest.mark.parametrize("incremental", [True, False])
@pytest.mark.parametrize(
    ("command", "directive", "pattern"),
    [
        ("BGSAVE", "rdb_save_incremental_fsync", "temp-*.rdb"),
        ("BGREWRITEAOF", "aof_rewrite_incremental_fsync", "*/temp-*.base"),
    ],
)
def test_where_a_child_first_fsyncs(start_node, command, directive, pattern, incremental):
    node = start_node(rdbcompression=False, **{directive: incremental})
    node.execute("DEBUG", "POPULATE", 600, "key", 10_000)
    fault(node, "fsync", "SLOW", 600_000)
    node.execute(command)

    def written_mb():
        return sum(path.stat().st_size for path in node.dir.glob(pattern)) // 1_000_000

    wait_until(lambda: written_mb() == (4 if incremental else 6), "the child to reach an fsync")
    assert b"SLOW 600000" in node.execute("DEBUG", "FAULT", "STATUS")
    assert written_mb() == (4 if incremental else 6)


@pytest.mark.parametrize("follows", [True, False])
def test_a_replicas_aof_catches_up_after_a_full_disk(start_node, follows):
    master = start_node()
    replica = start_node(
        appendonly=True, replicaof=master.address, replica_ignore_disk_write_errors=follows
    )
    wait_in_sync(master, replica)
    wait_for_info(replica, aof_rewrite_in_progress=0, aof_rewrite_scheduled=0)
    fault(replica, "write", "FAIL")
    for _ in range(3):
        master.execute("INCR", "n")
        wait_for_info(replica, aof_last_write_status="err")
    if follows:
        wait_in_sync(master, replica)
    fault(replica, "write", "HEAL")
    wait_for_info(replica, aof_last_write_status="ok")
    replica.kill()
    wait_in_sync(master, replica.start())
    assert_same_data(master, replica)
    assert master.info()["sync_full"] == 1


@pytest.mark.parametrize("words", ["read FAIL", "write FAIL EPERM", "write SLOW", "fsync SLOW -1"])
def test_a_malformed_fault_is_refused(node, words):
    with pytest.raises(ReplyError, match="ERR"):
        fault(node, *words.split())


def test_writes_resume_soon_after_space_returns_however_many_rewrites_failed(start_node):
    node = start_node(appendonly=True)
    fault(node, "write", "FAIL")
    node.execute("INCR", "n")
    assert_refuses_writes(node, "No space")
    node.execute("BGREWRITEAOF")
    wait_until(lambda: node.info()["aof_rewrites_consecutive_failures"] >= 4, "four failures")
    fault(node, "write", "HEAL")
    wait_for_info(node, aof_last_write_status="ok")
    assert node.execute("INCR", "n") == 2
    node.kill()
    assert node.start().execute("GET", "n") == b"2"


def test_a_replica_keeps_at_most_64_mb_for_a_full_disk(start_node):
    master = start_node()
    replica = start_node(
        appendonly=True, replicaof=master.address, replica_ignore_disk_write_errors=True
    )
    wait_in_sync(master, replica)
    wait_idle(replica)
    fault(replica, "write", "FAIL")

    def send(megabytes):
        for _ in range(megabytes):
            master.client().pipeline([("SET", "large", bytes(1 << 20)), ("INCR", "n")])
        wait_in_sync(master, replica)

    send(60)
    assert replica.info()["aof_buffer_length"] > 60 << 20
    send(5)
    wait_until(lambda: replica.info()["aof_buffer_length"] < 2 << 20, "the buffer to be dropped")
    fault(replica, "write", "HEAL")
    wait_for_info(replica, aof_last_write_status="ok")
    replica.kill()
    wait_in_sync(master, replica.start())
    assert_same_data(master, replica)
    assert master.info()["sync_full"] == 1


def test_a_manifest_that_cannot_be_stored_leaves_no_copies_of_the_data(start_node):
    node = start_node(rdb_key_save_delay=200_000)
    node.execute("SET", "key", "value")
    blocker = aof_dir(node) / "temp-appendonly.aof.manifest"
    blocker.mkdir(parents=True)
    node.execute("CONFIG", "SET", "appendonly", "yes")
    node.execute("INCR", "n")
    wait_for_info(node, aof_rewrites_consecutive_failures=3)
    assert files_in(aof_dir(node)) == {}


def test_a_deleted_dir_raises_the_alarm_and_refuses_the_shutdown(start_node, tmp_path):
    node = start_node(save=(1, 1), enable_protected_configs="yes")
    (gone := tmp_path / "gone").mkdir()
    node.execute("CONFIG", "SET", "dir", str(gone))
    gone.rmdir()
    node.execute("INCR", "n")
    wait_until(lambda: node.info("persistence")["rdb_last_bgsave_status"] == "err", "the alarm")
    os.kill(node.pid, signal.SIGTERM)
    node.wait_for_log("Errors trying to shut down")
    node.execute("CONFIG", "SET", "dir", str(node.dir))
    assert node.restart().execute("GET", "n") == b"1"


def launcher(*statements):
    """A node that starts in unusual surroundings."""
    lines = [*statements, "from replnode.server.main import main", "exit(main(sys.argv[1:]))"]
    return [sys.executable, "-c", "\n".join(["import sys", *lines])]


def test_a_save_ends_well_under_a_parent_that_ignores_sigchld(start_node):
    node = start_node(launcher("import signal", "signal.signal(signal.SIGCHLD, signal.SIG_IGN)"))
    node.execute("INCR", "n")
    node.execute("BGSAVE")
    wait_for_info(node, rdb_changes_since_last_save=0)


def test_everysec_still_fsyncs_when_no_thread_can_start(start_node):
    no_threads = launcher("import threading", "threading.stack_size(1 << 60)")
    node = start_node(no_threads, appendonly=True)
    node.execute("INCR", "n")
    assert node.execute("WAITAOF", 1, 0, 0) == [1, 0]
