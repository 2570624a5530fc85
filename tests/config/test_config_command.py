"""CONFIG, held to real servers."""

import pytest

from tests.support import ReplyError

# Each node has its own.
OWN_VALUES = {"port", "dir"}


def get(node, *patterns):
    with node.client(protocol=3) as client:
        reply = client.execute("CONFIG", "GET", *patterns)
    return {name.decode(): value.decode() for name, value in reply.items()}


def outcome(node, name, value):
    try:
        node.execute("CONFIG", "SET", name, value)
    except ReplyError as error:
        return str(error)
    return get(node, name)


def test_every_directive_of_redis_is_known_with_the_same_default(start_node):
    redis = start_node("redis")
    names = get(redis, "*").keys() - OWN_VALUES
    assert get(start_node(), *names) == get(redis, *names)


def test_the_same_directives_are_fixed_or_protected(node, start_node):
    def locked(server, values):
        replies = server.client().pipeline(
            [("CONFIG", "SET", name, value) for name, value in values.items() if name in names],
            raise_errors=False,
        )
        return sorted(str(reply) for reply in replies if "can't set" in str(reply))

    redis = start_node("redis")
    names = get(redis, "*").keys()
    assert locked(node, get(node, "*")) == locked(redis, get(redis, "*")) != []


def test_values_and_errors_match_redis(start_node):
    ours, theirs = start_node(), start_node("redis")
    trials = {
        "timeout": ["5", "-1", "x", "", "1.0", "05", "+5", "2147483648", "9" * 30],
        "hz": ["0", "501", "-1"],
        "rdbcompression": ["NO", "1"],
        "appendfsync": ["ALWAYS", "sometimes"],
        "maxmemory": ["1GB", "1g", "10b", "1 gb", "-1", "1tb"],
        "proto-max-bulk-len": ["1kb", "2mb"],
        "maxmemory-clients": ["10%", "101%", "1mb", "x"],
        "save": ["1 2 3 4", "", "1", "0 1", "a b"],
        "notify-keyspace-events": ["KEA", "lg$K", "Em", "?", ""],
        "client-output-buffer-limit": [
            "slave 1mb 2mb 3",
            "master 1 1 1",
            "normal 1",
            "pubsub a 1 1",
        ],
        "shutdown-on-sigterm": ["now NOSAVE", "save nosave", "default", "later"],
        "latency-tracking-info-percentiles": ["50.0 99.90", "", "101", "x"],
        "oom-score-adj-values": ["1 2 3", "1 2", "1 2 3000"],
        "slave-priority": ["7", "x"],
        "no-such-thing": ["1"],
    }
    for name, values in trials.items():
        for value in values:
            assert outcome(ours, name, value) == outcome(theirs, name, value), (name, value)


def test_get_takes_patterns_and_hides_test_directives_from_them(any_node):
    assert get(any_node, "HZ*", "hz", "*-backlog-ttl") == {"hz": "10", "repl-backlog-ttl": "3600"}
    assert get(any_node, "key-load-dela?", "absent") == {}
    assert get(any_node, "key-load-delay") == {"key-load-delay": "0"}


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (["hz", "x"], "'hz'.* integer"),
        (["timeout", "2"], "duplicate parameter"),
        (["databases", "2"], "immutable"),
        (["dbfilename", "x"], "protected"),
        (["hz"], "syntax error"),
    ],
)
def test_set_changes_all_or_nothing(any_node, rest, message):
    with pytest.raises(ReplyError, match=message):
        any_node.execute("CONFIG", "SET", "timeout", "100", *rest)
    assert get(any_node, "timeout") == {"timeout": "0"}


def test_a_port_in_use_undoes_the_whole_set(start_node, node):
    changed = start_node()
    with pytest.raises(ReplyError, match="'port'"):
        changed.execute("CONFIG", "SET", "timeout", "100", "port", node.port)
    assert get(changed, "timeout", "port") == {"timeout": "0", "port": str(changed.port)}


def test_dir_moves_the_data_files(start_node, tmp_path):
    node = start_node(enable_protected_configs="local")
    node.execute("CONFIG", "SET", "dir", str(tmp_path), "dbfilename", "other.rdb")
    node.execute("SAVE")
    assert get(node, "dir") == {"dir": str(tmp_path.resolve())}
    assert (tmp_path / "other.rdb").exists()


def test_directives_without_effect_are_named_in_the_log(start_node):
    node = start_node(maxmemory_clients="1gb", activedefrag=False)
    (warning,) = [line for line in node.log().splitlines() if "maxmemory-clients" in line]
    assert "activedefrag" in warning
    node.execute("CONFIG", "SET", "active-expire-effort", "3")
    node.wait_for_log("no effect.*active-expire-effort")


def test_resetstat(any_node):
    any_node.execute("GET", "absent")
    any_node.execute("CONFIG", "RESETSTAT")
    assert any_node.info("stats")["keyspace_misses"] == 0
    assert "cmdstat_get" not in any_node.info("commandstats")


def test_redis_starts_from_a_rewritten_file(start_node, make_node):
    node = start_node(notify_keyspace_events="KEA")
    changes = {
        "save": "100 1 200 2",
        "masterauth": 'a "b"\nport 1',
        "client-output-buffer-limit": "pubsub 1mb 1025 3",
        "shutdown-on-sigint": "nosave now",
        "repl-backlog-size": "3mb",
        "maxmemory-clients": "5%",
    }
    node.execute("CONFIG", "SET", *(word for pair in changes.items() for word in pair))
    node.execute("ACL", "SETUSER", "u", "on", ">pw", "(+get ~a)")
    node.execute("CONFIG", "REWRITE")
    redis = make_node("redis")
    redis.config_file.write_text(f"include {node.config_file}\nport {redis.port}\n")
    names = [*changes, "notify-keyspace-events"]
    assert get(redis.start(), *names) == get(node, *names)
    assert redis.client(username="u", password="pw").execute("GET", "a") is None
