import pytest
import redis

from replnode.harness import Client, Cluster, HarnessError, ReplyError, wait_until
from replnode.harness.sentinel.real import RealSentinels
from tests.support import require_server

# Their values depend on timers or on the settings of a particular Sentinel.
STABLE_FIELDS = {
    b"name",
    b"ip",
    b"port",
    b"runid",
    b"flags",
    b"role-reported",
    b"num-slaves",
    b"num-other-sentinels",
    b"quorum",
    b"master-link-status",
    b"master-host",
    b"master-port",
    b"slave-priority",
}


@pytest.fixture(scope="module")
def both():
    """The addresses of the steered endpoint and of a real Sentinel, on one cluster."""
    require_server("redis")
    with Cluster(replicas=1, sentinel=3) as cluster:
        real = RealSentinels(cluster._plan, cluster._members)
        try:
            real.start()
            yield cluster.sentinel_address, real.nodes[0].address
        finally:
            real.close()


@pytest.mark.parametrize("protocol", [2, 3])
def test_replies_equal_a_real_sentinels(both, protocol):
    commands = [
        line.split()
        for line in [
            "PING",
            "PING x",
            "ROLE",
            "AUTH secret",
            "AUTH default secret",
            "HELLO 4",
            "GET k",
            "CLIENT SETNAME app",
            "CLIENT GETNAME",
            "SENTINEL",
            "SENTINEL get-master-addr-by-name mymaster",
            "SENTINEL get-master-addr-by-name other",
            "SENTINEL master other",
            "SENTINEL master",
            "SENTINEL slaves other",
            "SENTINEL ckquorum mymaster",
            "UNSUBSCRIBE",
            "SUBSCRIBE a",
            "PSUBSCRIBE b*",
            "PING",
            "ROLE",
            "UNSUBSCRIBE",
            "PUNSUBSCRIBE b*",
        ]
    ]
    replies = []
    for address in both:
        with Client(*address, protocol=protocol) as client:
            replies.append(list(map(repr, client.pipeline(commands, raise_errors=False))))
    assert replies[0] == replies[1]


@pytest.mark.parametrize("query", ["masters", "replicas mymaster", "slaves mymaster"])
def test_entries_have_a_real_sentinels_fields(both, query):
    entries = []
    for address in both:
        with Client(*address, protocol=3) as client:
            (entry,) = client.execute("SENTINEL", *query.split())
        entries.append({name: name in STABLE_FIELDS and value for name, value in entry.items()})
    assert entries[0] == entries[1]


def test_other_sentinels_are_listed_with_a_real_ones_fields(both):
    listings = []
    for address in both:
        with Client(*address, protocol=3) as client:
            entries = client.execute("SENTINEL", "SENTINELS", "mymaster")
        listings.append([(list(entry), entry[b"flags"]) for entry in entries])
        for entry in entries:
            with Client(entry[b"ip"].decode(), int(entry[b"port"])) as other:
                assert other.execute("SENTINEL", "MYID") == entry[b"runid"]
    assert listings[0] == listings[1]


def test_a_bad_request_closes_only_its_connection(both):
    with Client(*both[0]) as bystander, Client(*both[0]) as client:
        client.send_raw(b"*1\r\n$999999999\r\n")
        with pytest.raises(ReplyError, match="Protocol error: invalid bulk length"):
            client.read()
        wait_until(client.is_closed)
        assert bystander.execute("PING") == b"PONG"


def test_a_switch_is_published_and_redis_py_follows(replnode_cluster):
    cluster = replnode_cluster(sentinel=True, master_name="cache")
    old, new, other = cluster.nodes
    sentinel = redis.Sentinel([cluster.sentinel_address])
    app = sentinel.master_for("cache")
    app.set("k", "old")
    with Client(*cluster.sentinel_address) as listener:
        listener.pipeline([("SUBSCRIBE", "+switch-master"), ("PSUBSCRIBE", "+sw*")])
        cluster.failover(new)
        payload = f"cache 127.0.0.1 {old.port} 127.0.0.1 {new.port}".encode()
        assert listener.read() == [b"message", b"+switch-master", payload]
        assert listener.read() == [b"pmessage", b"+sw*", b"+switch-master", payload]
    app.set("k", "new")
    assert new.execute("GET", "k") == b"new"
    other.kill()
    assert sentinel.discover_slaves("cache") == [old.address]


def test_outages_of_the_master_and_of_the_endpoint(replnode_cluster):
    cluster = replnode_cluster(replicas=0, sentinel=True)
    sentinel = redis.Sentinel([cluster.sentinel_address], sentinel_kwargs={"retry": None})
    for part in (cluster.master, cluster.sentinels[0]):
        part.stop()
        with pytest.raises(redis.sentinel.MasterNotFoundError):
            sentinel.discover_master("mymaster")
        part.start()
        assert sentinel.discover_master("mymaster") == cluster.master.address


def test_sentinel_failover_goes_by_priority(replnode_cluster):
    priorities = [{"replica_priority": priority} for priority in (0, 0, 50, 100)]
    cluster = replnode_cluster(nodes=priorities, sentinel=True)
    with Client(*cluster.sentinel_address) as client:
        assert client.execute("SENTINEL", "FAILOVER", "mymaster") == b"OK"
        assert cluster.master is cluster.nodes[2]
        cluster.nodes[3].kill()
        with pytest.raises(ReplyError, match="NOGOODSLAVE"):
            client.execute("SENTINEL", "FAILOVER", "mymaster")


@pytest.mark.soak
def test_real_sentinels_fail_over(replnode_cluster):
    require_server("redis")
    cluster = replnode_cluster(sentinel="real", requirepass="secret")
    app = redis.Sentinel([node.address for node in cluster.sentinels])
    old = cluster.master
    old.execute("SET", "k", "v")
    cluster.wait_in_sync()
    with pytest.raises(HarnessError, match="real Sentinels choose"):
        cluster.promote(cluster.replicas[0])
    old.kill()
    new = cluster.wait_new_master(old, timeout=90)
    assert app.discover_master("mymaster") == new.address
    old.start()
    cluster.assert_converged()
    assert old.execute("GET", "k") == b"v"


@pytest.mark.soak
def test_a_coordinated_failover_under_real_sentinels(replnode_cluster):
    require_server("redis")
    cluster = replnode_cluster(sentinel="real")
    for count in (1, 2):
        old = cluster.master
        assert old.execute("INCR", "n") == count
        assert cluster.failover(timeout=50) is not old
        cluster.assert_converged()
