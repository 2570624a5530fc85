"""What DEBUG FAULT says of a target that names no link, and the sync phase `loading`."""

import pytest

from tests.replication.peers import converge, link_fault, wait_for
from tests.support import ReplyError, wait_until


def test_a_target_that_cannot_be_meant_is_not_answered_with_ok(master, make_node):
    with master.client() as client:
        address = client.execute("CLIENT", "INFO").split(b" addr=")[1].split()[0].decode()
        for target in (address, address.rpartition(":")[2]):
            with pytest.raises(ReplyError, match="no replica announces it"):
                link_fault(master, target, "BLACKHOLE")
    assert not [name for name in master.faults.status() if name.startswith("link")]
    for words in (("MASTER", "HOLD"), ("1", "DROP")):
        assert "matched nothing" in str(master.execute("DEBUG", "FAULT", "LINK", *words))

    late = make_node(replicaof=master.address)
    assert master.execute("DEBUG", "FAULT", "LINK", late.port, "CUT") == b"OK"
    late.start().wait_for_log("closed the connection|reset")
    wait_for(late, master_link_status="down")
    link_fault(master, late, "HEAL")
    converge(master, late)


@pytest.mark.parametrize(
    ("mode", "has_keys"), [("disabled", False), ("disabled", True), ("swapdb", True)]
)
def test_a_replica_stopped_at_loading_says_that_it_is_loading(master, start_node, mode, has_keys):
    master.execute("SET", "new", 1)
    replica = start_node(repl_diskless_load=mode)
    if has_keys:
        replica.execute("SET", "old", 1)
    replica.execute("DEBUG", "FAULT", "SYNC", "STOP", "loading")
    replica.execute("REPLICAOF", *master.address)
    wait_until(lambda: replica.faults.status()["sync_stopped_at"] == "loading")
    with pytest.raises(ReplyError, match="LOADING"):
        replica.execute("GET", "new")
    assert replica.info()["loading"] == 1
    replica.faults.release_sync()
    converge(master, replica)
