"""An AOF is never given up, cut or loaded in a way that drops a write in silence."""

import pytest

from replnode.cli.main import main
from replnode.resp.encoder import encode_command
from tests.persistence.helpers import (
    aof_dir,
    commands,
    files_in,
    last_increment,
    plant_aof,
    refusal,
    wait_idle,
)
from tests.support import ReplyError

WHOLE = commands("SET k a", "XADD s 1-1 f v", "XGROUP CREATE s g 0", "RPUSH l x")
DURABLE = {"appendonly": True, "appendfsync": "always", "enable_protected_configs": "yes"}


@pytest.mark.parametrize(
    "line",
    [
        "FROB k",
        "SET k b FROB z",
        "SET k",
        "EXPIRE k 100 FROB",
        "XGROUP FROB s g",
        "XCLAIM s g c 0 1-1 FROB",
        "XADD s FROB 2-1 f v",
        "ZADD z FROB 1 m",
        "RESTORE r 0 nonsense",
        "ARSET a 0 x",
        "DELEX k FROB a",
        "XNACK s g FROB IDS 1 1-1",
        "XDEL s FROB 1-1",
        "FUNCTION FLUSH FROB",
        "FUNCTION LOAD frob",
        "EVAL redis.call('FROB') 0",
        "EVAL redis.frob() 0",
    ],
)
@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_command_that_is_not_understood_stops_the_start(make_node, capsys, line, in_transaction):
    node, before = make_node(appendonly=True), WHOLE + commands("MULTI") * in_transaction
    manifest = plant_aof(aof_dir(node), before + commands(line) + commands("EXEC") * in_transaction)
    files = files_in(node.dir)
    assert main(["check-aof", "--fix", str(manifest)]) == 1
    for report in (refusal(node), capsys.readouterr().out):
        assert f"'{line.split()[0]}'" in report
        assert f"appendonly.aof.1.incr.aof at offset {len(before)}" in report
    assert files_in(node.dir) == files


def test_a_command_that_fails_on_the_data_is_logged_as_in_redis(make_node):
    node = make_node(appendonly=True)
    failing = "INCR k", "LPUSH k x", "RENAME none k", "LSET l 5 x", "XADD s 1-1 f v", "SET last 1"
    manifest = plant_aof(aof_dir(node), WHOLE + commands(*failing))
    assert main(["check-aof", str(manifest)]) == 0
    assert node.start().execute("GET", "last") == b"1"
    assert node.log().count("== CRITICAL ==") == 5


@pytest.mark.parametrize("server", ["replnode", "redis-7.2"])
@pytest.mark.parametrize("missing_bytes", [2, 2 + len(commands("RPUSH l x")), 9])
def test_a_torn_value_that_holds_resp_is_cut(make_node, server, missing_bytes):
    node = make_node(server, appendonly=True)
    plant_aof(aof_dir(node), WHOLE + encode_command([b"SET", b"k", WHOLE])[:-missing_bytes])
    assert node.start().execute("GET", "k") == b"a"
    assert last_increment(node).read_bytes() == WHOLE


def test_a_damaged_length_that_looks_the_same_loses_nothing_for_good(make_node):
    node, tail = make_node(appendonly=True), b"*1\r\n$9000\r\nx\r\n" + WHOLE
    plant_aof(aof_dir(node), WHOLE + tail)
    node.start()
    assert files_in(aof_dir(node))["appendonly.aof.1.incr.aof.bak"] == tail


@pytest.mark.parametrize("case", ["missing", "taken", "dir-and-more", "off-and-more", "same"])
def test_a_refused_change_leaves_the_aof_in_force(start_node, tmp_path, case):
    node = start_node(rdb_key_save_delay=600_000_000, **DURABLE)
    other = start_node(**DURABLE)
    node.execute("SET", "before", 1)
    change = {
        "missing": ("dir", tmp_path / "missing"),
        "taken": ("dir", other.dir),
        "dir-and-more": ("dir", tmp_path, "port", other.port),
        "off-and-more": ("appendonly", "no", "port", other.port),
    }
    if case == "same":
        (tmp_path / "link").symlink_to(node.dir)
        node.execute("CONFIG", "SET", "dir", str(tmp_path / "link"))
    else:
        with pytest.raises(ReplyError, match="CONFIG SET failed"):
            node.execute("CONFIG", "SET", *map(str, change[case]))
    node.execute("SET", "after", 1)
    node.kill()
    assert node.start().execute("MGET", "before", "after") == [b"1", b"1"]


def test_a_refused_change_deletes_nothing(start_node):
    node = start_node(aof_disable_auto_gc=True, **DURABLE)
    node.execute("BGREWRITEAOF")
    wait_idle(node)
    files = files_in(aof_dir(node))
    with pytest.raises(ReplyError, match="CONFIG SET failed"):
        node.execute("CONFIG", "SET", "aof-disable-auto-gc", "no", "port", start_node().port)
    assert files_in(aof_dir(node)) == files
