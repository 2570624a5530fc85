"""What strings, keys, lists, sets and hashes put in the stream, where it is not the command."""

import pytest

from tests.differential.witness import Witness
from tests.support import assert_same_data, wait_in_sync


@pytest.fixture(params=["replnode", "redis-7.2"])
def effects_of(request, start_node):
    with Witness(start_node(request.param)) as witness:
        witness.run([[["DEBUG", "SET-ACTIVE-EXPIRE", 0]], [["SELECT", 0]]])
        yield lambda line: [each.decode() for each in witness.run([[line.split()]])[0].effects]


def test_effects_are_deterministic(effects_of):
    for command, effects in [
        ("SET k 1 EX 100 NX", ["SET k 1 PXAT <time>"]),
        ("SET k 1 NX", []),
        ("set k 2 get keepttl", ["set k 2 keepttl"]),
        ("INCRBYFLOAT k 0.1", ["SET k 2.1 KEEPTTL"]),
        ("GETEX k PERSIST", ["PERSIST k"]),
        ("EXPIRE k 100", ["PEXPIREAT k <time>"]),
        ("GETSET k 3", ["SET k 3"]),
        ("EXPIRE k 0", ["DEL k"]),
        ("SET k 4 PXAT 1", ["SET k 4 PXAT 1"]),
        ("INCR k", ["MULTI", "DEL k", "INCR k", "EXEC"]),
        ("RPUSH l a b c d", ["RPUSH l a b c d"]),
        ("BLPOP none l 0", ["LPOP l"]),
        ("BLMOVE l m right LEFT 0", ["LMOVE l m right LEFT"]),
        ("LMPOP 1 l RIGHT COUNT 9", ["RPOP l 2"]),
        ("SADD s m", ["SADD s m"]),
        ("SPOP s", ["SREM s m"]),
        ("HINCRBYFLOAT h f 1.5", ["HSET h f 1.5"]),
        ("FLUSHDB", ["FLUSHDB"]),
        ("FLUSHDB", ["FLUSHDB"]),
    ]:
        assert effects_of(command) == effects, command


def test_random_pops_leave_a_real_replica_equal(start_node):
    master = start_node()
    replica = start_node("redis-7.2", replicaof=master.address)
    wait_in_sync(master, replica)
    master.execute("SADD", "s", *range(5000))
    for count in (1, 10, 3000):
        master.execute("SPOP", "s", count)
    wait_in_sync(master, replica)
    assert replica.execute("SCARD", "s") == 1989
    assert_same_data(master, replica)
