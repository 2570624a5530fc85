"""The tap takes a snapshot on a second connection, in Redis 8's way and in Valkey's."""

import ssl

import pytest
import trustme

from replnode.harness import SnapshotEnd, SnapshotKey, SnapshotStart, Tap, wait_until
from tests.harness.tap.test_tail import tail
from tests.harness.tap.test_tap import snapshot, take

RDB_CHANNEL = {"repl_rdb_channel": True}
DUAL_CHANNEL = {"dual_channel_replication_enabled": True}
each_master = pytest.mark.parametrize(
    ("server", "directives", "offer"),
    [
        ("redis-8.8", RDB_CHANNEL, "rdb_channel"),
        ("valkey-9", DUAL_CHANNEL, "dual_channel"),
        ("replnode", RDB_CHANNEL, "rdb_channel"),
        ("replnode", DUAL_CHANNEL, "dual_channel"),
    ],
)


def start_slow_master(start_node, server, **directives):
    """Its snapshot takes a second or two, and its first keys leave at once."""
    master = start_node(server, rdb_key_save_delay=15_000, rdbcompression=False, **directives)
    master.execute("DEBUG", "POPULATE", 100, "key", 20_000)
    return master


def replica_connections(master):
    lines = master.execute("CLIENT", "LIST", "TYPE", "replica").splitlines()
    return sorted(int(line.split()[0].removeprefix(b"id=")) for line in lines)


@each_master
def test_writes_that_outrun_the_masters_buffer_wait_in_the_tap(
    start_node, server, directives, offer
):
    limit = {"client_output_buffer_limit": ("replica", "1mb", 0, 0), "repl_backlog_size": "16kb"}
    master = start_slow_master(start_node, server, requirepass="secret", **limit, **directives)
    with Tap(f"redis://:secret@{master.host}:{master.port}", **{offer: True}) as tap:
        writer = master.client(db=2)
        for _ in range(60):
            writer.execute("SET", "large", bytes(50_000))
            wait_until(lambda: b"omem=0 " in master.execute("CLIENT", "LIST", "TYPE", "replica"))
        assert len(snapshot(tap)) == 102
        assert {(it.db, it.args[1]) for it in take(tap, 60)} == {(2, b"large")}
        assert tap.poll() is None
        assert writer.execute("WAIT", 1, 30_000) == 1
        wait_until(lambda: len(replica_connections(master)) == 1)
    assert master.info("stats")["sync_full"] == 1


@each_master
@pytest.mark.parametrize("victim", [0, 1], ids=["main", "second"])
def test_either_connection_may_die(start_node, server, directives, offer, victim):
    master = start_slow_master(start_node, server, **directives)
    master.execute("CONFIG", "SET", "rdb-key-save-delay", 30_000)
    with Tap(master.url, **{offer: True}) as tap:
        master.execute("CONFIG", "SET", "rdb-key-save-delay", 0)
        wait_until(lambda: len(replica_connections(master)) == 2)
        master.execute("INCR", "n")
        assert master.execute("CLIENT", "KILL", "ID", replica_connections(master)[victim]) == 1
        keys, is_whole = set(), False
        while not (is_whole and b"n" in keys):
            match take(tap)[0]:
                case SnapshotStart():
                    keys.clear()
                case SnapshotEnd():
                    is_whole = True
                case SnapshotKey(key=key):
                    keys.add(key)
                case event:
                    keys.update(getattr(event, "args", ())[1:])
    assert len(keys) == 101


@pytest.mark.parametrize("server", ["redis-7.2", "valkey-9", "replnode"])
def test_a_master_may_decline(start_node, server):
    with Tap(start_node(server).url, rdb_channel=True, dual_channel=True) as tap:
        assert len(snapshot(tap)) == 2


@pytest.mark.parametrize(
    ("server", "directives", "flag", "logged"),
    [
        ("redis-8.8", RDB_CHANNEL, "--rdb-channel", "(rdb-channel)"),
        ("valkey-9", DUAL_CHANNEL, "--dual-channel", "using: dual-channel"),
    ],
)
def test_tail_offers_it_only_when_told_to(start_node, server, directives, flag, logged):
    master = start_node(server, **directives)
    for flags in ([], [flag]):
        assert tail(master.url, "--snapshot-only", *flags).returncode == 0
        assert (logged in master.log()) == bool(flags)


def test_both_connections_use_tls(start_node, free_port, tmp_path):
    authority, port, pem = trustme.CA(), free_port(), tmp_path / "node.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    tls = {"tls_port": port, "tls_cert_file": pem, "tls_key_file": pem, "tls_auth_clients": False}
    master = start_node("redis-8.8", **tls)
    master.execute("DEBUG", "POPULATE", 2000, "key", 100)
    authority.configure_trust(context := ssl.create_default_context())
    with Tap(f"rediss://127.0.0.1:{port}", ssl_context=context, rdb_channel=True) as tap:
        assert len(snapshot(tap)) == 2002
    assert "(rdb-channel)" in master.log()
