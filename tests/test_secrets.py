"""No message holds a password that we were given, or a control character from outside."""

import subprocess
from pathlib import Path
from urllib.parse import quote as percent_encode

import pytest

from replnode import output
from replnode.cli.main import SUBCOMMANDS
from replnode.config import ConfigError, load_config
from replnode.harness import Client
from replnode.resp.quoting import quote
from tests.support import REPLNODE_COMMAND

PASSWORD = "hunter2"
URL = f"redis://app:{PASSWORD}@127.0.0.1:1"


def run(*arguments, cwd):
    command = [*REPLNODE_COMMAND, *arguments]
    done = subprocess.run(command, capture_output=True, timeout=60, cwd=cwd, input=b"")
    assert done.returncode != 0
    return (done.stdout + done.stderr).decode()


@pytest.fixture(autouse=True)
def _no_secrets_yet(monkeypatch):
    monkeypatch.setattr(output, "_secrets", {})
    monkeypatch.setattr(output, "_pattern", None)


@pytest.mark.parametrize("subcommand", SUBCOMMANDS)
def test_usage_errors(subcommand, tmp_path):
    said = run(subcommand, "--bogus\x1b[2J", URL, URL, "--pass", "other-word", cwd=tmp_path)
    assert "usage:" in said
    assert not any(each in said for each in (PASSWORD, "other-word", "\x1b"))


@pytest.mark.parametrize(
    "arguments",
    [[URL], ["--replicaof", URL], ["--port", "1", "requirepass", PASSWORD], ["check-aof", URL]],
)
def test_a_password_in_the_wrong_place(arguments, tmp_path):
    said = run(*arguments, cwd=tmp_path)
    assert PASSWORD not in said
    assert output.REDACTED in said


@pytest.mark.parametrize(
    "line",
    [
        *(f"requirepass{glue}{PASSWORD}" for glue in (":", "=", "", ": ", " = ", ",", "\u00a0")),
        f"primaryauth:{PASSWORD}",
        f"requirepas {PASSWORD}",
        f"requirepass {PASSWORD} # mine",
        f"port 1 masterauth {PASSWORD}",
        f"replicaof {URL}",
        f"replicaof {'x' * 95}://:{PASSWORD}@host",
    ],
)
def test_a_bad_line_of_a_config_file(line, tmp_path):
    (tmp_path / "redis.conf").write_text(line)
    with pytest.raises(ConfigError, match=r"redis\.conf:1") as refusal:
        load_config([str(tmp_path / "redis.conf")])
    assert PASSWORD[:4] not in str(refusal.value)


@pytest.mark.parametrize(
    "arguments",
    [
        ["--masterauth", "pw"],
        ["--masterauth pw"],
        ["--password=pw"],
        ["--set", "requirepass", "pw"],
        ["--user", "app", "on", "nopass", ">pw", "+@all"],
        ["--run", "client -a 'pw' {port}"],
        ["name=rediss://:pw@host"],
        ["app:pw@host:1"],
    ],
)
def test_a_command_line_loses_its_password_and_nothing_else(arguments):
    assert output.redacted(arguments) == [each.replace("pw", "(redacted)") for each in arguments]


@pytest.mark.parametrize("password", ["p@ss/w#rd", "two words", 'it\'s "é"\\', "a\nb-c-d"])
def test_every_spelling_of_a_password_is_hidden(password):
    output.keep_secret(password)
    data = password.encode()
    for shown in (
        password,
        repr(password),
        repr(data),
        quote(data).decode(),
        percent_encode(data, ""),
    ):
        assert output.printable(f"got {shown}.").translate({34: None, 39: None}) in (
            "got (redacted).",
            "got b(redacted).",
        )


def test_a_password_that_is_one_of_our_words_leaves_our_messages_alone():
    output.keep_secret("replica")
    line = "Synchronization with replica 127.0.0.1:1 succeeded"
    assert output.printable(line) == line
    assert output.printable("args beginning with: 'replica'").endswith("'(redacted)'")


def test_the_log_hides_what_a_master_echoes(start_node):
    """A master that has no AUTH quotes the arguments of that unknown command."""
    master = start_node("redis", rename_command=("AUTH", "OTHER"))
    replica = start_node(replicaof=master.address, masterauth=PASSWORD)
    replica.wait_for_log("Unable to AUTH")
    replica.execute("CONFIG", "SET", "primaryauth", "second-word")
    replica.execute("DEBUG", "LOG", f"{PASSWORD} second-word \u202e\x1b[2J")
    assert r"DEBUG LOG: (redacted) (redacted) \u202e\x1b[2J" in replica.log()
    assert PASSWORD not in replica.log()


def test_ps_does_not_show_a_password(free_port, tmp_path):
    port = free_port()
    arguments = ["--port", str(port), "--masterauth", PASSWORD, "--save", ""]
    with subprocess.Popen(
        [*REPLNODE_COMMAND, *arguments], cwd=tmp_path, stdout=subprocess.PIPE
    ) as process:
        try:
            assert any(b"Ready to accept" in line for line in process.stdout)
            title = Path(f"/proc/{process.pid}/cmdline").read_text()
            with Client("127.0.0.1", port) as client:
                assert client.execute("CONFIG", "GET", "masterauth")[1] == PASSWORD.encode()
        finally:
            process.kill()
    assert title.startswith(f"replnode --port {port} --masterauth (redacted)")
    assert PASSWORD not in title
