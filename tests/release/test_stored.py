"""Dumps and AOF folders that a release wrote load whole, with their position, for ever."""

import json
import socket
from pathlib import Path

import hiredis
import pytest

from tests.release.stored import SAMPLES, contents, load

FOLDER = Path(__file__).parent / "c13cc04"
RECORDED = json.loads((FOLDER / "stored.json").read_text())


def psync_request(listener):
    """Play master until the replica asks to sync."""
    link, _ = listener.accept()
    link.settimeout(30)
    reader = hiredis.Reader()
    with link:
        while data := link.recv(4096):
            reader.feed(data)
            while request := reader.gets():
                if request[0].upper() == b"PSYNC":
                    return request[1:]
                link.sendall(b"+PONG\r\n" if request[0].upper() == b"PING" else b"+OK\r\n")
    return None


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_released_file_loads_whole_and_continues_from_its_position(make_node, sample):
    expected = dict(RECORDED[sample])
    replid, offset = expected.pop("position")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        node = load(make_node(), FOLDER / sample, replicaof=listener.getsockname())
        assert psync_request(listener) == [replid.encode(), b"%d" % (offset + 1)]
    assert contents(node) == expected


def test_the_samples_are_in_the_formats_that_they_are_named_for():
    starts = {
        "rdb-9/sample.rdb": b"REDIS0009",
        "rdb-10/sample.rdb": b"REDIS0010",
        "rdb-11/sample.rdb": b"REDIS0011",
        "rdb-12/sample.rdb": b"REDIS0012",
        "valkey-80/sample.rdb": b"VALKEY080",
        "aof-rdb-base/*.base.rdb": b"REDIS0012",
        "aof-command-base/*.base.aof": (b"*", b"#"),
    }
    for pattern, start in starts.items():
        (path,) = FOLDER.glob(pattern)
        assert path.read_bytes().startswith(start), pattern
