"""Each fault does what its name says, at its request, and gives the same verdict every time."""

import re
import subprocess
import sys
import uuid

import pytest
import redis

from replnode.harness import HarnessError
from tests.harness.explore.helpers import anything, failing, names, retrying
from tests.support import require_server

ON_ANY_SERVER = pytest.mark.parametrize("server", ["replnode", "redis-8.8"])
WHOLE_REPORT = """\
Of 10 cases, 3 failed.

     request            lose-request  lose-reply  crash-replicated  crash-unreplicated  demote
  1  GET balance        ok*           ok*         ok*               ok                  ok
  2  INCRBY balance 10  ok            FAIL        FAIL              FAIL                ok

  ok*   the run ended in an error, and the check accepted that

The first failure is 2:lose-reply:

  1  node-0  GET balance
  2  node-0  INCRBY balance 10  <- ran, but its reply was lost
  3  node-0  INCRBY balance 10  (the same as 2)

  run returned 20
  check failed: the balance is 20
    assert 20 == 10
    at test_faults.py:LINE: assert balance == 10, f"the balance is {balance}"

Replay it with only="2:lose-reply\""""


def start(replnode_shared_cluster, server, replicas=1, **options):
    require_server(server)
    real = {} if server == "replnode" else {"server": server, "relay": True}
    return replnode_shared_cluster(replicas=replicas, sentinel=True, **real, **options)


def connect(cluster, **options):
    return redis.Sentinel([cluster.sentinel_address]).master_for("mymaster", **options)


def observe(cluster, run, **options):
    """By case: the kind of error that the run ended in, and the list that it left."""
    seen = {}

    def check(outcome):
        cluster.assert_converged()
        log = b"".join(cluster.master.execute("LRANGE", "log", 0, -1)).decode()
        seen[outcome.case] = type(outcome.error).__name__, log, cluster.master.name

    cluster.explore(run, check, **options)
    return seen


@ON_ANY_SERVER
def test_what_each_fault_does(replnode_shared_cluster, server):
    cluster = start(replnode_shared_cluster, server)

    def run():
        app = connect(cluster)
        for letter in "abc":
            app.rpush("log", letter)

    expected = {
        "2:lose-request": ("ConnectionError", "a", "node-0"),
        "2:lose-reply": ("ConnectionError", "ab", "node-0"),
        "2:crash-replicated": ("ConnectionError", "ab", "node-1"),
        "2:crash-unreplicated": ("NoneType", "ac", "node-1"),
        "2:demote": ("ConnectionError", "a", "node-1"),
    }
    clean = {"clean": ("NoneType", "abc", "node-0")}
    assert observe(cluster, run, only=list(expected)) == clean | expected


@ON_ANY_SERVER
@pytest.mark.parametrize(
    ("transaction", "expected"),
    [
        (False, {"2:lose-request": "a", "2:crash-replicated": "ab", "2:crash-unreplicated": "a"}),
        (True, {"3:lose-reply": "", "5:lose-reply": "abc", "5:crash-unreplicated": ""}),
    ],
)
def test_inside_a_pipeline(replnode_shared_cluster, server, transaction, expected):
    cluster = start(replnode_shared_cluster, server)

    def run():
        pipeline = connect(cluster).pipeline(transaction=transaction)
        pipeline.rpush("log", "a").rpush("log", "b").rpush("log", "c").execute()

    seen = observe(cluster, run, only=list(expected))
    assert {name: seen[name][1] for name in expected} == expected


def test_the_report(cluster, app):
    def run():
        app.get("balance")
        return retrying(lambda: app.incrby("balance", 10))

    def check(outcome):
        if outcome.error is None:
            balance = int(cluster.master.execute("GET", "balance") or 0)
            assert balance == 10, f"the balance is {balance}"

    report = failing(cluster, run, check)
    text = str(report).replace(f":{check.__code__.co_firstlineno + 3}:", ":LINE:")
    assert text == WHOLE_REPORT
    assert names(report.failures) == ["2:lose-reply", "2:crash-replicated", "2:crash-unreplicated"]
    assert "node-0 died, and node-1 took over without what 2 wrote" in report.failures[2].story
    assert cluster.master.name == "node-0" and not cluster.master.execute("DBSIZE")

    replayed = failing(cluster, run, check, only=report.failures[0])
    assert [case.story for case in replayed.cases] == [report.failures[0].story]
    assert cluster.master.execute("GET", "balance") == b"20"


def test_a_second_fault_finds_what_one_does_not(cluster, app):
    def run():
        try:
            app.set("k", "v")
        except redis.ConnectionError:
            app.set("k", "v")

    def check(outcome):
        assert outcome.error is None

    faults = ["lose-reply", "crash-replicated"]
    assert len(cluster.explore(run, check, faults=faults).cases) == 2
    report = failing(cluster, run, check, faults=faults, depth=2)
    assert names(report.failures) == [f"1:{a}+2:{b}" for a in faults for b in faults]
    assert "FAIL+" in str(report)
    replayed = failing(cluster, run, check, only="1:crash-replicated+2:crash-replicated")
    assert "node-0 came back as a replica" in str(replayed)
    assert "node-1 died, and node-0 took over" in str(replayed)
    unreached = failing(cluster, run, check, only="1:lose-reply+9:demote")
    assert unreached.failures[0].verdict == "not reached"


def test_the_rest_of_a_pipeline_to_a_demoted_master_takes_no_number(cluster, app):
    def run():
        retrying(lambda: app.pipeline(transaction=False).set("a", 1).set("b", 2).execute())

    (case,) = cluster.explore(run, anything, only="1:demote+2:lose-reply").cases
    assert "2  node-1  SET a 1  <- ran, but its reply was lost" in case.story


def test_a_replica_has_caught_up_when_it_is_read(cluster, sentinel, app):
    def run():
        app.eval("for i = 1, 3000 do redis.call('INCR', 'n') end", 0)
        return sentinel.slave_for("mymaster").get("n")

    def check(outcome):
        assert outcome.error or outcome.result == b"3000"

    report = cluster.explore(run, check, faults="lose-request,demote")
    assert names(report.cases) == ["1:lose-request", "1:demote", "2:lose-request"]
    assert "the request went to a replica" in str(report)
    with pytest.raises(HarnessError, match="goes to a replica"):
        cluster.explore(run, check, only="2:demote")


def test_a_lag_that_setup_makes_is_kept(cluster, sentinel, app):
    def run():
        app.set("k", "v")
        return sentinel.slave_for("mymaster").get("k")

    results = {}
    cluster.explore(
        run,
        lambda outcome: results.update({outcome.case: outcome.result}),
        setup=lambda: cluster.link(cluster.replicas[0]).hold(),
        only="1:crash-replicated",
    )
    assert results == {"clean": None, "1:crash-replicated": None}
    assert cluster.master.execute("GET", "k") == b"v"


def test_with_tls_and_a_login(replnode_cluster):
    cluster = replnode_cluster(replicas=1, sentinel=True, tls=True, login=("app", "open-sesame-42"))
    tls = {"ssl": True, "ssl_ca_certs": cluster.ca_file}
    sentinel = redis.Sentinel([cluster.sentinel_address], sentinel_kwargs=tls)
    app = sentinel.master_for("mymaster", username="app", password="open-sesame-42", **tls)

    def run():
        retrying(lambda: app.rpush("log", "open-sesame-42\x1b[2J"))

    def check(outcome):
        assert cluster.master.execute("LLEN", "log") == 1

    report = failing(cluster, run, check, faults="lose-request,crash-unreplicated")
    assert names(report.failures) == ["1:crash-unreplicated"]
    assert "sesame" not in str(report) and "\x1b" not in str(report)


def test_a_cluster_with_no_replica_and_no_sentinel(replnode_shared_cluster):
    cluster = replnode_shared_cluster(replicas=0)
    run = redis.Redis(*cluster.master.address).ping
    report = cluster.explore(run, anything)
    assert names(report.cases) == ["1:lose-request", "1:lose-reply"]
    assert "never replaced: the cluster has no replica" in str(report)
    with pytest.raises(HarnessError, match="demote cannot be played: the cluster has no replica"):
        cluster.explore(run, anything, faults=["demote"])


def test_a_real_server_needs_its_relay(replnode_cluster):
    require_server("redis-8.8")
    with pytest.raises(HarnessError, match="relay=True"):
        replnode_cluster(replicas=0, server="redis-8.8").explore(lambda: None, anything)


@pytest.fixture
def busy_machine():
    """Two processes that spin until the test ends, and for a quarter of an hour at most."""
    spin = "import time\nend = time.monotonic() + 900\nwhile time.monotonic() < end: pass"
    load = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(2)]
    yield
    for process in load:
        process.kill()
        process.wait()


@pytest.mark.soak
@pytest.mark.timeout(900)
@pytest.mark.usefixtures("busy_machine")
@ON_ANY_SERVER
def test_correct_code_passes_twenty_times_on_a_busy_machine(replnode_shared_cluster, server):
    cluster = start(replnode_shared_cluster, server, replicas=2)
    app = connect(cluster)

    def attempt(payment):
        pipeline = app.pipeline(transaction=False).hset("payments", payment, 10).wait(1, 20_000)
        if pipeline.execute(raise_on_error=False)[1] not in (1, 2):
            raise redis.ConnectionError("not confirmed")

    def run():
        payment = uuid.uuid4().hex
        retrying(lambda: attempt(payment))

    def check(outcome):
        assert outcome.error is None
        assert cluster.master.execute("HVALS", "payments") == [b"10"]

    runs = [cluster.explore(run, check).cases for _ in range(20)]
    assert [case.verdict for cases in runs for case in cases] == ["passed"] * 20 * 10
    numbered = [[re.findall(r"(?m)^\d+  \S+  \w+", case.story) for case in cases] for cases in runs]
    assert numbered == numbered[:1] * 20


@pytest.mark.soak
@pytest.mark.timeout(900)
@ON_ANY_SERVER
@pytest.mark.parametrize("replicas", [1, 2])
def test_every_story_repeats(replnode_shared_cluster, server, replicas):
    cluster = start(replnode_shared_cluster, server, replicas)
    sentinel = redis.Sentinel([cluster.sentinel_address])
    master = sentinel.master_for("mymaster")

    def run():
        retrying(lambda: master.rpush("log", "a"))
        retrying(lambda: master.pipeline(transaction=False).incr("n").incr("n").execute())
        return retrying(lambda: sentinel.slave_for("mymaster").get("n"))

    def stories():
        # redis-py picks any replica, and may hang up on the unnumbered rest of a pipeline.
        cases = cluster.explore(run, anything).cases
        return [re.sub(r"(?m)node-\d(?=  GET)|^ +node-.*\n", "", case.story) for case in cases]

    first = stories()
    for _ in range(10):
        assert stories() == first
