"""`replnode conform` as its users run it."""

import os
import re
import shlex
import signal
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from replnode.cli.main import main
from replnode.harness import wait_until
from replnode.harness.conformance.scenarios import SCENARIOS
from tests.support import REPLNODE_COMMAND, require_server, require_tool

TAIL = shlex.join([*REPLNODE_COMMAND, "tail"])
LIBRARY = "#!lua name=mine\nredis.register_function('f', function() return 1 end)"


@pytest.fixture
def conform(capsys):
    def run(*arguments):
        try:
            code = main(["conform", *map(str, arguments)])
        except SystemExit as request:
            code = request.code
        output = capsys.readouterr()
        return code, output.out + output.err

    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


def test_list_names_every_scenario_or_those_selected(conform):
    names = [line.split()[0] for line in conform("--list")[1].splitlines()]
    assert names == [scenario.name for scenario in SCENARIOS]
    assert len(conform("--list", "--only", "cut-*,auth", "--only", "idle")[1].splitlines()) == 6
    assert "rdb-14" not in conform("--list", "--master", "valkey-9")[1]
    assert "--master redis-8.8" in conform("--list", "--only", "rdb-14")[1]


def test_what_was_not_judged_is_not_passed(conform, tmp_path):
    code, output = conform(
        *("--run", TAIL + " {host}:{port}", "--junit", tmp_path / "out.xml", "--strict"),
        *("--only", "getack,auth,type-set,rdb-6", "--unsupported", "rdb-6"),
    )
    assert code == 1
    assert re.search(r"getack +passed +wire only", output)
    assert re.search(r"auth +not judged +it needs \{password\}", output)
    assert re.search(r"type-set +not judged .* needs --target", output)
    assert "1 passed, 0 failed, 2 not judged, 1 unsupported" in output
    suite = ElementTree.parse(tmp_path / "out.xml").find("testsuite")
    assert [suite.get(name) for name in ("tests", "failures", "skipped")] == ["4", "0", "3"]
    assert len(suite.findall("testcase/skipped")) == 3


def test_a_client_that_knows_only_sync_is_not_judged_and_so_does_not_pass(conform):
    client = require_tool("redis-cli") + " -p {port} --replica"
    code, output = conform("--run", client, "--only", "disk-transfer")
    assert code == 1
    assert re.search("not judged +the client sent SYNC", output)


def test_a_client_that_stops_at_any_snapshot_does_not_pass_by_stopping(conform):
    script = "import socket; s = socket.create_connection(('{host}', {port}))"
    script += "; s.sendall(b'PSYNC ? -1\\n'); s.recv(1); exit(1)"
    client = shlex.join([sys.executable, "-c", script])
    code, output = conform("--run", client, "--only", "bad-checksum,unknown-type")
    assert code == 1
    assert len(re.findall("not judged +it needs a sync without damage", output)) == 2


def test_a_failure_shows_its_reason_transcript_and_output(conform, tmp_path):
    cli = require_tool("redis-cli")
    script = f"{cli} -p {{port}} PING; printf 'oh \\033[31m<no>'; exit 3"
    code, output = conform(
        "--run", shlex.join(["sh", "-c", script]), "--only", "idle", "--junit", tmp_path / "out.xml"
    )
    assert code == 1
    failure = ElementTree.parse(tmp_path / "out.xml").find("testsuite/testcase/failure")
    assert failure.get("message") == "the client exited with code 3 instead of sending PSYNC"
    assert failure.get("message") in output
    for text in (output, failure.text):
        assert re.search(r"client #1 PING\n.*master #1 \+PONG", text)
        assert r"oh \x1b[31m<no>" in text


def test_a_client_that_the_user_attaches(conform, start_node, free_port):
    port = free_port()
    login = {"masteruser": "me", "masterauth": "p w"}
    client = start_node(replicaof=("127.0.0.1", port), **login)
    code, output = conform(
        *("--port", port, "--user", "me", "--password", "p w", "--target", client.url),
        *("--only", "disk-transfer,auth-user", "--timeout", 60),
    )
    assert (code, output.count("wire and data")) == (0, 2), output


def test_an_attached_target_that_rightly_exits_does_not_cost_the_report(
    conform, start_node, free_port
):
    require_server("redis")
    port = free_port()
    client = start_node(server="redis", replicaof=("127.0.0.1", port))
    code, output = conform(
        *("--port", port, "--target", client.url, "--unsupported", "rdb-11"),
        *("--only", "bad-checksum,unknown-type"),
    )
    assert code == 0, output
    assert "1 passed, 0 failed, 1 not judged" in output


def test_a_wrapper_script_that_cannot_run_is_not_a_failed_client(conform, tmp_path):
    script = tmp_path / "wrapper"
    script.write_text("exit 0\n")
    for mode, cause in ((0o600, "not executable"), (0o700, "needs a #! line")):
        script.chmod(mode)
        code, output = conform("--run", shlex.join([str(script), "{port}"]), "--only", "idle")
        assert code == 2
        assert cause in output


def test_no_client_is_no_pass(conform, free_port):
    code, output = conform("--port", free_port(), "--only", "idle", "--timeout", 0.1)
    assert code == 1
    assert re.search("not judged +no client attached", output)


@pytest.mark.parametrize("data", [("SET", "precious", "1"), ("FUNCTION", "LOAD", LIBRARY)])
def test_a_target_with_data_is_left_alone_unless_it_may_be_flushed(
    conform, start_node, tmp_path, data
):
    target, started = start_node(), tmp_path / "started"
    target.execute("SELECT", 7)
    target.execute(*data)

    def holdings():
        return target.execute("DBSIZE") + len(target.execute("FUNCTION", "LIST"))

    client = shlex.join(["sh", "-c", 'touch "$0"', str(started), "{port}"])
    arguments = "--run", client, "--target", target.url, "--only", "idle"
    code, output = conform(*arguments)
    assert (code, holdings(), started.exists()) == (2, 1, False)
    assert "--flush-target" in output
    assert (conform(*arguments, "--flush-target")[0], holdings(), started.exists()) == (1, 0, True)


def test_only_the_kits_own_keys_are_tidied_away(conform, start_node):
    target, cli = start_node(), require_tool("redis-cli")
    client = f"sh -c '{cli} -p {{target_port}} MSET replnode_conform_x 1 theirs 2' {{port}}"
    code, output = conform("--run", client, "--target", target.url, "--only", "idle,getack")
    assert target.execute("KEYS", "*") == [b"theirs"]
    assert code == 2
    assert "holds key 'theirs' in db 0" in output


@pytest.mark.parametrize(("ending", "code"), [(signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_run_leaves_no_client_and_no_files(tmp_path, monkeypatch, ending, code):
    pid_file, scratch = tmp_path / "pid", tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    client = shlex.join(["sh", "-c", 'echo $$ > "$0"; exec sleep 100', str(pid_file), "{port}"])
    command = [*REPLNODE_COMMAND, "conform", "--run", client, "--jobs", "1", "--timeout", "100"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        pid = int(wait_until(lambda: pid_file.exists() and pid_file.read_text()))
        run.send_signal(ending)
        assert (run.communicate(timeout=30)[1], run.returncode) == (b"", code)
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give --run"),
        ("--list --only nonsense", "no scenario matches 'nonsense'"),
        ("--run 'true {port}' --unsupported rdb-99", "no scenario matches 'rdb-99'"),
        ("--run ''", "is empty"),
        ("--run 'no-such-program {port}'", "cannot find the client's program"),
        ("--run true", "needs {port} or {url}"),
        ("--run 'true {url} {target}'", "there is no --target"),
        ("--run 'true {url}' --target fresh", "needs {target}"),
        ("--run 'true {url}' --target http://127.0.0.1", "must be redis://"),
        ("--run 'true {url}' --target redis://127.0.0.1:FREE", "cannot use the target"),
        ("--run 'true {url}' --flush-target", "--flush-target needs"),
        ("--run 'true {url}' --junit FOLDER/missing/out.xml", "cannot write"),
        ("--run 'true {url}' --user me", "--user needs --password"),
        ("--port TAKEN", "cannot listen on"),
        ("--port FREE --host é..", "cannot listen on"),
    ],
)
def test_bad_usage_names_its_cause(conform, free_port, node, tmp_path, arguments, cause):
    for word, value in {"FREE": free_port(), "TAKEN": node.port, "FOLDER": tmp_path}.items():
        arguments = arguments.replace(word, str(value))
    code, output = conform(*shlex.split(arguments))
    assert code == 2
    assert cause in output


def test_a_default_run_names_the_scenarios_of_newer_masters(conform):
    code, output = conform("--run", "true {url}", "--unsupported", "*")
    assert not re.search(r"^rdb-(12|13|14|valkey|channel) ", output, re.MULTILINE)
    assert re.search("--master redis-8.8 also runs rdb-channel, .*rdb-14, writes-redis\n", output)
    assert re.search("--master valkey-9 also runs dual-channel, .*rdb-valkey", output)
    assert code == 1


def test_no_report_holds_a_password_or_a_control_character(tmp_path, start_node):
    """The client says the passwords in every place that a report quotes, and across its cuts."""
    target = start_node(requirepass="t0p-s3cret")
    script = tmp_path / "client.py"
    script.write_text(
        "import socket, sys\n"
        "port, password, target = sys.argv[1:]\n"
        "print('x' * 40_000 + (' ' + password) * 4000, target, '\\x1b[2J\\x07\\r\\x9b')\n"
        "link, word = socket.create_connection(('127.0.0.1', port)), password.encode()\n"
        "for line in (word, b'x' * 120 + b'-' + word, b'AUTH ' + word, b'ECHO \\x1b-' + word,\n"
        "             b'ECHO ' + b'x' * 146 + b'-' + word, b'REPLCONF ' + word + b' 1',\n"
        "             b'PSYNC ' + b'x' * 31 + b'-' + word + b' 1', b'SET \\x07 ' + word):\n"
        "    link.sendall(line + b'\\n'); link.recv(9999)\n"
    )
    client = shlex.join([sys.executable, str(script), "{port}", "{password}", "{target}"])
    run = subprocess.run(
        [
            *(*REPLNODE_COMMAND, "conform", "--run", client, "--only", "full-sync"),
            *("--password", "hunter2-hunter3", "--junit", tmp_path / "out.xml"),
            *("--target", f"redis://:t0p-s3cret@{target.host}:{target.port}"),
        ],
        capture_output=True,
    )
    assert (run.returncode, run.stderr) == (1, b"")
    for report in (run.stdout.decode(), (tmp_path / "out.xml").read_text()):
        assert "(redacted)" in report and r"\x1b[2J" in report
        assert not re.search("hunt|nter3|s3cret", report)
        assert report.replace("\n", "").isprintable()
