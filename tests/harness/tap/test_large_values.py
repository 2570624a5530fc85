"""`replnode tail` prints a large value in pieces, exactly, and without holding it many times."""

import base64
import json
import random
import re
import subprocess
from pathlib import Path

import pytest

from replnode.cli.tail_formats import write_json, write_text
from replnode.harness import Command, Position
from replnode.harness.tap.words import PIECE_BYTES
from replnode.resp.quoting import split_words
from tests.harness.tap.test_tail import TAIL
from tests.rdb.samples import needs_native


def printed(show, word):
    pieces = []
    show(pieces.append, Command(0, (b"SET", word), 1, Position("a" * 40, 1)))
    assert max(map(len, pieces)) <= 6 * PIECE_BYTES
    return "".join(pieces)


@pytest.mark.parametrize("shift", range(4))
@pytest.mark.parametrize("tail", [b"", b"'", "\U0001f600\xe9\n".encode(), b"\xff", b"\xf0\x9f"])
def test_the_pieces_join_up(shift, tail):
    word = b"x" * (8 * PIECE_BYTES - shift) + tail
    assert split_words(printed(write_text, word).encode())[3] == word
    shown = json.loads(printed(write_json, word))["args"][1]
    assert (base64.b64decode(shown["base64"]) if type(shown) is dict else shown.encode()) == word
    assert (type(shown) is dict) == (tail in (b"\xff", b"\xf0\x9f"))


def peak_bytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])


@pytest.mark.parametrize("flags", [[], ["--json"]])
@pytest.mark.parametrize("size", [8_000_000, pytest.param(100_000_000, marks=pytest.mark.soak)])
def test_memory_follows_the_size_of_the_value(start_node, flags, size):
    master = start_node("valkey", repl_diskless_sync=False)
    value = random.Random(1).randbytes(size)
    with subprocess.Popen([*TAIL, master.url, *flags], stdout=subprocess.PIPE) as run:
        try:

            def read_lines(count):
                return sum(len(run.stdout.readline()) for _ in range(count))

            read_lines(2)
            idle_bytes = peak_bytes(run)
            master.client().pipeline([("MULTI",), ("SET", "k", value), ("INCR", "n"), ("EXEC",)])
            assert read_lines(4) > size
            master.execute("DEBUG", "CHANGE-REPL-ID")
            master.execute("CLIENT", "KILL", "TYPE", "replica")
            assert read_lines(4) > size
            assert peak_bytes(run) - idle_bytes < 3.5 * size + 5_000_000  # the second is the spool
        finally:
            run.kill()


@pytest.mark.parametrize("kind", ["list", "stream"])
@needs_native
def test_many_small_items_are_not_held_as_objects(start_node, kind):
    master, count = start_node("valkey", repl_diskless_sync=False), 200_000
    add = "'RPUSH', 'k'" if kind == "list" else "'XADD', 'k', '*', 'field'"
    with subprocess.Popen([*TAIL, master.url], stdout=subprocess.PIPE) as run:
        try:
            run.stdout.readline(), run.stdout.readline()
            idle_bytes = peak_bytes(run)
            script = f"redis.set_repl(0) for n = 1, {count} do redis.call({add}, 'item:' .. n) end"
            master.execute("EVAL", script, 0)
            master.execute("DEBUG", "CHANGE-REPL-ID")
            master.execute("CLIENT", "KILL", "TYPE", "replica")
            run.stdout.readline()
            assert run.stdout.readline().count(b"item:") == count
            assert peak_bytes(run) - idle_bytes < 4 * master.execute("MEMORY", "USAGE", "k")
        finally:
            run.kill()
