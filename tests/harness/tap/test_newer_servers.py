"""The tap behind the servers of today, whose snapshots hold more than Redis 7.2's."""

import json

import pytest

from replnode.harness import Command, SnapshotKey, Tap
from tests.harness.tap.test_tail import tail
from tests.harness.tap.test_tap import snapshot, take
from tests.support import PEERS

FAR_MS = 4 * 10**12


def keys_of(events):
    return {event.key: event for event in events if isinstance(event, SnapshotKey)}


@pytest.mark.parametrize("server", PEERS)
def test_every_peer_can_be_tapped(start_node, server):
    master = start_node(server)
    master.execute("XADD", "s", "1-1", "f", "v")
    with Tap(master.url) as tap:
        stream = keys_of(snapshot(tap))[b"s"].value
        master.execute("SET", "a", 1)
        assert take(tap)[0].args == (b"SET", b"a", b"1")
    assert stream["entries"] == {b"1-1": [b"f", b"v"]}
    assert "idmp" not in stream


@pytest.mark.parametrize("diskless", [True, False])
def test_the_new_state_of_streams_and_opaque_keys(start_node, diskless):
    master = start_node("redis-8.8", repl_diskless_sync=diskless)
    *_, added = master.client().pipeline(
        [
            ("DEBUG", "POPULATE", 500),
            ("ARSET", "array", 5, "x", 12, 1.5),
            ("PEXPIREAT", "array", FAR_MS),
            ("VADD", "vectors", "VALUES", 2, 1, 0, "east"),
            *(("XADD", "s", f"{ms}-1", "f", "v") for ms in (1, 2, 3)),
            ("XGROUP", "CREATE", "s", "g", 0),
            ("XREADGROUP", "GROUP", "g", "me", "STREAMS", "s", ">"),
            ("XNACK", "s", "g", "FAIL", "IDS", 2, "3-1", "2-1"),
            ("XCFGSET", "s", "IDMP-DURATION", 86400, "IDMP-MAXSIZE", 7),
            ("XADD", "s", "IDMP", "producer", "item", "*", "f", "v"),
        ]
    )
    with Tap(master.url) as tap:
        keys = keys_of(snapshot(tap))
        master.execute("ARSET", "array", 0, "y")
        (command,) = take(tap)
    assert len(keys) == 503
    assert isinstance(command, Command) and command.args == (b"ARSET", b"array", b"0", b"y")
    assert keys[b"array"] == SnapshotKey(0, b"array", "array", None, FAR_MS, {})
    assert (keys[b"vectors"].type, keys[b"vectors"].opaque) == ("vectorset", True)
    group, idmp = keys[b"s"].value["groups"][b"g"], keys[b"s"].value["idmp"]
    assert group["released"] == [b"3-1", b"2-1"]
    assert [sent["consumer"] for sent in group["pending"].values()] == [b"me", None, None]
    assert idmp == {
        "duration_s": 86400,
        "max_size": 7,
        "added": 1,
        "duplicates": 0,
        "producers": {b"producer": {b"item": added}},
    }
    text = tail(master.url, "--snapshot-only").stdout
    assert f"key db0 array array (opaque) deadline_ms {FAR_MS}\n" in text
    assert "released: [3-1 2-1]" in text
    lines = map(json.loads, tail(master.url, "--snapshot-only", "--json").stdout.splitlines())
    opaque = {line["type"]: line["value"] for line in lines if line.get("opaque")}
    assert opaque == {"array": None, "vectorset": None}
