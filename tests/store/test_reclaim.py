"""Large values are freed in steps, between commands."""

import pytest

from replnode.store.reclaim import Reclaimer
from replnode.store.sorted_set import SortedSet
from replnode.store.values import Hash, List, Set
from tests.support import wait_until

NAMES = [b"%d" % number for number in range(20_000)]


@pytest.mark.parametrize("kind", [List, Set, Hash, SortedSet])
@pytest.mark.parametrize("in_a_database", [False, True])
def test_a_large_value_is_emptied_a_step_at_a_time(kind, in_a_database):
    entries = dict.fromkeys(NAMES, 1.0)
    value, reclaimer = kind(entries.copy()), Reclaimer()
    reclaimer.take({**entries, b"large": value} if in_a_database else value)
    sizes = [len(value)]
    while reclaimer.run(0):
        sizes.append(len(value))
    assert sizes[0] == len(NAMES) and sizes[-1] == 0 and len(set(sizes)) > 3
    assert not reclaimer


def test_a_key_that_was_unlinked_or_renamed_over_does_not_disturb_its_successor(node):
    for name in ("a", "b", "c"):
        node.execute("RPUSH", name, *NAMES)
    node.client().pipeline([["UNLINK", "a"], ["RENAME", "b", "c"], ["COPY", "c", "a"]])
    wait_until(lambda: not node.info("memory")["lazyfree_pending_objects"], "the lists to be freed")
    assert [node.execute("LLEN", name) for name in "abc"] == [len(NAMES), 0, len(NAMES)]
