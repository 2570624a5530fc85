"""Faults on single requests: `clients().on(...)`."""

import threading
import time

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from replnode.harness import FaultNotFiredError, ReplyError, WaitTimeoutError, wait_until
from tests.harness.faults.wire import assert_closed, assert_silent, send_together


@pytest.mark.parametrize(("fault", "count"), [("lose_reply", b"2"), ("lose_request", b"1")])
def test_a_retry_doubles_an_increment_whose_reply_is_lost(cluster, fault, count):
    app = redis.Redis(*cluster.master.address, retry=Retry(NoBackoff(), 1))
    with app, getattr(cluster.clients().on("INCRBY", key="n"), fault)() as handle:
        app.incr("other")
        app.incr("n")
        assert handle.hits == 1
    assert cluster.master.execute("GET", "n") == count


@pytest.mark.parametrize(("fault", "ran"), [("lose_reply", b"1"), ("lose_request", None)])
def test_a_pipeline_is_cut_exactly_at_the_request(cluster, app, fault, ran):
    with getattr(cluster.clients().on("INCR", key="b"), fault)():
        send_together(app, "INCR a", "INCR b", "INCR c")
        assert app.read() == 1
        assert_closed(app)
    assert cluster.master.execute("MGET", "a", "b", "c") == [b"1", ran, None]


@pytest.mark.parametrize(("fault", "ran"), [("hold_reply", b"1"), ("hold_request", None)])
def test_a_hold_stops_a_pipeline_until_it_is_released(cluster, app, fault, ran):
    with getattr(cluster.clients().on("INCR", key="b"), fault)() as held:
        send_together(app, "INCR a", "INCR b", "INCRBY c 7")
        request = held.wait()
        assert (str(request), request.node, request.ran) == ("INCR b", cluster.master, bool(ran))
        assert app.read() == 1
        assert_silent(app)
        assert cluster.master.execute("MGET", "a", "b", "c") == [b"1", ran, None]
    assert [app.read(), app.read()] == [1, 7]


def test_the_master_dies_between_a_write_and_its_reply(cluster, app):
    old, new = cluster.nodes
    with cluster.clients().on("SET").hold_reply() as held:
        send_together(app, "INCR before", "SET k v")
        held.wait()
        cluster.wait_in_sync()
        old.kill()
        assert app.read() == 1
        assert_closed(app)
    cluster.promote(new)
    assert new.execute("GET", "k") == b"v"


def test_the_master_is_demoted_just_before_a_write(cluster, app):
    with cluster.clients().on().hold_request() as held:
        app.send("SET", "k", "v")
        held.wait()
        cluster.promote(cluster.replicas[0], keep_clients=True)
    with pytest.raises(ReplyError, match="READONLY"):
        app.read()


def test_a_held_request_still_runs_after_its_client_gave_up(cluster, app):
    with cluster.clients().on("SET").hold_request() as held:
        app.send("SET", "late", "v")
        held.wait()
        app.close()
        assert cluster.master.execute("GET", "late") is None
    wait_until(lambda: cluster.master.execute("GET", "late") == b"v")


@pytest.mark.parametrize("fault", ["hold_request", "hold_reply"])
def test_a_hold_ends_with_a_connection_that_the_server_closes(cluster, app, fault):
    with getattr(cluster.clients().on("INCR"), fault)() as held:
        app.send("INCR", "n")
        held.wait()
        cluster.master.execute("CLIENT", "KILL", "TYPE", "normal")
        assert_closed(app)
    assert cluster.master.execute("EXISTS", "n") == (fault == "hold_reply")


def test_an_error_takes_its_place_in_a_pipeline(cluster, app):
    with cluster.clients().on("INCR", key="b").error("LOADING not yet"):
        replies = app.pipeline([("INCR", key) for key in "abc"], raise_errors=False)
    assert list(map(str, replies)) == ["1", "LOADING not yet", "1"]
    assert cluster.master.execute("GET", "b") is None


@pytest.mark.parametrize(
    ("command", "ending"),
    [("INCR", ["OOM full", "EXECABORT"]), ("EXEC", ["b'QUEUED'", "OOM full"])],
)
def test_an_error_keeps_a_transaction_from_running(cluster, app, command, ending):
    with cluster.clients().on(command).error("OOM full"):
        commands = [("MULTI",), ("SET", "a", 1), ("INCR", "b"), ("EXEC",)]
        replies = app.pipeline(commands, raise_errors=False)
    assert all(map(str.startswith, map(str, replies[2:]), ending)), replies
    assert app.execute("EXISTS", "a", "b") == 0


def test_exec_is_picked_by_the_keys_that_it_has_queued(cluster, app):
    app.pipeline([("MULTI",), ("INCR", "account:1")])
    with cluster.clients().on("EXEC", key="account:*").lose_reply():
        app.send("EXEC")
        assert_closed(app)
    assert cluster.master.execute("GET", "account:1") == b"1"


@pytest.mark.parametrize(
    ("passes", "is_picked"),
    [
        (["SET", "x", "k"], ["MSET", "x", "1", "k", "2"]),
        (["EVAL", "return 1", 1, "x", "k"], ["EVAL", "return 1", 2, "x", "k"]),
        (["XREAD", "STREAMS", "x", "0"], ["XREAD", "COUNT", 1, "STREAMS", "x", "k", "0", "0"]),
        (["ECHO", "k"], ["OBJECT", "ENCODING", "k"]),
        (["PUBLISH", "x", "k"], ["PUBLISH", "k", "x"]),
    ],
    ids=lambda args: args[0],
)
def test_a_key_is_found_wherever_its_command_has_it(cluster, app, passes, is_picked):
    app.execute("DEL", "x")
    with cluster.clients().on(key="[jk]").error("ERR picked"):
        app.execute(*passes)
        with pytest.raises(ReplyError, match="picked"):
            app.execute(*is_picked)


def test_a_script_that_keeps_the_node_busy_has_its_reply_held(cluster, app):
    cluster.master.execute("CONFIG", "SET", "lua-time-limit", 1)
    script = "for i = 1, 3e6 do end return redis.call('INCR', KEYS[1])"
    with cluster.clients().on("EVAL").hold_reply() as held:
        app.send("EVAL", script, 1, "n")
        held.wait()
        assert cluster.master.execute("GET", "n") == b"1"
        assert_silent(app)
    assert app.read() == 1


def test_a_blocking_command_loses_the_item_that_it_is_served(cluster, app):
    with cluster.clients().on("BLPOP").lose_reply() as lost:
        app.send("BLPOP", "jobs", 0)
        wait_until(lambda: cluster.master.info("clients")["blocked_clients"])
        assert lost.hits == 0
        cluster.master.execute("RPUSH", "jobs", "one")
        assert_closed(app)
    assert cluster.master.execute("LLEN", "jobs") == 0


def test_a_request_waits_for_one_that_was_blocked_before_the_fault(cluster, app):
    app.send("BLPOP", "jobs", 0)
    wait_until(lambda: cluster.master.info("clients")["blocked_clients"])
    with cluster.clients().on("INCR").lose_reply():
        app.send("INCR", "n")
        cluster.master.execute("RPUSH", "jobs", "one")
        assert app.read() == [b"jobs", b"one"]
        assert_closed(app)


def test_a_paused_write_is_counted_once(cluster, app):
    cluster.master.execute("CLIENT", "PAUSE", 20_000, "WRITE")
    with cluster.clients().on("INCR", skip=1).lose_reply():
        app.send("INCR", "n")
        assert_silent(app)
        cluster.master.execute("CLIENT", "UNPAUSE")
        assert app.read() == 1
        app.send("INCR", "n")
        assert_closed(app)


@pytest.mark.parametrize("protocol", [2, 3])
def test_a_message_is_not_taken_for_a_reply(cluster, connect, protocol):
    app = connect(protocol=protocol)
    send_together(app, "SUBSCRIBE a b c", "UNSUBSCRIBE c")
    assert [app.read()[2] for _ in range(4)] == [1, 2, 3, 2]
    with cluster.clients().on("PING").lose_reply():
        cluster.master.execute("PUBLISH", "a", "hello")
        send_together(app, "PSUBSCRIBE x* y*", "UNSUBSCRIBE", "PING")
        assert app.read() == [b"message", b"a", b"hello"]
        assert [app.read()[2] for _ in range(4)] == [3, 4, 3, 2]
        assert_closed(app)


def test_a_push_passes_a_blocked_command_whose_reply_will_be_lost(cluster, connect):
    app = connect(protocol=3)
    app.execute("SUBSCRIBE", "news")
    with cluster.clients().on("BLPOP").lose_reply() as lost:
        app.send("BLPOP", "jobs", 0)
        wait_until(lambda: cluster.master.info("clients")["blocked_clients"])
        cluster.master.execute("PUBLISH", "news", "hello")
        assert (app.read(), lost.hits) == ([b"message", b"news", b"hello"], 0)
        cluster.master.execute("RPUSH", "jobs", "one")
        assert_closed(app)


def test_requests_that_have_no_reply_are_not_waited_for(cluster, app):
    with cluster.clients().on("GET").error("ERR picked"):
        send_together(app, "CLIENT REPLY SKIP", "INCR n", "CLIENT REPLY OFF", "INCR n")
        app.send_raw(b"\r\nclient reply on\r\nget n\r\nget n\n")
        assert app.read() == b"OK"
        with pytest.raises(ReplyError, match="picked"):
            app.read()
        assert app.read() == b"2"


def test_a_very_large_value_passes_holds_whole(cluster, app):
    value = bytes(range(256)) * 40_000
    with cluster.clients().on("SET").hold_request() as held:
        app.send("SET", "k", value)
        assert held.wait().args[-1] == b"(cut short)"
    assert app.read() == b"OK"
    with cluster.clients().on("GET").hold_reply() as held:
        send_together(app, "GET k", "PING")
        held.wait()
    assert (app.read() == value, app.read()) == (True, b"PONG")


def test_a_delayed_reply_comes_late_but_its_request_runs_at_once(cluster, app):
    with cluster.clients().on("INCR").delay(0.1):
        started = time.monotonic()
        assert app.execute("INCR", "n") == 1
        assert time.monotonic() - started >= 0.1
    with cluster.clients().on("INCR").delay(600) as delayed:
        app.send("INCR", "n")
        delayed.wait()
        assert cluster.master.execute("GET", "n") == b"2"
    assert app.read() == 2


def test_skip_and_times_count_across_nodes(cluster, connect):
    apps = [connect(node) for node in cluster.nodes] * 3
    with cluster.clients().on("GET", skip=3, times=2).error("ERR picked") as fault:
        replies = [app.pipeline([("GET", "k")], raise_errors=False)[0] for app in apps]
    assert [reply is not None for reply in replies] == [False, False, False, True, True, False]
    assert fault.hits == 2


def test_racing_connections_share_one_quota(cluster, connect):
    refused = []

    def read_often(app):
        refused.extend(filter(None, app.pipeline([("GET", "k")] * 30, raise_errors=False)))

    threads = [threading.Thread(target=read_often, args=[connect(n)]) for n in cluster.nodes * 2]
    with cluster.clients().on("GET", skip=20, times=25).error("ERR picked") as fault:
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)
    assert len(refused) == fault.hits == 25


def test_the_nth_request_does_not_count_connection_set_up(cluster):
    first = cluster.clients().on(skip=1).lose_request()
    second = cluster.clients().on(skip=2).lose_reply()
    options = {"db": 1, "client_name": "w", "retry": Retry(NoBackoff(), 2)}
    with redis.Redis(*cluster.master.address, **options) as app:
        assert [app.incr("a"), app.incr("b")] == [1, 2]
    assert [fault.wait().connection for fault in (first, second)] == [1, 2]


def test_a_rule_outlasts_a_restart_and_reaches_a_new_node(cluster, connect):
    with cluster.clients().on("ECHO", times=None).error("ERR picked") as fault:
        for node in (cluster.replicas[0].restart(), cluster.add_replica()):
            with pytest.raises(ReplyError, match="picked"):
                connect(node).execute("ECHO", "x")
    assert fault.hits == 2


def test_a_rule_keeps_to_its_node_and_its_name(cluster, connect):
    master, replica = cluster.nodes
    chosen = connect(replica)
    with cluster.clients(replica, name="worker").on("ECHO").lose_request():
        for other in (connect(master, "worker"), connect(replica, "web"), chosen):
            other.execute("ECHO", "x")
        chosen.execute("HELLO", 2, "SETNAME", "worker")
        chosen.send("ECHO", "x")
        assert_closed(chosen)


def test_a_fault_that_never_fired_is_a_failure_that_says_why(cluster, app):
    increments = cluster.clients().on("INCR")
    message = r"on\('INCR'\).lose_reply\(\).*never fired.*INCRBY"
    with pytest.raises(AssertionError, match=message), increments.lose_reply():
        app.execute("INCRBY", "n", 1)
    with pytest.raises(FaultNotFiredError, match="harness's own"), increments.lose_reply():
        cluster.master.execute("INCR", "n")
        cluster.master.client().execute("INCR", "n")
    with pytest.raises(KeyError), increments.lose_reply():
        raise KeyError
    assert app.execute("INCR", "n") == 4


def test_a_wait_ends_with_its_timeout_or_its_fault(cluster):
    held = cluster.clients().on("SET").hold_reply()
    with pytest.raises(WaitTimeoutError, match="0 of 1 hits"):
        held.wait(0.01)
    cluster.heal()
    with pytest.raises(FaultNotFiredError, match="released"):
        held.wait()


def test_a_reset_does_not_run_what_is_held(cluster, app):
    cluster.clients().record()
    held = cluster.clients().on("SET").hold_request()
    app.send("SET", "k", "v")
    request = held.wait()
    cluster.reset()
    assert_closed(app)
    assert not request.ran and cluster.master.execute("DBSIZE") == 0
