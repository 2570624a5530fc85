"""Faults on whole connections, who is spared, and the record of requests."""

import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from replnode.harness import Client, HarnessError, ReplyError, wait_until
from tests.harness.faults.wire import assert_closed, assert_silent, send_together


@pytest.mark.parametrize(
    ("fault", "amount", "least_s"),
    [("delay", 0.1, 0.1), ("throttle", 2000, 0.07), ("fragment", 2, 0.04)],
)
def test_replies_are_slowed_and_arrive_whole(cluster, app, fault, amount, least_s):
    with getattr(cluster.clients(), fault)(amount):
        started = time.monotonic()
        assert app.execute("ECHO", "x" * 200) == b"x" * 200
        assert time.monotonic() - started >= least_s


def test_healing_delivers_what_was_delayed(cluster, app):
    cluster.clients().delay(600)
    app.send("INCR", "n")
    wait_until(lambda: cluster.master.execute("GET", "n"))
    assert_silent(app)
    cluster.clients().heal()
    assert app.read() == 1


def test_a_delayed_reply_arrives_before_the_close_that_followed_it(cluster, app):
    with cluster.clients().delay(0.05):
        send_together(app, "INCR n", "QUIT")
        assert [app.read(), app.read()] == [1, b"OK"]
        assert_closed(app)


def test_drop_closes_the_connections_that_exist(cluster, app, connect):
    unused, own = connect(), cluster.master.client()
    assert cluster.clients().drop().matched == 2
    assert_closed(app)
    assert_closed(unused)
    assert connect().execute("PING") == own.execute("PING") == b"PONG"


def test_cut_closes_new_connections_too(cluster, app, connect):
    with cluster.clients().cut():
        assert_closed(app)
        for first in (["PING"], ["SET", "k", "v"]):
            with pytest.raises(ConnectionError):
                connect().execute(*first)
    assert connect().execute("GET", "k") is None


def test_a_black_hole_keeps_everything_until_it_is_healed(cluster, app, connect):
    with cluster.clients().blackhole():
        new = connect()
        for client in (app, new):
            client.send("INCR", "n")
            assert_silent(client)
        assert cluster.master.execute("GET", "n") is None
    assert {app.read(), new.read()} == {1, 2}


def test_a_black_hole_hides_that_the_server_has_closed(cluster, app):
    with cluster.clients().blackhole():
        cluster.master.execute("CLIENT", "KILL", "TYPE", "normal")
        assert_silent(app)
    assert_closed(app)


def test_a_half_open_connection_stays_silent_whatever_happens(cluster, app, connect):
    app.execute("SUBSCRIBE", "news")
    cluster.clients().half_open()
    assert connect().execute("PUBLISH", "news", "hello") == 1
    app.send("PING")
    cluster.heal()
    cluster.promote(cluster.replicas[0])
    assert_silent(app)
    cluster.reset()
    assert_closed(app)


@pytest.mark.parametrize("fault", ["cut", "blackhole"])
def test_replicas_and_the_harness_are_spared(cluster, fault):
    clients = cluster.clients().record()
    getattr(clients, fault)()
    clients.on(times=None).lose_request()
    cluster.master.client().execute("SET", "k", "v")
    cluster.link(cluster.replicas[0]).full_sync()
    cluster.assert_converged()
    cluster.failover()
    cluster.assert_converged()
    assert clients.requests() == []


def test_a_named_fault_adds_to_a_general_one_and_ends_alone(cluster, app, connect):
    worker = connect(name="worker")
    with cluster.clients().delay(600):
        with cluster.clients(name="worker").cut():
            assert_closed(worker)
        app.send("PING")
        assert_silent(app)
        assert "client *" in cluster.master.faults.status()
        cluster.clients(cluster.master).heal()
        assert app.read() == b"PONG"
        assert "client *" in cluster.replicas[0].faults.status()


def test_a_with_block_ends_only_the_faults_that_it_began(cluster, app):
    def in_force():
        return cluster.master.faults.status().get("client *", "").split()[::2]

    clients = cluster.clients()
    assert clients.throttle(1e6).matched == 1
    assert cluster.clients(name="nobody").cut().matched == 0
    with clients.delay(0.001).fragment(9) as inner:
        with inner.drop(), inner.blackhole():
            pass
        assert sorted(in_force()) == ["delay-ms", "fragment", "throttle"]
    assert in_force() == ["throttle"]
    with clients:
        clients.delay(0.001).fragment(9)
    assert in_force() == []


def test_a_large_reply_is_delayed_as_a_whole(cluster, app):
    app.execute("SETRANGE", "k", 30_000_000, "x")
    with cluster.clients().delay(600):
        app.send("GET", "k")
        if not cluster.master.is_replnode:  # else each part would wait ten minutes of its own
            wait_until(lambda: cluster.master.info("stats")["total_net_output_bytes"] > 30_000_000)
    assert len(app.read()) == 30_000_001


def test_a_request_is_picked_from_a_pipeline_that_is_sent_before_any_reply_is_read(cluster, app):
    with cluster.clients().on("ECHO", skip=150).error("ERR picked"):
        replies = app.pipeline([("ECHO", b"x" * 100_000)] * 300, raise_errors=False)
    assert [n for n, reply in enumerate(replies) if isinstance(reply, ReplyError)] == [150]


def test_a_fault_set_on_a_node_that_is_away_meets_it_on_its_return(cluster, connect):
    master, replica = cluster.nodes
    replica.kill()
    master.freeze()
    cluster.clients().cut()
    master.thaw()
    replica.start()
    for node in cluster.nodes:
        with pytest.raises(ConnectionError):
            connect(node).execute("GET", "k")


@pytest.mark.parametrize("wait", [True, False])
def test_no_request_slips_past_a_fault_while_its_node_starts(cluster, wait):
    replica = cluster.replicas[0]
    replica.kill()

    def first_answer():
        deadline_s = time.monotonic() + 30
        while time.monotonic() < deadline_s:  # with shorter pauses than those of wait_until
            with contextlib.suppress(ConnectionError), Client(*replica.address) as eager:
                return eager.pipeline([("GET", "k")], raise_errors=False)
            time.sleep(0.001)
        raise TimeoutError

    with cluster.clients().on("GET").error("ERR picked"), ThreadPoolExecutor() as pool:
        answer = pool.submit(first_answer)
        replica.start(wait=wait)
        assert str(answer.result()[0]) == "ERR picked"
    replica.wait_ready()


def test_a_subscriber_behind_a_fault_meets_its_output_limit(cluster, app):
    cluster.master.execute("CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0")
    app.execute("SUBSCRIBE", "news")
    with cluster.clients().blackhole():
        publisher, burst = cluster.master.client(), [("PUBLISH", "news", "x" * 4000)] * 200
        wait_until(lambda: not all(publisher.pipeline(burst)))


def test_faults_that_come_and_go_lose_and_reorder_nothing(cluster, connect):
    stop, totals = threading.Event(), {}

    def work(key, app):
        rng, count = random.Random(key), 0
        while not stop.is_set():
            size, padding = rng.choice([1, 1, 20]), b"x" * rng.choice([1, 1, 40_000])
            replies = app.pipeline([("INCR", key), ("ECHO", padding)] * size)
            assert replies == [r for n in range(size) for r in (count + n + 1, padding)]
            count += size
        totals[key] = count

    threads = [threading.Thread(target=work, args=[key, connect()]) for key in "abc"]
    for thread in threads:
        thread.start()
    rng = random.Random(1)
    try:
        for _ in range(40):
            clients = cluster.clients()
            with clients.blackhole() if rng.random() < 0.5 else clients.fragment(30_000):
                pass
            picked = clients.on(rng.choice(["INCR", "ECHO"]), skip=rng.randrange(3), times=2)
            with rng.choice([picked.hold_reply, picked.hold_request])() as held:
                held.wait()
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert totals == {key: int(cluster.master.execute("GET", key)) for key in "abc"}


def test_requests_are_recorded_in_one_order_and_outlast_their_node(cluster, connect):
    master, replica = cluster.nodes
    connect().execute("SET", "before", "v")
    cluster.clients().record()
    writer, reader = connect(master, "writer"), connect(replica)
    writer.execute("set", "k", b"a \xff")
    reader.execute("GET", "k")
    with pytest.raises(ReplyError):
        reader.execute("AUTH", "secret")
    with cluster.clients().on("DEL").lose_request(), pytest.raises(ConnectionError):
        writer.execute("DEL", "k")
    master.kill()
    seen = [
        (r.node, r.connection, r.name, str(r), r.setup, r.fault, r.ran)
        for r in cluster.clients().requests()
    ]
    assert seen == [
        (master, 1, "writer", "CLIENT SETNAME writer", True, None, True),
        (master, 1, "writer", r"set k 'a \xff'", False, None, True),
        (replica, 2, None, "GET k", False, None, True),
        (replica, 2, None, "AUTH (redacted)", True, None, True),
        (master, 1, "writer", "DEL k", False, "lose-request", False),
    ]
    assert [r.command for r in cluster.clients(replica).requests()] == ["GET", "AUTH"]
    assert cluster.clients().record().requests() == []


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda c: c.clients().requests(), r"call record\(\) first"),
        (lambda c: c.clients(name="a b"), "no client can have the name"),
        (lambda c: c.clients(name="nobody").drop(), "matched nothing"),
        (lambda c: c.clients().on("SET k v"), "not the name of a command"),
        (lambda c: c.clients().on(["GET", "SET"]), "by itself"),
        (lambda c: c.clients().on("GET", skip=-1), "SKIP takes a whole number"),
        (lambda c: c.clients().on("GET", times=0), "TIMES takes a whole number from 1"),
        (lambda c: c.clients().on("GET").error("ERR a\r\n+OK"), "one line"),
        (lambda c: c.clients().throttle(0.5), "whole number"),
        (lambda c: c.clients().delay(-1), "zero or more seconds"),
        (lambda c: c.clients().delay("1"), "zero or more seconds"),
        (lambda c: c.clients().throttle(0), "from 1 up"),
        (lambda c: c.clients().fragment(None), "from 1 up"),
        (lambda c: c.clients().on("GET", key=["a", "b"]), "one glob"),
        (lambda c: c.clients().on("GET").error(None), "as text"),
        (lambda c: c.clients().on("psync"), "only a replica"),
    ],
)
def test_misuse_is_named(replnode_shared_cluster, misuse, message):
    with pytest.raises(HarnessError, match=message):
        misuse(replnode_shared_cluster(replicas=1, server="replnode", relay=False))
