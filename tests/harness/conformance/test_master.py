"""The kit's master answers as a real one does, so that a pass means something."""

import socket

import pytest

from replnode.harness import Client, ReplyError, wait_until
from replnode.harness.conformance.master.history import BACKLOG_BYTES, History
from replnode.harness.conformance.master.products import PRODUCTS
from replnode.harness.conformance.master.sockets import Master
from replnode.resp.encoder import encode_command

REQUESTS = [
    "PING",
    "REPLCONF capa eof",
    "PSYNC ? -1",
    "AUTH wrong",
    "AUTH nobody secret",
    "AUTH a b c",
    "AUTH",
    "AUTH default secret",
    "AUTH secret",
    "PING hello",
    "PING a b",
    "ECHO hello",
    "SELECT 15",
    "SELECT 16",
    "SELECT x",
    "HELLO 4",
    "NONSENSE",
    "CLIENT SETNAME me",
    "REPLCONF",
    "REPLCONF capa",
    "REPLCONF capa eof capa unheard-of",
    "REPLCONF listening-port 1 ip-address 127.0.0.1",
    "REPLCONF listening-port x",
    "REPLCONF version 9.0.0",
    "REPLCONF version x",
    "REPLCONF rdb-only 2",
    "REPLCONF rdb-no-compress 1 rdb-no-checksum 1",
    "REPLCONF rdb-no-checksum 2",
    "REPLCONF main-ch-client-id 999",
    "REPLCONF set-rdb-client-id 999",
    "REPLCONF rdb-channel 0",
    "PSYNC ?",
    "PSYNC ? x",
    "SYNC now",
    "PING; PSYNC ? -1",
]


@pytest.fixture
def master():
    with Master("127.0.0.1", 0, 30) as master:
        master.open()
        yield master


def replies(port, requests):
    """Commands joined by a semicolon go in one write."""
    batches = [[command.split() for command in request.split(";")] for request in requests]
    with Client("127.0.0.1", port) as client:
        return [(batch, str(client.pipeline(batch, raise_errors=False))) for batch in batches]


@pytest.mark.parametrize("password", ["", "secret"])
@pytest.mark.parametrize("product", PRODUCTS)
def test_the_handshake_is_answered_as_by_the_real_server(start_node, product, password):
    real = start_node(product, requirepass=password or None)
    requests = [request for request in REQUESTS if password or request != "PSYNC ? -1"]
    with Master("127.0.0.1", 0, 30, PRODUCTS[product]) as master:
        master.open()
        master.door.password = password.encode()
        assert replies(master.port, requests) == replies(real.port, requests)


def test_hello_logs_in_and_switches_protocol(master):
    master.door.password = b"secret"
    with Client("127.0.0.1", master.port) as client:
        with pytest.raises(ReplyError, match="NOAUTH"):
            client.execute("HELLO", 3)
        assert client.execute("HELLO", 3, "AUTH", "default", "secret")[b"role"] == b"master"
        assert b"role:master" in client.execute("INFO")
    assert "secret" not in str(master.transcript)


def test_the_stream_is_that_of_a_real_master(start_node):
    history, real = History(), start_node("valkey", repl_ping_replica_period=3600)
    writes = [(0, b"SET", b"a", b"1"), (0, b"incr", b"a"), (3, b"RPUSH", b"b", b"x")]
    start = history.offset
    history.write(*writes[0])
    history.transaction(writes[1:])
    with socket.create_connection(real.address, 30) as link, link.makefile("rb") as wire:
        link.sendall(encode_command([b"PSYNC", b"?", b"-1"]))
        while not (line := wire.readline()).startswith(b"$"):
            assert line
        wire.read(int(line[1:]))
        for index, (db, command, name, *args) in enumerate(writes):
            if index == 1:
                real.execute("MULTI")
            real.execute("SELECT", db)
            real.execute(command, history.prefix + name, *args)
        real.execute("EXEC")
        stream = b""
        while not stream.endswith(b"EXEC\r\n"):
            line = wire.readline()
            assert line
            stream += line
    # Whatever the period, a server's first timer tick sends a PING.
    stream = stream.replace(encode_command([b"PING"]), b"").replace(encode_command([b"ping"]), b"")
    assert stream == history.between(start, history.offset)[0]


def test_an_old_id_is_good_up_to_the_failover_and_within_the_backlog():
    history = History()
    old, start = history.replid, history.offset
    history.write(0, b"SET", b"a", b"1")
    failover = history.offset
    history.promote()
    history.write(0, b"SET", b"a", b"2")
    wanted = [start, start + 1, failover + 1, failover + 2]
    assert [history.can_continue(old, at) for at in wanted] == [False, True, True, False]
    assert history.can_continue(history.replid, history.offset + 1)
    assert not history.can_continue(history.replid, history.offset + 2)
    history.write(0, b"SET", b"a", bytes(BACKLOG_BYTES))
    assert not history.can_continue(old, failover + 1)


def test_garbage_is_a_misdeed_and_stays_text(master):
    with Client("127.0.0.1", master.port) as client:
        client.send_raw(b"\x1b[2J\r\n*1\r\n\x07\r\n")
        wait_until(lambda: master.misdeed)
    assert "no request" in master.misdeed
    assert r"\x1b[2J" in str(master.transcript)
    assert all(line.isprintable() for line in str(master.transcript).splitlines())
