"""The commands that change one node's role."""

import contextlib
from collections.abc import Iterator
from typing import Any

from replnode.harness.errors import HarnessError, ReplyError, WaitTimeoutError
from replnode.harness.node.node import Node
from replnode.harness.waiting import wait_until

_MORE_REPLICAS_THAN_ANY = 1_000_000


def become_master(node: Node) -> None:
    if not _replicaof(node, "NO", "ONE"):
        raise HarnessError(f"{node.name} is stopped before a load, so it cannot be promoted")


def become_replica(node: Node, upstream: Node) -> bool:
    """False if a fault holds the node in a state where it cannot be told."""
    return _replicaof(node, *upstream._runtime.peer_address)


def connect_again(node: Node) -> None:
    """Have a replica that is still connecting give that up and start anew, keeping its history."""
    match node._command("ROLE"):
        case [b"slave", host, port, b"connecting" | b"handshake", _]:
            # REPLICAOF does nothing unless the address changes.
            _replicaof(node, *node._runtime.peer_address)
            _replicaof(node, host.decode(), port)


def _replicaof(node: Node, host: str, port: str | int) -> bool:
    """A node that is loading refuses the command, so wait for the load, if it is moving."""

    def attempt() -> str | None:
        try:
            node._command("REPLICAOF", host, port)
        except ReplyError as error:
            if error.code != "LOADING":
                raise HarnessError(f"{node.name} refused REPLICAOF: {error}") from None
            stopped = node._takes_faults and node.faults.status().get("sync_stopped_at")
            return "stopped" if stopped else None
        return "done"

    return wait_until(attempt, lambda: f"{node.name} to load\n{node.log_tail()}") == "done"


def drop_clients(node: Node) -> None:
    """As Sentinel does to each node that it reconfigures, so that clients ask it again."""
    for kind in ("normal", "pubsub"):
        node._command("CLIENT", "KILL", "TYPE", kind)


def lists_as_online(upstream_info: dict[str, Any], replica: Node) -> bool:
    """WAIT, FAILOVER and Sentinel go by the upstream's view, which can lag the replica's."""
    count, port = upstream_info.get("connected_slaves", 0), replica._announced_port
    links = (upstream_info[f"slave{index}"] for index in range(count))
    return any(link["port"] == port and link["state"] == "online" for link in links)


def hand_over(master: Node, replica: Node, timeout_s: float) -> bool:
    """Run FAILOVER to its end. False if the replica did not catch up, and nothing changed."""
    target = replica._runtime.peer_address
    try:
        # FAILOVER refuses a replica that has just started or moved, and is still attaching.
        wait_until(lambda: lists_as_online(master.info("replication"), replica), timeout=timeout_s)
    except WaitTimeoutError:
        return False
    try:
        master._command("FAILOVER", "TO", *target, "TIMEOUT", max(1, round(timeout_s * 1000)))
    except ReplyError as error:
        raise HarnessError(f"{master.name} refused to fail over: {error}") from None
    try:
        wait_until(
            lambda: master.info("replication")["master_failover_state"] == "no-failover",
            lambda: f"{master.name} to finish failing over\n{master.log_tail()}",
            timeout=2 * timeout_s + 5,
        )
    except BaseException:
        # Otherwise the master's writers would stay paused.
        with contextlib.suppress(OSError, ReplyError):
            master._command("FAILOVER", "ABORT")
        raise
    return bool(master.info("replication")["role"] != "master")


@contextlib.contextmanager
def writes_refused(master: Node) -> Iterator[None]:
    """Answer writes with NOREPLICAS. A pause would block Sentinel's PUBLISH, and so its PING."""
    _, before = master._command("CONFIG", "GET", "min-replicas-to-write")
    master._command("CONFIG", "SET", "min-replicas-to-write", _MORE_REPLICAS_THAN_ANY)
    try:
        yield
    finally:
        master._command("CONFIG", "SET", "min-replicas-to-write", before)
        # Sentinel may have had the node rewrite its file in between.
        master._command("CONFIG", "REWRITE")
