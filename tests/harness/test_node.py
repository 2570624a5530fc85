import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from replnode.harness import HarnessError, Node, ServerNotFoundError, wait_until
from replnode.harness.backends.process.launcher import shared_launcher
from replnode.harness.backends.process.ports import ReservedPort
from tests.support import REPLNODE_COMMAND, SERVERS, require_server


@pytest.mark.parametrize("server", SERVERS)
def test_restarts_with_and_without_the_disk(start_node, server):
    node = start_node(server, appendonly=True)
    node.execute("SET", "k", "v")
    node.kill()
    assert (node.running, node.returncode) == (False, -signal.SIGKILL)
    with pytest.raises(ConnectionRefusedError, match="is not running"):
        node.execute("PING")
    assert node.start().execute("GET", "k") == b"v"
    assert node.stop() == 0
    assert node.start(wipe=True).execute("GET", "k") is None


@pytest.mark.parametrize("server", SERVERS)
def test_directives_arrive_as_given(start_node, server):
    text = 'two "words"\nport 1 \\ é'
    node = start_node(server, masterauth=text, save="60 1", replica_read_only=False)
    settings = node.client(protocol=3).execute("CONFIG", "GET", "*")
    assert settings[b"masterauth"] == text.encode()
    assert (settings[b"save"], settings[b"replica-read-only"]) == (b"60 1", b"no")
    assert (
        node.restart(requirepass="new", save=(5, 6)).execute("CONFIG", "GET", "save")[1] == b"5 6"
    )


def test_a_frozen_node_answers_after_the_thaw(start_node):
    node = start_node()
    client = node.client()
    node.freeze()
    with pytest.raises(HarnessError, match="frozen"):
        node.info()
    client.send("PING")
    with pytest.raises(TimeoutError):
        client.read(0.1)
    node.thaw()
    assert client.read() == b"PONG"
    node.freeze()
    assert node.stop() == 0


@pytest.mark.parametrize("server", ["replnode", "redis"])
def test_stop_outlasts_the_writing_of_a_first_aof(start_node, server):
    node = start_node(server, rdb_key_save_delay=500_000)
    node.execute("SET", "k", "v")
    node.execute("CONFIG", "SET", "appendonly", "yes")
    assert node.stop() == 0
    assert node.start(appendonly=True).execute("GET", "k") == b"v"


def test_a_command_line_is_a_server(start_node):
    assert start_node(REPLNODE_COMMAND).is_replnode


def test_forked_nodes_share_no_identity(start_node):
    first, second = start_node().info(), start_node().info()
    assert first["run_id"] != second["run_id"]
    assert first["master_replid"] != second["master_replid"]


def test_threads_do_not_wait_for_each_other(node):
    with ThreadPoolExecutor() as pool:
        popped = pool.submit(node.execute, "BLPOP", "queue", 0)
        wait_until(lambda: node.info()["blocked_clients"])
        node.execute("RPUSH", "queue", "job")
        assert popped.result() == [b"queue", b"job"]


def test_execute_reconnects_after_a_kill_of_its_connection(node):
    first = node.execute("CLIENT", "ID")
    node.client().pipeline([("CLIENT", "KILL", "ID", first), ("PING",)])
    wait_until(lambda: node.info()["connected_clients"] <= 2)
    assert node.execute("CLIENT", "ID") != first


def test_a_port_stays_reserved_until_close():
    with Node() as node:
        node.kill()
        with pytest.raises(HarnessError, match="not free"):
            ReservedPort(node.port)
    assert not node.dir.exists()
    assert "Ready to accept" in node.log()
    with socket.create_server(node.address), pytest.raises(HarnessError, match="not free"):
        Node(port=node.port)


def test_misuse_is_named(start_node):
    with pytest.raises(ServerNotFoundError, match="cannot find memcached-7"):
        Node("memcached-7")
    with pytest.raises(HarnessError, match="not the name of a directive"):
        Node(**{"port 1\nbind": "x"})
    with pytest.raises(HarnessError, match="already running"):
        start_node().start()


def test_a_server_that_cannot_be_run_is_named(tmp_path):
    script = tmp_path / "server"
    script.write_text("#!/no/such/interpreter\n")
    script.chmod(0o700)
    with pytest.raises(HarnessError, match=r"cannot run .*server: No such file"):
        Node([str(script)]).start()


def test_a_folder_of_the_users_is_never_emptied(tmp_path):
    (tmp_path / "precious").touch()
    with Node(dir=tmp_path) as node, pytest.raises(HarnessError, match="will not empty it"):
        node.restart(wipe=True)
    assert (tmp_path / "precious").exists()


def has_ended(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] in (b"", b"Z")


ABANDONED_TEST = """
import os, time

def test_that_never_ends(replnode_cluster):
    cluster = replnode_cluster(nodes=["replnode", "replnode", "valkey"], sentinel=True)
    for node in cluster.replicas:
        node.freeze()
    supervisor = cluster.master._runtime._launcher._process
    pids = [supervisor.pid, *(node.pid for node in cluster.nodes)]
    print("started", cluster.master.dir, *pids, flush=True)
    time.sleep(100)
"""


def test_nothing_outlives_a_killed_pytest(tmp_path):
    require_server("valkey")
    (tmp_path / "test_abandoned.py").write_text(ABANDONED_TEST)
    command = [sys.executable, "-m", "pytest", "-qs", "-p", "replnode.harness.pytest_plugin"]
    env = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    with subprocess.Popen(
        command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        word, directory, *pids = run.stdout.readline().split()
        os.killpg(run.pid, signal.SIGKILL)
    assert (word, len(pids)) == ("started", 4)
    wait_until(lambda: all(map(has_ended, pids)), "the processes to end")
    assert not Path(directory).parent.parent.exists()


def test_a_short_program_leaves_no_files(tmp_path):
    code = "from replnode.harness import Node; Node()"
    subprocess.run([sys.executable, "-c", code], env={**os.environ, "TMPDIR": tmp_path}, check=True)
    assert list(tmp_path.iterdir()) == []


def test_an_exit_code_outlasts_a_reply_lost_to_ctrl_c(start_node):
    node = start_node()
    os.kill(node.pid, signal.SIGKILL)
    wait_until(lambda: shared_launcher().call("poll", node.pid))
    assert node.returncode == -signal.SIGKILL


def test_the_plugin_imports_next_to_nothing():
    code = (
        "import sys, pytest; before = set(sys.modules); import replnode.harness.pytest_plugin;"
        "print(*sorted(set(sys.modules) - before))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == ["replnode", "replnode.harness", "replnode.harness.pytest_plugin"]
