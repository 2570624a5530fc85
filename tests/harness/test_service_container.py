"""The image runs a whole cluster as one container, with the command that the guide gives."""

import contextlib
import json
import re
import shlex

import pytest
import redis

from replnode.harness import Client, wait_until
from tests.compose.engine import IMAGE, build_image, run
from tests.support import ROOT

pytestmark = pytest.mark.compose

FROM_ANOTHER_CONTAINER = """
from replnode.harness import Client, wait_until

def connect():
    try:
        return Client("cache", 7100, password="steering")
    except OSError:
        return None

wait_until(connect).execute("FAILOVER", "node-2")
host, port = Client("cache", 26379).execute("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster")
print(host.decode(), int(port), Client(host.decode(), int(port)).execute("INCR", "n"))
"""


@pytest.fixture
def guides_command():
    build_image()
    (command,) = re.findall(
        r"```sh\n(docker run.*?)```", (ROOT / "docs/control.md").read_text(), re.S
    )
    return command.replace("\\\n", " ")


@contextlib.contextmanager
def running(command):
    container = run(*shlex.split(command)).strip()
    try:
        yield container
    finally:
        run("docker", "rm", "--force", container)


def connect_to_control():
    with contextlib.suppress(ConnectionError):
        return Client("127.0.0.1", 7100, password="steering")
    return None


def test_through_published_ports(guides_command):
    with running(guides_command) as container, wait_until(connect_to_control) as control:
        app = redis.Sentinel([("127.0.0.1", 26379)]).master_for("mymaster", retry=None)
        assert app.incr("n") == 1
        control.execute("CLIENTS", "ON", "INCRBY", "LOSE-REPLY")
        with pytest.raises(redis.ConnectionError):
            app.incr("n")
        control.pipeline([["WAIT-IN-SYNC"], ["KILL", "node-0"], ["PROMOTE", "node-1"]])
        assert app.incr("n") == 3
        control.execute("RESET")
        assert json.loads(control.execute("STATUS"))["master"]["port"] == 7000
        assert wait_until(lambda: redis.Redis("127.0.0.1", 7000).incr("n")) == 1
        run("docker", "stop", container)
        assert run("docker", "wait", container).strip() == "0"


def test_under_its_name_on_a_network(guides_command):
    network = run("docker", "network", "create", "--internal", "replnode-service-test").strip()
    command = re.sub(r"--publish \S+", "", guides_command).replace("host 127.0.0.1", "host cache")
    joining = f"--network {network} --network-alias cache"
    try:
        with running(command.replace("--detach", f"--detach {joining}")):
            client = ["docker", "run", "--rm", "--network", network, IMAGE]
            assert run(*client, "python", "-c", FROM_ANOTHER_CONTAINER).split() == [
                "cache",
                "7002",
                "1",
            ]
    finally:
        run("docker", "network", "rm", network)
