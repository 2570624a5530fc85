"""The config files of real servers, as they are shipped and as they are rewritten, start a node."""

import re
from pathlib import Path

import pytest

from replnode.config import ConfigError, load_config
from replnode.config.table import BY_NAME, OBSOLETE
from replnode.harness import HarnessError
from replnode.harness.backends.process.programs import find_program
from tests.support import PEERS, ReplyError, missing, require_server, wait_in_sync

REDISES = [peer for peer in PEERS if peer.startswith("redis")]


def directives(node):
    """Hidden ones too. No pattern finds those, so we ask for every word in the server's program."""
    program = Path(find_program(node.server)[0]).read_bytes()
    words = set(re.findall(rb"\0([a-z][a-z0-9]*(?:[-_][a-z0-9]+)+)(?=\0)", program))
    names = ["*"] if node.server == "redis-6.2" else ["*", *words]
    reply = node.execute("CONFIG", "GET", *names)
    pairs = zip(reply[::2], reply[1::2], strict=True)
    return {name.decode(): (value or b"").decode() for name, value in pairs}


def start_from(make_node, content):
    """The harness gives the port and the folder, so `content` must not."""
    node = make_node()
    (node.dir / "real.conf").write_text(content)
    return node.start(include=node.dir / "real.conf")


@pytest.mark.parametrize("peer", PEERS)
def test_every_directive_is_known_with_the_value_that_the_server_shows(shared_node, peer, tmp_path):
    shown = directives(shared_node(peer))
    assert not shown.keys() - BY_NAME.keys() - set(OBSOLETE)
    lines = [f'{name} "{value}"' for name, value in shown.items() if value]
    (tmp_path / "all.conf").write_text("\n".join(lines))
    assert load_config([str(tmp_path / "all.conf")]).port == int(shown["port"])


@pytest.mark.parametrize("peer", REDISES)
def test_the_stock_file_starts_a_node(make_node, peer):
    require_server(peer)
    path = Path(find_program(peer)[0]).parent.parent / "etc/redis.conf"
    if not path.exists():
        missing(f"{peer} came without its redis.conf")
    stock = re.sub(r"(?m)^(port|dir|pidfile) .*", "", path.read_text())
    assert start_from(make_node, stock).execute("PING") == b"PONG"


@pytest.mark.parametrize("peer", PEERS)
def test_the_rewritten_file_starts_a_node(make_node, start_node, peer):
    real = start_node(peer)
    real.execute("CONFIG", "SET", "masterauth", "two words")
    real.execute("CONFIG", "SET", "slowlog-max-len", 7)
    real.execute("ACL", "SETUSER", "reader", "on", ">secret-word", "~a:*", "+@read")
    real.execute("CONFIG", "REWRITE")
    node = start_from(make_node, re.sub(r"(?m)^(port|dir) .*", "", real.config_file.read_text()))
    assert node.execute("CONFIG", "GET", "masterauth")[1] == b"two words"
    assert node.execute("CONFIG", "GET", "slowlog-max-len")[1] == b"7"
    with node.client(username="reader", password="secret-word") as client:
        assert client.execute("GET", "a:1") is None
        with pytest.raises(ReplyError, match="NOPERM"):
            client.execute("GET", "b")


def test_valkeys_names_log_in_to_the_master(start_node):
    master = start_node(user="follower on >swordfish +@all ~*")
    replica = start_node(replicaof=master.address, primaryuser="follower", primaryauth="swordfish")
    wait_in_sync(master, replica)
    assert b"user=follower" in master.execute("CLIENT", "LIST", "TYPE", "replica")


def test_a_module_is_still_refused():
    with pytest.raises(ConfigError, match="cannot load modules"):
        load_config(["--loadmodule", "search.so"])


@pytest.mark.parametrize("is_hidden", [True, False])
def test_user_data_can_be_kept_out_of_the_log(make_node, is_hidden):
    node = make_node(hide_user_data_from_log=is_hidden)
    (node.dir / "dump.rdb").write_bytes(b"REDIS0011\x00\x09patient-7\x3fcut short")
    with pytest.raises(HarnessError):
        node.start()
    assert ("patient-7" not in node.log()) == is_hidden
