import math
import random
import struct

import pytest

from replnode import rdb
from replnode.rdb.listpack import pack_listpack
from tests.rdb.samples import LIBRARY, dataset, holding, load, save, snapshot_of


def string(data):
    return (0x4000 | len(data)).to_bytes(2, "big") + data


def listpack(*items):
    return string(pack_listpack(items))


def stream_of(*items):
    return b"\x0f\x01k\x01" + string(bytes(16)) + listpack(*items)


ONE = struct.pack("<d", 1)
MODULE_ID = b"\x81" + bytes.fromhex("45e25238df912c03")  # ReJSON-RL, encoding 3
EMPTY_STREAM = b"\x0f\x01k\x00\x00\x00\x00"
DELIVERY = bytes(16 + 8) + b"\x01"

CASES = {
    "Duplicate key in DB 0 in key 'k' at offset 19": b"\x00\x01k\x01a\x00\x01k\x01b",
    "Duplicate set members": b"\x02\x01k\x02\x011\xc0\x01",
    "Duplicate set members detected": b"\x14\x01k" + listpack(b"a", b"a"),
    "Duplicate hash fields": b"\x04\x01k\x02\x01f\x01a\x01f\x01b",
    "Duplicate hash fields detected": b"\x10\x01k" + listpack(b"f", b"a", b"f", b"b"),
    "Duplicate zset fields": b"\x05\x01k\x02\x01m" + ONE + b"\x01m" + ONE,
    "Duplicate function library 'lib'": (b"\xf5" + string(LIBRARY)) * 2,
    "without valid metadata": b"\xf5" + string(b"return 1"),
    "has no value": b"\x10\x01k" + listpack(b"f"),
    "NAN score": b"\x05\x01k\x01\x01m" + struct.pack("<d", math.nan),
    "not a number": b"\x11\x01k" + listpack(b"m", b"1_0"),
    "members out of order": b"\x0b\x01k" + string(struct.pack("<IIhh", 2, 2, 5, 5)),
    "wrong item count": b"\x14\x01k" + listpack(b"a").replace(b"\x01\x00\x81", b"\x02\x00\x81"),
    "wrong item length": b"\x14\x01k" + listpack(b"a").replace(b"a\x02", b"a\x03"),
    "unknown node type": b"\x12\x01k\x01\x03" + listpack(b"a"),
    "Invalid LZF": b"\x00\x01k\xc3\x02\x05\x00a",
    "Unknown RDB string encoding type 4": b"\x00\x01k\xc4",
    "Unknown length encoding": b"\x01\x01k\x82",
    "Unknown RDB type 99 in key 'a\\\\nb'": b"\x63\x03a\nb",
    "module type 'ReJSON-RL' in key 'doc'": b"\x07\x03doc" + MODULE_ID,
    "Unknown field type 9 in a module's data": b"\xf7" + MODULE_ID + b"\x09",
    "more than 16 databases": b"\xfe\x10",
    "Stream listpack": stream_of(2, 0, 1, b"f", 0, 2, 0, 1, b"v", 4),
    "out of order": stream_of(2, 0, 1, b"f", 0, *[2, 0, 1, b"v", 4] * 2),
    "without consumer": EMPTY_STREAM + b"\x01\x01g\x00\x00\x01" + DELIVERY + b"\x00",
    "Duplicated global PEL": EMPTY_STREAM + b"\x01\x01g\x00\x00\x02" + DELIVERY * 2,
}


@pytest.mark.parametrize("message", CASES)
def test_damage_is_named(message):
    with pytest.raises(rdb.RdbError, match=message):
        load(snapshot_of(CASES[message]))


@pytest.mark.parametrize(
    "header", [b"REDIS0000", b"REDIS0015", b"REDIS0080", b"VALKEY011", b"VALKEY081", b"REDIS 011"]
)
def test_unknown_headers(header):
    with pytest.raises(rdb.RdbError, match="at offset 0"):
        load(snapshot_of(b"", header))


def test_valkey_s_files_have_no_redis_only_types():
    with pytest.raises(rdb.RdbError, match="Unknown RDB type 24"):
        load(snapshot_of(b"\x18\x01k", b"VALKEY080"))


def test_every_truncation_is_noticed():
    data = save(dataset(random.Random(1), keys=12, large=False))
    for size in range(len(data)):
        with pytest.raises(rdb.RdbError, match=f"Unexpected EOF .* at offset {size}$"):
            load(data[:size])


def test_a_wrong_checksum():
    data = save(holding(key=b"value")).replace(b"value", b"vague")
    with pytest.raises(rdb.RdbError, match=f"Wrong RDB checksum .* at offset {len(data) - 8}"):
        load(data)
    assert load(data, verify_checksum=False).databases[0].values == {b"key": b"vague"}


def test_empty_collections_are_skipped():
    keyspace = load(snapshot_of(b"\x01\x01a\x00\x10\x01b" + listpack() + b"\x00\x01c\x00"))
    assert keyspace.databases[0].values == {b"c": b""}


def test_eviction_and_cluster_hints_are_skipped():
    hints = b"\xf4\x01\x02\x03\xfd" + struct.pack("<i", 7) + b"\xf8\x05\xf9\x06"
    db = load(snapshot_of(hints + b"\x00\x01k\x01v")).databases[0]
    assert (db.values, db.deadlines) == ({b"k": b"v"}, {b"k": 7000})
