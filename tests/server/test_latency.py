"""LATENCY and `INFO latencystats`, with the same questions put to a real server."""

import pytest

from replnode.engine.stats import Stats
from tests.support import ReplyError


@pytest.fixture(params=["replnode", "redis-7.2"])
def watched(request, start_node):
    return start_node(request.param, latency_monitor_threshold=20)


def events(node):
    return {name: worst_ms for name, _, _, worst_ms in node.execute("LATENCY", "LATEST")}


def test_a_slow_command_is_recorded_until_a_reset(watched):
    watched.execute("DEBUG", "SLEEP", 0.03)
    assert events(watched)[b"command"] >= 30
    assert watched.execute("LATENCY", "HISTORY", "command")[-1][1] >= 30
    assert watched.execute("LATENCY", "GRAPH", "command").startswith(b"command - high ")
    assert b"command: " in watched.execute("LATENCY", "DOCTOR")
    assert watched.execute("LATENCY", "RESET", "command", "other") == 1
    with pytest.raises(ReplyError, match="No samples available for event 'other'"):
        watched.execute("LATENCY", "GRAPH", "other")


def test_each_call_is_in_the_histogram(watched):
    watched.client().pipeline([("GET", "k")] * 9 + [("DEBUG", "SLEEP", 0.02)])
    name, (_, calls, _, buckets) = watched.execute("LATENCY", "HISTOGRAM", "GET", "nosuch")
    assert (name, calls, buckets[-1]) == (b"get", 9, 9)
    percentiles = watched.info("latencystats")["latency_percentiles_usec_debug"]
    assert list(percentiles) == ["p50", "p99", "p99.9"]
    assert percentiles["p50"] >= 20_000
    watched.execute("CONFIG", "RESETSTAT")
    assert watched.execute("LATENCY", "HISTOGRAM", "get") == []


def test_a_slow_disk_shows_as_an_fsync_event(start_node):
    node = start_node(latency_monitor_threshold=20, appendonly=True, appendfsync="always")
    node.execute("DEBUG", "FAULT", "DISK", "fsync", "SLOW", 30)
    node.execute("SET", "k", 1)
    assert events(node)[b"aof-fsync-always"] >= 30


def test_nothing_is_recorded_by_default(node):
    node.execute("DEBUG", "SLEEP", 0.01)
    assert node.execute("LATENCY", "LATEST") == []


@pytest.mark.parametrize("elapsed_ns", [1023, 1024, 1151, 1152, 2047, 2048, 10**6, 10**11])
def test_a_bucket_ends_within_an_eighth_above_its_calls(elapsed_ns):
    stats = Stats()
    stats.count_call(3, elapsed_ns)
    ((end_ns, count),) = stats.histogram(3)
    assert count == 1
    assert elapsed_ns < end_ns <= elapsed_ns * 1.125
