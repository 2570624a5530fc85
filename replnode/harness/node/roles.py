"""Sends the commands that change one node's role, in the way that Sentinel sends them."""

import contextlib
from collections.abc import Iterator
from typing import Any

from replnode.harness.client import Argument, Client
from replnode.harness.errors import HarnessError, ReplyError, WaitTimeoutError
from replnode.harness.node.node import Node
from replnode.harness.waiting import wait_until

DROP_CLIENTS = [("CLIENT", "KILL", "TYPE", kind) for kind in ("normal", "pubsub")]
_NO_ONE = ("NO", "ONE")
_PING_PERIOD = "repl-ping-replica-period"
_NEVER_S = 2_000_000_000


def become_master(node: Node, *, keep_clients: bool = True) -> None:
    if not _change_when_loaded(node, _NO_ONE, keep_clients):
        raise HarnessError(f"{node.name} is stopped before a load, so it cannot be promoted")


def become_replica(node: Node, upstream: Node) -> bool:
    """False if a fault holds the node in a state where it cannot be told."""
    return _change_when_loaded(node, upstream._runtime.peer_address, keep_clients=True)


def connect_again(node: Node) -> None:
    """Have a replica that is still connecting give that up and start anew, keeping its history."""
    match node._command("ROLE"):
        case [b"slave", host, port, b"connecting" | b"handshake", _]:
            # REPLICAOF does nothing unless the address changes.
            for address in (node._runtime.peer_address, (host.decode(), port)):
                _change_when_loaded(node, address, keep_clients=True)


def send_role(client: Client, address: tuple[Argument, Argument], keep_clients: bool) -> None:
    """Change the role and drop the clients in one transaction, so that no request comes between.

    That is why a writer sees its connection close, and never READONLY or UNBLOCKED.
    """
    if keep_clients:
        client.execute("REPLICAOF", *address)
        return
    replies = client.pipeline([["MULTI"], ["REPLICAOF", *address], *DROP_CLIENTS, ["EXEC"]])
    if isinstance(refusal := replies[-1][0], ReplyError):
        raise refusal


def _change_when_loaded(node: Node, address: tuple[Argument, Argument], keep_clients: bool) -> bool:
    """A node that is loading refuses the command, so wait for the load, if it is moving."""
    if node.frozen:
        raise HarnessError(f"{node.name} is frozen, so it cannot answer REPLICAOF")

    def attempt() -> str | None:
        try:
            with node._connect() as client:
                send_role(client, address, keep_clients)
        except ReplyError as error:
            if error.code != "LOADING":
                raise HarnessError(f"{node.name} refused REPLICAOF: {error}") from None
            stopped = node._takes_faults and node.faults.status().get("sync_stopped_at")
            return "stopped" if stopped else None
        if not keep_clients:
            node._disconnect()
        return "done"

    return wait_until(attempt, lambda: f"{node.name} to load\n{node.log_tail()}") == "done"


def lists_as_online(upstream_info: dict[str, Any], replica: Node) -> bool:
    """WAIT, FAILOVER and Sentinel go by the upstream's view, which can lag the replica's."""
    count, port = upstream_info.get("connected_slaves", 0), replica._announced_port
    links = (upstream_info.get(f"slave{index}", {}) for index in range(count))
    return any(link.get("port") == port and link["state"] == "online" for link in links)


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
def writes_paused(master: Node, at_most_s: float) -> Iterator[None]:
    """Writers wait, and the stream stands still, so that a replica can come to hold all of it."""
    try:
        _, period = master._command("CONFIG", "GET", _PING_PERIOD)
        # A PING that the new master never got would cost this one a full sync.
        master._command("CONFIG", "SET", _PING_PERIOD, _NEVER_S)
    except ReplyError:
        period = None  # CONFIG is renamed or forbidden, which risks only that full sync
    try:
        try:
            master._command("CLIENT", "PAUSE", round(at_most_s * 1000), "WRITE")
        except ReplyError as error:
            raise HarnessError(f"{master.name} cannot hand over: {error}") from None
        yield
    finally:
        if master._answering:
            with contextlib.suppress(OSError), master._connect() as client:
                restore = [("CONFIG", "SET", _PING_PERIOD, period)] if period else []
                client.pipeline([*restore, ("CLIENT", "UNPAUSE")], raise_errors=False)
