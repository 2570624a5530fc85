"""The compiled list against its Python twin. FUZZ_SCALE multiplies the rounds."""

import pytest

from replnode.store.lists import List, ListInPython
from tests.fuzz.test_rdb import rounds
from tests.rdb.samples import needs_native

pytestmark = needs_native
# On both sides of a one-byte size, and of what fills a node.
SIZES = [0, 1, 8, 60, 254, 255, 256, 1000, 2030, 4077, 4078, 4079, 9000]


def outcome(items, method, args):
    try:
        result = getattr(items, method)(*args)
    except (IndexError, ValueError) as error:
        return type(error)
    return list(result) if method in ("copy", "__iter__", "__reversed__") else result


def any_call(rng, sizes, reference):
    def item():
        return rng.randbytes(rng.choice(sizes))

    count = len(reference)
    index = rng.choice([0, -1, count, -count - 1, *[rng.randint(-count, count)] * 4])
    start, stop = sorted(rng.randint(0, count) for _ in range(2))
    few = min(start, rng.choice([0, 1, 30, 30, count]))
    several = [item() for _ in range(rng.choice([0, 1, 5, 60]))]
    calls = [
        *[(name, []) for name in ("pop", "popleft", "copy", "__iter__", "__reversed__")],
        *[(name, [index]) for name in ("__getitem__", "__delitem__")],
        *[(name, [index, item()]) for name in ("__setitem__", "insert", "insert")],
        *[(name, [several]) for name in ("extend", "extendleft")],
        ("append", [item()]),
        ("index", [reference[start] if start < count else item()]),
        ("between", [start, stop]),
        ("keep", [few, max(stop, count - few)]),
    ]
    return rng.choice(calls)


def test_any_calls_have_the_same_outcome():
    for rng in rounds(40):
        sizes = rng.sample(SIZES, rng.randint(1, 5))
        compiled, reference = List(), ListInPython()
        for _ in range(300):
            call = any_call(rng, sizes, reference)
            assert outcome(compiled, *call) == outcome(reference, *call), call[0]
            assert len(compiled) == len(reference)
        assert list(compiled) == list(reference)


@pytest.mark.parametrize("walk", [iter, reversed])
def test_an_iterator_does_not_outlive_a_change(walk):
    items = List([bytes(3000)] * 3)
    walking = walk(items)
    next(walking)
    items.keep(0, 0)
    with pytest.raises(RuntimeError, match="mutated"):
        next(walking)


@pytest.mark.parametrize("span", [(-1, 1), (0, 3), (2, 1)])
@pytest.mark.parametrize("method", ["between", "keep"])
def test_a_span_outside_the_list_is_refused(method, span):
    assert outcome(List([b"a", b"b"]), method, span) is IndexError
