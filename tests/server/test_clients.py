"""CLIENT, RESET, MONITOR, SLOWLOG and the statistics."""

import pytest

from tests.support import SERVERS, ReplyError, wait_until


def fields(line):
    return dict(field.split("=", 1) for field in line.decode().split())


def wait_for_blocked(node, count):
    wait_until(lambda: node.info("clients")["blocked_clients"] == count, f"{count} blocked")


def test_client_list_has_the_fields_of_a_real_server(shared_node):
    ours, theirs = (fields(shared_node(s).execute("CLIENT", "INFO")) for s in ("replnode", "redis"))
    assert [name for name in ours if not name.startswith("lib-")] == list(theirs)
    for name in ("flags", "db", "multi", "cmd", "user", "resp", "events"):
        assert ours[name] == theirs[name]


def test_kill_by_type_spares_the_caller(any_node):
    caller, normal, listener = (any_node.client() for _ in range(3))
    normal.execute("PING")
    listener.execute("SUBSCRIBE", "c")
    assert caller.execute("CLIENT", "KILL", "TYPE", "pubsub") == 1
    wait_until(listener.is_closed, "the listener to be closed")
    assert normal.execute("PING") == b"PONG"
    assert caller.execute("CLIENT", "KILL", "TYPE", "normal") >= 1
    wait_until(normal.is_closed, "the normal client to be closed")
    own_id = caller.execute("CLIENT", "ID")
    assert caller.execute("CLIENT", "KILL", "ID", own_id, "SKIPME", "no") == 1
    wait_until(caller.is_closed, "the caller to be closed")


def test_unblock(any_node):
    waiter = any_node.client()
    waiter_id = waiter.execute("CLIENT", "ID")
    waiter.send("BLPOP", "k", 0)
    waiter.send("BLPOP", "k", 0)
    wait_for_blocked(any_node, 1)
    assert any_node.execute("CLIENT", "UNBLOCK", waiter_id) == 1
    assert waiter.read() is None
    wait_for_blocked(any_node, 1)
    assert any_node.execute("CLIENT", "UNBLOCK", waiter_id, "ERROR") == 1
    with pytest.raises(ReplyError, match="UNBLOCKED"):
        waiter.read()


def test_a_write_pause_holds_writes_and_serves_reads(any_node):
    writer = any_node.client()
    any_node.execute("CLIENT", "PAUSE", 60_000, "WRITE")
    try:
        writer.send("SET", "k", "v")
        wait_for_blocked(any_node, 1)
        assert any_node.execute("GET", "k") is None
    finally:
        any_node.execute("CLIENT", "UNPAUSE")
    assert writer.read() == b"OK"


def test_a_pause_ends_by_itself(any_node):
    assert any_node.client().pipeline([("CLIENT", "PAUSE", 30), ("INCR", "k")]) == [b"OK", 1]


def test_reply_modes(any_node):
    client = any_node.client()
    client.send_raw(
        b"CLIENT REPLY SKIP\nINCR n\nINCR n\nCLIENT REPLY OFF\nINCR n\nCLIENT REPLY ON\n"
    )
    assert [client.read(), client.read(), client.execute("GET", "n")] == [2, b"OK", b"3"]


@pytest.mark.parametrize("server", ["replnode", "redis"])
def test_reset(shared_node, server):
    client = shared_node(server).client(protocol=3, db=2)
    client.pipeline([("CLIENT", "SETNAME", "app"), ("MULTI",), ("RESET",)])
    state = fields(client.execute("CLIENT", "INFO"))
    assert [state[name] for name in ("name", "db", "multi", "resp")] == ["", "0", "-1", "2"]


def test_monitor_quotes_its_text_and_shows_transactions_in_order(any_node):
    monitor, client = any_node.client(), any_node.client()
    monitor.execute("MONITOR")
    client.pipeline([("MULTI",), ("SET", "k", 'a"\r\n\xe9'), ("EXEC",)])
    shown = [monitor.read().split(b"] ", 1)[1] for _ in range(3)]
    assert shown == [b'"MULTI"', b'"SET" "k" "a\\"\\r\\n\\xc3\\xa9"', b'"EXEC"']


def test_passwords_reach_no_monitor_slow_log_or_log(start_node):
    node = start_node(slowlog_log_slower_than=0, loglevel="debug")
    monitor = node.client()
    monitor.execute("MONITOR")
    commands = [
        ("AUTH", "hunter2"),
        ("HELLO", 2, "AUTH", "default", "hunter2"),
        ("CONFIG", "SET", "masterauth", "hunter2"),
        ("ACL", "SETUSER", "app", ">hunter2"),
        ("MIGRATE", "127.0.0.1", node.port, "none", 0, 100, "AUTH", "hunter2"),
        ("ECHO", "end"),
    ]
    node.client().pipeline(commands, raise_errors=False)
    shown = b""
    while b'"end"' not in shown:
        shown += monitor.read()
    slow = node.execute("SLOWLOG", "GET", -1)
    assert b"(redacted)" in shown
    assert len(slow) >= len(commands)
    assert "hunter2" not in f"{shown} {slow} {node.log()}"


@pytest.mark.parametrize("server", SERVERS)
def test_slow_log_shortens_long_commands(start_node, server):
    node = start_node(server, slowlog_log_slower_than=0, slowlog_max_len=2)
    node.execute("RPUSH", "k", "x" * 130, *range(40))
    words = node.execute("SLOWLOG", "GET", 1)[0][3]
    assert words[2] == b"x" * 128 + b"... (2 more bytes)"
    assert words[31:] == [b"... (12 more arguments)"]
    assert node.execute("SLOWLOG", "LEN") == 2


def test_command_and_error_statistics(any_node):
    client = any_node.client()
    client.execute("CONFIG", "RESETSTAT")
    script = [
        ("SET", "k", "v"),
        ("INCR", "k"),
        ("INCR",),
        ("INCR", "n"),
        ("INCR", "n"),
        ("GET", "x"),
    ]
    client.pipeline(script, raise_errors=False)
    info = any_node.info("all")
    counts = [info["cmdstat_incr"][name] for name in ("calls", "rejected_calls", "failed_calls")]
    assert counts == [3, 1, 1]
    assert (info["errorstat_ERR"], info["keyspace_misses"]) == ({"count": 2}, 1)


@pytest.mark.parametrize(
    "command", [("CLUSTER", "INFO"), ("MODULE", "LOAD", "x.so"), ("CLIENT", "TRACKING", "on")]
)
def test_what_is_out_of_scope_says_so(node, command):
    with pytest.raises(ReplyError, match=r"cluster support disabled|does not support"):
        node.execute(*command)


def test_a_monitor_may_not_touch_the_data(any_node):
    monitor = any_node.client()
    monitor.execute("MONITOR")
    with pytest.raises(ReplyError, match="can't interact with the keyspace"):
        monitor.execute("SET", "k", 1)


@pytest.mark.parametrize("skipped", [b"BLPOP none 0.01", b"RESET"])
def test_reply_skip_covers_the_whole_next_command(node, skipped):
    client = node.client()
    client.send_raw(b"CLIENT REPLY SKIP\r\n%b\r\nECHO next\r\n" % skipped)
    assert client.read() == b"next"


def test_the_allocators_report_is_refused_by_name(node):
    with pytest.raises(ReplyError, match="does not support MEMORY MALLOC-STATS"):
        node.execute("MEMORY", "MALLOC-STATS")


def test_info_shows_the_listeners_and_the_cost_of_expiry(start_node):
    node = start_node()
    assert node.info("server")["listener0"]["port"] == node.port
    node.execute("EVAL", "for i = 1, 5000 do redis.call('SET', i, 1, 'PX', 1) end", 0)
    wait_until(lambda: node.execute("DBSIZE") == 0, "the keys to expire")
    assert node.info("stats")["expire_cycle_cpu_milliseconds"] > 0
