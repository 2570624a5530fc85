"""The packed parts of a stream, against plain models and against their compiled twins.

FUZZ_SCALE multiplies the rounds; FUZZ_SEED picks others.
"""

import pytest

from replnode.native import loops
from replnode.rdb import RdbError
from replnode.rdb.read_streams import block_from_node_in_python
from replnode.rdb.write_streams import node_of
from replnode.store.stream import MAX_ID_PART, blocks, rows
from replnode.store.stream.entries import ALL, HIGHEST, LOWEST
from replnode.store.stream.ids import pack_id, unpack_id
from tests.fuzz.test_rdb import damage, rounds
from tests.rdb.samples import integer_text, short_text
from tests.support import missing


@pytest.fixture(autouse=True)
def _compiled():
    if loops is None:
        missing("the compiled loops are not in use")


def random_entries(rng, count):
    time_ms = rng.choice([0, 1_700_000_000_000, MAX_ID_PART - 2**45])
    for _ in range(count):
        time_ms += rng.choice([1, 1, 200, 2**33])
        names = rng.choice([[b"a", b"7"], [b"a", b"7"], [b"a"], [b""], [b"a", b"7", b"a"]])
        make = rng.choice([short_text, integer_text, lambda rng: b"x" * rng.randrange(5000)])
        raw_id = pack_id(time_ms, rng.choice([0, 1, 2**63, MAX_ID_PART]))
        yield raw_id, [text for name in names for text in (name, make(rng))]


def read(reader, block, low=LOWEST, high=HIGHEST, limit=ALL):
    ids, entries = [], []
    assert reader(block, low, high, limit, ids, entries) == len(ids)
    assert [text for text, _ in entries] == [b"%d-%d" % unpack_id(each) for each in ids]
    return list(zip(ids, (fields for _, fields in entries), strict=True))


def test_both_twins_keep_blocks_as_a_dict_would():
    for rng in rounds(60):
        model, plain, compiled = dict(random_entries(rng, 25)), [], []
        limits = rng.choice([0, 1, 7]), rng.choice([0, 100, 4096])
        for entry in model.items():
            grown = blocks.append_entry_in_python(plain, *entry, *limits)
            assert loops.append_entry(compiled, *entry, *limits) == grown
        bounds = [LOWEST, HIGHEST, *model]
        for _ in range(20):
            index, limit = rng.randrange(len(plain)), rng.choice([0, 1, 3, ALL, -1, -3, -ALL])
            first_id, last_id, *_ = blocks.HEADER.unpack_from(plain[index])
            low, high = sorted(rng.choices(bounds, k=2))
            found = [x for x in model.items() if max(low, first_id) <= x[0] <= min(high, last_id)]
            found = found[limit:] if limit < 0 else found[:limit]
            for reader in (blocks.read_entries_in_python, loops.read_entries):
                assert read(reader, plain[index], low, high, limit) == found
            if 0 <= limit <= 3:
                assert blocks.delete_entries_in_python(plain[index], low, high, limit) == len(found)
                assert loops.delete_entries(compiled[index], low, high, limit) == len(found)
                for raw_id, _ in found:
                    del model[raw_id]
            assert plain == compiled


def test_a_damaged_node_is_refused_or_read_alike_by_both_twins():
    kept = refused = 0
    for rng in rounds(1500):
        made = []
        for raw_id, fields in random_entries(rng, rng.randint(1, 4)):
            loops.append_entry(made, raw_id, [text[:70] for text in fields], 0, 0)
        loops.delete_entries(made[0], LOWEST, HIGHEST, rng.randrange(2))
        first_id, listpack = node_of(made[0])
        assert loops.block_from_node(first_id, listpack) == made[0]
        listpack = bytes(damage(rng, listpack))
        if rng.randrange(4):  # or nearly all would fail on their size
            listpack = len(listpack).to_bytes(4, "little") + listpack[4:]
        compiled = loops.block_from_node(first_id, listpack)
        try:
            plain = block_from_node_in_python(first_id, listpack)
        except RdbError:
            assert compiled is None
            refused += 1
            continue
        kept += 1
        for block in filter(None, (plain, compiled)):
            assert read(loops.read_entries, block) == read(blocks.read_entries_in_python, plain)
            assert len(read(loops.read_entries, block)) == blocks.HEADER.unpack_from(block)[2]
    assert kept and refused


def test_both_twins_keep_rows_as_a_dict_would():
    for rng in rounds(6):
        width, model, plain, compiled = rng.choice([4, 40, 900]), {}, [], []
        for step in range(1500):
            keys = [rng.choice([step, rng.randrange(1500)]).to_bytes(2) for _ in range(2)]
            key, action = keys[0], rng.randrange(6)
            assert rows.locate_row_in_python(plain, width, key) == loops.locate_row(
                compiled, width, key
            )
            if action < 3:
                batch = [each + bytes(width - 2) for each in keys]
                fresh = len(set(keys) - model.keys())
                model = dict(zip(keys, batch, strict=True)) | model
                assert rows.add_rows_in_python(plain, width, 2, b"".join(batch)) == fresh
                assert loops.add_rows(compiled, width, 2, b"".join(batch)) == fresh
            elif action < 5:
                row = model.pop(key, None) if action == 3 else model.get(key)
                assert rows.find_row_in_python(plain, width, key, action == 3) == row
                assert loops.find_row(compiled, width, key, action == 3) == row
            else:
                if fits := model.get(key, b"").endswith(b"\0\0"):
                    model[key] = model[key][:-2] + b"ok"
                assert rows.replace_ends_in_python(plain, width, 2, key, b"\0\0", b"ok") == fits
                assert loops.replace_ends(compiled, width, 2, key, b"\0\0", b"ok") == fits
        assert plain == compiled
        assert b"".join(plain) == b"".join(sorted(model.values()))
        assert all(0 < len(chunk) < 2 * rows.CHUNK_BYTES for chunk in plain)
