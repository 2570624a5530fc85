"""Seeded datasets, and ways to save, load and compare them."""

import contextlib
import math
import struct
from unittest import mock

import pytest

from replnode import rdb
from replnode.native import loops
from replnode.rdb import listpack, loader, read_streams, source, writer
from replnode.store.keyspace import Keyspace
from replnode.store.packed import unpacked
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Consumer, Group, Stream
from replnode.store.values import Hash, List, Set
from tests.support import missing, rdb_fixtures

FUTURE_MS = 4_000_000_000_000
LIBRARY = b"#!lua name=lib\nredis.register_function('one', function() return 1 end)"
ODD_TEXTS = [b"", b"-", b"-0", b"00", b"+1", b" 1", b"1 ", b"1_0", b"1\n", b"\xff\x00", b"9" * 20]
ODD_SCORES = [0.0, math.inf, -math.inf, 5e-324, 1e15, 1e16, 1e23, 2.0**63, 1 / 7, 1e-5]

needs_native = pytest.mark.skipif(loops is None, reason="the compiled loops are not in use")


@contextlib.contextmanager
def python_only():
    with (
        mock.patch.object(source, "loops", None),
        mock.patch.object(loader, "compiled_reader", None),
        mock.patch.object(listpack, "loops", None),
        mock.patch.object(read_streams, "loops", None),
        mock.patch.object(writer, "loops", None),
    ):
        yield


def save(keyspace, **options):
    chunks = []
    rdb.write_snapshot(keyspace, chunks.append, **options)
    return b"".join(chunks)


def feed(parser, data, piece_bytes=1 << 20):
    for start in range(0, len(data), piece_bytes):
        parser.feed(data[start : start + piece_bytes])
    parser.finish()
    return parser


def load(data, piece_bytes=1 << 20, **options):
    keyspace = Keyspace()
    feed(rdb.Loader(keyspace, **options), data, piece_bytes)
    return keyspace


def redis_8_fixtures():
    folder = rdb_fixtures().with_name("rdb-8")
    return folder if folder.is_dir() else missing(f"{folder} does not exist")


def snapshot_of(body, header=b"REDIS0011"):
    """A file around hand-made records. A checksum of zero is not checked."""
    return header + body + b"\xff" + bytes(8)


def holding(**values):
    keyspace = Keyspace()
    for key, value in values.items():
        keyspace.databases[0].put(key.encode(), value)
    return keyspace


def contents(keyspace):
    """Everything that a snapshot should keep, as plain comparable values."""
    keys = {
        (db.index, key): (plain(value), db.deadlines.get(key))
        for db in keyspace.databases
        for key, value in db.values.items()
    }
    return keys, keyspace.libraries


def plain(value):
    match value := unpacked(value):
        case Hash():
            return "hash", dict(value), value.deadlines or None
        case Set():
            return "set", set(value)
        case SortedSet():
            return "zset", {member: score.hex() for member, score in value.scores.items()}
        case List():
            return "list", list(value)
        case Stream():
            counters = value.last_id, value.max_deleted_id, value.entries_added
            return "stream", dict(value.entries.items()), counters, plain(value.groups)
        case Group():
            pending = {
                at: (it.consumer, it.delivered_ms, it.count) for at, it in value.pending.items()
            }
            return value.last_id, value.entries_read, pending, plain(value.consumers)
        case Consumer():
            return value.seen_ms, value.active_ms, list(value.pending)
        case dict():
            return {name: plain(item) for name, item in value.items()}
    return value


def integer_text(rng):
    bits = rng.choice([0, 7, 12, 15, 23, 31, 63])
    return b"%d" % (rng.choice([1, -1]) * 2**bits + rng.randint(-2, 2))


def short_text(rng):
    match rng.randrange(5):
        case 0:
            return integer_text(rng)
        case 1:
            return rng.choice(ODD_TEXTS)
    return rng.randbytes(rng.choice([1, 3, 8, 20, 21, 63, 64]))


def any_text(rng):
    if rng.randrange(8):
        return short_text(rng)
    size = rng.choice([65, 125, 126, 4095, 4096, 8188, 16377, 16378, 16384, 70_000])
    return rng.randbytes(size) if rng.randrange(2) else (rng.randbytes(7) * size)[:size]


def score(rng):
    bits = struct.unpack("d", rng.randbytes(8))[0]
    decimal = round(rng.uniform(-1, 1) * 10 ** rng.randint(-5, 15), rng.randrange(8)) + 0.0
    options = [rng.choice(ODD_SCORES), float(integer_text(rng)), decimal, rng.random()]
    return rng.choice(options if math.isnan(bits) else [*options, bits])


def short_score(rng):
    millionths = rng.randint(-1000, 1000) * 10 ** rng.randrange(12) + rng.randrange(2)
    return rng.choice([millionths / 1e6, millionths / 1e6, float(millionths), *ODD_SCORES[:3]])


def texts(rng, large):
    count = rng.choice([1, 2, 5, 20, 128, 129, 512, 513, 2500] if large else [1, 2, 5])
    make = rng.choice([short_text, integer_text, any_text if large and count < 100 else short_text])
    if count > 100 and rng.randrange(2):
        return [b"%d" % number for number in rng.sample(range(-40_000, 40_000), count)]
    return [make(rng) for _ in range(count)]


def stream(rng, version, large):
    value = Stream()
    for _ in range(rng.choice([0, 3, 230 if large else 1])):
        entry_id = value.last_id[0] + rng.choice([1, 2**55]), rng.choice([0, 5, 2**64 - 1])
        names = rng.choice([[b"a", b"b"], [b"a", b"b"], [b"7"]])
        value.append(entry_id, [text for name in names for text in (name, short_text(rng))])
    if version > 9 and value.entries and rng.randrange(2):
        value.delete(value.first_id)
    for name in rng.sample([b"g", b"12"], rng.randrange(3)):
        group = value.groups[name] = Group(value.last_id, value.entries_added)
        consumer = group.consumers[b"c"] = Consumer(b"c", 1000, 900 if version > 10 else 1000)
        for entry_id in list(value.entries)[:2]:
            group.assign(entry_id, consumer, 800, 3)
    return value


def any_value(rng, version, large):
    match rng.randrange(7):
        case 0:
            return List(texts(rng, large))
        case 1:
            return Set(dict.fromkeys(texts(rng, large)))
        case 2:
            make = rng.choice([score, short_score])
            return SortedSet({member: make(rng) for member in texts(rng, large)})
        case 3:
            fields = Hash({field: short_text(rng) for field in texts(rng, large)})
            if version >= 12 and rng.randrange(2):
                fields.deadlines = {f: FUTURE_MS + rng.randrange(10**6) for f in list(fields)[::2]}
            return fields
        case 4:
            return stream(rng, version, large)
    return rng.choice([bytes, bytearray])(any_text(rng) if large else short_text(rng))


def dataset(rng, version=11, keys=60, large=True):
    """Every type at each encoding's limits, within what `version` can hold."""
    keyspace = Keyspace()
    if version > 9:
        keyspace.libraries[b"lib"] = LIBRARY
    for _ in range(keys):
        db, key = keyspace.databases[rng.choice([0, 0, 15])], short_text(rng)
        db.put(key, any_value(rng, version, large))
        if not rng.randrange(3):
            # An equal key, but another object, as EXPIRE leaves it.
            db.set_deadline(bytes(bytearray(key)), FUTURE_MS + rng.randrange(10**6))
    return keyspace
