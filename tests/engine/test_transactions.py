import time

import pytest

from tests.support import ReplyError, wait_until


def test_a_refused_command_aborts_and_a_failed_one_does_not(any_node):
    client = any_node.client()
    script = [("MULTI",), ("SET", "k", "v"), ("GET",), ("EXEC",), ("EXISTS", "k")]
    *_, aborted, exists = client.pipeline(script, raise_errors=False)
    assert (aborted.code, exists) == ("EXECABORT", 0)

    *_, results = client.pipeline(
        [("MULTI",), ("SET", "k", "v"), ("LPUSH", "k", "x"), ("BLPOP", "none", 0), ("EXEC",)]
    )
    assert (results[0], results[1].code, results[2]) == (b"OK", "WRONGTYPE", None)


@pytest.mark.parametrize(
    ("disturbance", "survives"),
    [
        (("SET", "k", "v"), False),
        (("PEXPIRE", "k", 100_000), False),
        (("FLUSHALL",), False),
        (("SWAPDB", 0, 1), False),
        (("SET", "other", "v"), True),
        (("SET", "k", "v", "NX"), True),
        (("SWAPDB", 1, 2), True),
    ],
)
def test_watch(any_node, disturbance, survives):
    client = any_node.client()
    client.pipeline([("SET", "k", "v"), ("WATCH", "k")])
    any_node.execute(*disturbance)
    assert client.pipeline([("MULTI",), ("PING",), ("EXEC",)])[2] == (
        [b"PONG"] if survives else None
    )


def test_a_watched_key_that_lapses_fails_the_transaction(start_node):
    node = start_node()
    client = node.client()
    client.pipeline(
        [("DEBUG", "SET-ACTIVE-EXPIRE", 0), ("SET", "k", "v", "EX", 100), ("WATCH", "k")]
    )
    node.execute("DEBUG", "FAULT", "CLOCK", "ADVANCE", 101_000)
    assert client.pipeline([("MULTI",), ("PING",), ("EXEC",)])[2] is None


def test_a_waiter_sees_only_the_end_of_a_transaction(any_node):
    waiter = any_node.client()
    waiter.send("BLPOP", "list", 0)
    wait_until(lambda: any_node.info()["blocked_clients"] == 1, "the client to block")
    any_node.client().pipeline(
        [("MULTI",), ("RPUSH", "list", "a"), ("DEL", "list"), ("RPUSH", "list", "b"), ("EXEC",)]
    )
    assert waiter.read() == [b"list", b"b"]


@pytest.mark.parametrize("command", ["EXEC", "DISCARD"])
def test_without_multi(any_node, command):
    with pytest.raises(ReplyError, match=f"ERR {command} without MULTI"):
        any_node.execute(command)


def test_swapping_in_a_lapsed_key_is_no_change(any_node):
    client = any_node.client()
    client.pipeline([("DEBUG", "SET-ACTIVE-EXPIRE", 0), ("SET", "k", "v", "PX", 1), ("SELECT", 1)])
    stored_s = time.time()
    wait_until(lambda: time.time() > stored_s + 0.003, "the key to lapse")
    replies = client.pipeline([("WATCH", "k"), ("SWAPDB", 0, 1), ("MULTI",), ("PING",), ("EXEC",)])
    client.execute("DEBUG", "SET-ACTIVE-EXPIRE", 1)
    assert replies[-1] == [b"PONG"]


@pytest.mark.parametrize("server", ["replnode", "redis"])
@pytest.mark.parametrize(
    ("rule", "reason"),
    [("-set", "execute the command"), ("resetkeys", "touch the specified keys")],
)
def test_exec_says_which_right_was_lost_since_queueing(start_node, server, rule, reason):
    node = start_node(server)
    node.execute("ACL", "SETUSER", "app", "on", "nopass", "+@all", "~*")
    client = node.client()
    client.pipeline([("AUTH", "app", "any"), ("MULTI",), ("SET", "k", 1)])
    node.execute("ACL", "SETUSER", "app", rule)
    (error,) = client.execute("EXEC")
    assert f"following reason: no permission to {reason}" in str(error)
