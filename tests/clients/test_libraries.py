"""Four client libraries follow each kind of switch. One table of errors holds both for the steered
Sentinels and, in the soak run, for real ones."""

import os
import re
import sys
from pathlib import Path

import pytest

from replnode.harness import Client, wait_until
from tests.support import ROOT, missing, require_server, require_tool

HERE = Path(__file__).parent
PYTHON = ["redis-py", "redis-py-asyncio"]
JAVASCRIPT = ["ioredis", "node-redis"]
LIBRARIES = PYTHON + JAVASCRIPT
# What redis-py must see, and what it may see besides, depending on when a request falls. The two
# JavaScript libraries queue their commands and send them again, so they see no error at all.
ERRORS = {
    "failover": (set(), {"ConnectionError"}),
    "forced": (set(), {"ConnectionError"}),
    "kill": ({"ConnectionError"}, set()),
    "freeze": ({"TimeoutError"}, {"ConnectionError"}),
    "isolate": (set(), {"ConnectionError"}),
}


def require_node():
    if not (HERE / "node_modules").is_dir():
        missing("ioredis and node-redis are not installed; run `make clients`")
    return require_tool("node")


def errors_of(writer):
    """MasterNotFoundError is the ConnectionError for a master that Sentinel knows to be down."""
    return set(writer.output().replace("MasterNotFoundError", "ConnectionError").splitlines())


def wait_for_writes(node, libraries, writers):
    before = node.execute("MGET", *libraries)

    def stuck():
        counts = zip(libraries, before, node.execute("MGET", *libraries), strict=True)
        return {name: errors_of(writers[name]) for name, then, now in counts if then == now}

    wait_until(lambda: not stuck(), lambda: f"writes on {node.name} from {stuck()}", timeout=60)


@pytest.mark.timeout(240)
@pytest.mark.parametrize("sentinel", [3, pytest.param("real", marks=pytest.mark.soak)])
@pytest.mark.parametrize("switch", ERRORS)
def test_each_library_follows(replnode_cluster, run_program, switch, sentinel):
    require_server("redis")
    programs = dict.fromkeys(PYTHON, (sys.executable, "writer.py"))
    programs |= dict.fromkeys(JAVASCRIPT, (require_node(), "writer.mjs"))
    cluster = replnode_cluster(sentinel=sentinel)
    old, ports = cluster.master, [str(each.port) for each in cluster.sentinels]
    timeout_s = "2" if switch == "freeze" else "60"
    writers = {
        name: run_program(name, [*program, name, *ports], SOCKET_TIMEOUT_S=timeout_s)
        for name, program in programs.items()
    }
    wait_for_writes(old, LIBRARIES, writers)
    certain, possible = ERRORS[switch]

    if switch == "failover":
        cluster.failover()
    elif switch == "forced":
        cluster.wait_in_sync()
        with Client(*cluster.sentinel_address) as client:
            client.execute("SENTINEL", "FAILOVER", "mymaster")
    else:
        cluster.isolate(old) if switch == "isolate" else getattr(old, switch)()
        if sentinel != "real":
            wait_until(lambda: all(errors_of(writers[name]) >= certain for name in PYTHON))
            cluster.promote(cluster.replicas[0])
    new = cluster.wait_new_master(old, timeout=90)

    if switch == "isolate":
        # redis-py does not listen to Sentinel, so it stays for as long as its connection does.
        wait_for_writes(new, JAVASCRIPT, writers)
        wait_for_writes(old, PYTHON, writers)
        cluster.heal()
    wait_for_writes(new, LIBRARIES, writers)
    for name in PYTHON:
        assert certain <= errors_of(writers[name]) <= certain | possible, name
    for name in JAVASCRIPT:
        assert errors_of(writers[name]) == set(), name


def test_the_control_guides_example(run_program):
    (source,) = re.findall(r"```js\n(.*?)```", (ROOT / "docs/control.md").read_text(), re.DOTALL)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    command = [require_node(), "--input-type=module", "--eval", source]
    example = run_program("example", command, PATH=path)
    assert example.wait(60) == 0, example.output()
