"""A node that imitates a server writes that server's RDB data, and refuses what it refuses."""

import pytest

from replnode import rdb
from replnode.harness import HarnessError
from replnode.imitation import SERVERS
from tests.peers.dataset import fill
from tests.rdb.samples import feed, snapshot_of
from tests.rdb.test_commands import sealed
from tests.support import ReplyError


def shape_of_dump(node):
    node.execute("SAVE")
    entries = []
    parser = feed(rdb.Parser(entries.append), (node.dir / "dump.rdb").read_bytes())
    return parser.version, {entry.key: entry.kind for entry in entries}


def shape_of_payloads(node):
    payloads = {key: node.execute("DUMP", key) for key in node.execute("KEYS", "*")}
    shapes = {key: (payload[0], payload[-10:-8]) for key, payload in payloads.items()}
    return shapes, node.execute("FUNCTION", "DUMP")[-10:-8]


def restore_outcomes(node):
    outcomes = {}
    for version in (9, 11, 12, 13, 14, 15, 80, 81):
        try:
            payload = sealed(b"\x00\x01v" + version.to_bytes(2, "little"))
            outcomes[version] = node.execute("RESTORE", "key", 0, payload, "REPLACE")
        except ReplyError as error:
            outcomes[version] = str(error)
    return outcomes


@pytest.mark.parametrize("peer", SERVERS)
def test_versions_and_type_bytes(start_node, peer):
    real, ours = start_node(peer), start_node(imitate=peer)
    for node in (real, ours):
        fill(node, peer)
    assert shape_of_dump(ours) == shape_of_dump(real)
    ours.execute("DEBUG", "RELOAD")  # so that the collections are packed
    assert shape_of_dump(ours) == shape_of_dump(real)
    assert shape_of_payloads(ours) == shape_of_payloads(real)
    assert restore_outcomes(ours) == restore_outcomes(real)


@pytest.mark.parametrize(
    ("peer", "header", "message"),
    [
        ("redis-7.2", b"REDIS0012", "Can't handle RDB format version 12"),
        ("redis-8.8", b"VALKEY080", "Wrong signature trying to load DB from file"),
        ("valkey-9", b"REDIS0012", "Can't handle RDB format version 12"),
    ],
)
def test_a_dump_that_the_server_refuses(make_node, peer, header, message):
    for node in (make_node(peer), make_node(imitate=peer)):
        (node.dir / "dump.rdb").write_bytes(snapshot_of(b"", header))
        with pytest.raises(HarnessError):
            node.start()
        assert message in node.log()
