"""A bug in one handler costs one error reply, and every copy of the data stays equal."""

import sys

import pytest

from tests.support import ReplyError, assert_same_data, wait_in_sync, wait_until

WITH_A_BUG = """
import sys
from replnode.cli.main import main
from replnode.store.keyspace import Database

report = Database.changed

def fail_for_one_key(db, key, *details):
    if key == b"cursed":
        raise ZeroDivisionError
    report(db, key, *details)

Database.changed = fail_for_one_key
main()
"""


@pytest.mark.parametrize(
    "write", [("RPUSH", "cursed", "a", "b"), ("MSET", "a", 1, "cursed", 2, "b", 3)]
)
def test_a_write_that_fails_half_way(start_node, write):
    master = start_node((sys.executable, "-c", WITH_A_BUG), appendonly=True, appendfsync="always")
    replica = start_node("redis", replicaof=master.address)
    wait_in_sync(master, replica)
    with pytest.raises(ReplyError, match=r"internal error in '\w+' \(ZeroDivisionError\)"):
        master.execute(*write)
    assert master.execute("EXISTS", "cursed") == 1
    wait_in_sync(master, replica)
    assert_same_data(master, replica)
    replica.execute("REPLICAOF", "NO", "ONE")
    master.kill()
    assert_same_data(master.start(), replica)


WITH_A_BAD_REPLY = """
from replnode.cli.main import main
from replnode.engine.table import CommandTable

add = CommandTable._add

def spoil_some_replies(table, command):
    def spoiled(session, args, handler=command.handler):
        reply = handler(session, args)
        return [b"half", object()] if "cursed" in repr(reply) else reply

    if command.name in ("getdel", "echo", "blpop"):
        command.handler = spoiled
    add(table, command)

CommandTable._add = spoil_some_replies
main()
"""


@pytest.fixture
def spoiled(start_node):
    return start_node((sys.executable, "-c", WITH_A_BAD_REPLY), appendonly=True)


@pytest.mark.parametrize("before", [("PING",), ("STRLEN", "k")], ids=["active", "resting"])
@pytest.mark.parametrize("command", [("GETDEL", "k"), ("ECHO", "cursed")])
def test_a_reply_that_cannot_be_encoded_costs_one_connection(spoiled, command, before):
    spoiled.execute("SET", "k", "cursed")
    client = spoiled.client()
    client.execute(*before)
    with pytest.raises(ConnectionError):
        client.execute(*command)
    spoiled.wait_for_log("TypeError at")
    value = spoiled.execute("GET", "k")
    spoiled.kill()
    assert spoiled.start().execute("GET", "k") == value


def test_a_waiter_s_bad_reply_spares_the_writer_and_other_waiters(spoiled):
    waiters = spoiled.client(), spoiled.client()
    for count, waiter in enumerate(waiters, 1):
        waiter.send("BLPOP", "k", 0)
        wait_until(lambda n=count: spoiled.info()["blocked_clients"] == n, "the client to block")
    assert spoiled.client().execute("RPUSH", "k", "cursed", "fine") == 2
    assert waiters[1].read() == [b"k", b"fine"]
    wait_until(waiters[0].is_closed, "the first waiter to be closed")


WITH_A_FULL_AOF_BUFFER = """
from replnode.cli.main import main
from replnode.engine.journal import Journal

attach = Journal.attach

class Full:
    offset = 0

    def __init__(self, sink):
        self.sink = sink

    def append(self, db, data):
        if b"cursed" in data:
            raise MemoryError
        self.sink.append(db, data)

Journal.attach = lambda journal, target, sink: attach(journal, target, Full(sink))
main()
"""


def test_a_write_that_cannot_be_journalled_is_never_served(start_node):
    node = start_node((sys.executable, "-c", WITH_A_FULL_AOF_BUFFER), appendonly=True)
    node.execute("SET", "k", "answered")
    with pytest.raises(ConnectionError):
        node.client().execute("SET", "k", "cursed")
    assert node.wait_exit() == 1
    assert "Out of memory while passing a write" in node.log()
    assert node.start().execute("GET", "k") == b"answered"
