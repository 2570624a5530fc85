"""Faults on clusters with TLS, passwords and real Sentinels."""

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from replnode.harness import HarnessError, ReplyError, wait_until
from tests.support import require_server

DRIVERS = ["replnode", "redis-8.8"]


@pytest.mark.parametrize("driver", DRIVERS)
def test_faults_act_through_tls_and_a_login(replnode_cluster, driver):
    require_server(driver)
    cluster = replnode_cluster(1, server=driver, relay=True, tls=True, login=("app", "pw"))
    master, replica = cluster.nodes
    options = {"ssl": True, "ssl_ca_certs": cluster.ca_file, "username": "app", "password": "pw"}
    clients = cluster.clients().record()
    value = b"x" * 3_000_000
    with redis.Redis(*master.address, retry=Retry(NoBackoff(), 1), **options) as app:
        with clients.on("APPEND").lose_reply(), cluster.link(replica).hold():
            assert app.append("k", value) == 2 * len(value)
            assert replica.execute("EXISTS", "k") == 0
        with cluster.clients().fragment(100_000):
            assert app.get("k") == 2 * value
    assert [r.command for r in clients.requests() if not r.setup] == ["APPEND", "APPEND", "GET"]
    assert not any(b"pw" in request.args for request in clients.requests())
    with cluster.clients().cut():
        cluster.link(replica).full_sync()
        cluster.assert_converged()


@pytest.mark.parametrize("driver", ["replnode", pytest.param("redis-8.8", marks=pytest.mark.soak)])
def test_real_sentinels_are_spared_until_the_master_is_isolated(replnode_cluster, driver):
    require_server(driver)
    cluster = replnode_cluster(1, server=driver, relay=True, sentinel="real", requirepass="pw")
    old = cluster.master
    clients = cluster.clients().record()
    with cluster.clients().cut():
        old.execute("CLIENT", "KILL", "TYPE", "normal")
        wait_until(lambda: old.execute("CLIENT", "LIST").count(b"-cmd ") == 3)
    assert clients.requests() == []
    cluster.isolate(old)
    new = cluster.wait_new_master(old, timeout=90)
    with redis.Redis(*old.address, password="pw") as app:
        assert app.set("split", "brain")
    assert old.info("replication")["role"] == new.info("replication")["role"] == "master"


def test_a_real_server_without_a_relay_names_the_cure(replnode_cluster):
    require_server("redis-8.8")
    cluster = replnode_cluster(nodes=["replnode", "redis-8.8"])
    with pytest.raises(HarnessError, match=r"node-1 is a real server.*relay=True"):
        cluster.clients().cut()
    cluster.clients(cluster.master).cut()


def test_a_replica_is_stopped_while_it_loads(replnode_cluster):
    cluster = replnode_cluster(replicas=1)
    replica = cluster.replicas[0]
    with cluster.link(replica).full_sync(stop_at="loading"):
        with pytest.raises(ReplyError, match="LOADING"):
            replica.execute("GET", "k")
        cluster.master.faults.out_of_memory()
        with pytest.raises(ReplyError, match="OOM"):
            cluster.master.execute("SET", "k", "v")
    cluster.assert_converged()
