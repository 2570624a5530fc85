"""DEBUG FAULT as a program in any language sends it, to a node or through a relay."""

import pytest

from replnode.harness import ReplyError
from tests.harness.faults.wire import assert_closed, assert_silent


@pytest.fixture
def fault(connect):
    controller = connect()
    return lambda words: controller.execute("DEBUG", "FAULT", *words.split())


def test_a_rule_is_set_counted_and_released(fault, app):
    rule = fault("CLIENT * ON get,INCR KEY n* SKIP 1 TIMES ALWAYS HOLD-REPLY")
    assert app.execute("INCR", "n") == 1
    app.send("INCR", "n")
    assert_silent(app)
    while not fault(f"CLIENT * HITS {rule}"):
        pass
    assert b"on GET,INCR key n* hold-reply hits 1" in fault("STATUS")
    assert fault(f"CLIENT * RELEASE {rule}") == 1
    assert [app.read(), app.execute("INCR", "n")] == [2, 3]


def test_whoever_cuts_the_clients_can_heal_them(fault, app, connect):
    assert fault("CLIENT * CUT") == b"OK"
    assert_closed(app)
    assert connect().execute("DEBUG", "FAULT", "HEAL") == b"OK"
    assert connect().execute("GET", "k") is None
    assert fault("CLIENT nobody DROP") == 0


def test_requests_are_recorded_on_the_node(fault, app):
    fault("CLIENT * RECORD")
    app.execute("SET", "k", "v")
    assert [args for _, _, args in fault("CLIENT * REQUESTS")] == [[b"SET", b"k", b"v"]]
    fault("CLIENT * RECORD OFF")


def test_a_clients_port_is_no_link(fault, app):
    port = app._socket.getsockname()[1]
    with pytest.raises(ReplyError, match="see DEBUG FAULT CLIENT"):
        fault(f"LINK {port} BLACKHOLE")


def test_a_target_that_is_no_connections_name_says_so(fault, app):
    host, port = app._socket.getsockname()
    for words in (f"{port} BLACKHOLE", f"{host}:{port} CUT", f"{port} ON GET LOSE-REPLY"):
        with pytest.raises(ReplyError, match="SETNAME"):
            fault(f"CLIENT {words}")
    assert b"matched nothing" in fault("CLIENT nobody DELAY 1")
    app.execute("CLIENT", "SETNAME", "7")
    assert fault("CLIENT 7 DELAY 1") == b"OK"


def test_bad_words_are_refused(fault):
    for words in (
        *("CLIENT * EXPLODE", "CLIENT * DELAY", "CLIENT * DELAY soon", "CLIENT * HITS 99"),
        *("CLIENT * ON", "CLIENT * ON GET", "CLIENT * ON GET KEY k", "CLIENT * ON GET ERROR"),
        *("CLIENT * ON GET, LOSE-REPLY", "CLIENT * ON GET LOSE-REPLY now", "CLIENT * REQUESTS"),
        *("SENTINELS DROP", "LINK * DELAY -1", "LINK nowhere HOLD", "NOTHING"),
    ):
        with pytest.raises(ReplyError, match=r"^ERR"):
            fault(words)
    assert b"client" not in repr(fault("STATUS")).encode()


def test_faults_need_the_password_and_the_permission(cluster, connect):
    cluster.master.execute("ACL", "SETUSER", "app", "on", ">pw", "+@all", "-debug")
    with pytest.raises(ReplyError, match="NOPERM"):
        connect(username="app", password="pw").execute("DEBUG", "FAULT", "CLIENT", "*", "CUT")
    assert connect().execute("GET", "k") is None
