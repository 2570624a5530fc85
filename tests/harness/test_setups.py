"""Clusters with TLS, passwords and fixed addresses."""

import ssl

import pytest
import redis

from replnode.harness import Client, Cluster, HarnessError, ReplyError, wait_until
from tests.support import require_server

LOGIN = ("app", 'a "long" pass word')
EVERYTHING = {"tls": True, "login": LOGIN, "sentinel_password": "for-sentinels"}
soak = pytest.mark.soak


def application(cluster):
    tls = {"ssl": True, "ssl_ca_certs": cluster.ca_file}
    return redis.Sentinel(
        [sentinel.address for sentinel in cluster.sentinels],
        sentinel_kwargs={"password": "for-sentinels", **tls},
        username=LOGIN[0],
        password=LOGIN[1],
        **tls,
    ).master_for("mymaster")


@pytest.mark.parametrize(
    ("server", "sentinel", "relay"),
    [
        ("replnode", 3, False),
        ("redis-8.8", True, True),
        pytest.param("redis-6.2", True, False, marks=soak),
        pytest.param("replnode", "real", False, marks=soak),
        pytest.param("redis-6.2", "real", False, marks=soak),
        pytest.param("redis-8.8", "real", True, marks=soak),
    ],
)
def test_tls_and_passwords_everywhere(replnode_cluster, server, sentinel, relay):
    require_server(server)
    require_server("redis")
    cluster = replnode_cluster(1, server=server, sentinel=sentinel, relay=relay, **EVERYTHING)
    app, trust = application(cluster), ssl.create_default_context(cafile=cluster.ca_file)
    assert app.incr("n") == 1
    new = cluster.failover()
    assert new.url.startswith("rediss://")
    wait_until(lambda: application(cluster).incr("n") == 2)
    if server == "replnode" or relay:
        with cluster.clients().on("GET").error("LOADING"), pytest.raises(redis.BusyLoadingError):
            application(cluster).get("n")
    cluster.assert_converged()
    for address in (new.address, cluster.sentinel_address):
        with Client(*address) as plain, pytest.raises(ConnectionError):
            plain.execute("PING")
        with pytest.raises(ssl.SSLCertVerificationError):
            Client(*address, tls=ssl.create_default_context())
        with Client(*address, tls=trust) as anonymous, pytest.raises(ReplyError, match="NOAUTH"):
            anonymous.execute("ROLE")
    new.kill()
    cluster.reset()
    assert application(cluster).incr("n") == 1


def test_a_sentinels_password_is_asked_for_as_a_real_one_does(replnode_cluster):
    require_server("redis")
    script = "PING|GET k|HELLO 3|AUTH no|AUTH ann s3cret|HELLO 2 AUTH default no|AUTH s3cret|PING"
    replies = []
    for kind in (True, "real"):
        cluster = replnode_cluster(0, sentinel=kind, sentinel_password="s3cret")
        with Client(*cluster.sentinel_address) as client:
            answers = client.pipeline(map(str.split, script.split("|")), raise_errors=False)
        # Redis 7.2 corrected this sentence.
        replies.append([repr(a).replace("HELLO <proto> AUTH", "HELLO AUTH") for a in answers])
    assert replies[0] == replies[1]


def test_a_login_may_name_a_user_of_the_tests_own(replnode_cluster):
    users = ["default off", "ops on >ops-pw-1 ~* &* +@all", "app on >app-pw-2 ~app:* +get"]
    cluster = replnode_cluster(replicas=1, user=users, login=("ops", "ops-pw-1"))
    cluster.failover()
    with cluster.master.client(username="app", password="app-pw-2") as app:
        assert app.execute("GET", "app:k") is None


def test_a_server_without_tls_says_so():
    require_server("valkey")
    try:
        Cluster(0, server="valkey", tls=True).start().close()
    except HarnessError as error:
        assert "this build of valkey has no TLS" in str(error)
    else:
        pytest.skip("this Valkey has TLS")


@pytest.mark.parametrize("sentinel", [True, pytest.param("real", marks=soak)])
def test_an_announced_host_is_what_clients_are_told(replnode_cluster, sentinel):
    require_server("redis")
    cluster = replnode_cluster(1, sentinel=sentinel, announce_host="127.0.0.2", bind="127.0.0.2")
    finder = redis.Sentinel([cluster.sentinel_address])
    new = cluster.failover()
    assert finder.discover_master("mymaster") == ("127.0.0.2", new.port) == new.address
    assert finder.master_for("mymaster").set("k", "v")
    cluster.assert_converged()
    assert new.info()["slave0"]["ip"] == "127.0.0.2"


def test_messages_hold_no_password_and_no_control_character(replnode_cluster):
    require_server("redis")
    with pytest.raises(HarnessError) as raised:
        replnode_cluster(0, server="redis", masterauth=("hunter2-hunter2", "hunter3-hunter3"))
    assert "masterauth" in str(raised.value) and "hunter2" not in str(raised.value)
    cluster = replnode_cluster(1, server="redis", login=LOGIN)
    cluster.master.execute("DEBUG", "LOG", f"\x1b[2J {LOGIN[1]}")
    cluster.master.execute("DEBUG", "POPULATE", 1, LOGIN[1])
    with pytest.raises(AssertionError, match="DEBUG LOG") as raised:
        cluster.assert_converged()
    assert "\x1b" not in str(raised.value) and "pass word" not in str(raised.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replica": 2}, "replica= is neither .* did you mean replicas="),
        ({"sentinels": 3}, "did you mean sentinel="),
        ({"sentinel_pass": "x"}, "did you mean sentinel_password="),
        ({"mastername": "x"}, "did you mean master_name="),
        ({"topolgy": "chain"}, "did you mean topology="),
        ({"ssl": True}, "did you mean tls="),
        ({"tsl": True}, "did you mean tls="),
        ({"password": "x"}, "did you mean requirepass="),
        ({"apendonly": True}, "did you mean appendonly="),
        ({"replicas": "2"}, "zero or more"),
        ({"sentinel": -1}, "not -1"),
        ({"sentinel_password": "x"}, "needs a Sentinel"),
        ({"login": "user:password"}, "pair of strings"),
        ({"login": ("an app", "s3cret")}, "without spaces"),
        ({"login": ("app", "")}, "and a password"),
        ({"tls": "no"}, "True or False"),
        ({"first_port": 70000}, "port number"),
        ({"announce_host": "a b"}, "host's name"),
        ({"backend": "docker", "relay": True}, "needs backend="),
    ],
)
def test_a_bad_argument_is_reported_before_anything_starts(options, message):
    with pytest.raises(HarnessError, match=message):
        Cluster(**options)


def test_a_closed_cluster_starts_nothing_more():
    with Cluster(replicas=0, sentinel=True) as cluster:
        pass
    for start in (cluster.add_replica, cluster.sentinels[0].start, cluster.clients().cut):
        with pytest.raises(HarnessError, match="the cluster is closed"):
            start()
    assert len(cluster.nodes) == 1 and not cluster.sentinels[0].running
