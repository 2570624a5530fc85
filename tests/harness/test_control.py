"""The control endpoint of `replnode cluster`, driven as a test in another language would."""

import json
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from replnode.harness import Client, Clients, Cluster, Link, ReplyError, RequestFault, Selection
from replnode.harness.control.commands import COMMANDS
from tests.support import REPLNODE_COMMAND, ROOT


@pytest.fixture(scope="module")
def status():
    command = [*REPLNODE_COMMAND, "cluster", "--json", "--control", "--sentinel", "2"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield json.loads(process.stdout.readline())


def connect(entry, **options):
    return Client(entry["host"], entry["port"], **options)


@pytest.fixture
def do(status):
    with connect(status["control"]) as control:
        control.execute("RESET")
        yield lambda line: control.execute(*line.split())


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py_steers_a_failover(status, do, protocol):
    control = redis.Redis(**status["control"], protocol=protocol, decode_responses=True)
    for line in ["LINK node-1 CUT", "kill node-0", "PROMOTE node-2", "START node-0 WIPED", "HEAL"]:
        assert control.execute_command(*line.split()) == "OK"
    assert do("ASSERT-CONVERGED TIMEOUT 20") == b"OK"
    assert json.loads(do("STATUS"))["master"]["name"] == "node-2"
    assert do("FAILOVER node-1 TIMEOUT 20 KEEP-CLIENTS") == do("MASTER") == b"node-1"
    assert do("RESET") == b"OK"
    assert do("MASTER") == b"node-0"


def test_the_master_dies_between_a_write_and_its_reply(status, do):
    do("CLIENTS RECORD")
    rule = do("CLIENTS NODE node-0 ON INCR,SET KEY n* SKIP 1 HOLD-REPLY")
    with connect(status["master"]) as app, ThreadPoolExecutor() as pool:
        assert app.execute("INCR", "n") == 1
        held = pool.submit(app.execute, "INCR", "n")
        assert json.loads(do(f"RULE {rule} WAIT"))["args"] == ["INCR", "n"]
        for line in ["WAIT-IN-SYNC node-1 TIMEOUT 20", "KILL node-0", "PROMOTE node-1"]:
            do(line)
        assert isinstance(held.exception(), ConnectionError)
    assert (do("EXECUTE node-1 GET n"), do("EXECUTE node-1 GET other")) == (b"2", None)
    assert do(f"RULE {rule} HITS") == 1
    assert [json.loads(r)["fault"] for r in do("CLIENTS REQUESTS")] == [None, "hold-reply"]


def test_faults_on_clients_links_nodes_and_sentinels(status, do):
    rule = do("CLIENTS ON * ALWAYS ERROR LOADING not yet")
    with connect(status["master"]) as app:
        for _ in range(2):
            with pytest.raises(ReplyError, match=r"^LOADING not yet$"):
                app.execute("GET", "k")
        do(f"RULE {rule} RELEASE")
        app.execute("SET", "k", "v", "EX", 100)
        assert do("CLIENTS DROP") == 1
    do("LINK node-1 FULL-SYNC loading")
    with pytest.raises(ReplyError, match=r"^LOADING"):
        do("EXECUTE node-1 GET k")
    assert json.loads(do("FAULT node-1 STATUS"))["sync_stopped_at"] == "loading"
    do("LINK node-1 HEAL")
    do("ADVANCE 100.5")
    assert do("EXECUTE node-0 GET k") is None
    assert do("ADD-REPLICA UPSTREAM node-1 maxclients 70") == b"node-3"
    assert do("EXECUTE node-3 CONFIG GET maxclients") == [b"maxclients", b"70"]
    for line in ["HOLD sentinel-0", "ISOLATE node-0", "PROMOTE node-2"]:
        do(line)
    with connect(status["sentinels"][0]) as held:
        _, port = held.execute("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster")
    assert int(port) == status["master"]["port"]
    assert b"node-0 is isolated" in do("DESCRIBE")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("DANCE", "unknown command 'DANCE'. HELP lists"),
        ("KILL", "usage: KILL <process>"),
        ("KILL node-9", "no node or Sentinel 'node-9'"),
        ("KILL sentinel-0", "has no process"),
        ("LINK node-0 CUT", "node-0 is the master"),
        ("LINK node-1 DELAY", "usage: LINK <node> DELAY <seconds>$"),
        ("LINK node-1 FULL-SYNC soon", "refused the fault"),
        ("ADVANCE nan", "not a number of seconds"),
        ("WAIT-IN-SYNC TIMEOUT -1", "not a number of seconds"),
        ("RULE 99999 HITS", "no rule 99999"),
        ("START node-0", "already running"),
        ("RESTART node-1 wait no", "wait is not a directive"),
        ("ADD-REPLICA SERVER ./program", "SERVER is replnode"),
        ("ADD-REPLICA Server x y", "SERVER is replnode"),
        ("ADD-REPLICA port 0 SERVER ./program", "server is not a directive"),
        ("ADD-REPLICA maxclients", "has no value"),
        ("WAIT-FOR-LOG node-0 (", "not a regular expression"),
        ("WAIT-FOR-LOG node-0 a{99999999999999999999}", "not a regular expression"),
        ("CA-CERT", "tls=True"),
    ],
)
def test_a_mistake_is_named(do, line, cause):
    with pytest.raises(ReplyError, match=cause):
        do(line)


def test_a_refused_restart_leaves_the_node_running(do):
    with pytest.raises(ReplyError, match="keeps its port"):
        do("RESTART node-1 port 1")
    assert do("EXECUTE node-1 PING") == b"PONG"


def test_a_nodes_map_comes_as_json(do):
    assert json.loads(do("EXECUTE node-0 HELLO 3"))["role"] == "master"
    assert json.loads(do("EXECUTE node-0 CONFIG GET databases")) == {"databases": "16"}


@pytest.mark.parametrize("opening", ["POST / HTTP/1.1", "GET / HTTP/1.1\r\nHost: localhost"])
def test_it_closes_on_http(status, do, opening):
    with socket.create_connection(tuple(status["control"].values())) as browser:
        browser.sendall(f"{opening}\r\n\r\nPROMOTE node-1\r\n".encode())
        assert b"+OK" not in browser.makefile("rb").read()
    assert do("MASTER") == b"node-0"


def test_it_has_a_word_for_each_method_and_the_guide_has_each_word(do):
    words = set(re.findall(r"[A-Z][A-Z-]+", b" ".join(do("HELP")[::2]).decode()))
    methods = {
        name.upper().replace("_", "-")
        for kind in (Cluster, Link, Clients, Selection, RequestFault)
        for name, member in vars(kind).items()
        if callable(member) and not name.startswith("_")
    }
    # These take code to run, which `replnode explore` and `replnode chaos` do for programs.
    assert methods - words <= {"CLOSE", "EXPLORE", "CHAOS"}
    guide = (ROOT / "docs/control.md").read_text()
    assert {c.name for c in COMMANDS} - set(re.findall(r"[A-Z][A-Z-]+", guide)) == set()
