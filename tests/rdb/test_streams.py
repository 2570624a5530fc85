"""Large streams, and unusual ones, in the payloads of real servers."""

import pytest

from replnode import rdb
from tests.commands.transcripts import play
from tests.differential.test_streams import state
from tests.rdb.samples import load, snapshot_of
from tests.rdb.test_damage import stream_of
from tests.support import REPLNODE_COMMAND

FILL = """
    for n = 1, 5000 do
        local name = n % 50 == 0 and 'other' or 'n'
        redis.call('XADD', 'x1', n * 7, name, n * n, 'text', string.rep('x', n % 90))
    end
    redis.call('XGROUP', 'CREATE', 'x1', 'g', 0)
    for n = 1, 400 do
        redis.call('XREADGROUP', 'GROUP', 'g', 'c' .. n % 3, 'COUNT', 10, 'STREAMS', 'x1', '>')
    end
    for n = 1, 60 do
        redis.call('XCLAIM', 'x1', 'g', 'c0', 0, n * 217, 'RETRYCOUNT', n ^ 5, 'JUSTID')
        redis.call('XDEL', 'x1', n * 91)
    end
    redis.call('XTRIM', 'x1', 'MINID', 1000)
"""
PRODUCE = """
    redis.call('XCFGSET', 'x1', 'IDMP-DURATION', 9000, 'IDMP-MAXSIZE', 150)
    for n = 1, 900 do redis.call('XADD', 'x1', 'IDMP', n % 4, n % 800, '*', 'n', n) end
    redis.call('XADD', 'x1', 'IDMP', 0, 100, '*', 'n', 'again')
    redis.call('XADD', 'x1', 'IDMPAUTO', 'auto', '*', 'a', 1, 'b', '')
"""
RELEASE = "for n = 300, 1, -1 do redis.call('XNACK', 'x1', 'g', 'FAIL', 'IDS', 1, n * 77) end"


def copy(source, target):
    target.execute("RESTORE", "x1", 0, source.execute("DUMP", "x1"), "REPLACE")


@pytest.mark.parametrize(
    ("server", "scripts"),
    [
        ("redis-7.2", [FILL]),
        ("redis-8.6", [FILL, PRODUCE]),
        ("redis-8.8", [FILL, PRODUCE, RELEASE]),
    ],
    ids=["type 21", "type 26", "type 27"],
)
def test_a_large_stream_goes_there_and_back(shared_node, node, server, scripts):
    real = shared_node(server)
    for script in scripts:
        real.execute("EVAL", script, 0)
    before = state(real)
    copy(real, node)
    assert state(node) == before
    copy(node, real)
    assert state(real) == before
    if PRODUCE in scripts:
        again = ("XADD", "x1", "IDMPAUTO", "auto", "*", "b", "", "a", 1)
        assert node.execute(*again) == real.execute(*again) == before["x1"][b"last-generated-id"]
    if RELEASE in scripts:
        claim = (
            "XREADGROUP",
            "GROUP",
            "g",
            "new",
            "COUNT",
            200,
            "CLAIM",
            10**9,
            "STREAMS",
            "x1",
            ">",
        )
        ours, theirs = ([row[0] for row in each.execute(*claim)[0][1]] for each in (node, real))
        assert ours == theirs


def test_the_python_loops_read_and_write_the_same(shared_node, start_node, monkeypatch):
    monkeypatch.setenv("REPLNODE_NATIVE", "0")
    real, plain = shared_node("redis-7.2"), start_node(REPLNODE_COMMAND)
    real.execute("EVAL", FILL.replace("5000", "700"), 0)
    before = state(real)
    copy(real, plain)
    assert state(plain) == before
    copy(plain, real)
    assert state(real) == before


@pytest.mark.parametrize("node_entries", [2, 100])
@pytest.mark.parametrize("tail", ["", "XADD x1 3 c 3\nXADD x1 9 d 4"])
def test_ids_may_go_on_from_below_a_deleted_one(start_node, node_entries, tail):
    ours, real = (
        start_node(s, stream_node_max_entries=node_entries) for s in ("replnode", "redis")
    )
    for each in (ours, real):
        play(each, "XADD x1 1 a 1\nXADD x1 8 b 2\nXDEL x1 8\nXSETID x1 8 MAXDELETEDID 0-1")
        play(each, f"XSETID x1 2\n{tail}")
    expected = state(real)
    assert state(ours) == expected
    copy(real, ours)
    assert state(ours) == expected
    play(ours, "XADD x1 9-1 e 5\nXREVRANGE x1 + - COUNT 1 -> [['9-1', ['e', '5']]]")


@pytest.mark.parametrize("at", [2, 4, 5, 6, 7, 9])
def test_a_number_that_is_spelled_as_text_is_refused(at):
    items = [1, 0, 1, b"f", 0, 2, 0, 0, b"v", 4]
    tail = b"\x01\x00\x00\x00"  # the length, the last id, and no groups
    assert load(snapshot_of(stream_of(*items) + tail))
    items[at] = b"0%d" % items[at]
    with pytest.raises(rdb.RdbError, match="Stream listpack"):
        load(snapshot_of(stream_of(*items) + tail))
