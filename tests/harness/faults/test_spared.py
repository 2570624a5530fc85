"""Client faults are for the application alone, however early in a connection they come."""

import random

import pytest

from replnode.faults.peers import HARNESS_GREETING
from replnode.harness import Client, ReplyError, Tap, wait_until
from tests.harness.faults.wire import assert_closed, assert_silent, send_together
from tests.support import require_server

SENTINEL = "CLIENT SETNAME sentinel-0123abcd-cmd"


@pytest.mark.parametrize("verb", ["drop", "half_open", "cut", "blackhole"])
def test_a_connection_that_has_yet_to_speak_is_spared_if_it_is_no_applications(
    cluster, connect, verb
):
    harness, sentinel, tap = connect(), connect(), connect()
    getattr(cluster.clients(), verb)()
    harness.send_raw(HARNESS_GREETING)
    send_together(sentinel, SENTINEL, "PING")
    send_together(tap, "PING", "REPLCONF capa eof")
    assert [sentinel.read(), sentinel.read()] == [b"OK", b"PONG"]
    assert [tap.read(), tap.read()] == [b"PONG", b"OK"]
    assert harness.execute("PING") == b"PONG"


@pytest.mark.parametrize(("verb", "check"), [("drop", assert_closed), ("half_open", assert_silent)])
def test_it_is_struck_once_it_speaks_as_an_application(cluster, connect, verb, check):
    unused = connect()
    getattr(cluster.clients(), verb)()
    unused.send("INCR", "n")
    check(unused)
    assert cluster.master.execute("GET", "n") is None


def test_a_spared_connection_learns_that_the_server_closed_it_before_it_spoke(cluster, connect):
    unused = connect()
    cluster.clients().half_open()
    wait_until(lambda: cluster.master.execute("CLIENT", "KILL", "TYPE", "normal"))
    assert_silent(unused)
    unused.send_raw(HARNESS_GREETING)
    assert_closed(unused)


@pytest.mark.parametrize("verb", ["DROP", "HALF-OPEN", "CUT", "BLACKHOLE"])
def test_an_unmarked_replica_is_spared_between_its_ping_and_its_replconf(start_node, verb):
    node = start_node()
    with Client(*node.address) as replica, Client(*node.address) as app:
        assert replica.execute("PING") == app.execute("PING") == b"PONG"
        node.execute("DEBUG", "FAULT", "CLIENT", "*", verb)
        assert replica.execute("REPLCONF", "listening-port", 1) == b"OK"
        app.send("PING")
        (assert_closed if verb in ("DROP", "CUT") else assert_silent)(app)


def test_a_subscriber_that_began_and_ended_with_ping_is_no_replica(start_node):
    node = start_node()
    with Client(*node.address) as app:
        for request in (["PING"], ["SUBSCRIBE", "news"], ["PING"]):
            app.execute(*request)
        node.execute("DEBUG", "FAULT", "CLIENT", "*", "BLACKHOLE")
        assert node.execute("PUBLISH", "news", "hello") == 1
        assert_silent(app)


def test_an_opening_ping_is_the_applications_while_a_replica_attaches(cluster, connect):
    replica = cluster.replicas[0]
    with cluster.link(replica).blackhole():
        replica.execute("CLIENT", "KILL", "TYPE", "master")
        wait_until(lambda: replica.execute("ROLE")[3] == b"handshake")
        with cluster.clients().on("PING").error("ERR no"), pytest.raises(ReplyError, match="no"):
            connect().execute("PING")


def test_a_tap_is_spared(cluster):
    with cluster.clients().cut(), Tap(cluster.master.url, retry=0) as tap:
        assert tap.poll(20) is not None


def test_a_replica_is_listed_under_the_address_that_it_listens_on(cluster):
    listed = cluster.master.info("replication")["slave0"]
    assert (listed["ip"], listed["port"]) == cluster.replicas[0].address


def test_a_sentinel_whose_name_was_refused_is_still_one(start_node):
    node = start_node(requirepass="pw")
    with Client(*node.address) as sentinel:
        send_together(sentinel, SENTINEL, "AUTH pw", "GET k")
        with pytest.raises(ReplyError, match="NOAUTH"):
            sentinel.read()
        assert [sentinel.read(), sentinel.read()] == [b"OK", None]
        assert node.execute("DEBUG", "FAULT", "CLIENT", "*", "DROP") == 0


@pytest.mark.parametrize(
    ("options", "rounds"),
    [
        pytest.param({}, 12, id="replnode"),
        *(
            pytest.param({**options, **more}, 40, marks=pytest.mark.soak, id=f"{name}-{suffix}")
            for name, options in {
                "replnode": {"relay": True},
                "8.8": {"server": "redis-8.8", "relay": True},
                "6.2": {"server": "redis-6.2", "relay": True},
                "valkey": {
                    "server": "valkey-9",
                    "relay": True,
                    "dual_channel_replication_enabled": True,
                },
            }.items()
            for suffix, more in {"open": {}, "password": {"requirepass": "pw"}}.items()
        ),
    ],
)
def test_no_fault_meets_a_replica_that_reconnects(replnode_cluster, options, rounds):
    require_server(options.get("server", "replnode"))
    cluster = replnode_cluster(replicas=2, **options)
    clients, rng = cluster.clients().record(), random.Random(1)
    for _ in range(rounds):
        cluster.failover()
        if rng.random() < 0.2:
            cluster.replicas[0].kill()
            cluster.replicas[0].start(wipe=True)
        for verb in rng.choices(["drop", "half_open", "cut", "blackhole"], k=8):
            getattr(clients, verb)()
        cluster.assert_converged()
        clients.heal()
    assert clients.requests() == []
