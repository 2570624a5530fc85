"""The dashboard on two-channel syncs, on every peer, and on replicas that are in trouble."""

import pytest

from tests.dashboard.pages import named, wait_text
from tests.support import PEERS, wait_in_sync

DIRECTIVES = {"rdb": "repl_rdb_channel", "dual": "dual_channel_replication_enabled"}


@pytest.mark.parametrize(
    ("upstream", "downstream", "channel"),
    [
        ("replnode", "replnode", "rdb"),
        ("redis-8.8", "redis-8.8", "rdb"),
        ("valkey-9", "valkey-9", "dual"),
        *(
            pytest.param(*case, marks=pytest.mark.soak)
            for case in [
                ("replnode", "replnode", "dual"),
                ("replnode", "redis-8.8", "rdb"),
                ("redis-8.8", "replnode", "rdb"),
                ("replnode", "valkey-9", "dual"),
                ("valkey-9", "replnode", "dual"),
            ]
        ),
    ],
)
def test_a_sync_on_two_channels(start_node, watch, upstream, downstream, channel):
    both = {DIRECTIVES[channel]: True}
    slow_save = {
        "repl_diskless_sync_delay": 100,
        "rdb_key_save_delay": 500,
        "rdbcompression": False,
    }
    master = start_node(upstream, **slow_save, **both)
    master.execute("DEBUG", "POPULATE", 4000, "key", 1000)
    page = watch(a=master)
    slow_load = {"key_load_delay": 2000, "loading_process_events_interval_bytes": 1024}
    replica = start_node(downstream, replicaof=master.address, **slow_load, **both)
    name = f"127.0.0.1:{replica.port}"

    def sync_in(phase, having):
        def check(state):
            master.execute("SET", "key:0", "x" * 1000)
            return any(sync["phase"] == phase and sync[having] for sync in state["syncs"])

        return check

    page.wait(sync_in("window", "window_left_s"))
    master.execute("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    page.wait(sync_in("transfer", "received_bytes"))
    page.wait(sync_in("load", "buffered_bytes"))
    replica.execute("CONFIG", "SET", "key-load-delay", 0)
    page.wait_event(f"{name} loaded 4,000 keys")
    state = page.state()
    assert [node["name"] for node in state["nodes"]] == ["a", name]
    assert [(sync["channel"], sync["attempt"]) for sync in state["syncs"]] == [(channel, 1)]
    assert sum("channel, beside the stream" in event["text"] for event in state["events"]) == 1


def test_every_peer_and_imitation_is_named(start_node, watch):
    nodes = {peer: start_node(peer) for peer in PEERS}
    imitator = start_node(imitate="valkey-9")
    follower = start_node(imitate="redis-7.2", replicaof=imitator.address)
    page = watch(**nodes, a=imitator, b=follower)
    state = page.wait(lambda state: all(node["up"] for node in state["nodes"]) and state)
    for peer in PEERS:
        assert named(state, peer)["server"].startswith(peer.replace("-", " ").capitalize())
    assert named(state, "a")["server"].startswith("replnode as Valkey 9")
    assert named(state, "b")["server"].startswith("replnode as Redis 7.2")
    page.wait_links({"b": "stream"})
    follower.execute("DEBUG", "FAULT", "LINK", "MASTER", "CUT")
    page.wait(lambda state: state["links"][0]["faults"] == ["cut"])


def test_replicas_that_lack_their_masters_data_stand_out(start_node, watch, browser):
    master, newer = start_node(), start_node("redis-8.8")
    newer.execute("ARSET", "array", 0, "x")
    diverging, refusing = (start_node(replicaof=node.address) for node in (master, newer))
    wait_in_sync(master, diverging)
    browser.get(watch(a=master, b=diverging, c=newer, d=refusing).url)
    master.execute("DEBUG", "REPLICATE", "FROB", "k")
    wait_text(browser, ".card[data-name=b]", "It has diverged from its master: .*FROB")
    wait_text(browser, ".card[data-name=d]", "It refuses its master's snapshot: .*array")
    wait_text(browser, "#headline", "b and d lack their master")
    wait_text(browser, "#timeline", "b has diverged")
    master.execute("CLIENT", "KILL", "TYPE", "replica")
    wait_text(browser, "#headline", "^d lacks its master")
