"""Seeded sequences of stream commands, sent to replnode and to a real server.

Replies and keyspace events must be equal. After each sequence the whole state of every stream must
be equal too: on the real master, on replicas of both masters, and after each way of reloading.
REPLNODE_SEED picks other sequences.
"""

import os
import random

import pytest

from tests.differential import grammar
from tests.differential.streams import (
    CLASSIC,
    DISPUTED,
    KEYS,
    LAST_ENTRY,
    REDIS_8,
    REDIS_8_ONLY,
    SETUP,
    comparable,
)
from tests.differential.witness import Witness
from tests.support import PEERS, wait_in_sync, wait_until

STEPS = 300
SOAK = [pytest.mark.soak, pytest.mark.timeout(3600)]
EVERYTHING = CLASSIC + LAST_ENTRY + REDIS_8 + REDIS_8_ONLY
SETTINGS = {
    "notify_keyspace_events": "AEn",
    "stream_node_max_entries": 4,
    "repl_ping_replica_period": 3600,
    "repl_timeout": 7200,
    "repl_diskless_sync_delay": 0,
}
# Each server reads these off its own clock, counts them for itself, or has them only if it is new.
LOCAL = {b"seen-time", b"active-time", b"radix-tree-keys", b"radix-tree-nodes", b"iids-duplicates"}
NEWER = {b"idmp-duration": 100, b"idmp-maxsize": 100, b"nacked-count": 0}
NEWER |= dict.fromkeys([b"pids-tracked", b"iids-tracked", b"iids-added"], 0)
NOT_IN_REDIS_6 = {b"max-deleted-entry-id", b"entries-added", b"recorded-first-entry-id"}
NOT_IN_REDIS_6 |= {b"entries-read", b"lag"}


def sequences(lines, count):
    for number in range(count):
        rng = random.Random(f"{os.environ.get('REPLNODE_SEED', 0)} {number}")
        steps = [grammar.expand(rng.choice(lines), rng, at // 2) for at in range(STEPS)]
        for step in rng.sample(steps, STEPS // 10):
            step[:] = ["MULTI"], *step, *grammar.expand(rng.choice(lines), rng, 0), ["EXEC"]
        yield [[["HELLO", rng.choice([2, 3])], ["FLUSHALL"], *SETUP], *steps]


def state(node, ignored=(), with_times=True):
    """All that XINFO tells of each stream."""

    def plain(value):
        if isinstance(value, dict):
            return {
                name: [[*row[:-2], row[-2] * with_times, row[-1]] for row in item]
                if name == b"pending"
                else plain(item)
                for name, item in value.items()
                if name not in LOCAL and name not in ignored and NEWER.get(name, "none") != item
            }
        return list(map(plain, value)) if isinstance(value, list) else value

    with node.client(protocol=3) as client:
        keys = [key for key in KEYS if client.execute("EXISTS", key)]
        return {
            key: plain(client.execute("XINFO", "STREAM", key, "FULL", "COUNT", 0)) for key in keys
        }


def assert_same_answers(ours, theirs, steps, drop_unused=False):
    """The first step is left out: its answers tell of the server and of what went before."""
    for step, mine, real in list(zip(steps, ours.run(steps), theirs.run(steps), strict=True))[1:]:
        seen, expected = (comparable([b"*", *each.replies], drop_unused) for each in (mine, real))
        assert (seen, mine.events) == (expected, real.events), f"{step}\n{seen}\n{expected}"


def assert_survives_reloads(node):
    before = state(node)
    node.execute("DEBUG", "LOADAOF")
    assert state(node) == before
    node.execute("DEBUG", "RELOAD")
    assert state(node) == before
    node.execute("BGREWRITEAOF")
    wait_until(lambda: not node.info("persistence")["aof_rewrite_in_progress"], "the rewrite")
    before = state(node, {b"iids-added"})  # no command sets this count
    node.execute("DEBUG", "LOADAOF")
    assert state(node, {b"iids-added"}) == before


def follower(start_node, server, master):
    directives = {**SETTINGS, "notify_keyspace_events": ""}
    replica = start_node(server, replicaof=master.address, **directives)
    wait_in_sync(master, replica)
    return replica


@pytest.mark.parametrize("count", [3, pytest.param(150, marks=SOAK)])
@pytest.mark.parametrize(
    ("server", "lines"),
    [("redis-7.2", CLASSIC), ("redis-8.8", [*EVERYTHING, "!XREAD STREAMS <stream> +"])],
    ids=["7.2", "8.8"],
)
def test_streams_behave_as_on_redis_and_all_copies_are_equal(start_node, server, lines, count):
    ours = start_node(appendonly=True, appendfsync="no", aof_use_rdb_preamble=False, **SETTINGS)
    theirs = start_node(server, **SETTINGS)
    copies = [follower(start_node, kind, ours) for kind in ("replnode", server)]
    their_copies = [follower(start_node, kind, theirs) for kind in ("replnode", server)]
    with Witness(ours) as mine, Witness(theirs) as real:
        for steps in sequences(lines, count):
            assert_same_answers(mine, real, steps, drop_unused=True)
            assert state(ours, with_times=False) == state(theirs, with_times=False)
            wait_in_sync(ours, *copies)
            assert state(copies[0]) == state(ours)
            assert state(copies[1], {b"max-deleted-entry-id"}) == state(
                ours, {b"max-deleted-entry-id"}
            )
            wait_in_sync(theirs, *their_copies)
            assert state(their_copies[0]) == state(their_copies[1])
            for key in state(ours):
                exchange_payloads(ours, theirs, key)
            assert_survives_reloads(ours)
    for replica in (*copies, their_copies[0]):
        assert not replica.info("stats")["unexpected_error_replies"], replica.log()[-2000:]


def exchange_payloads(first, second, key):
    for source, target in ((first, second), (second, first)):
        with source.client(protocol=3) as giver, target.client(protocol=3, db=1) as taker:
            taker.execute("RESTORE", key, 0, giver.execute("DUMP", key), "REPLACE")
            for query in (("XRANGE", key, "-", "+"), ("XINFO", "GROUPS", key)):
                assert taker.execute(*query) == giver.execute(*query)


@pytest.mark.parametrize("count", [2, pytest.param(60, marks=SOAK)])
@pytest.mark.parametrize("servers", [PEERS[1:], PEERS], ids=["from 7.2", "from 6.2"])
def test_newer_commands_reach_older_replicas(start_node, servers, count):
    ours = start_node(rdb_version=9 if "redis-6.2" in servers else "", **SETTINGS)
    replicas = [follower(start_node, server, ours) for server in servers]
    lines = [*CLASSIC, *REDIS_8, "!XADD ahead IDMPAUTO <consumer> [MAXLEN 3] * a <count>"]
    with Witness(ours) as witness:
        for steps in sequences(lines, count):
            witness.run(steps)
            wait_in_sync(ours, *replicas)
            ignored = (
                NOT_IN_REDIS_6 if "redis-6.2" in servers else {b"max-deleted-entry-id", b"lag"}
            )
            for replica in replicas:
                assert state(replica, {*ignored, *NEWER}) == state(ours, {*ignored, *NEWER}), (
                    replica
                )
    for replica in replicas:
        assert not replica.info("stats")["unexpected_error_replies"], replica.log()[-2000:]


@pytest.mark.parametrize("count", [3, pytest.param(150, marks=SOAK)])
@pytest.mark.parametrize("server", ["redis-7.2", "redis-7.4", "redis-8.8", "valkey-9"])
def test_an_imitation_answers_as_its_server_does(start_node, server, count):
    ours, theirs = start_node(imitate=server, **SETTINGS), start_node(server, **SETTINGS)
    with Witness(ours) as mine, Witness(theirs) as real:
        for steps in sequences(EVERYTHING + DISPUTED, count):
            assert_same_answers(mine, real, steps)
