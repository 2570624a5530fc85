import json
import os
import pty
import random
import subprocess

import pytest

from replnode.store.sorted_set import SortedSet
from replnode.store.values import Hash, List
from tests.rdb.samples import FUTURE_MS, dataset, holding, save, snapshot_of
from tests.support import REPLNODE_COMMAND


@pytest.fixture
def check(tmp_path):
    def run(data, *options, stderr=subprocess.PIPE):
        path = tmp_path / "dump.rdb"
        if data is not None:
            path.write_bytes(data)
        command = [*REPLNODE_COMMAND, "check-rdb", *options, path]
        return subprocess.run(command, stdout=subprocess.PIPE, stderr=stderr, text=True)

    return run


def test_a_summary(check):
    keyspace = holding(a=b"1", b=b"2", c=List([b"x"]))
    keyspace.databases[0].deadlines.update({b"a": 1, b"b": FUTURE_MS})
    result = check(save(keyspace, aux={b"note": b"\x1b[2J"}))
    assert (result.returncode, result.stderr) == (0, "")
    for line in ("2 string, 1 list", "RDB looks OK", "3 keys read", "2 expires", "1 already"):
        assert line in result.stdout
    assert r"note = '\x1b[2J'" in result.stdout


def test_damage_gives_the_offset_and_the_key(check):
    result = check(snapshot_of(b"\x00\x01k\x01a" * 2))
    assert result.returncode == 1
    assert "[offset 19] Duplicate key in DB 0\n[additional info] Reading key 'k'" in result.stdout


def test_a_missing_file(check):
    result = check(None)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "No such file" in result.stderr


def test_json_lists_the_contents(check):
    keyspace = dataset(random.Random(1), 12, large=False)
    fields = Hash({"é".encode(): b"\xff"})
    fields.deadlines = {"é".encode(): FUTURE_MS}
    keyspace.databases[1].put(b"h", fields)
    keyspace.databases[1].put(b"z", SortedSet({b"top": float("inf"), b"low": 1.5}))
    listing = json.loads(check(save(keyspace, version=12), "--json").stdout)
    assert (listing["version"], listing["error"], list(listing["libraries"])) == (12, None, ["lib"])
    assert len(listing["keys"]) == keyspace.key_count()
    hashed, scored = (entry for entry in listing["keys"] if entry["db"] == 1)
    assert hashed["value"] == [["é", {"base64": "/w=="}]]
    assert hashed["field_deadlines_ms"] == [["é", FUTURE_MS]]
    assert scored["value"] == [["low", 1.5], ["top", "inf"]]


def test_json_of_a_damaged_file_is_still_json(check):
    result = check(save(holding(a=b"1", b=b"x" * 10))[:-12], "--json")
    listing = json.loads(result.stdout)
    assert (result.returncode, [entry["key"] for entry in listing["keys"]]) == (1, ["a"])
    assert "Unexpected EOF reading RDB file in key 'b'" in listing["error"]


def test_progress_shows_on_a_terminal_only(check):
    data = save(holding(large=bytes(9 << 20)), compression=False)
    assert check(data).stderr == ""
    screen, terminal = pty.openpty()
    try:
        check(data, stderr=terminal)
        os.set_blocking(screen, False)
        assert b"% of 9 MB" in os.read(screen, 4096)
    finally:
        os.close(screen)
        os.close(terminal)
