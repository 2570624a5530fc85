"""Scans over a dict that changes between their steps."""

import random

import pytest

from replnode.store import positions, scans
from replnode.store.reclaim import Reclaimer
from replnode.store.scans import Scans


def numbered(count):
    return {b"%d" % number: None for number in range(count)}


def scan_steps(entries, count, table=None, forgetful=False):
    cursor, table = 0, table or Scans(Reclaimer())
    while True:
        cursor, keys = table.step("subject", entries, cursor, count)
        assert cursor < 10**14
        yield keys
        if not cursor:
            return
        if forgetful:
            table = Scans(Reclaimer())


@pytest.mark.parametrize("count", [1, 7, 999, 1000, 5000])
def test_a_scan_of_a_quiet_dict_returns_each_key_once(count):
    entries = numbered(1000)
    steps = list(scan_steps(entries, count))
    assert sorted(key for keys in steps for key in keys) == sorted(entries)
    assert max(map(len, steps)) <= count


@pytest.mark.parametrize("forgetful", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_scan_misses_no_key_that_stays_while_the_dict_grows_and_shrinks(seed, forgetful):
    rng = random.Random(seed)
    entries = numbered(2000)
    staying = set(rng.sample(list(entries), 100))
    seen = set()
    for keys in scan_steps(entries, 25, forgetful=forgetful):
        seen.update(keys)
        for key in positions.sample(entries, rng, rng.choice([1, 10, 1500])):
            if key not in staying:
                del entries[key]
        entries.update((rng.randbytes(8), None) for _ in range(rng.choice([0, 0, 900])))
    assert staying <= seen


def test_each_key_comes_once_although_all_are_made_anew_in_another_order_at_every_step():
    entries, rng, seen = numbered(300), random.Random(1), []
    for keys in scan_steps(entries, 10):
        seen += keys
        shuffled = rng.sample(list(entries), len(entries))
        entries.clear()
        entries.update(dict.fromkeys(shuffled))
    assert sorted(seen) == sorted(entries)


def test_a_scan_crosses_a_long_run_of_holes_in_one_step():
    entries = numbered(50_000)
    for key in list(entries)[10:-10]:
        del entries[key]
    assert [len(keys) for keys in scan_steps(entries, 10)] == [10, 10]


def test_a_cursor_that_was_never_issued_is_harmless():
    table = Scans(Reclaimer())
    assert table.step(0, {}, 2**64 - 1, 10) == (0, [])
    assert table.step(0, numbered(2), 2**64 - 1, 10) == (0, [b"1", b"0"])


def test_a_cursor_gives_the_same_page_again():
    table, entries, pages, cursor = Scans(Reclaimer()), numbered(100), {}, 0
    for _ in range(5):
        pages[cursor] = table.step(0, entries, cursor, 10)
        cursor = pages[cursor][0]
    del pages[0]
    assert {cursor: table.step(0, entries, cursor, 10) for cursor in pages} == pages


def test_abandoned_scans_are_bounded_and_then_dropped(monkeypatch):
    monkeypatch.setattr(scans, "_MAX_LISTED_NAMES", 10_000)
    table, entries = Scans(Reclaimer()), numbered(1000)
    for _ in range(50):
        table.step(0, entries, table.step(0, entries, 0, 10)[0], 10)
    assert 0 < sum(len(scan.names) for scan in table._open.values()) <= 10_000
    monkeypatch.setattr(scans, "_MAX_IDLE_S", -1)
    table.drop_idle()
    assert not table._open
