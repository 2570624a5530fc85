"""Collections that are stored packed: when they are, and that nobody can tell."""

import random
from unittest import mock

import pytest

from replnode import rdb
from replnode.rdb.format import Kind
from replnode.rdb.listpack import pack_listpack
from replnode.resp.replies import CommandError
from replnode.store import packed as packing
from replnode.store.expiry import ActiveExpiry
from replnode.store.keyspace import Keyspace
from replnode.store.packed import packed, unpacked
from replnode.store.sorted_set import SortedSet
from replnode.store.values import Hash, List, Packed, Set, type_of
from tests.rdb.samples import (
    FUTURE_MS,
    any_value,
    contents,
    dataset,
    feed,
    holding,
    load,
    needs_native,
    plain,
    python_only,
    save,
    snapshot_of,
)

pytestmark = needs_native
VERSIONS = [9, 10, 11, 12, rdb.VALKEY_VERSION]


def settle(keyspace):
    """Let all that is waiting to be packed have its turn."""
    with mock.patch.object(packing, "_IN_USE_S", 0):
        for _ in range(4):
            keyspace.pack_idle()


def forms(keyspace):
    return {key: type(value) for key, value in keyspace.databases[0].values.items()}


def entries_of(data):
    entries = []
    feed(rdb.Parser(entries.append), data)
    return entries


def test_any_collection_comes_back_the_same():
    rng, seen = random.Random(1), set()
    for _ in range(300):
        value = any_value(rng, 12, large=True)
        stored = packed(value)
        assert type_of(stored) is type(value)
        assert plain(unpacked(stored)) == plain(value)
        if type(value) is Hash:
            assert list(unpacked(stored)) == list(value)
        if type(stored) is Packed:
            seen.add(type(value))
    assert seen == set(Packed.TYPES)


@pytest.mark.parametrize("source", VERSIONS)
def test_loaded_values_are_saved_in_any_version_that_holds_them(source):
    keyspace = dataset(random.Random(source), source, keys=40)
    loaded = load(save(keyspace, version=source))
    assert not set(forms(loaded).values()) & set(Packed.TYPES)
    for version in VERSIONS:
        if version >= min(source, 12):
            saved = save(loaded, version=version)
            with python_only():
                assert contents(load(saved)) == contents(keyspace)


def test_a_packed_value_gives_way_to_the_version_and_to_rdbcompression():
    keyspace = load(save(holding(key=Set({b"a" * 60: None}))))
    assert entries_of(save(keyspace, version=10))[0].kind == Kind.SET
    assert b"a" * 60 in save(keyspace, compression=False)
    assert b"a" * 60 not in save(keyspace, compression=False, keep_compressed=True)


def test_a_listpack_out_of_order_is_not_passed_on():
    blob = pack_listpack([b"late", 2, b"early", 1])
    keyspace = load(snapshot_of(b"\x11\x01k" + bytes([len(blob)]) + blob))
    assert pack_listpack([b"early", 1, b"late", 2]) in save(keyspace, compression=False)


@pytest.mark.parametrize("piece_bytes", [100, 20_000, 70_000])
def test_lists_that_pieces_cut_load_whole_and_at_once(piece_bytes):
    rng = random.Random(2)
    lists = {f"k{n}": List(rng.randbytes(50) for _ in range(700 * n)) for n in range(1, 5)}
    data, keyspace = save(holding(**lists)), Keyspace()
    loader = rdb.Loader(keyspace)
    for start in range(0, len(data), piece_bytes):
        loader.feed(data[start : start + piece_bytes])
    assert (loader.done, loader.offset) == (True, len(data))
    assert contents(keyspace) == contents(holding(**lists))
    with pytest.raises(rdb.RdbError, match=r"Unexpected EOF .* in key 'k4' at offset 300000"):
        load(data[:300_000], piece_bytes)


def test_large_and_empty_collections_stay_as_they_are():
    many = Set(dict.fromkeys(b"%d" % number for number in range(20_000)))
    for value in (many, List([bytes(2 << 20)]), Hash()):
        assert packed(value) is value


def test_a_burst_of_new_keys_is_packed_as_it_goes():
    keyspace = Keyspace()
    for number in range(5000):
        keyspace.databases[0].put(b"%d" % number, Hash({b"f": b"v"}))
    assert list(forms(keyspace).values()).count(Hash) < 1000


def test_only_a_look_inside_unpacks():
    keyspace = load(save(holding(key=List([b"a"]))))
    db = keyspace.databases[0]
    with pytest.raises(CommandError, match="WRONGTYPE"):
        db.read(b"key", Hash)
    with pytest.raises(CommandError, match="WRONGTYPE"):
        db.read_string(b"key")
    assert db.peek(b"key") == List([b"a"])
    assert forms(keyspace) == {b"key": Packed}
    db.find(b"key", List).append(b"b")
    settle(keyspace)
    assert (forms(keyspace), db.read(b"key")) == ({b"key": Packed}, List([b"a", b"b"]))


def test_a_key_in_use_stays_unpacked_but_one_sweep_does_not():
    keyspace = load(save(holding(**{key: List([b"a"]) for key in ("once", "twice", "written")})))
    db = keyspace.databases[0]
    db.find(b"written")
    for keys in ([b"once", b"twice"], [b"twice"]):
        for key in keys:
            db.read(key)
        for _ in range(3):
            keyspace.pack_idle()
    assert forms(keyspace) == {b"once": Packed, b"twice": List, b"written": List}


def test_a_quiet_node_packs_what_was_in_use(monkeypatch):
    monkeypatch.setattr(packing, "_QUIET_S", 0)
    keyspace = load(save(holding(key=List([b"a"]))))
    keyspace.databases[0].find(b"key")
    for _ in range(2):
        keyspace.pack_idle()
    assert forms(keyspace) == {b"key": Packed}


def test_a_collection_that_someone_holds_waits():
    held = SortedSet({b"a": 1.0})
    keyspace = holding(key=held)
    settle(keyspace)
    held.add(b"b", 2.0)
    del held
    settle(keyspace)
    assert forms(keyspace) == {b"key": Packed}
    assert keyspace.databases[0].peek(b"key").scores == {b"a": 1.0, b"b": 2.0}


@pytest.mark.parametrize("version", [12, rdb.VALKEY_VERSION])
def test_fields_lapse_inside_a_packed_hash(version):
    hashes = {"due": Hash({b"f": b"v", b"g": b"w"}), "later": Hash({b"f": b"v"})}
    hashes["due"].deadlines, hashes["later"].deadlines = {b"g": 5}, {b"f": FUTURE_MS}
    keyspace = load(save(holding(**hashes), version=version))
    assert rdb.choose_version(keyspace, None) == 12
    ActiveExpiry(keyspace).run_cycle(10, lambda: None)
    assert forms(keyspace) == {b"due": Hash, b"later": Packed}
    assert keyspace.databases[0].peek(b"due") == {b"f": b"v"}


def test_commands_answer_alike_after_a_reload(start_node):
    """A reload leaves every collection packed."""
    fill = "FLUSHALL; RPUSH l b a; SADD s x 1; HSET h f v; HEXPIRE h 999 FIELDS 1 f; ZADD z 1.5 m"
    script = """TYPE l; SCAN 0 TYPE zset; GET h; MGET l s; SET z 1 GET; APPEND s x; STRLEN h;
        OBJECT ENCODING z; DUMP s; RENAME h other; COPY z other; MOVE s 1; SORT l ALPHA; INCR l;
        LMOVE l l LEFT RIGHT; BLPOP l 1; ZUNIONSTORE out 2 z s; HPERSIST h FIELDS 1 f; GETDEL z;
        SETRANGE l 0 x; PFADD s a; BITOP NOT out h; LCS l s; SORT l BY nosort GET h->f GET s"""
    node = start_node()
    for line in script.split(";"):
        outcomes = []
        for middle in ("PING", "DEBUG RELOAD"):
            lines = [*fill.split(";"), middle, line, "DEBUG DIGEST"]
            with node.client() as client:
                replies = client.pipeline([each.split() for each in lines], raise_errors=False)
            outcomes.append(repr(replies[-2:]))
        assert outcomes[0] == outcomes[1], line
