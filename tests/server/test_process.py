"""Starting, stopping, and the command line."""

import os
import re
import signal
import subprocess

import pytest

from replnode.cli.main import SUBCOMMANDS
from replnode.harness import Client, HarnessError
from tests.support import REPLNODE_COMMAND, ReplyError, require_tool, wait_until


def run(*arguments, cwd=None):
    command = [*REPLNODE_COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=cwd)


def test_help_lists_the_subcommands():
    assert set(SUBCOMMANDS) <= set(run("--help").stdout.split())


def test_a_mistyped_subcommand_gets_the_nearest_name():
    result = run("dashbord")
    assert result.returncode == 1
    assert result.stderr.endswith("did you mean dashboard?\n")


@pytest.mark.parametrize("subcommand", SUBCOMMANDS)
def test_each_subcommand_explains_itself(subcommand):
    result = run(subcommand, "--help")
    assert (result.returncode, result.stderr) == (0, "")
    assert f"replnode {subcommand}" in result.stdout


def test_the_log_has_redis_format_and_the_node_says_what_it_is(start_node):
    node = start_node(maxmemory_clients="1gb", activedefrag="no")
    node.execute("DEBUG", "LOG", "one\nline")
    lines = node.log().splitlines()
    form = rf"{node.pid}:M \d\d \w{{3}} \d{{4}} \d\d:\d\d:\d\d\.\d{{3}} [.*#-] "
    assert [line for line in lines if not re.match(form, line)] == []
    assert len([line for line in lines if "no effect" in line and "maxmemory" in line]) == 1
    info = node.info()
    assert (info["redis_version"], info["server_name"]) == ("7.2.4", "replnode")


def test_the_compiled_loops_run_unless_turned_off(node):
    expected = "python" if os.environ.get("REPLNODE_NATIVE") == "0" else "native"
    assert node.info("server")["replnode_loops"] == expected


def test_a_port_in_use_gives_one_line(node, tmp_path):
    result = run("--port", node.port, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (1, "")
    assert re.search(rf"port {node.port}.*already in use", result.stdout.splitlines()[-1])


def test_a_bad_directive_names_its_file_and_line(tmp_path):
    (tmp_path / "redis.conf").write_text("port 0\nappendonyl yes\n")
    result = run(tmp_path / "redis.conf")
    assert result.returncode == 1
    assert re.search(r"redis\.conf:2.*appendonly", result.stderr)


def test_an_unusable_log_file_is_named(make_node):
    with pytest.raises(HarnessError, match=r"Can't open the log file /nowhere/x\.log"):
        make_node(logfile="/nowhere/x.log").start()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_cleans_up(start_node, number):
    node = start_node(save="3600 1", pidfile="node.pid")
    node.execute("SET", "k", "v")
    assert (node.dir / "node.pid").read_text() == f"{node.pid}\n"
    os.kill(node.pid, signal.SIGHUP)
    os.kill(node.pid, number)
    assert node.wait_exit() == 0
    assert not (node.dir / "node.pid").exists()
    assert node.start().execute("GET", "k") == b"v"


def test_daemonize(tmp_path, free_port):
    port, pid_file = free_port(), tmp_path / "node.pid"
    result = run("--port", port, "--daemonize", "yes", "--pidfile", pid_file, cwd=tmp_path)
    wait_until(lambda: pid_file.exists() and pid_file.read_text(), "the pid file")
    try:
        assert result.returncode == 0
        with Client("127.0.0.1", port) as client:
            assert client.execute("PING") == b"PONG"
    finally:
        os.kill(int(pid_file.read_text()), signal.SIGTERM)
    wait_until(lambda: not pid_file.exists(), "the daemon to exit")


def test_the_port_can_change_and_a_failed_change_is_undone(start_node, node, free_port):
    mover = start_node().client()
    port = free_port()
    mover.execute("CONFIG", "SET", "port", port)
    with pytest.raises(ReplyError, match="Unable to listen on this port"):
        mover.execute("CONFIG", "SET", "port", node.port)
    with Client("127.0.0.1", port) as client:
        assert client.execute("CONFIG", "GET", "port") == [b"port", b"%d" % port]


def test_debug_is_off_by_default(start_node):
    with pytest.raises(ReplyError, match="DEBUG command not allowed"):
        start_node(enable_debug_command=None).execute("DEBUG", "FAULT", "HEAL")


def test_redis_cli_and_redis_benchmark(node):
    address = ["-h", node.host, "-p", str(node.port)]
    options = ["-n", "200", "-c", "5", "-P", "4", "--csv"]
    report = subprocess.check_output(
        [require_tool("redis-benchmark"), *address, *options], text=True, timeout=100
    )
    assert {'"SET"', '"ZPOPMIN"', '"PING_INLINE"'} <= {row.split(",")[0] for row in report.split()}
    cli = [require_tool("redis-cli"), *address]
    assert subprocess.check_output([*cli, "GET", "counter:__rand_int__"], timeout=60) == b"200\n"
    piped = subprocess.check_output([*cli, "--pipe"], input=b"SET a 1\r\nSET b 2\r\n", timeout=60)
    assert b"errors: 0, replies: 2" in piped
