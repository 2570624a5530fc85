"""What Redis 7.4 to 8.8 added to streams, where the differential test cannot reach."""

import pytest

from tests.commands.transcripts import blocked, decoded, play
from tests.support import wait_in_sync, wait_until

FIVE_READ = """
    XADD s 1 n 1
    XADD s 2 n 2
    XADD s 3 n 3
    XADD s 4 n 4
    XADD s 5 n 5
    XGROUP CREATE s g 0
    XREADGROUP GROUP g ann STREAMS s >
"""


@pytest.fixture(params=["replnode", "redis-8.8"])
def either(request, shared_node):
    return shared_node(request.param)


def info(node, *args):
    return decoded(node.client(protocol=3).execute("XINFO", *args))


def pair(start_node, upstream, downstream, **directives):
    master = start_node(upstream, repl_diskless_sync_delay=0, **directives)
    replica = start_node(downstream, replicaof=master.address)
    wait_in_sync(master, replica)
    return master, replica


@pytest.mark.parametrize("server", ["replnode", "redis-7.2"])
def test_lag_leaves_out_what_was_trimmed(shared_node, server):
    node = shared_node(server)
    play(node, FIVE_READ.replace("STREAMS", "COUNT 1 STREAMS") + "XTRIM s MAXLEN 1")
    assert info(node, "GROUPS", "s")[0]["lag"] == 1
    play(node, "XTRIM s MAXLEN 0")
    assert info(node, "GROUPS", "s")[0]["lag"] == 0


def test_xinfo_keeps_its_shape_until_a_newer_feature_is_used(node, shared_node):
    old, new = shared_node("redis-7.2"), shared_node("redis-8.8")

    def shape(each):
        full = info(each, "STREAM", "s", "FULL")
        return [*info(each, "STREAM", "s"), *full, *full["groups"][0]]

    for each in (node, old, new):
        play(each, FIVE_READ)
    assert shape(node) == shape(old)
    play(node, "XNACK s g FAIL IDS 1 2")
    assert shape(node) == shape(new)


def test_a_waiting_reader_claims_an_entry_once_it_is_idle_enough(either):
    play(either, FIVE_READ)
    either.execute("XCLAIM", "s", "g", "ann", 0, 3, "IDLE", 3_599_700)
    with either.client() as reader:
        wait = "XREADGROUP GROUP g bob BLOCK 0 CLAIM 3600000 STREAMS s >"
        ((_, ((entry_id, _, idle_ms, count),)),) = reader.execute(*wait.split())
    assert (entry_id, count) == (b"3-0", 2)
    assert idle_ms >= 3_600_000


def test_a_release_wakes_a_reader_that_claims_and_no_other(either):
    play(either, FIVE_READ)
    plain = blocked(either, "XREADGROUP GROUP g cy BLOCK 0 STREAMS s >")
    claiming = blocked(either, "XREADGROUP GROUP g bob BLOCK 0 CLAIM 3600000 STREAMS s >")
    play(either, "XNACK s g SILENT IDS 2 4 2 -> 2")
    assert [(row[0], row[3]) for row in claiming.read()[0][1]] == [(b"4-0", 0), (b"2-0", 0)]
    play(either, "XADD s 6 n 6")
    assert decoded(plain.read()) == [["s", [["6-0", ["n", "6"]]]]]


def test_a_reader_that_claims_still_times_out(either):
    play(either, "XGROUP CREATE s g 0 MKSTREAM")
    play(either, "XREADGROUP GROUP g bob BLOCK 250 CLAIM 0 STREAMS s > -> None")


def test_a_reader_of_the_last_entry_waits_for_a_first(either):
    reader = blocked(either, "XREAD BLOCK 0 STREAMS s +")
    play(either, "XADD s 1 n 1")
    assert decoded(reader.read()) == [["s", [["1-0", ["n", "1"]]]]]


def test_a_producer_is_forgotten_when_its_time_is_up(either):
    play(either, "XADD s 1 n 1\nXCFGSET s IDMP-DURATION 3600\nXIDMPRECORD s ann old 1")
    recent = either.execute("XADD", "s", "IDMP", "bob", "new", "*", "n", 2)
    wait_until(lambda: info(either, "STREAM", "s")["pids-tracked"] == 1, "ann to be forgotten")
    assert either.execute("XADD", "s", "IDMP", "bob", "new", "*", "n", 3) == recent
    assert either.execute("XADD", "s", "IDMP", "ann", "old", "*", "n", 4) != b"1-0"
    play(either, "XLEN s -> 3")


@pytest.mark.parametrize("server", ["replnode", "redis-8.8"])
def test_a_new_stream_takes_the_configured_limits(start_node, server):
    node = start_node(server, stream_idmp_duration=7, stream_idmp_maxsize=2)
    play(node, "XADD s 1 n 1\nCONFIG SET stream-idmp-maxsize 50")
    described = info(node, "STREAM", "s")
    assert (described["idmp-duration"], described["idmp-maxsize"]) == (7, 2)


@pytest.mark.parametrize("servers", [("replnode", "redis-8.8"), ("redis-8.8", "replnode")])
def test_a_duplicate_is_known_after_a_failover(start_node, servers):
    master, replica = pair(start_node, *servers)
    sends = [("XADD", "s", *name, "*", "n", 1) for name in (("IDMP", "p", "i"), ("IDMPAUTO", "p"))]
    ids = master.client().pipeline(sends * 2)
    wait_in_sync(master, replica)
    replica.execute("REPLICAOF", "NO", "ONE")
    assert replica.client().pipeline(sends * 2) == ids
    play(replica, "XLEN s -> 2")


@pytest.mark.parametrize("server", ["redis-6.2", "redis-7.2", "valkey-9"])
def test_an_old_replica_keeps_entries_whose_extras_it_cannot_take(start_node, server):
    master, replica = pair(start_node, "replnode", server)
    play(master, FIVE_READ + "XADD s IDMP p i MAXLEN 4 * n 6\nXNACK s g FAIL IDS 1 4")
    together = ["XNACK s g FAIL IDS 1 5", "XCFGSET s IDMP-MAXSIZE 5", "XADD s * n 7"]
    master.client().pipeline(line.split() for line in ["MULTI", *together, "EXEC"])
    play(master, "XREADGROUP GROUP g bob NOACK STREAMS s >")
    wait_in_sync(master, replica)
    assert replica.execute("XRANGE", "s", "-", "+") == master.execute("XRANGE", "s", "-", "+")
    groups = [info(each, "GROUPS", "s")[0] for each in (master, replica)]
    for name in ("consumers", "pending", "last-delivered-id"):
        assert groups[0][name] == groups[1][name]
    assert all(name in master.log() for name in ("XIDMPRECORD", "XNACK", "XCFGSET"))


@pytest.mark.parametrize("directives", [{}, {"rdb_version": 9}], ids=["usual", "for 6.2"])
def test_a_group_is_equal_on_a_replica_and_after_a_restart(start_node, directives):
    master, replica = pair(start_node, "replnode", "replnode", appendonly=True, **directives)
    play(
        master,
        FIVE_READ.replace("STREAMS", "COUNT 1 STREAMS")
        + """XREADGROUP GROUP g ann STREAMS s 0
        XREADGROUP GROUP g bob STREAMS s 0
        XAUTOCLAIM s g cy 3600000 -""",
    )
    wait_in_sync(master, replica)
    master.restart()
    for each in (master, replica):
        (group,) = info(each, "STREAM", "s", "FULL")["groups"]
        assert (group["entries-read"], group["lag"], group["pending"][0][3]) == (1, 4, 2)
        assert [consumer["name"] for consumer in group["consumers"]] == ["ann", "bob", "cy"]
