"""Random command sequences, sent to replnode and to real servers.

Redis 7.2 is the reference for all that it has: each reply, effect and event must be the same. A
newer command is held to the server that brought it, but for its effects, which replnode sends in
older forms. Those are checked by the data of real replicas of each version that can hold it.
REPLNODE_REFERENCE_SERVER names another Redis 7.2, and REPLNODE_SEED picks other sequences.
"""

import os
import random

import pytest
from hypothesis import HealthCheck, Phase, assume, given, note, seed, settings
from hypothesis import strategies as st

from tests.differential import grammar, templates
from tests.differential.rig import Rig
from tests.differential.witness import Outcome
from tests.support import PEERS

STEPS = 150
BLOCKING = {"BLPOP", "BRPOP", "BLMOVE", "BRPOPLPUSH", "BLMPOP", "BZPOPMIN", "BZPOPMAX", "BZMPOP"}
SOAK = [pytest.mark.soak, pytest.mark.timeout(3600)]


def make_step(lines, entropy, position):
    rng = random.Random(entropy + position.to_bytes(2))
    commands = grammar.expand(rng.choice(lines), rng, position)
    if commands[0][0] in BLOCKING or rng.random() < 0.1:
        return [
            ["MULTI"],
            *commands,
            *grammar.expand(rng.choice(lines), rng, position),
            ["EXEC"],
        ]
    return commands


def sequences(lines):
    """Each step grows from a few bytes. Zeros make none, so shrinking drops the needless steps."""
    entropies = st.lists(st.binary(min_size=4, max_size=4), min_size=STEPS, max_size=STEPS)
    return entropies.map(
        lambda drawn: [make_step(lines, each, at) for at, each in enumerate(drawn) if any(each)]
    )


def explore(rig, families, examples, aspects=Outcome._fields, field_deadlines=False):
    for number, lines in enumerate(families):

        @seed(int(os.environ.get("REPLNODE_SEED", 0)) * 100 + number)
        @settings(
            max_examples=examples,
            # Shrinking replays hundreds of sequences, which only a long run has time for.
            phases=[Phase.generate, Phase.shrink] if examples >= 100 else [Phase.generate],
            deadline=None,
            database=None,
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        )
        @given(steps=sequences(lines), protocol=st.sampled_from([2, 3]))
        def check(steps, protocol):
            assume(len(steps) > 1)  # or the first examples, which are nearly empty, would count
            note("\n".join(map(str, steps)))
            rig.reset(protocol)
            rig.compare(steps[: STEPS // 2], aspects)
            rig.rewrite_aof()  # the reload then reads both a base and commands
            rig.compare(steps[STEPS // 2 :], aspects)
            rig.assert_all_equal(field_deadlines)

        check()
    rig.assert_no_resync()
    rig.assert_no_write_refused()


@pytest.mark.parametrize("examples", [2, pytest.param(100, marks=SOAK)])
def test_every_family_behaves_as_on_redis_7_2_and_reaches_newer_replicas(start_node, examples):
    reference = os.environ.get("REPLNODE_REFERENCE_SERVER", "redis-7.2")
    with Rig(start_node, [reference], followers=["redis-8.8", "valkey-9"]) as rig:
        explore(rig, templates.FAMILIES.values(), examples)


@pytest.mark.parametrize("examples", [1, pytest.param(60, marks=SOAK)])
def test_every_write_reaches_a_redis_6_2_replica(start_node, examples):
    with Rig(start_node, ["redis-7.2"], followers=["redis-6.2"]) as rig:
        explore(rig, templates.FAMILIES.values(), examples, ["replies"])


def test_a_stored_range_that_would_crash_redis_6_2_reaches_it(start_node):
    with Rig(start_node, ["redis-7.2"], followers=["redis-6.2"]) as rig:
        steps = [[["ZADD", "z1", 1, "x" * 70]], [["ZRANGESTORE", "z2", "z1", 0, -1]]]
        rig.compare(steps, ["replies"])
        rig.assert_all_equal()


@pytest.mark.parametrize("examples", [4, pytest.param(150, marks=SOAK)])
@pytest.mark.parametrize(
    ("server", "lines", "events"),
    [("redis-8.8", templates.REDIS_8, "AEnoc"), ("valkey-9", templates.VALKEY_9, "AEn")],
    ids=["redis-8.8", "valkey-9"],
)
def test_newer_commands_behave_as_on_their_server_and_reach_every_replica(
    start_node, server, lines, events, examples
):
    with Rig(start_node, [server], followers=PEERS, events=events) as rig:
        explore(rig, [lines], examples, ["replies", "events"])


@pytest.mark.parametrize("examples", [3, pytest.param(150, marks=SOAK)])
@pytest.mark.parametrize("server", ["redis-7.4", "redis-8.8", "valkey-9"])
def test_field_deadlines_behave_as_on_each_server_that_has_them(start_node, server, examples):
    """Each server has events of its own, and replnode's are those of Redis 8.8."""
    lines = templates.FIELD_DEADLINES + templates.HASHES
    aspects, events = ["replies"], "AE"
    if server != "redis-7.4":
        lines += templates.FIELD_WRITES
    if server == "redis-8.8":
        lines += templates.REDIS_8_FIELDS
        aspects, events = ["replies", "events"], "AEnT"
    with Rig(start_node, [server], followers=["redis-7.4"], events=events) as rig:
        explore(rig, [lines], examples, aspects, field_deadlines=True)


def test_a_backward_bit_range_with_a_bad_unit_is_answered_as_on_redis(start_node):
    with Rig(start_node, ["redis-7.2"]) as rig:
        rig.compare([[["SET", "b1", "abc"]], [["BITCOUNT", "b1", -1, -2, "junk"]]])


def test_an_empty_result_deletes_a_lapsed_destination_as_on_redis(start_node):
    stores = (
        "SINTERSTORE e1 e2",
        "ZUNIONSTORE e1 1 e2",
        "ZRANGESTORE e1 e2 0 1",
        "SORT e2 STORE e1",
        "BITOP NOT e1 e2",
        "GEOSEARCHSTORE e1 e2 FROMLONLAT 1 1 BYRADIUS 1 km",
    )
    with Rig(start_node, ["redis-7.2"]) as rig:
        for store in stores:
            rig.compare([[["SET", "e1", "lapsed", "PXAT", "5"]], [store.split()]])
