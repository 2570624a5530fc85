"""The steered Sentinels publish what real ones do. The soak run checks the stories on real ones."""

import contextlib
import re

import pytest

from replnode.harness import Client, wait_until
from tests.support import require_server

ELECTION = [
    "+new-epoch 1",
    "+try-failover master mymaster OLD",
    "+vote-for-leader ID 1",
    "+elected-leader master mymaster OLD",
    "+failover-state-select-slave master mymaster OLD",
    "+selected-slave slave NEW NEW @ mymaster OLD",
    "+failover-state-send-slaveof-noone slave NEW NEW @ mymaster OLD",
    "+failover-state-wait-promotion slave NEW NEW @ mymaster OLD",
    "-role-change slave NEW NEW @ mymaster OLD new reported role is master",
    "+promoted-slave slave NEW NEW @ mymaster OLD",
    "+failover-state-reconf-slaves master mymaster OLD",
    "+slave-reconf-sent slave OTHER OTHER @ mymaster OLD",
    "+slave-reconf-inprog slave OTHER OTHER @ mymaster OLD",
    "+slave-reconf-done slave OTHER OTHER @ mymaster OLD",
    "+failover-end master mymaster OLD",
]
SWITCH = [
    "+switch-master mymaster OLD NEW",
    "+slave slave OTHER OTHER @ mymaster NEW",
    "+slave slave OLD OLD @ mymaster NEW",
]
FOLLOWING = ["+new-epoch 1", "+config-update-from sentinel ID SENTINEL @ mymaster OLD", *SWITCH]
STILL_A_MASTER = "-role-change slave OLD OLD @ mymaster NEW new reported role is master"
# Whether and when a real Sentinel says these depends on its timers.
BY_CHANCE = ("-odown", "+set", "+sentinel")


class Listener:
    def __init__(self, cluster, sentinel):
        self._client = Client(*sentinel.address)
        self._client.execute("PSUBSCRIBE", "*")
        names = dict(zip(cluster.nodes, ["OLD", "NEW", "OTHER"], strict=True))
        names |= dict.fromkeys(cluster.sentinels, "SENTINEL")
        self._names = {str(each.port): name for each, name in names.items()}
        self._heard = []

    def story(self):
        with contextlib.suppress(TimeoutError):
            while message := self._client.read(timeout=0):
                line = b" ".join(message[2:]).decode()
                line = re.sub(r"127\.0\.0\.1[ :](\d+)", lambda found: self._names[found[1]], line)
                line = re.sub(
                    r"\b[0-9a-f]{40}\b", "ID", re.sub(r"#quorum [23]/", "#quorum N/", line)
                )
                self._heard += [] if line.startswith(BY_CHANCE) else [line]
        return self._heard

    def until(self, last):
        wait_until(lambda: last in self.story(), lambda: f"{last} in {self._heard}", timeout=60)
        return self._heard[: self._heard.index(last) + 1]

    def close(self):
        self._client.close()


@pytest.fixture(params=[3, pytest.param("real", marks=pytest.mark.soak)])
def watched(request, replnode_cluster):
    """A cluster whose next master is node-1, and a listener on each of its Sentinels."""
    require_server("redis")
    cluster = replnode_cluster(nodes=[{}, {"replica_priority": 1}, {}], sentinel=request.param)
    with contextlib.ExitStack() as cleanup:
        listeners = (contextlib.closing(Listener(cluster, each)) for each in cluster.sentinels)
        yield cluster, list(map(cleanup.enter_context, listeners))


@pytest.mark.parametrize("failure", ["kill", "freeze"])
def test_the_master_fails(watched, failure):
    cluster, listeners = watched
    old, new, _ = cluster.nodes
    is_real = not hasattr(cluster.sentinels[0], "hold")
    if is_real:  # so that sentinel-0 leads, and no vote is split
        for sentinel in cluster.sentinels[1:]:
            sentinel.execute("SENTINEL", "SET", "mymaster", "quorum", 4)
    getattr(old, failure)()
    if not is_real:
        cluster.promote(new)
    gone = "+sdown slave OLD OLD @ mymaster NEW"
    noticed = ["+sdown master mymaster OLD", "+odown master mymaster OLD #quorum N/2"]
    assert listeners[0].until(gone) == [*noticed, *ELECTION, *SWITCH, gone]
    old.start() if failure == "kill" else old.thaw()
    listeners[0].until("-sdown slave OLD OLD @ mymaster NEW")


def test_a_failover_is_asked_for(watched):
    cluster, (leader, follower, _) = watched
    with Client(*cluster.sentinel_address) as client:
        client.execute("SENTINEL", "FAILOVER", "mymaster")
    assert leader.until(STILL_A_MASTER) == [*ELECTION, *SWITCH, STILL_A_MASTER]
    heard = follower.until(STILL_A_MASTER)
    assert [line for line in heard if "role-change" not in line] == FOLLOWING
    leader.until("+role-change slave OLD OLD @ mymaster NEW new reported role is slave")


def test_a_replica_goes_and_comes_back(watched):
    cluster, (listener, *_) = watched
    replica, named = cluster.nodes[2], "slave OTHER OTHER @ mymaster OLD"
    replica.kill()
    listener.until(f"+sdown {named}")
    replica.start()
    expected = [f"{event} {named}" for event in ("+sdown", "-sdown", "+reboot")]
    wait_until(lambda: len(listener.story()) >= len(expected))
    # A real one notices the last two by different timers.
    assert listener.story() in (expected, [expected[0], expected[2], expected[1]])
    with Client(*cluster.sentinel_address, protocol=3) as client:
        listed = client.execute("SENTINEL", "REPLICAS", "mymaster")
    assert {e[b"runid"].decode() for e in listed} == {n.info()["run_id"] for n in cluster.replicas}
