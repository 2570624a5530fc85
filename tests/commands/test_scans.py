"""A scan returns what a client could see at any moment of it, however it was written meanwhile."""

import pytest

NAMES = [b"name%d" % number for number in range(700)]


def pairs(names):
    return [word for name in names for word in (name, 1)]


def scored(names):
    return [word for name in names for word in (1, name)]


def each_key(*commands):
    return [[name if word == "?" else word for word in each] for name in NAMES for each in commands]


# The scan, what fills the database, and what makes the same names anew in one transaction.
CASES = {
    "keys deleted and set": (["SCAN"], each_key(["DEL", "?"], ["HSET", "?", "f", 1])),
    "keys renamed away and back": (
        ["SCAN"],
        each_key(["SET", "?", 1], ["RENAME", "?", "tmp"], ["RENAME", "tmp", "?"]),
    ),
    "database flushed": (["SCAN"], [["FLUSHDB"], ["MSET", *pairs(NAMES)]]),
    "fields": (["HSCAN", "k"], [["HDEL", "k", *NAMES[1:]], ["HSET", "k", *pairs(NAMES)]]),
    "set replaced": (["SSCAN", "k"], [["SADD", "tmp", *NAMES], ["RENAME", "tmp", "k"]]),
    "sorted set replaced": (["ZSCAN", "k"], [["DEL", "k"], ["ZADD", "k", *scored(NAMES)]]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_scan_returns_names_that_are_made_anew_between_its_steps(any_node, case):
    scan, rewrite = CASES[case]
    client, cursor, seen, steps = any_node.client(), 0, [], 0
    while cursor != b"0":
        order = {name: NAMES[(at * 3 + steps * 211) % len(NAMES)] for at, name in enumerate(NAMES)}
        shuffled = [[order.get(word, word) for word in command] for command in rewrite]
        client.pipeline([["MULTI"], *shuffled, ["EXEC"]])
        cursor, items = client.execute(*scan, cursor, "COUNT", 150)
        seen += items[:: 2 if scan[0] in ("HSCAN", "ZSCAN") else 1]
        steps += 1
    assert steps > 2
    assert set(seen) == set(NAMES)


def test_a_scan_ends_although_its_client_rewrites_each_key_that_it_gets(any_node):
    client, cursor, seen = any_node.client(), 0, []
    client.execute("MSET", *pairs(NAMES))
    while cursor != b"0":
        cursor, names = client.execute("SCAN", cursor, "COUNT", 50)
        client.pipeline(each for name in names for each in (["DEL", name], ["SET", name, 2]))
        seen += names
        assert len(seen) <= len(NAMES)
    assert set(seen) == set(NAMES)
