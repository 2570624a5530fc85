"""The demos' count of acknowledged and lost writes, against nodes whose histories have parted."""

import pytest
import trio

from replnode.dashboard.demo import ledger as ledger_module
from replnode.dashboard.demo.ledger import Ledger, Tally
from replnode.dashboard.watch.connection import connect
from replnode.dashboard.watch.target import Target
from replnode.harness import ReplyError


def write(ledger, node, count):
    async def run():
        async with connect(Target(node.address)) as connection:
            for _ in range(count):
                await ledger.write(connection, [("INCR", "n")])

    trio.run(run)
    return ledger.tally


def test_lost_writes_are_those_that_the_present_master_lacks(replnode_cluster):
    cluster = replnode_cluster(replicas=1)
    old, heir = cluster.nodes
    ledger = Ledger()
    assert write(ledger, old, 11) == Tally(11, 0, old.address)
    with pytest.raises(ReplyError, match="READONLY"):
        write(ledger, heir, 1)
    cluster.wait_in_sync()
    heir.execute("REPLICAOF", "NO", "ONE")
    assert write(ledger, old, 7) == Tally(18, 0, old.address)
    assert write(ledger, heir, 3) == Tally(21, 7, heir.address)
    assert write(ledger, old, 1) == Tally(22, 3, old.address)
    assert write(Ledger(), heir, 1) == Tally(1, 0, heir.address)


def test_the_count_goes_on_past_a_full_bitmap(node, monkeypatch):
    monkeypatch.setattr(ledger_module, "_WRITES_PER_BITMAP", 16)
    ledger = Ledger()
    write(ledger, node, 5)
    node.execute("FLUSHALL")
    assert write(ledger, node, 15) == Tally(20, 5, node.address)
    node.execute("FLUSHALL")
    assert write(ledger, node, 1) == Tally(21, 9, node.address)
