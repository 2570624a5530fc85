"""The fixtures that start nodes. A test fails if one of its nodes logs a traceback."""

import contextlib
import os
import signal

import pytest

from replnode.harness import Node, ReplyError
from replnode.harness.backends.process.ports import ReservedPort
from tests.support import ROOT, SERVERS, assert_no_traceback, require_server

# Also for tests that work in another folder.
os.environ.setdefault("REPLNODE_PEERS", str(ROOT / ".peers"))

# A run started in the background inherits an ignored SIGINT, and some tests press Ctrl-C.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

_NODES = pytest.StashKey[list]()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed:
        for node in item.stash.get(_NODES, []):
            report.sections.append((f"log of {node}", "\n".join(node.log().splitlines()[-30:])))
    return report


@pytest.fixture
def make_node(request):
    """`make_node(server="replnode", **directives)`: a Node not yet started, so that a test can
    put files in `node.dir` first, or expect `node.start()` to raise HarnessError."""
    with contextlib.ExitStack() as cleanup:

        def make(server="replnode", **directives):
            require_server(server)
            node = Node(server, **directives)
            request.node.stash.setdefault(_NODES, []).append(node)
            cleanup.callback(assert_no_traceback, node)
            cleanup.callback(node.close)
            return node

        yield make


@pytest.fixture
def start_node(make_node):
    """`start_node(server="replnode", **directives)`: a running Node of this test's own.

    For a replica, pass `replicaof=master.address`.
    """
    return lambda server="replnode", **directives: make_node(server, **directives).start()


@pytest.fixture(scope="session")
def _shared_nodes():
    nodes = {}
    yield nodes
    for node in nodes.values():
        node.close()


@pytest.fixture
def shared_node(request, _shared_nodes):
    """`shared_node(server)`: this worker's node of that kind, emptied, with new connections.

    A node whose configuration a test changed is replaced. For any other lasting change (users,
    scripts, faults, the clock, pauses), use `start_node`.
    """
    with contextlib.ExitStack() as cleanup:

        def hand_back(server, settings, log_start):
            node = _shared_nodes[server]
            if not node.running or _settings(node) != settings:
                _shared_nodes.pop(server).close()
            assert_no_traceback(node, log_start)

        def borrow(server):
            require_server(server)
            if server not in _shared_nodes:
                _shared_nodes[server] = Node(server, name=server).start()
            node = _shared_nodes[server]
            if node not in (used := request.node.stash.setdefault(_NODES, [])):
                used.append(node)
                cleanup.callback(hand_back, server, _settings(node), len(node.log()))
            with node.client() as client:
                client.pipeline([("CLIENT", "KILL", "TYPE", kind) for kind in ("normal", "pubsub")])
                client.execute("FLUSHALL", "SYNC")
            node._disconnect()
            return node

        yield borrow


def _settings(node):
    with contextlib.suppress(OSError, ReplyError), node.client(timeout=5) as client:
        return client.execute("CONFIG", "GET", "*")
    return None


@pytest.fixture
def node(shared_node):
    """An empty replnode, shared between tests."""
    return shared_node("replnode")


@pytest.fixture(params=SERVERS)
def any_node(request, shared_node):
    """Like `node`, and the test runs on Redis and Valkey too; `any_node.server` says which."""
    return shared_node(request.param)


@pytest.fixture
def free_port():
    """`free_port()`: a loopback port that is this test's own."""
    with contextlib.ExitStack() as cleanup:

        def reserve():
            reservation = ReservedPort()
            cleanup.callback(reservation.release)
            return reservation.number

        yield reserve
