"""Files, payloads and digests, checked against Redis and Valkey."""

import random
import subprocess

import pytest

from replnode import rdb
from replnode.store.digest import digest, digest_value
from replnode.store.keyspace import Keyspace
from replnode.store.sorted_set import SortedSet
from replnode.store.values import List
from tests.rdb.samples import contents, dataset, holding, load, plain, save, score
from tests.support import require_tool


def start_with(make_node, server, data):
    node = make_node(server, sanitize_dump_payload="yes", enable_debug_command="yes")
    (node.dir / "dump.rdb").write_bytes(data)
    return node.start()


@pytest.mark.parametrize(
    ("server", "version"),
    [("redis", 9), ("redis", 10), ("valkey", 9), ("valkey", 11), ("valkey", rdb.VALKEY_VERSION)],
)
def test_files_move_both_ways(make_node, server, version):
    keyspace = dataset(random.Random(version), version, keys=150)
    node = start_with(make_node, server, save(keyspace, version=version))
    node.execute("SAVE")
    assert contents(load((node.dir / "dump.rdb").read_bytes())) == contents(keyspace)


def test_redis_check_rdb_accepts_version_10(tmp_path):
    keyspace = dataset(random.Random(1), 10)
    path = tmp_path / "dump.rdb"
    path.write_bytes(save(keyspace, version=10))
    output = subprocess.check_output([require_tool("redis-check-rdb"), path], text=True)
    assert "Checksum OK" in output
    assert f" {keyspace.key_count()} keys read" in output


def test_digests_equal_valkey_s(make_node):
    rng = random.Random(2)
    keyspace = dataset(rng)
    db = keyspace.databases[0]
    # Enough scores to meet some whose Grisu2 digits are not the shortest.
    db.put(b"scores", SortedSet({b"%d" % number: score(rng) for number in range(10_000)}))
    node = start_with(make_node, "valkey", save(keyspace))
    keys = [*db.values, b"missing"]
    theirs = node.execute("DEBUG", "DIGEST-VALUE", *keys)
    assert theirs == [digest_value(db, key).encode() for key in keys]
    assert (
        node.execute("DEBUG", "DIGEST").decode()
        == digest(keyspace)
        != digest(Keyspace())
        == "0" * 40
    )


@pytest.mark.parametrize("server", ["redis", "valkey"])
def test_payloads_move_both_ways(make_node, server):
    node = start_with(make_node, server, save(holding(), version=10))
    for key, value in dataset(random.Random(3), 10).databases[0].values.items():
        node.execute("RESTORE", key, 0, rdb.dump_value(value, 10))
        assert plain(rdb.restore_value(node.execute("DUMP", key))) == plain(value)


@pytest.mark.parametrize("server", ["redis", "valkey"])
@pytest.mark.parametrize("size", [2**14 - 6, 2**21 - 6])
def test_item_sizes_that_redis_and_valkey_pack_differently(make_node, server, size):
    node = start_with(make_node, server, save(holding(), version=10))
    item = b"x" * size
    node.execute("XADD", "stream", "1-1", "f", item)
    assert rdb.restore_value(node.execute("DUMP", "stream")).entries[1, 1] == [b"f", item]
    node.execute("RESTORE", "list", 0, rdb.dump_value(List([b"a", item, b"z"])))
    assert node.execute("LRANGE", "list", 0, -1) == [b"a", item, b"z"]
