import pytest
import redis


@pytest.fixture
def cluster(replnode_shared_cluster):
    return replnode_shared_cluster(replicas=1, sentinel=True)


@pytest.fixture
def sentinel(cluster):
    return redis.Sentinel([cluster.sentinel_address])


@pytest.fixture
def app(sentinel):
    """A client whose pool is made outside the run."""
    with sentinel.master_for("mymaster") as client:
        yield client
