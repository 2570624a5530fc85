"""These tests hold replnode to Redis 7.2, the version that it reports."""

import pytest


@pytest.fixture(params=["replnode", "redis-7.2", "valkey"])
def any_node(request, shared_node):
    """An empty node of each kind in turn, so that real servers vouch for what a test expects."""
    return shared_node(request.param)
