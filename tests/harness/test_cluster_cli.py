import contextlib
import json
import signal
import ssl
import subprocess

import pytest

from replnode.harness import Client, HarnessError, ReplyError
from replnode.harness.backends.process.ports import ReservedPort
from tests.support import REPLNODE_COMMAND


@pytest.fixture
def run_cluster():
    started = []

    def run(*arguments):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        command = [*REPLNODE_COMMAND, "cluster", *arguments]
        started.append(subprocess.Popen(command, text=True, **pipes))
        return started[-1]

    yield run
    for process in started:
        with process:
            process.kill()


def connect(entry):
    return Client(entry["host"], entry["port"])


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT])
def test_it_prints_addresses_and_runs_until_signalled(run_cluster, ending):
    process = run_cluster("--replicas", "2", "--sentinel", "--json", "--set", "maxclients", "55")
    status = json.loads(process.stdout.readline())
    with connect(status["master"]) as master, connect(status["sentinels"][0]) as sentinel:
        assert len(master.execute("ROLE")[2]) == len(status["replicas"]) == 2
        assert master.execute("CONFIG", "GET", "maxclients")[1] == b"55"
        _, port = sentinel.execute("SENTINEL", "GET-MASTER-ADDR-BY-NAME", status["master_name"])
        assert int(port) == status["master"]["port"]
    process.send_signal(ending)
    assert process.communicate() == ("", "")
    assert process.returncode == 0
    with pytest.raises(ConnectionRefusedError):
        connect(status["master"])


def test_control_by_standard_input(run_cluster):
    script = "kill node-0\n\npromote node-2\nstart node-0 wiped\nassert-converged\n"
    mistakes = "kill node-9\nadvance soon\ndance\n" + " " * 2000 + "kill node-1\n"
    process = run_cluster("--json", "--control")
    output, errors = process.communicate(script + mistakes)
    _, killed, _, _, converged, *refusals = map(json.loads, output.splitlines())
    assert killed["master"]["pid"] is None
    assert (converged["ok"], converged["master"]["name"]) == (True, "node-2")
    for word, refusal in zip(["node-9", "soon", "dance", "longer"], refusals, strict=True):
        assert not refusal["ok"] and word in refusal["error"]
    assert (process.returncode, errors) == (0, "")


def port_that_no_harness_picks(count=1):
    """The cluster must reserve it itself, and until then a parallel test could take a usual one."""
    for port in range(11000 + 100 * count, 12000):
        with contextlib.suppress(HarnessError):
            for each in range(port, port + count):
                ReservedPort(each).release()
            return port
    pytest.fail("found no free port")


def test_a_chosen_port_and_a_repeated_directive(run_cluster):
    port = port_that_no_harness_picks()
    users = ("--set", "user", "ann on", "--set", "user", "bob off")
    process = run_cluster("--replicas", "0", "--set", "port", str(port), *users)
    assert f":{port}" in (process.stdout.readline() or pytest.fail(process.stderr.read()))
    with Client("127.0.0.1", port) as client:
        assert sorted(client.execute("ACL", "USERS")) == [b"ann", b"bob", b"default"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--server", "no-such-server"], "cannot find no-such-server"),
        (["--set", "maxclients", "many"], "maxclients"),
        (["--set", "nodes", "x"], "nodes is not a directive"),
        (["--set", "self", "x"], "self is not a directive"),
        (["--replicas", "-1"], "zero or more"),
        (["--sentinel", "fake"], "fake"),
        (["--user", "app"], "needs --password"),
        (["--control-bind", "0.0.0.0"], "needs a password"),
    ],
)
def test_a_cluster_that_cannot_start_says_why(run_cluster, arguments, cause):
    process = run_cluster(*arguments)
    _, errors = process.communicate()
    assert process.returncode != 0
    assert cause in errors
    assert "Traceback" not in errors


def test_fixed_ports_tls_and_passwords(run_cluster):
    port = port_that_no_harness_picks(count=4)
    process = run_cluster(
        *f"--json --replicas 1 --sentinel --tls --user app --password its-own "
        f"--sentinel-password sentinel-pw-1 --control-password control-pw-2 "
        "--announce-host localhost "
        f"--first-port {port} --first-sentinel-port {port + 2} --control-port {port + 3}".split()
    )
    status = json.loads(process.stdout.readline() or pytest.fail(process.stderr.read()))
    entries = [status["master"], *status["replicas"], *status["sentinels"], status["control"]]
    assert [entry["port"] for entry in entries] == [port, port + 1, port + 2, port + 3]
    with connect(status["control"]) as control:
        with pytest.raises(ReplyError, match="NOAUTH"):
            control.execute("KILL", "node-0")
        _, certificate = control.pipeline([("AUTH", "control-pw-2"), ("CA-CERT",)])
    tls = ssl.create_default_context(cadata=certificate.decode())
    with Client("localhost", port + 2, tls=tls, password="sentinel-pw-1") as sentinel:
        host, found = sentinel.execute("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster")
    assert (host, int(found)) == (b"localhost", port)
    with Client("localhost", port, tls=tls, username="app", password="its-own") as app:
        assert app.execute("SET", "k", "v") == b"OK"
