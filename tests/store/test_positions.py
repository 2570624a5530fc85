"""Sampling a dict by position."""

import random
from collections import Counter

import pytest

from replnode.store import positions


def numbered(count):
    return {b"%d" % number: None for number in range(count)}


@pytest.fixture(autouse=True, params=[positions._draw, positions._draw_in_python])
def draw(request, monkeypatch):
    monkeypatch.setattr(positions, "_draw", request.param)


def test_keys_after_holes_are_drawn_no_more_often_than_others():
    entries = numbered(600)
    for key in list(entries)[:100] + list(entries)[300:320] + list(entries)[-80:]:
        del entries[key]
    order = list(entries)
    rng = random.Random(1)
    counts = Counter(positions.choice(entries, rng) for _ in range(20_000))
    assert set(counts) == set(entries)
    assert max(counts.values()) < 2 * 20_000 / len(entries)
    assert list(entries) == order


def test_draining_by_samples_yields_each_key_once_and_frees_the_table():
    entries = numbered(5000)
    rng = random.Random(2)
    drawn = []
    while entries:
        for key in positions.sample(entries, rng, 3):
            del entries[key]
            drawn.append(key)
    assert sorted(drawn) == sorted(numbered(5000))
    assert entries.__sizeof__() < 2000
