"""Every test here runs on both drivers of the fault rules: the node, and the relay."""

import contextlib

import pytest

from replnode.harness import Client
from tests.support import assert_no_traceback, require_server

MORE = [pytest.param(n, marks=pytest.mark.soak) for n in ("valkey-9", "redis-6.2", "redis-7.2")]


@pytest.fixture(params=["replnode", "redis-8.8", *MORE])
def server(request):
    require_server(request.param)
    return request.param


@pytest.fixture
def cluster(server, replnode_shared_cluster):
    cluster = replnode_shared_cluster(replicas=1, server=server, relay=server != "replnode")
    yield cluster
    for node in cluster.nodes:
        assert_no_traceback(node)


@pytest.fixture
def connect(cluster):
    """`connect(node=master, name=None, **options)`: a connection of the application."""
    with contextlib.ExitStack() as cleanup:

        def open_connection(node=None, name=None, **options):
            address = (node or cluster.master).address
            client = cleanup.enter_context(Client(*address, **{"timeout": 20, **options}))
            if name:
                client.execute("CLIENT", "SETNAME", name)
            return client

        yield open_connection


@pytest.fixture
def app(connect):
    """A connection to the master that is in use already, as a pool's would be."""
    client = connect()
    client.execute("GET", "warm")
    return client
