"""Every peer in every role beside replnode: the table in docs/compatibility.md."""

import shutil

import pytest

from tests.peers.dataset import FEATURES, FUTURE_MS, assert_newer_state_kept, fill, run
from tests.replication.peers import QUIET, converge, syncs, wait_for
from tests.support import PEERS, assert_same_data, wait_until

both_ways = pytest.mark.parametrize("inwards", [True, False], ids=["in", "out"])


def sampled(*names):
    """Every peer in the soak run, and only these in the usual one."""
    peers = [pytest.param(p, marks=[] if p in names else [pytest.mark.soak]) for p in PEERS]
    return pytest.mark.parametrize("peer", peers)


def pair(make_node, peer, inwards, ours=None, **directives):
    """The source, started and filled, and the target, not yet started."""
    nodes = make_node(peer, **directives), make_node(**directives, **ours or {})
    source, target = nodes if inwards else nodes[::-1]
    fill(source.start(), peer)
    return source, target


def file_version(peer):
    """Redis 6.2 reads nothing newer than version 9."""
    return {"rdb_version": 9} if peer == "redis-6.2" else {}


@pytest.mark.parametrize("peer", PEERS)
@both_ways
def test_a_replica_takes_the_snapshot_and_the_stream(make_node, peer, inwards):
    master, replica = pair(make_node, peer, inwards, file_version(peer))
    replica.start(replicaof=master.address)
    converge(master, replica)
    fill(master, peer, "later:")
    converge(master, replica)
    assert syncs(master)[0] == 1
    assert not replica.info("errorstats")
    replica.execute("REPLICAOF", "NO", "ONE")
    for prefix in ("", "later:"):
        assert_newer_state_kept(replica, peer, prefix)


@pytest.mark.soak
def test_redis_6_gets_a_version_that_it_reads_without_being_asked_for(make_node):
    master, replica = pair(make_node, "redis-6.2", inwards=False)
    replica.start(replicaof=master.address)
    converge(master, replica)
    fill(master, "redis-6.2", "later:")
    converge(master, replica)


@sampled("redis-6.2", "redis-8.8", "valkey-9")
@both_ways
def test_a_dump(make_node, peer, inwards):
    ours = {"imitate": peer} if peer == "valkey-9" and not inwards else file_version(peer)
    source, target = pair(make_node, peer, inwards, ours)
    source.execute("SAVE")
    shutil.copy(source.dir / "dump.rdb", target.dir)
    assert_same_data(source, target.start())
    assert_newer_state_kept(target, peer)


@sampled("redis-8.8")
@both_ways
@pytest.mark.parametrize("preamble", [True, False], ids=["rdb-base", "command-base"])
def test_an_aof(make_node, peer, inwards, preamble):
    if peer == "redis-6.2" and not (inwards or preamble):
        pytest.skip("a base of commands makes consumer groups with options that Redis 6.2 lacks")
    ours = file_version(peer)
    if peer == "valkey-9" and preamble and not inwards:
        ours = {"imitate": peer}
    source, target = pair(
        make_node, peer, inwards, ours, appendonly=True, aof_use_rdb_preamble=preamble
    )
    wait_for(source, aof_rewrite_in_progress=0)
    source.execute("BGREWRITEAOF")
    wait_for(source, aof_rewrite_in_progress=0, aof_rewrite_scheduled=0)
    fill(source, peer, "later:")
    folder = source.dir / "appendonlydir"
    if peer != "redis-6.2":
        shutil.copytree(folder, target.dir / folder.name)
    elif inwards:
        shutil.copy(source.dir / "appendonly.aof", target.dir)
    else:
        # Redis 6.2 has one file, which is the base and then the rest, and it has no annotations.
        base, rest = (next(folder.glob(f"*.{part}.*")).read_bytes() for part in ("base", "incr"))
        rest = b"".join(line for line in rest.splitlines(True) if not line.startswith(b"#REPL"))
        (target.dir / "appendonly.aof").write_bytes(base + rest)
    assert_same_data(source, target.start())
    for prefix in ("", "later:"):
        assert_newer_state_kept(target, peer, prefix)


def restore_all(source, target, peer):
    for db in (3, 0):
        for node in (source, target):
            node.execute("SELECT", db)
        for key in source.execute("KEYS", "*"):
            deadline = FUTURE_MS if key == b"text" else 0
            target.execute("RESTORE", key, deadline, source.execute("DUMP", key), "ABSTTL")
    if "functions" in FEATURES[peer]:
        target.execute("FUNCTION", "RESTORE", source.execute("FUNCTION", "DUMP"))


@sampled("redis-7.2", "redis-8.8")
def test_payloads_go_out(make_node, peer):
    ours = {"imitate": peer} if peer == "valkey-9" else file_version(peer)
    source, target = pair(make_node, peer, False, ours)
    restore_all(source, target.start(), peer)
    assert_same_data(source, target)
    assert_newer_state_kept(target, peer)


@sampled("redis-8.8", "valkey-9")
def test_payloads_come_in_and_reach_a_replica_of_the_same_kind(make_node, start_node, peer):
    source, target = pair(make_node, peer, True, file_version(peer))
    replica = start_node(peer, replicaof=target.start().address)
    converge(target, replica)
    restore_all(source, target, peer)
    converge(target, replica)
    assert_same_data(source, target)
    assert_newer_state_kept(target, peer)


@sampled("redis-6.2", "valkey-9")
def test_a_payload_of_redis_8_reaches_an_older_replica(start_node, shared_node, peer):
    source, master = shared_node("redis-8.8"), start_node(**file_version(peer))
    fill(source, peer)
    replica = start_node(peer, replicaof=master.address)
    converge(master, replica)
    restore_all(source, master, peer)
    converge(master, replica)
    if "field deadlines" in FEATURES[peer]:
        asked = "HPEXPIRETIME", "small-expiring", "FIELDS", 3, "member:0", "member:1", "member:2"
        assert replica.execute(*asked) == [-1, FUTURE_MS, FUTURE_MS + 5]


@sampled("redis-8.8")
@pytest.mark.parametrize("diskless", [True, False], ids=["diskless", "disk"])
def test_following_a_busy_master_taking_over_and_handing_back(start_node, peer, diskless):
    real = start_node(peer, repl_diskless_sync=diskless, rdb_key_save_delay=200, **QUIET)
    fill(real, peer)
    real.execute("DEBUG", "POPULATE", 1000)
    ours = start_node(replicaof=real.address, **QUIET, **file_version(peer))

    def is_up_after_more_writes():
        run(real, ["INCR during", "XADD busy MAXLEN ~ 100 * field value", "LPUSH queue job"])
        return ours.info("replication")["master_link_status"] == "up"

    wait_until(is_up_after_more_writes)
    fill(real, peer, "followed:")
    converge(real, ours)

    for round_name, master, replica in (("taken:", ours, real), ("returned:", real, ours)):
        full_syncs, partial_syncs = syncs(master)
        master.execute("REPLICAOF", "NO", "ONE")
        replica.execute("REPLICAOF", *master.address)
        fill(master, peer, round_name)
        converge(master, replica)
        assert syncs(master) == (full_syncs, partial_syncs + 1)
    for prefix in ("", "followed:", "taken:"):
        assert_newer_state_kept(real, peer, prefix)
