"""A node that imitates a server says about itself what that server says."""

import pytest

from replnode.harness.client import as_dict
from replnode.imitation import SERVERS
from tests.support import ReplyError, wait_in_sync

IDENTITY = ("redis_version", "server_name", "valkey_version", "redis_mode", "server_mode")
PER_COMMAND = ("cmdstat_", "errorstat_", "latency_percentiles_")
OWN_FIELDS = {
    *("replnode_version", "replnode_loops", "python_version", "unknown_commands_from_master"),
    *("replica_diverged", "repl_sync_window_ms", "empty_master_guard"),
}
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


def test_directives_have_the_server_s_defaults(pair):
    ours, theirs = (as_dict(node.execute("CONFIG", "GET", "*")) for node in pair)
    differing = {name for name in theirs if ours.get(name) != theirs[name]}
    assert differing <= {b"dir", b"port", b"logfile"}


def test_latency_latest_has_the_server_s_columns(pair):
    lines = ["CONFIG SET latency-monitor-threshold 5", "DEBUG SLEEP 0.01", "LATENCY LATEST"]
    ours, theirs = (len(answers(node, lines)[-1][0]) for node in pair)
    assert ours == theirs


def _imitation(node):
    return (
        {"imitate": node.execute("CONFIG", "GET", "imitate")[1].decode()}
        if node.is_replnode
        else {}
    )
