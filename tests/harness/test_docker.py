import subprocess
import sys

import docker
import pytest
import redis

from replnode.harness import Cluster, HarnessError, wait_until
from replnode.harness.backends.docker.sweeper import LABEL
from tests.compose.engine import build_image


@pytest.fixture
def leftovers():
    """A function that lists the containers and networks that clusters made during this test."""
    build_image()
    engine = docker.from_env()

    def labelled():
        filters = {"label": LABEL}
        containers = engine.containers.list(all=True, filters=filters, sparse=True)
        return {item.id for item in containers + engine.networks.list(filters=filters)}

    before = labelled()
    yield lambda: labelled() - before
    engine.close()


def test_no_engine_is_one_line(monkeypatch, tmp_path):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/absent")
    with pytest.raises(HarnessError) as raised, Cluster(backend="docker"):
        pass
    (line,) = str(raised.value).splitlines()
    assert line.startswith(f"no Docker engine answers at unix://{tmp_path}/absent: ")
    assert "No such file" in line


@pytest.mark.compose
def test_failover_in_containers(leftovers):
    with Cluster(replicas=2, sentinel=True, backend="docker") as cluster:
        assert len(leftovers()) == 5
        app = redis.Sentinel([cluster.sentinel_address])
        app.master_for("mymaster").set("k", "v")
        cluster.wait_in_sync()
        old, behind, ahead = cluster.nodes
        cluster.link(behind).hold()
        old.execute("SET", "late", "1")
        cluster.wait_in_sync(ahead)
        assert behind.execute("GET", "late") is None
        old.kill()
        cluster.heal()
        cluster.promote(ahead)
        assert app.discover_master("mymaster") == ahead.address
        old.start()
        cluster.assert_converged()
        assert cluster.failover(old).execute("MGET", "k", "late") == [b"v", b"1"]
    assert not leftovers()


@pytest.mark.compose
@pytest.mark.usefixtures("leftovers")
def test_a_partition_a_freeze_and_the_disk(replnode_cluster):
    cluster = replnode_cluster(replicas=1, backend="docker", appendonly=True)
    master, replica = cluster.nodes
    cluster.partition(replica)
    master.execute("SET", "k", "v")
    assert master.execute("WAIT", 1, 500) == 0
    assert replica.restart().info()["master_link_status"] == "down"
    assert replica.execute("GET", "k") is None
    cluster.heal()
    cluster.assert_converged()
    replica.freeze()
    master.execute("SET", "k", "w")
    assert master.execute("WAIT", 1, 200) == 0
    assert replica.stop() == 0
    master.kill()
    assert master.start().execute("GET", "k") == b"w"


@pytest.mark.compose
def test_a_missing_image_is_named(leftovers):
    with (
        pytest.raises(HarnessError, match="Docker has no image replnode-absent:1"),
        Cluster(backend="docker", image="replnode-absent:1"),
    ):
        pass
    assert not leftovers()


@pytest.mark.compose
def test_nothing_outlives_a_killed_owner(leftovers):
    code = (
        "from replnode.harness import Cluster;"
        "Cluster(replicas=0, backend='docker').start(); print('up', flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as owner:
        assert owner.stdout.readline() == b"up\n"
        assert len(leftovers()) == 3
        owner.kill()
    wait_until(lambda: not leftovers(), "the containers and networks to go")


@pytest.mark.compose
@pytest.mark.usefixtures("leftovers")
def test_tls_isolation_and_a_reset(replnode_cluster):
    cluster = replnode_cluster(replicas=1, backend="docker", tls=True)
    old, new = cluster.nodes
    for _ in range(2):
        assert cluster.add_replica().name == "node-2"
        cluster.isolate(old)
        cluster.promote(new)
        assert old.execute("INCR", "n") == new.execute("INCR", "n") == 1
        cluster.reset()
        assert (cluster.master, cluster.replicas) == (old, [new])
