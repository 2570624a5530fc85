import random

import pytest

from tests.commands.transcripts import play
from tests.support import wait_in_sync

STALE_SPARSE_HEADER = b"HYLL\x01" + bytes(10) + b"\x80"


def test_small_counts_are_exact(any_node):
    play(
        any_node,
        """
        PFADD a -> 1
        PFADD a x y z -> 1
        PFADD a x -> 0
        PFADD b z w
        PFCOUNT a -> 3
        PFCOUNT a b none -> 4
        PFMERGE b a -> 'OK'
        PFCOUNT b -> 4
        """,
    )


@pytest.mark.parametrize("server", ["redis-7.2", "valkey"])
def test_the_bytes_equal_a_real_servers_from_sparse_to_dense(shared_node, server):
    rng = random.Random(7)
    commands = []
    for step in range(120):
        name = rng.choice("aab")
        elements = [rng.randbytes(rng.randrange(24)) for _ in range(step)]
        commands += [("PFADD", name, *elements), ("GET", name)]
        if step % 5 == 0:
            commands += [("PFMERGE", "c", "b", "a"), ("PFCOUNT", "c"), ("GET", "c")]
    commands += [("PFDEBUG", "ENCODING", "a"), ("PFDEBUG", "GETREG", "b"), ("GET", "b")]
    ours, theirs = (shared_node(name).client().pipeline(commands) for name in ("replnode", server))
    assert ours == theirs
    assert ours[-3] == b"dense"


def test_equal_neighbours_join_into_one_run(any_node):
    # Registers 0 and 2 of `a` hold 1, and so does register 1 of `b`.
    any_node.execute("SET", "a", STALE_SPARSE_HEADER + b"\x80\x00\x80\x7f\xfc")
    any_node.execute("SET", "b", STALE_SPARSE_HEADER + b"\x00\x80\x7f\xfd")
    play(any_node, "PFMERGE a b\nPFDEBUG DECODE a -> 'v:1,3 Z:16381'")


@pytest.mark.parametrize("runs", [b"", b"\x7f\xfe", b"\x7f\xff\x80", b"\x7f\xff" * 3, b"\x7f"])
def test_runs_that_do_not_add_up_are_refused(any_node, runs):
    any_node.execute("SET", "h", STALE_SPARSE_HEADER + runs)
    for command in ("PFCOUNT h", "PFCOUNT h h", "PFMERGE out h", "PFDEBUG TODENSE h"):
        play(any_node, f"{command} -> ! INVALIDOBJ Corrupted HLL object detected")
    assert any_node.execute("MGET", "h", "out") == [STALE_SPARSE_HEADER + runs, None]


@pytest.mark.parametrize("value", [b"text", b"HYLL\x02" + bytes(20), b"HYLL\x00" + bytes(20)])
def test_other_strings_are_refused(any_node, value):
    any_node.execute("SET", "h", value)
    play(any_node, "PFADD h x -> ! WRONGTYPE Key is not a valid HyperLogLog string value.")


def test_the_self_test_passes(node):
    play(node, "PFSELFTEST -> 'OK'")


def test_damaged_counters_are_treated_as_redis_treats_them(shared_node):
    rng = random.Random(11)
    commands = []
    for _ in range(300):
        commands += [
            ("DEL", "h"),
            ("PFADD", "h", *rng.sample(range(1000), 8)),
            ("SETRANGE", "h", rng.randrange(16, 44), rng.randbytes(rng.randrange(1, 3))),
            ("PFCOUNT", "h"),
            ("PFADD", "h", rng.random()),
            ("GET", "h"),
        ]
    ours, theirs = (
        list(map(repr, shared_node(name).client().pipeline(commands, raise_errors=False)))
        for name in ("replnode", "redis-7.2")
    )
    assert ours == theirs
    assert any("INVALIDOBJ" in reply for reply in ours)


def test_a_replica_keeps_the_count_and_still_continues_from_its_dump(start_node):
    master = start_node()
    replica = start_node(replicaof=master.address)
    master.execute("PFADD", "c", "a", "b")
    wait_in_sync(master, replica)
    assert replica.execute("PFCOUNT", "c") == 2
    assert replica.execute("GETRANGE", "c", 8, 15) == (2).to_bytes(8, "little")
    replica.execute("SAVE")
    replica.restart()
    master.execute("PFADD", "c", "c")
    wait_in_sync(master, replica)
    assert replica.execute("PFCOUNT", "c") == 3
    assert master.info("stats")["sync_full"] == 1
