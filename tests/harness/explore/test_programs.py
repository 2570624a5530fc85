"""`replnode explore` and `replnode chaos --run`, on shell scripts that use redis-cli."""

import json
import os
import pty
import subprocess
from xml.etree import ElementTree

import pytest

from tests.support import REPLNODE_COMMAND, require_server, require_tool

PAY = """#!/bin/sh
for attempt in 1 2 3; do
    port=$(redis-cli -p $1 SENTINEL GET-MASTER-ADDR-BY-NAME mymaster | tail -n 1)
    redis-cli -e -p $port $2 balance 10 && exit 0
done
exit 3
"""
CHECK = """#!/bin/sh
echo "case $3, status $2, output $(tail -n 1 $4)"
[ $2 != 0 ] || [ "$(redis-cli -p $1 GET balance)" = 10 ]
"""
EXPLORE = ["explore", "--check", "./check {port} {status} {case} {output}", "--run"]


@pytest.fixture
def replnode(tmp_path):
    require_tool("redis-cli")
    for name, text in (("pay", PAY), ("check", CHECK)):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)

    def run(*arguments, stderr=subprocess.PIPE):
        return subprocess.run(
            [*REPLNODE_COMMAND, *arguments],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            env={**os.environ, "TERM": "xterm"},
        )

    return run


@pytest.mark.parametrize("server", ["replnode", pytest.param("redis-8.8", marks=pytest.mark.soak)])
def test_explore_finds_a_bug_in_a_script(replnode, tmp_path, server):
    require_server(server)
    run = replnode(*EXPLORE, "./pay {sentinel_port} INCRBY", "--server", server, "--junit", "j.xml")
    assert (run.returncode, run.stderr) == (1, "")
    assert "case 1:lose-reply, status 0, output 20" in run.stdout
    assert run.stdout.endswith("Replay it with --only 1:lose-reply\n")
    cases = ElementTree.parse(tmp_path / "j.xml").findall(".//testcase")
    failed = [case.get("name") for case in cases if case.find("failure") is not None]
    assert len(cases) == 5
    assert failed == ["1:lose-reply", "1:crash-replicated", "1:crash-unreplicated"]


def test_explore_passes_and_shows_progress_on_a_terminal(replnode):
    ours, theirs = pty.openpty()
    options = ["--faults", "lose-reply,demote", "--setup", "sleep 0.4"]
    run = replnode(*EXPLORE, "./pay {sentinel_port} SET", *options, stderr=theirs)
    os.close(theirs)
    assert run.returncode == 0 and run.stdout.startswith("All 2 cases passed.")
    assert b"explore: case 2 of 2, 0 failed (1:demote)" in os.read(ours, 4096)
    os.close(ours)


def test_a_program_that_hangs_and_whose_password_stays_hidden(replnode):
    command = "sh -c 'echo $0; redis-cli --no-auth-warning -u $0 BLPOP k 0' {url}"
    login = ["--user", "app", "--password", "open/sesame@42"]
    run = replnode(*EXPLORE, command, "--timeout", "1", *login)
    assert run.returncode == 1 and run.stdout.startswith("The clean run hung")
    assert "BLPOP k 0" in run.stdout and "sesame" not in run.stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["./missing {port}"], "--run: cannot find"),
        (["./pay"], "--run needs {sentinel_port}"),
        (["./pay {port} {status}"], "only --check can have"),
        (["./pay {port}", "--junit", "no/such.xml"], "cannot write"),
        (["./pay {port}", "--setup", "false"], "setup exited with 1"),
    ],
)
def test_a_run_that_cannot_be_made(replnode, arguments, cause):
    run = replnode(*EXPLORE, *arguments)
    assert run.returncode == 2 and cause in run.stderr and "Traceback" not in run.stderr


def test_chaos_under_a_program(replnode, tmp_path):
    chaos = ["chaos", "--seed", "2", "--replicas", "1", "--faults", "lose-reply", "--run"]
    until_an_error = "sh -c 'while redis-cli -e -p $0 INCR n; do sleep 0.02; done; exit $1' {port}"
    run = replnode(*chaos, f"{until_an_error} 0", "--check", "true", "--json")
    result = json.loads(run.stdout)
    assert (run.returncode, result["verdict"], result["events"][0]) == (0, "passed", "lose-reply")

    run = replnode(*chaos, f"{until_an_error} 4", "--junit", "j.xml")
    assert run.returncode == 1 and run.stdout.endswith("seed 2 FAILED\n")
    failure = ElementTree.parse(tmp_path / "j.xml").find(".//failure")
    assert failure.get("message") == "run exited with 4" and "lose-reply" in failure.text

    run = replnode(*chaos, "true {port}", "--seconds", "0.01")
    assert run.returncode == 1 and "ended before the first fault" in run.stdout


def test_chaos_does_not_pass_a_program_that_sent_nothing(replnode):
    chaos = ["chaos", "--seed", "2", "--replicas", "1", "--faults", "lose-reply"]
    run = replnode(*chaos, "--run", "sh -c 'sleep 1' {port}")
    assert run.returncode == 1 and "sent no request" in run.stdout
