import base64
import json
import select
import signal
import subprocess

import pytest
import trustme

from replnode.harness import Tap
from replnode.resp.quoting import split_words
from tests.support import REPLNODE_COMMAND

TAIL = (*REPLNODE_COMMAND, "tail")
EVERY_BYTE = bytes(range(256))
UNICODE_CONTROLS = "\x1b[2J\x7f\x9b\u202e\xe9"


def tail(*arguments):
    return subprocess.run([*TAIL, *map(str, arguments)], capture_output=True, text=True, timeout=60)


def follow(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*TAIL, *arguments], text=True, **pipes)


def is_safe(output):
    return output.isascii() and all(line.isprintable() for line in output.split("\n"))


def test_json_loses_nothing_and_no_output_holds_a_control_character(start_node):
    master = start_node()
    master.execute("HSET", EVERY_BYTE, UNICODE_CONTROLS, EVERY_BYTE)
    master.execute("ZADD", "z", "-inf", "low", 0.1, "high")
    master.execute("XADD", "s", "1-1", "f", EVERY_BYTE)
    text, lines = (tail(master.url, "--snapshot-only", *more) for more in ([], ["--json"]))
    assert text.returncode == lines.returncode == 0
    assert is_safe(text.stdout)
    assert is_safe(lines.stdout)
    assert "key db0 zset z {low: -inf, high: 0.1}\n" in text.stdout
    start, *keys, end = map(json.loads, lines.stdout.splitlines())
    assert (start["event"], end["event"]) == ("snapshot-start", "snapshot-end")
    binary = {"base64": base64.b64encode(EVERY_BYTE).decode()}
    by_type = {key["type"]: key for key in keys}
    assert by_type["hash"]["key"] == binary
    assert by_type["hash"]["value"] == [[UNICODE_CONTROLS, binary]]
    assert by_type["zset"]["value"] == [["low", "-inf"], ["high", 0.1]]
    assert by_type["stream"]["value"]["entries"] == [["1-1", ["f", binary]]]


def test_it_follows_and_says_how_to_resume(start_node):
    master = start_node()
    writer = master.client(db=2)
    with follow(master.url) as first:
        lines = [first.stdout.readline() for _ in range(2)]
        assert [line.split()[0] for line in lines] == ["snapshot-start", "snapshot-end"]
        writer.execute("MSET", "it's", EVERY_BYTE, "a b", "")
        words = split_words(first.stdout.readline().encode())
        first.terminate()
        position = first.communicate()[1].split()[-1]
    assert words[1:] == [b"db2", b"MSET", b"it's", EVERY_BYTE, b"a b", b""]
    writer.execute("INCR", "n")
    with follow(master.url, "--json", "--resume", position) as second:
        resumed, command = (json.loads(second.stdout.readline()) for _ in range(2))
        second.terminate()
    assert resumed == {"event": "resumed", "position": position}
    assert (command["db"], command["args"]) == (2, ["INCR", "n"])


def start_long_transaction(master, tail):
    """Its lines overfill the pipe, so this returns with the tail in the middle of them."""
    assert [tail.stdout.readline() for _ in range(2)][1].startswith("snapshot-end")
    writes = [("SET", "k", "v" * 20_000)] * 20
    master.client().pipeline([("MULTI",), *writes, ("EXEC",)])
    assert select.select([tail.stdout], [], [], 30)[0]


def offset_in(position):
    return int(position.split(":")[1])


def test_a_signal_parts_no_line_from_its_position(start_node):
    master = start_node()
    with follow(master.url) as run:
        start_long_transaction(master, run)
        run.terminate()
        output, errors = run.communicate()
    offset, _, command = output.splitlines()[-1].split()
    assert (command, int(offset)) == ("EXEC", offset_in(errors.split()[-1]))
    assert run.returncode == 130


def test_a_signal_ends_it_though_its_reader_has_stalled(start_node):
    master = start_node()
    with follow(master.url) as run:
        start_long_transaction(master, run)
        run.send_signal(signal.SIGINT)
        assert run.wait(30) == 130
        position = run.stderr.read().split()[-1]
    with Tap(master.url, resume=position) as tap:
        assert [next(tap), next(tap)][1].args == (b"MULTI",)


def test_it_ends_when_its_reader_goes_though_the_master_is_idle(start_node):
    with follow(start_node().url) as run:
        assert [run.stdout.readline()[:12] for _ in range(2)][1] == "snapshot-end"
        run.stdout.close()
        assert (run.wait(30), run.stderr.read()) == (141, "")


def test_output_that_cannot_be_written_is_named(start_node):
    with open(__file__) as read_only:
        command = [*TAIL, start_node().url]
        run = subprocess.run(command, stdout=read_only, stderr=subprocess.PIPE, text=True)
    assert run.returncode == 1
    assert run.stderr == "replnode tail: cannot write the output: Bad file descriptor\n"


def test_tls_checks_the_certificate(start_node, free_port, tmp_path):
    authority, port = trustme.CA(), free_port()
    ca, pem = tmp_path / "ca.pem", tmp_path / "node.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    files = {"tls_ca_cert_file": ca, "tls_cert_file": pem, "tls_key_file": pem}
    master = start_node("redis", tls_port=port, **files)
    master.execute("DEBUG", "POPULATE", 2000, "key", 100)
    url = f"rediss://127.0.0.1:{port}"
    trusting = tail(url, "--snapshot-only", "--cacert", ca, "--cert", pem)
    assert (trusting.returncode, trusting.stdout.count("\nkey ")) == (0, 2000)
    doubting = tail(url, "--snapshot-only", "--cert", pem)
    assert doubting.returncode == 1
    assert "CERTIFICATE_VERIFY_FAILED" in doubting.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["redis://:hunter2@127.0.0.1:port"], "host or port is not valid"),
        (["redis://hunter2@ADDRESS"], "a user but no password"),
        (["redis://ADDRESS/3"], "cannot name a database"),
        (["ADDRESS", "--resume", "abc:1"], "is not ID:OFFSET"),
        (["rediss://ADDRESS", "--cacert", "no-such.pem"], "cannot load no-such.pem"),
    ],
)
def test_bad_usage_names_its_cause(free_port, arguments, cause):
    run = tail(*(word.replace("ADDRESS", f"127.0.0.1:{free_port()}") for word in arguments))
    assert run.returncode == 2
    assert cause in run.stderr
    assert "hunter2" not in run.stderr
