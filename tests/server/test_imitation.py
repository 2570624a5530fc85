"""A node that imitates a server says about itself what that server says."""

import re

import pytest

from replnode.harness import Command, Tap
from replnode.harness.client import as_dict
from replnode.imitation import SERVERS
from tests.support import ReplyError, wait_in_sync, wait_until

IDENTITY = ("redis_version", "server_name", "valkey_version", "redis_mode", "server_mode")
PER_COMMAND = ("cmdstat_", "errorstat_", "latency_percentiles_")
OWN_FIELDS = {
    *("replnode_version", "replnode_loops", "python_version", "unknown_commands_from_master"),
    *("replica_diverged", "repl_sync_window_ms", "empty_master_guard"),
}
WRITES = """
    SET a 1; EXPIRE a 1000 NX; PEXPIRE a 2000000 XX GT; SET a 2 IFEQ 1 GET; SET a 3 IFNE 1 EX 99
    SET a 4 XX GET; DELEX a IFEQ 4; SET a 1; DELEX a; SET a 1; DELIFEQ a 1; INCREX n BYINT 2 EX 99
    MSETEX 2 a 1 b 2; MSETEX 1 a 1 EX 99; MSETEX 1 b 3 XX KEEPTTL; BITOP DIFF d a b
    HSET h f 1 g 1; HINCRBYFLOAT h f 0.5; HEXPIRE h 99 NX FIELDS 1 f; HINCRBYFLOAT h f 0.5
    HSETEX h EX 99 FIELDS 1 g 2; HSETEX h KEEPTTL FIELDS 1 g 3; HSETEX h FIELDS 1 e 1
    HGETEX h EX 99 FIELDS 1 e; HGETEX h PERSIST FIELDS 1 e; HGETDEL h FIELDS 1 e
    ZADD z 1 a; ZUNIONSTORE y 1 z AGGREGATE COUNT; PUBLISH end 1
"""
ON_A_REPLICA = [
    *("GET a", "CLIENT CAPA redirect", "GET a", "SET a 1", "PING", "DBSIZE", "PUBLISH c m"),
    *("WATCH a", "READONLY", "GET a", "SET a 1", "READWRITE", "MULTI", "GET a", "EXEC"),
]


def answers(node, lines):
    with node.client() as client:
        replies = client.pipeline([line.split() for line in lines], raise_errors=False)
    return [str(reply) if isinstance(reply, ReplyError) else reply for reply in replies]


@pytest.fixture(params=SERVERS)
def pair(request, start_node):
    return start_node(imitate=request.param), start_node(request.param)


def test_it_names_itself_as_the_server_does(pair):
    def identity(node):
        info = node.info("server")
        # The patch level is whichever the peer's package has.
        return [str(info.get(name)).rsplit(".", 1)[0] for name in IDENTITY], node.execute("HELLO")[
            1
        ]

    ours, theirs = map(identity, pair)
    assert ours == theirs


def test_its_replies_about_itself_are_the_server_s(pair):
    lines = ["NOSUCH", "NOSUCH a", "HSET h f 1", "HEXPIRE h 100 FIELDS 1 f", "INFO keyspace"]
    lines += ["CONFIG SET maxmemory 1", "MULTI", "HGET h f", "EXEC"]
    ours, theirs = (answers(node, lines) for node in pair)
    assert ours == theirs


def test_errors_of_scripts_and_transactions_are_the_server_s(pair):
    scripts = ["redis.call('incr')", "redis.call('nosuch')", "redis.call('save')", "error('x')"]
    lines = [f"EVAL {script} 0" for script in scripts] + [f"EVALSHA {'a' * 40} 0"]
    lines += ["EVAL return(redis.call('waitaof',0,0,0)) 0", "MULTI", "MULTI", "WATCH a", "EXEC"]
    ours, theirs = (answers(node, lines) for node in pair)
    assert ours == theirs


def test_a_replica_redirects_where_the_server_does(pair, start_node):
    seen = []
    for master in pair:
        replica = start_node(master.server, replicaof=master.address, **_imitation(master))
        wait_in_sync(master, replica)
        replies = answers(replica, ON_A_REPLICA)
        seen.append([str(reply).replace(str(master.port), "PORT") for reply in replies])
    assert seen[0] == seen[1]


def test_info_has_no_field_of_another_server(pair):
    ours, theirs = (set(node.info("everything")) for node in pair)
    extra = {name for name in ours - theirs if not name.startswith(PER_COMMAND)}
    assert extra <= OWN_FIELDS


def test_info_counts_subscribers_and_watchers_where_the_server_does(pair):
    def counts(node):
        with node.client() as subscriber, node.client() as watcher:
            subscriber.execute("SUBSCRIBE", "news")
            watcher.execute("WATCH", "a", "b")
            names = "pubsub_clients", "watching_clients", "total_watched_keys"
            return list(map(node.info("clients").get, names))

    ours, theirs = map(counts, pair)
    assert ours == theirs


def test_directives_have_the_server_s_defaults(pair):
    ours, theirs = (as_dict(node.execute("CONFIG", "GET", "*")) for node in pair)
    differing = {name for name in theirs if ours.get(name) != theirs[name]}
    assert differing <= {b"dir", b"port", b"logfile"}


def test_latency_latest_has_the_server_s_columns(pair):
    lines = ["CONFIG SET latency-monitor-threshold 5", "DEBUG SLEEP 0.01", "LATENCY LATEST"]
    ours, theirs = (len(answers(node, lines)[-1][0]) for node in pair)
    assert ours == theirs


def test_its_stream_has_the_server_s_commands(pair):
    def stream(node):
        with Tap(node.url) as tap:
            answers(node, re.split("[;\n]", WRITES.strip()))
            for event in tap:
                if isinstance(event, Command):
                    yield re.sub(rb"\d{13}", b"<time>", b" ".join(event.args))
                    if event.args[0] == b"PUBLISH":
                        return

    ours, theirs = (list(stream(node)) for node in pair)
    assert ours == theirs


@pytest.mark.parametrize("imitated", [True, False])
def test_a_demoted_valkey_redirects_its_waiting_clients(start_node, free_port, imitated):
    node = start_node(imitate="valkey-9") if imitated else start_node("valkey-9")
    plain, follower, reader = node.client(), node.client(), node.client()
    follower.execute("CLIENT", "CAPA", "redirect")
    reader.execute("READONLY")
    plain.send("BLPOP", "jobs", 0)
    follower.send("BLPOP", "jobs", 0)
    reader.send("XREAD", "BLOCK", 0, "STREAMS", "events", "$")
    wait_until(lambda: node.info("clients")["blocked_clients"] == 3, "the clients to wait")
    node.execute("REPLICAOF", "127.0.0.1", port := free_port())
    with pytest.raises(ReplyError, match=r"^UNBLOCKED"):
        plain.read()
    with pytest.raises(ReplyError, match=f"^REDIRECT 127.0.0.1:{port}$"):
        follower.read()
    assert follower.execute("PING") == b"PONG"
    assert node.info("clients")["blocked_clients"] == 1


def _imitation(node):
    return (
        {"imitate": node.execute("CONFIG", "GET", "imitate")[1].decode()}
        if node.is_replnode
        else {}
    )
