import contextlib
import random
import tracemalloc

import pytest

from replnode import rdb
from replnode.imitation import SERVERS
from replnode.rdb.checksum import crc64, portable_crc64
from replnode.rdb.format import Kind
from replnode.store.keyspace import Keyspace
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Stream
from replnode.store.values import Hash, List, Set
from tests.rdb.samples import (
    FUTURE_MS,
    LIBRARY,
    contents,
    dataset,
    feed,
    holding,
    load,
    needs_native,
    plain,
    python_only,
    save,
)

VERSIONS = [9, 10, 11, 12, 13, 14, rdb.VALKEY_VERSION]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_snapshot_keeps_everything(version):
    keyspace = dataset(random.Random(version), version)
    data = save(keyspace, version=version)
    assert rdb.parse_header(data) == version
    for piece_bytes in (len(data), 997):
        assert contents(load(data, piece_bytes)) == contents(keyspace)


@needs_native
@pytest.mark.parametrize("seed", range(14))
def test_compiled_and_python_loops_agree(seed):
    version = VERSIONS[seed % len(VERSIONS)]
    keyspace = dataset(random.Random(100 + seed), version)
    keyspace.databases[1].put(b"zero", SortedSet({b"minus": -0.0, b"plus": 0.0}))
    # LZF's choice of matches depends on leftover memory, so only plain bytes can be compared.
    plain_bytes = save(keyspace, version=version, compression=False)
    compressed = save(keyspace, version=version)
    with python_only():
        assert save(keyspace, version=version, compression=False) == plain_bytes
        assert contents(load(compressed)) == contents(keyspace)
        compressed = save(keyspace, version=version)
    assert contents(load(compressed)) == contents(keyspace)


def test_tables_too_large_for_the_cache():
    names = [b"name:%d" % number for number in range(30_000)]
    keyspace = holding(set=Set(dict.fromkeys(names)), hash=Hash(zip(names, names, strict=True)))
    keyspace.databases[0].values.update(dict.fromkeys(names, b"value"))
    keyspace.databases[0].deadlines.update(dict.fromkeys(names, FUTURE_MS))
    assert contents(load(save(keyspace))) == contents(keyspace)


def test_the_checksum_is_redis_s():
    assert crc64(b"123456789", 0) == 0xE9C6D914C4B8D9CA
    data = random.Random(1).randbytes(1000)
    reference = portable_crc64()(data, 0)
    assert {crc64(data[cut:], crc64(data[:cut], 0)) for cut in range(1001)} == {reference}


def test_one_byte_at_a_time_with_leftovers():
    keyspace = dataset(random.Random(2), large=False)
    data = save(keyspace, aux={b"repl-offset": b"42"})
    for piece_bytes in (1, len(data) + 2):
        loaded = Keyspace()
        loader = feed(rdb.Loader(loaded), data + b"*1\r\n", piece_bytes)
        assert contents(loaded) == contents(keyspace)
        assert (loader.offset, loader.leftover) == (len(data), b"*1\r\n")
        assert (loader.aux, loader.keys_loaded) == ({b"repl-offset": b"42"}, keyspace.key_count())


def test_close_frees_a_half_read_value():
    data = save(holding(key=bytes(4 << 20)), compression=False)
    loader = rdb.Loader(Keyspace())
    tracemalloc.start()
    try:
        loader.feed(data[:-100])
        held_bytes = tracemalloc.get_traced_memory()[0]
        loader.close()
        assert tracemalloc.get_traced_memory()[0] < 1 << 20 < held_bytes
    finally:
        tracemalloc.stop()
    with pytest.raises(rdb.RdbError, match="Unexpected EOF"):
        loader.finish()


def test_chunks_are_bounded_and_report_progress():
    keyspace = holding(
        text=random.Random(3).randbytes(1 << 20),
        list=List(b"item %d" % number for number in range(50_000)),
    )
    chunks, progress = [], []
    rdb.write_snapshot(keyspace, chunks.append, on_progress=progress.append)
    assert max(map(len, chunks)) < 66_000
    assert progress == sorted(progress)
    assert set(progress) == {0, 1, 2}


def test_on_key_follows_each_key():
    calls = []
    save(holding(a=b"1", b=b"2"), on_key=lambda: calls.append(None))
    assert len(calls) == 2


@pytest.mark.parametrize("loops", [contextlib.nullcontext, python_only])
def test_what_eviction_knows_of_a_key_is_saved_when_asked(loops):
    keyspace = holding(known=b"1", items=Stream(), new=List([b"x"]))
    usage, now_ms = keyspace.databases[0].usage, keyspace.clock.now_ms()
    usage.used_ms.update({b"known": now_ms - 3_600_000, b"items": now_ms - 7_200_000})
    usage.frequencies.update({b"known": 200, b"items": 9})

    def reloaded(saved_usage):
        keyspace.saved_usage = saved_usage
        with loops():
            usage = load(save(keyspace)).databases[0].usage
        hours = {key: round((now_ms - at) / 3_600_000) for key, at in usage.used_ms.items()}
        return hours, usage.frequencies

    assert reloaded(None) == ({}, {})
    assert reloaded("idle") == ({b"known": 1, b"items": 2, b"new": 0}, {})
    assert reloaded("frequency") == ({}, {b"known": 200, b"items": 9, b"new": 5})


def test_filters_and_switches():
    keyspace = holding(key=b"x" * 1000)
    keyspace.libraries[b"lib"] = LIBRARY
    assert contents(load(save(keyspace, keys=False))) == ({}, {b"lib": LIBRARY})
    assert contents(load(save(keyspace, functions=False))) == (contents(keyspace)[0], {})
    assert len(save(keyspace)) < 200 < 1000 < len(save(keyspace, compression=False))
    assert save(keyspace, checksum=False).endswith(b"\xff" + bytes(8))


def test_expired_keys_are_kept_or_dropped():
    keyspace = holding(old=b"1", new=b"2", old_stream=Stream())
    keyspace.databases[0].deadlines.update({b"old": 5, b"new": FUTURE_MS, b"old_stream": 0})
    assert contents(load(save(keyspace))) == contents(keyspace)
    dropped = []
    loaded = load(save(keyspace), drop_expired=True, on_dropped=lambda *key: dropped.append(key))
    assert dropped == [(0, b"old"), (0, b"old_stream")]
    assert contents(loaded)[0] == {(0, b"new"): (b"2", FUTURE_MS)}


def test_replace_merges_into_existing_keys():
    keyspace = holding(key=b"old", other=b"kept")
    keyspace.databases[0].deadlines[b"key"] = FUTURE_MS
    feed(rdb.Loader(keyspace, replace=True), save(holding(key=b"new")))
    assert contents(keyspace) == contents(holding(key=b"new", other=b"kept"))


@pytest.mark.parametrize(
    ("value", "kinds"),
    [
        (List([b"a"]), ["LIST", "LIST_QUICKLIST_2", "LIST_QUICKLIST_2"]),
        (Set({b"a": None}), ["SET", "SET", "SET_LISTPACK"]),
        (Set({b"1": None}), ["SET_INTSET"] * 3),
        (Hash({b"a": b"b"}), ["HASH", "HASH_LISTPACK", "HASH_LISTPACK"]),
        (Hash({b"a": b"b" * 65}), ["HASH"] * 3),
        (SortedSet({b"a": 1.5}), ["ZSET", "ZSET_LISTPACK", "ZSET_LISTPACK"]),
        (Stream(), ["STREAM", "STREAM_2", "STREAM_3"]),
    ],
)
def test_encodings_in_versions_9_to_11(value, kinds):
    entries = []
    for version in (9, 10, 11):
        feed(rdb.Parser(entries.append), save(holding(key=value), version=version))
    assert [Kind(entry.kind).name for entry in entries] == kinds


def test_field_deadlines_raise_the_version_or_refuse_it():
    fields = Hash({b"f": b"v"})
    assert rdb.choose_version(holding(key=fields), None, usual=10) == 10
    fields.deadlines = {b"f": FUTURE_MS}
    keyspace = holding(key=fields)
    assert rdb.choose_version(keyspace, None) == 12
    assert rdb.choose_version(keyspace, None, valkey=True) == rdb.VALKEY_VERSION
    assert plain(rdb.restore_value(rdb.dump_value(fields))) == plain(fields)
    for attempt in (lambda: rdb.choose_version(keyspace, 11), lambda: save(keyspace, version=11)):
        with pytest.raises(rdb.RdbError, match="11 cannot hold the field deadlines in key 'key'"):
            attempt()
    fields.deadlines = None
    assert rdb.choose_version(keyspace, None) == 11


def test_version_9_refuses_what_it_would_lose():
    functions = Keyspace()
    functions.libraries[b"lib"] = LIBRARY
    trimmed = holding(key=Stream(last_id=(5, 0), entries_added=3))
    for keyspace in (functions, trimmed):
        assert rdb.choose_version(keyspace, 10) == 10
        with pytest.raises(rdb.RdbError, match="version 9 cannot hold"):
            rdb.choose_version(keyspace, 9)
        with pytest.raises(rdb.RdbError, match="version 9 cannot hold"):
            save(keyspace, version=9)


def test_library_payloads():
    assert rdb.restore_libraries(rdb.dump_libraries({b"lib": LIBRARY})) == {b"lib": LIBRARY}
    with pytest.raises(rdb.RdbError, match="not a function"):
        rdb.restore_libraries(rdb.dump_value(b"text"))


@needs_native
def test_compression_rests_where_it_gains_little_and_comes_back():
    rng = random.Random(1)
    noise = {f"noise:{n}": rng.randbytes(1000) for n in range(40)}
    zeros = {f"zeros:{n}": bytes(1000) for n in range(2000)}
    keyspace = holding(**noise, **zeros)
    assert len(save(holding(**zeros))) < 100_000
    assert 400_000 < len(saved := save(keyspace)) < 650_000
    assert contents(load(saved)) == contents(keyspace)
    assert len(save(keyspace, server=SERVERS["redis-7.2"])) < 150_000
