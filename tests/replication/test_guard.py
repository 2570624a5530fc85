"""The empty-master guard goes by run ids and positions, and remembers them with the data."""

import pytest

from tests.persistence.helpers import wait_idle
from tests.replication.peers import converge, link_fault, wait_for
from tests.support import wait_in_sync, wait_until

GUARD = {"replica_refuse_empty_master": True}


def assert_refuses(guarded, keys):
    wait_for(guarded, empty_master_guard="refusing")
    assert guarded.execute("DBSIZE") == keys


def come_back_written_to(master, guarded, wipe=False):
    link_fault(guarded, "MASTER", "CUT")
    master.kill()
    master.start(wipe=wipe).execute("SET", "fresh", 1)
    link_fault(guarded, "MASTER", "HEAL")


@pytest.mark.parametrize("written_to", [False, True])
@pytest.mark.parametrize("server", ["replnode", "redis-7.2"])
def test_a_shared_id_is_not_the_data(master, attach, server, written_to):
    heir, guarded = attach(master, server), attach(master, **GUARD)
    master.execute("MSET", *range(200))
    wait_in_sync(master, heir, guarded)
    master.kill()
    heir.execute("REPLICAOF", "NO", "ONE")
    heir.execute("CONFIG", "REWRITE")
    guarded.execute("REPLICAOF", *heir.address)
    wait_in_sync(heir, guarded)
    if written_to:
        come_back_written_to(heir, guarded)
    else:
        heir.kill()
        heir.start()  # from the empty dump of its first sync
    assert_refuses(guarded, 100)


@pytest.mark.parametrize("refused_before", [True, False])
@pytest.mark.parametrize("files", [{"appendonly": True}, {}], ids=["aof", "dump"])
def test_what_the_guard_knows_outlasts_a_restart(master, attach, files, refused_before):
    master.execute("MSET", "a", 1, "b", 2)
    guarded = attach(master, **GUARD, **files)
    wait_idle(guarded)
    if refused_before:
        master.restart()
        assert_refuses(guarded, 2)
    guarded.kill()
    if not refused_before:
        master.restart()
    master.execute("SET", "fresh", 1)
    assert_refuses(guarded.start(), 2)


def test_a_young_master_whose_backlog_has_expired_is_healthy(start_node, attach):
    master = start_node(repl_backlog_ttl=1)
    master.execute("SET", "k", 1)
    guarded = attach(master, **GUARD)
    link_fault(guarded, "MASTER", "CUT")
    wait_for(master, repl_backlog_active=0)
    link_fault(guarded, "MASTER", "HEAL")
    converge(master, guarded)
    assert "Refusing" not in guarded.log()


def test_a_guard_switched_on_later_learns_whom_it_follows(master, attach):
    master.execute("MSET", "a", 1, "b", 2)
    guarded = attach(master)
    guarded.execute("CONFIG", "SET", "replica-refuse-empty-master", "yes")
    wait_until((guarded.dir / "dump.rdb.guard").exists)
    come_back_written_to(master, guarded)
    assert_refuses(guarded, 2)


def test_a_replica_that_keeps_nothing_on_disk_keeps_no_guard_file(master, attach):
    master.execute("SET", "k", 1)
    guarded = attach(master, repl_diskless_load="swapdb", **GUARD)
    master.restart()
    assert_refuses(guarded, 1)
    assert not list(guarded.dir.iterdir())


@pytest.mark.parametrize(
    "server",
    ["replnode", "redis-7.2"]
    + [pytest.param(n, marks=pytest.mark.soak) for n in ("redis-6.2", "redis-8.8", "valkey-9")],
)
def test_a_wiped_aof_is_told_from_one_whose_base_is_empty(start_node, attach, server):
    master = start_node(server, appendonly=True, appendfsync="always")
    guarded = attach(master, **GUARD)
    master.execute("MSET", *range(20))
    converge(master, guarded)
    come_back_written_to(master, guarded)
    wait_until(lambda: guarded.execute("EXISTS", "fresh"))
    assert "Refusing" not in guarded.log()

    come_back_written_to(master, guarded, wipe=True)
    assert_refuses(guarded, 11)
    forks, refusals = master.info()["total_forks"], guarded.log().count("Refusing")
    guarded.wait_for_log("Refusing", count=refusals + 1)
    assert master.info()["total_forks"] == forks


def test_a_flush_that_was_missed_gets_through_after_the_backlog_has_expired(start_node, attach):
    master = start_node(repl_backlog_ttl=1)
    master.execute("SET", "k", 1)
    guarded = attach(master, **GUARD)
    link_fault(guarded, "MASTER", "CUT")
    master.execute("FLUSHALL")
    wait_for(master, repl_backlog_active=0)
    link_fault(guarded, "MASTER", "HEAL")
    converge(master, guarded)


def test_a_master_that_was_emptied_as_a_replica_is_refused(master, start_node, attach):
    master.execute("SET", "k", 1)
    guarded, empty = attach(master, **GUARD), start_node()
    link_fault(guarded, "MASTER", "CUT")
    master.execute("REPLICAOF", *empty.address)
    converge(empty, master)
    master.execute("REPLICAOF", "NO", "ONE")
    link_fault(guarded, "MASTER", "HEAL")
    assert_refuses(guarded, 1)


def test_the_guard_file_follows_the_dump(master, attach):
    guarded = attach(master, enable_protected_configs="yes", save=(3600, 1), **GUARD)
    wait_until((guarded.dir / "dump.rdb.guard").exists)
    guarded.execute("CONFIG", "SET", "dbfilename", "other.rdb")
    wait_until((guarded.dir / "other.rdb.guard").exists)


def test_a_refused_master_is_followed_once_it_has_a_backup_and_not_before(master, attach):
    master.execute("MSET", *range(20))
    master.execute("SAVE")
    backup = (dump := master.dir / "dump.rdb").read_bytes()
    guarded = attach(master, **GUARD)
    come_back_written_to(master, guarded, wipe=True)
    assert_refuses(guarded, 10)
    master.execute("SAVE")
    master.restart()
    wait_for(master, sync_full=1, connected_slaves=0)
    assert_refuses(guarded, 10)

    master.kill()
    dump.write_bytes(backup)
    converge(master.start(), guarded)
