"""RDB 13 and 14, and the data in them that a node cannot hold."""

import json
import re
import struct
import subprocess

import pytest

from replnode import rdb
from replnode.harness import HarnessError
from replnode.store.digest import digest
from tests.rdb.samples import contents, feed, load, redis_8_fixtures, save, snapshot_of
from tests.support import REPLNODE_COMMAND, ReplyError

OPAQUE_FILES = {"redis-8.8-array", "redis-8.8-array-ring", "redis-8.8-vectorset"}
JSON_MODULE = b"\x81" + bytes.fromhex("45e25238df912c03")
MODULE_FIELDS = b"\x01\x05\x02\x06\x03" + bytes(4) + b"\x04" + bytes(8) + b"\x05\x02hi\x00"
KEY = b"\x00\x01k\x01v"


@pytest.fixture
def mixed_dump(shared_node):
    """A dump of Redis 8.8, with opaque keys of some size among ordinary ones."""
    node = shared_node("redis-8.8")
    elements = [7, -(2**40), 1.5, "short", "long " * 50]
    with node.client() as client:
        client.pipeline(("SET", f"text:{number}", number) for number in range(20))
        client.pipeline(("ARSET", "array", number**5, *elements) for number in range(300))
        client.pipeline(("VADD", "vectors", "VALUES", 2, n, 1, f"e{n}") for n in range(100))
        client.pipeline([("ARRING", "ring", 3, *"abcd"), ("PEXPIREAT", "ring", 2**42), ("SAVE",)])
    return node.dir / "dump.rdb"


def test_each_dump_gives_its_digest_and_is_saved_in_the_version_that_it_needs():
    versions = {}
    for path in redis_8_fixtures().glob("*.rdb"):
        if path.stem not in OPAQUE_FILES:
            keyspace = load(path.read_bytes())
            notes = path.with_suffix(".txt").read_text()
            assert digest(keyspace) == re.search(r"DIGEST: (\w+)", notes)[1], path.name
            keyspace.now_ms = 0  # while the idempotency records still count
            version = versions[path.stem] = rdb.choose_version(keyspace, None)
            assert contents(load(save(keyspace, version=version), 7)) == contents(keyspace)
    assert {name: version for name, version in versions.items() if version != 11} == {
        "redis-8.8-hash-deadlines": 12,
        "redis-8.8-stream-idmp": 13,
        "redis-8.8-stream-nack": 14,
    }


def test_a_reader_that_cannot_hold_released_entries_is_refused():
    keyspace = load((redis_8_fixtures() / "redis-8.8-stream-nack.rdb").read_bytes())
    with pytest.raises(rdb.RdbError, match="13 cannot hold the entries that XNACK released in key"):
        rdb.choose_version(keyspace, 13)
    with pytest.raises(rdb.RdbError, match="Valkey's RDB format cannot hold the entries"):
        rdb.version_for_replica(keyspace, None, valkey_version=(9, 1, 2))


@pytest.mark.parametrize("piece_bytes", [3, 1 << 20])
def test_a_parser_reports_opaque_keys_and_carries_on(mixed_dump, piece_bytes):
    entries, opaque = [], []
    feed(rdb.Parser(entries.append, on_opaque=opaque.append), mixed_dump.read_bytes(), piece_bytes)
    assert len(entries) == 20
    assert sorted(opaque) == [
        (0, b"array", "array", None),
        (0, b"ring", "array", 2**42),
        (0, b"vectors", "vectorset", None),
    ]


def test_check_rdb_lists_opaque_keys(mixed_dump):
    command = [*REPLNODE_COMMAND, "check-rdb", mixed_dump]
    summary = subprocess.check_output(command, text=True)
    for line in ("opaque key 'vectors' of type vectorset", "3 opaque keys", "23 keys read"):
        assert line in summary
    keys = json.loads(subprocess.check_output([*command, "--json"]))["keys"]
    assert sorted(key["type"] for key in keys if key.get("opaque")) == ["array"] * 2 + ["vectorset"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("array", "type 'array' in key 'a'"), ("vectorset", "type 'vectorset' in key 'v'")],
)
def test_a_node_refuses_opaque_data_and_leaves_the_file(make_node, name, message):
    data = (redis_8_fixtures() / f"redis-8.8-{name}.rdb").read_bytes()
    with pytest.raises(rdb.Unsupported, match=message):
        load(data)
    node = make_node()
    (node.dir / "dump.rdb").write_bytes(data)
    with pytest.raises(HarnessError, match=message):
        node.start()
    assert (node.dir / "dump.rdb").read_bytes() == data


def test_restore_names_the_type_that_it_refuses(mixed_dump, shared_node, node):
    real = shared_node("redis-8.8")
    real.execute("DEBUG", "RELOAD", "NOSAVE")
    for key, type_name in (("ring", "array"), ("vectors", "vectorset")):
        with pytest.raises(ReplyError, match=f"not supported: found data of .*'{type_name}'"):
            node.execute("RESTORE", key, 0, real.execute("DUMP", key))
    assert node.execute("DBSIZE") == 0


def test_a_module_s_record_that_has_no_key_is_skipped(make_node):
    record = b"\xf7" + JSON_MODULE + b"\x02\x02" + MODULE_FIELDS
    node = make_node()
    (node.dir / "dump.rdb").write_bytes(snapshot_of(record + KEY + record))
    assert node.start().execute("GET", "k") == b"v"
    assert node.log().count("Skipping the RDB's data of module 'ReJSON-RL'") == 1


def test_a_key_s_metadata_is_skipped_only_if_its_module_allows_that():
    def snapshot(flags):
        spec = struct.pack("<I", 0b000000_000001_000010_000011 << 8 | flags)
        deadline = b"\xfc" + struct.pack("<q", 5)
        return snapshot_of(deadline + b"\xf3\x01" + spec + MODULE_FIELDS + KEY, b"REDIS0013")

    assert contents(load(snapshot(1)))[0] == {(0, b"k"): (b"v", 5)}
    with pytest.raises(rdb.Unsupported, match="metadata of class 'ABCD' in key 'k'"):
        load(snapshot(0))


@pytest.mark.parametrize(
    ("data", "is_unsupported"),
    [
        (snapshot_of(b"", b"REDIS0015"), True),
        (snapshot_of(b"\xfe\x10"), True),
        (snapshot_of(b"\xf3", b"VALKEY080"), True),
        (snapshot_of(b"\xf3", b"REDIS0012"), False),
        (snapshot_of(KEY * 2), False),
        (snapshot_of(KEY)[:-1], False),
    ],
)
def test_what_can_never_load_is_told_from_damage(data, is_unsupported):
    with pytest.raises(rdb.RdbError) as caught:
        load(data)
    assert isinstance(caught.value, rdb.Unsupported) == is_unsupported
