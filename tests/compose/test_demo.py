"""The compose demo on a real engine. It takes the demo's own ports, so stop yours first."""

import json
import re

import pytest
import redis

from replnode.harness import Client, ReplyError
from tests.compose.engine import IMAGE, build_image, compose_command, require_engine, run
from tests.dashboard.pages import Page
from tests.support import ROOT, wait_until

pytestmark = pytest.mark.compose

HOST = "127.0.0.1"
PORTS = {"master": 7001, "replica-1": 7002, "replica-2": 7003}
SENTINEL_PORTS = (27001, 27002, 27003)
PATIENCE_S = 120
PAGE = Page(f"http://{HOST}:8379/", query="")  # by the services' names
SHOWN = Page(PAGE.url)


def compose(*arguments):
    project = "--project-name", "replnode-test"
    return run(*compose_command(), *project, *arguments, cwd=ROOT / "compose")


def containers():
    found = json.loads(run("docker", "inspect", *compose("ps", "--all", "-q").split()))
    return {item["Config"]["Labels"]["com.docker.compose.service"]: item for item in found}


def ask(port, *command):
    with Client(HOST, port) as client:
        return client.execute(*command)


def eventually(condition, what):
    def attempt():
        try:
            return condition()
        except (OSError, ReplyError, redis.RedisError):
            return False

    return wait_until(attempt, what, timeout=PATIENCE_S)


def up(*options):
    compose("up", "--detach", *options)
    eventually(
        lambda: all(c["State"]["Health"]["Status"] == "healthy" for c in containers().values()),
        "every service to be healthy",
    )


def down(*options):
    """The logs go with the containers, so print them for a failure's report, and check them."""
    logs = compose("logs", "--no-color")
    print(logs)
    compose("down", *options)
    assert "Traceback" not in logs
    assert "resolve" not in logs


def application():
    """A client on the host, which can use only published ports."""
    sentinels = redis.Sentinel([(HOST, port) for port in SENTINEL_PORTS], socket_timeout=10)
    return sentinels.master_for("mymaster")


def wait_master(name, *replicas):
    """Until the Sentinels agree on it, and these replicas stream from it."""
    address = [HOST.encode(), b"%d" % PORTS[name]]
    question = "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster"
    eventually(lambda: all(ask(p, *question) == address for p in SENTINEL_PORTS), f"{name} to lead")
    eventually(lambda: ask(PORTS[name], "ROLE")[0] == b"master", f"{name} to be a master")
    following = [b"slave", HOST.encode(), PORTS[name], b"connected"]
    eventually(
        lambda: all(ask(PORTS[replica], "ROLE")[:4] == following for replica in replicas),
        f"{replicas} to follow {name}",
    )


def wait_electable(name):
    def knows(sentinel):
        with redis.Redis(HOST, sentinel, protocol=2) as client:
            replicas = client.sentinel_slaves("mymaster")
        return any(r["port"] == PORTS[name] and r["slave-priority"] for r in replicas)

    eventually(lambda: all(map(knows, SENTINEL_PORTS)), f"the Sentinels to know {name}")


def wait_writer(name):
    before = ask(PORTS[name], "GET", "visits")
    eventually(lambda: ask(PORTS[name], "GET", "visits") != before, f"writes on {name}")


def write_everywhere(key, replicas):
    with application().client() as client:
        client.set(key, "kept")
        assert client.wait(replicas, 8000) == replicas


def equal_data():
    """The data's digest, once the writer is stopped. DEBUG works only from inside."""

    def digests():
        cli = "exec", "-T", "sentinel-1", "redis-cli", "-p"
        found = {compose(*cli, str(port), "DEBUG", "DIGEST").strip() for port in PORTS.values()}
        return len(found) == 1 and found.pop()

    digest = eventually(digests, "equal data")
    assert int(digest, 16)
    return digest


@pytest.fixture
def demo():
    require_engine()
    try:
        up("--build")
        wait_master("master", "replica-1", "replica-2")
        wait_electable("replica-2")
        yield
    finally:
        down("--volumes")


def test_the_default_bases_are_those_of_the_dockerfiles(monkeypatch):
    monkeypatch.delenv("BASE_IMAGE", raising=False)
    files = [ROOT / "compose" / name for name in ("Dockerfile", "sentinel.Dockerfile")]
    defaults = [re.search(r"ARG BASE_IMAGE=(.+)", file.read_text())[1] for file in files]
    assert re.findall(r"BASE_IMAGE: (.+)", compose("config")) == defaults


def test_a_failover_a_rejoin_and_down_then_up(demo):
    services = containers()
    assert all(service["Config"]["User"] == "10001" for service in services.values())
    assert {mount["Type"] for s in services.values() for mount in s["Mounts"]} == {"volume"}
    published = [
        b for s in services.values() for b in (s["HostConfig"]["PortBindings"] or {}).values()
    ]
    assert [binding["HostIp"] for (binding,) in published] == [HOST] * 7
    assert compose("exec", "-T", "replica-1", "ls", "/data") == ""
    assert ".base.rdb" in compose("exec", "-T", "master", "ls", "/data/appendonlydir")
    with pytest.raises(ReplyError, match="DEBUG command not allowed"):
        ask(PORTS["master"], "DEBUG", "DIGEST")
    write_everywhere("before", replicas=2)

    compose("stop", "master")
    wait_master("replica-2", "replica-1")
    wait_writer("replica-2")
    write_everywhere("after", replicas=1)
    compose("start", "master")
    wait_master("replica-2", "replica-1", "master")
    PAGE.wait_event("master started again as a replica")
    compose("stop", "writer")
    digest = equal_data()
    assert ask(PORTS["master"], "MGET", "before", "after") == [b"kept"] * 2

    compose("stop")
    assert {name: c["State"]["ExitCode"] for name, c in containers().items()} == dict.fromkeys(
        services, 0
    )
    down()
    compose("up", "--detach", "sentinel-2", "sentinel-3")
    wait_master("replica-2", "replica-1", "master")
    assert equal_data() == digest


def test_a_stale_node_that_comes_up_first_is_not_promoted(demo):
    compose("stop", "master")
    wait_master("replica-2", "replica-1")
    write_everywhere("only-after", replicas=1)
    down()

    compose("up", "--detach", "network", "master", "replica-1")
    compose("up", "--detach", "--no-deps", "sentinel-1", "sentinel-2", "sentinel-3")
    eventually(lambda: ask(PORTS["master"], "PING"), "the stale node to load")

    def refusals():
        return compose("logs", "--no-color").count("-failover-abort-no-good-slave")

    before = refusals()
    eventually(lambda: refusals() > before, "an election that finds no candidate")
    up()
    wait_master("replica-2", "replica-1", "master")
    assert [ask(port, "GET", "only-after") for port in PORTS.values()] == [b"kept"] * 3


def test_the_buttons(demo):
    PAGE.wait_links({"replica-1": "stream", "replica-2": "stream"})
    assert [sentinel["masters"] for sentinel in PAGE.state()["sentinels"]] == [
        [{"name": "master", "status": "ok"}]
    ] * 3
    assert [node["name"] for node in SHOWN.state()["nodes"]] == ["ash", "birch", "cedar"]
    assert PAGE.act("sync-disk") == ""
    PAGE.wait_event("forked once for replica-1.* saving to disk first")
    wait_master("master", "replica-1", "replica-2")
    PAGE.wait_links({"replica-1": "stream", "replica-2": "stream"})

    assert PAGE.act("failover") == ""
    wait_master("replica-2", "replica-1", "master")
    assert ask(PORTS["master"], "CONFIG", "GET", "min-replicas-to-write")[1] == b"0"
    wait_writer("replica-2")
    SHOWN.wait_event("checked cedar: this failover lost no acknowledged write")
    wait_electable("master")
    write_everywhere("before-the-crash", replicas=2)

    assert PAGE.act("kill", "replica-2") == ""
    wait_master("master", "replica-1")
    assert PAGE.act("start", "replica-2") == ""
    wait_master("master", "replica-1", "replica-2")
    wait_writer("master")
    assert ask(PORTS["replica-2"], "GET", "before-the-crash") == b"kept"


def test_the_loop_is_cured_and_a_crash_loses_writes(demo):
    SHOWN.wait_links({"birch": "stream", "cedar": "stream"})
    assert SHOWN.act("sync-loop") == ""
    SHOWN.wait_event("writes outran it")
    SHOWN.wait_event("birch gets its snapshot on an RDB channel")
    assert SHOWN.state()["writer"]["lost"] == 0

    assert SHOWN.act("crash") == ""
    lost = int(SHOWN.wait_event(r"checked cedar: (\d+) acknowledged", PATIENCE_S)[1])
    wait_master("replica-2", "replica-1")
    ask(PORTS["replica-2"], "CONFIG", "SET", "min-replicas-to-write", 9)
    writer = SHOWN.wait(lambda state: not state["writer"]["writes_to"] and state["writer"])
    assert writer["lost"] == lost > 0
    # Each write adds one. A Sentinel's CLIENT KILL can cost the writer one reply.
    visits = int(ask(PORTS["replica-2"], "GET", "visits"))
    assert visits - (writer["acknowledged"] - lost) in (0, 1)


def test_the_image_has_the_compiled_loops_and_no_root():
    build_image()
    code = "import os, replnode.native._loops; print(os.getuid())"
    assert run("docker", "run", "--rm", IMAGE, "python", "-c", code) == "10001\n"
