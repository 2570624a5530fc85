import pytest

from tests.support import ReplyError, wait_until


def test_channels_patterns_and_shards(any_node):
    listener = any_node.client()
    assert listener.execute("SUBSCRIBE", "news") == [b"subscribe", b"news", 1]
    assert listener.execute("PSUBSCRIBE", "n*") == [b"psubscribe", b"n*", 2]
    assert listener.execute("SSUBSCRIBE", "news") == [b"ssubscribe", b"news", 1]
    assert any_node.execute("PUBLISH", "news", "a") == 2
    assert any_node.execute("SPUBLISH", "news", "b") == 1
    assert [listener.read() for _ in range(3)] == [
        [b"message", b"news", b"a"],
        [b"pmessage", b"n*", b"news", b"a"],
        [b"smessage", b"news", b"b"],
    ]
    assert any_node.execute("PUBSUB", "NUMSUB", "news", "none") == [b"news", 1, b"none", 0]
    listener.close()
    wait_until(lambda: any_node.execute("PUBSUB", "CHANNELS") == [], "the subscription to end")


def test_only_resp3_may_run_commands_while_subscribed(any_node):
    old, new = any_node.client(), any_node.client(protocol=3)
    for client in (old, new):
        client.execute("SUBSCRIBE", "c")
    assert old.execute("PING") == [b"pong", b""]
    with pytest.raises(ReplyError, match="Can't execute 'get'"):
        old.execute("GET", "k")
    assert new.execute("GET", "k") is None


@pytest.mark.parametrize("server", ["replnode", "valkey"])
def test_a_message_to_oneself_follows_the_reply(shared_node, server):
    client = shared_node(server).client(protocol=3)
    client.execute("SUBSCRIBE", "c")
    assert client.pipeline([("MULTI",), ("PUBLISH", "c", "x"), ("PING",), ("EXEC",)])[3] == [
        1,
        b"PONG",
    ]
    assert client.read() == [b"message", b"c", b"x"]


def test_keyspace_notifications(any_node):
    any_node.execute("CONFIG", "SET", "notify-keyspace-events", "K$gx")
    listener = any_node.client()
    listener.execute("SUBSCRIBE", "__keyspace@0__:k")
    any_node.client().pipeline([("SET", "k", "v"), ("PEXPIRE", "k", 5)])
    assert [listener.read()[2] for _ in range(3)] == [b"set", b"expire", b"expired"]
    any_node.execute("CONFIG", "SET", "notify-keyspace-events", "")


def test_patterns_of_any_number_and_length_match_until_they_are_dropped(node):
    listener, long = node.client(), b"\\a?" * 500 + b"*"
    for pattern in (*(b"%d.*" % number for number in range(1100)), long):
        listener.send("PSUBSCRIBE", pattern)
    wait_until(lambda: node.execute("PUBSUB", "NUMPAT") == 1101, "the subscriptions")
    channels = [b"0.x", b"1099.x", b"ab" * 500, b"ab" * 499 + b"a"]
    assert [node.execute("PUBLISH", channel, "m") for channel in channels] == [1, 1, 1, 0]
    listener.send("PUNSUBSCRIBE", long)
    wait_until(lambda: node.execute("PUBLISH", channels[2], "m") == 0, "the pattern to go")
