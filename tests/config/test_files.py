"""Config files as people keep them, and the command line."""

import codecs
import io
import os
import re
import sys

import pytest

from replnode.config import BufferLimit, Config, ConfigError, load_config
from replnode.config.table import DIRECTIVES

CLEAN = """\
# A node
port 7000
repl-backlog-size 1gb
appendonly yes
appendfsync always
save 900 1 300 10
replicaof 10.0.0.1 6379
client-output-buffer-limit replica 1mb 512kb 5
"""


def settings(config):
    return {directive.name: config.value(directive) for directive in DIRECTIVES}


@pytest.fixture
def load(tmp_path):
    def load(content, *options):
        path = tmp_path / "redis.conf"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config([str(path), *options])

    return load


def test_values_are_typed(load, tmp_path):
    config = load(CLEAN)
    assert config.file == str(tmp_path / "redis.conf")
    assert (config.port, config.repl_backlog_size, config.appendonly) == (7000, 2**30, True)
    assert config.appendfsync == "always"
    assert config.save == [(900, 1), (300, 10)]
    assert config.replicaof == ("10.0.0.1", 6379)
    assert config.client_output_buffer_limit["replica"] == BufferLimit(2**20, 2**19, 5)
    assert config.client_output_buffer_limit["pubsub"].hard_bytes == 32 * 2**20
    assert config.ignored == []


def test_no_arguments_give_the_defaults_on_loopback():
    config = load_config([])
    assert settings(config) == settings(Config())
    assert (config.file, config.dir, config.bind) == (None, os.getcwd(), ["127.0.0.1", "-::1"])


VARIANTS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "joined files": b"".join(line.encode("utf-8-sig") for line in CLEAN.splitlines(True)),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "upper case": CLEAN.upper(),
    "tabs": CLEAN.replace(" ", "\t").replace("\n", " \t\n\t"),
    "double quotes": re.sub(r"(?<= )(\S+)", r'"\1"', CLEAN),
    "single quotes": re.sub(r"(?<= )(\S+)", r"'\1'", CLEAN),
    "all values in one string": re.sub(r" (.*)", r' "\1"', CLEAN),
    "latin-1 comment": ("# Gr\xf6\xdfe, l'\xe9t\xe9 \x85port 1\n" + CLEAN).encode("latin-1"),
    "repeated save": CLEAN.replace("1 300", "1\nsave 300"),
    "old names": CLEAN.replace("replica", "slave"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_reads_as_the_clean_file(load, variant):
    assert settings(load(VARIANTS[variant])) == settings(load(CLEAN))


@pytest.mark.parametrize(
    ("word", "size"), [("1k", 1000), ("1KB", 1024), ("2m", 2 * 10**6), ("1Gb", 2**30), ("7b", 7)]
)
def test_units(load, word, size):
    assert load(f"repl-backlog-size {word}").repl_backlog_size == size


def test_an_empty_save_clears_the_lines_before_it(load):
    assert load('save 1 1\nsave ""\nsave 2 2\n', "--save", "3", "3").save == [(2, 2), (3, 3)]


def test_directives_without_effect_are_named_once(load):
    config = load(
        "maxmemory-clients 1gb\nhz 20\nmaxmemory-clients 2gb\nlua-replicate-commands yes\n"
    )
    assert config.ignored == ["maxmemory-clients", "lua-replicate-commands"]
    assert config.maxmemory_clients == str(2**31)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("apendonly yes", "did you mean 'appendonly'?"),
        ("repl_timeout 5", "did you mean 'repl-timeout'?"),
        ("port=1", "did you mean 'port'?"),
        ("cluster-enabled yes", "no cluster mode"),
        ("loadmodule /a.so", "cannot load modules"),
        ('rename-command CONFIG ""', "ACL rules"),
        ("port 65536", "between 0 and 65535"),
        ("port 1_0", "parsed into an integer"),
        ("port 1 2", "wrong number of arguments"),
        ("port 1 # mine", "a comment needs a line of its own"),
        ("port", "wrong number of arguments"),
        ("appendonly true", "'yes' or 'no'"),
        ("maxmemory 1.5gb", "memory value"),
        ("save 60", "Invalid save parameters"),
        ('logfile "a', "Unbalanced quotes"),
        ('logfile "a\\x00"', "NUL"),
        ("dbfilename ../x.rdb", "can't be a path"),
        ("dir /no/such/place", "No such file or directory"),
        ("rdb-version 8", "between 9 and 14"),
        ("include /no/such.conf", "can't open config file"),
    ],
)
def test_a_bad_line_is_named(load, tmp_path, line, reason):
    with pytest.raises(ConfigError) as caught:
        load(f"# first\n\n{line}\n")
    assert str(caught.value).startswith(f"{tmp_path}/redis.conf:3: ")
    assert reason in str(caught.value)


@pytest.mark.parametrize(
    "line",
    ["requirepas hunter2", "requirepass hunter2 x", "requirepass=hunter2", 'masterauth "hunter2'],
)
def test_an_error_does_not_show_a_password(load, line):
    with pytest.raises(ConfigError) as caught:
        load(line)
    assert "hunter2" not in str(caught.value)


def test_damaged_utf16_is_refused(load):
    with pytest.raises(ConfigError, match="damaged utf-16"):
        load(CLEAN.encode("utf-16")[:-1])


def test_an_endless_file_is_refused():
    with pytest.raises(ConfigError, match="too large"):
        load_config(["/dev/zero"])


def test_includes_are_read_in_place_and_relative_to_dir(load, tmp_path):
    (tmp_path / "conf.d").mkdir()
    (tmp_path / "conf.d/b.conf").write_text("port 2\ntimeout 2")
    (tmp_path / "conf.d/a.conf").write_text("port 1\nhz 1")
    config = load(f"dir {tmp_path}\nhz 9\ninclude conf.d/*.conf\ninclude none/*\ntimeout 3\n")
    assert (config.hz, config.port, config.timeout) == (1, 2, 3)


def test_an_include_cycle_is_refused(load, tmp_path):
    (tmp_path / "other.conf").write_text(f"\ninclude {tmp_path}/redis.conf")
    with pytest.raises(ConfigError, match=r"other\.conf:2: .* includes itself"):
        load(f"include {tmp_path}/other.conf")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--port", "1", "--port", "2"], {"port": 2}),
        (["--port 1", "--hz", "5"], {"port": 1, "hz": 5}),
        (["--save", "--port", "1"], {"save": [], "port": 1}),
        (["--port", "1", "--save"], {"save": [], "port": 1}),
        (["--save", ""], {"save": []}),
        (["--requirepass", "--odd one", "--port", "1"], {"requirepass": "--odd one", "port": 1}),
        (["--replicaof", "a 1"], {"replicaof": ("a", 1)}),
        (["--slaveof", "a", "1", "--replicaof", "NO", "ONE"], {"replicaof": None}),
        (["--bind", "*", "-::*"], {"bind": ["*", "-::*"]}),
        (["--masterauth", "a\nport 1"], {"masterauth": "a\nport 1", "port": 6379}),
    ],
)
def test_options(options, expected):
    assert expected.items() <= settings(load_config(options)).items()


@pytest.mark.parametrize("options", [["--port"], ["-p", "1"], ["--"], ["--hz", "--port", "1"]])
def test_bad_options(options):
    with pytest.raises(ConfigError, match=r"^command line: "):
        load_config(options)


def test_the_first_option_after_the_file_may_lack_its_dashes(load):
    config = load("hz 1\n", "hz", "3", "--port", "2")
    assert (config.hz, config.port) == (3, 2)
    with pytest.raises(ConfigError, match=r"unexpected 'second\.conf'"):
        load("hz 1\n", "second.conf")


@pytest.mark.parametrize("options", [["-", "--hz", "3"], ["--hz", "3", "-"]])
def test_options_win_over_stdin_which_wins_over_the_file(load, monkeypatch, options):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"port 2\nhz 2\n")))
    config = load("timeout 1\nport 1\nhz 1\n", *options)
    assert (config.timeout, config.port, config.hz) == (1, 2, 3)
