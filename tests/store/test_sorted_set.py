"""The order of a sorted set, against a plain sorted list."""

import random

import pytest

from replnode.store import sorted_set
from replnode.store.sorted_set import SortedSet


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that a few hundred members split, merge and fill several groups."""
    sizes = {"_BLOCK_SIZE": 4, "_MIN_BLOCK_SIZE": 2, "_MAX_BLOCK_SIZE": 8, "_GROUP_BLOCKS": 3}
    for name, size in sizes.items():
        monkeypatch.setattr(sorted_set, name, size)


def in_order(scores):
    return sorted(zip(scores.values(), scores, strict=True))


def as_pairs(stretch):
    return list(zip(stretch[1], stretch[0], strict=True))


@pytest.mark.parametrize("seed", range(6))
def test_every_change_keeps_the_order_and_the_ranks(seed):
    rng = random.Random(seed)
    model, members = {}, SortedSet()
    for step in range(1500):
        member, score = b"%d" % rng.randrange(200), float(rng.randrange([1, 5, 500][seed % 3]))
        start = rng.randint(0, len(model))
        ranks = range(len(model))[:: rng.choice([1, -1])][start : start + rng.choice([1, 3, 60])]
        expected = list(map(in_order(model).__getitem__, ranks))
        assert as_pairs(members.at(ranks)) == expected
        if step % 40 == 0:
            assert as_pairs(members.pop(ranks)) == expected
            model = {name: value for name, value in model.items() if (value, name) not in expected}
        elif rng.random() < (0.8 if step % 500 < 300 else 0.1):
            members.add(member, score)
            model[member] = score
        else:
            assert members.discard(member) == (model.pop(member, None) is not None)
        order = in_order(model)
        assert list(members) == order == list(reversed(members))[::-1]
        assert members.rank(score, member) == sum(pair < (score, member) for pair in order)
        assert members.scores == model


@pytest.mark.parametrize("distinct_scores", [1, 7, 10**6])
def test_a_set_is_built_from_scores_in_any_order_and_a_copy_is_its_own(distinct_scores):
    rng = random.Random(1)
    order = in_order({b"%d" % n: float(rng.randrange(distinct_scores)) for n in range(100)})
    for given in (order, order[::-1], rng.sample(order, 100), [order[1], order[0], *order[2:]]):
        members = SortedSet({member: score for score, member in given})
        twin = members.copy()
        twin.pop(range(10, 90))
        assert [members[rank] for rank in range(100)] == order
        assert list(twin) == order[:10] + order[90:]
