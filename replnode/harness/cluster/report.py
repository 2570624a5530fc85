"""Describes a cluster for someone whose test has just failed. It must cope with any state."""

import contextlib
from collections.abc import Iterator
from typing import Any

from replnode.harness.cluster.comparison import differences_after
from replnode.harness.cluster.convergence import why_it_cannot_catch_up
from replnode.harness.cluster.topology import Topology
from replnode.harness.errors import ReplyError
from replnode.harness.info import parse_info
from replnode.harness.node.faults import decoded
from replnode.harness.node.node import Node
from replnode.output import printable_lines

_PATIENCE_S = 2.0


def describe_topology(topology: Topology) -> str:
    """The intended tree, a line a node, with what each node itself reports."""
    return printable_lines("\n".join(_tree(topology, topology.master, 0)))


def describe_failure(topology: Topology, nodes: list[Node], remarks: list[str]) -> str:
    parts = [describe_topology(topology), *remarks]
    answering = [node for node in nodes if isinstance(_replication_info(node), dict)]
    if topology.master in answering:
        answering.remove(topology.master)
        masters = [topology.master, *topology.former_masters]
        for node in answering:
            with contextlib.suppress(OSError, ReplyError):
                parts += differences_after(masters, topology.master, node)
    return printable_lines("\n".join(parts + [node.log_tail() for node in nodes]))


def _tree(topology: Topology, node: Node, depth: int) -> Iterator[str]:
    yield f"{'  ' * depth}{node.name} {node.host}:{node.port} {_state(node)}"
    for replica in topology.replicas_of(node):
        yield from _tree(topology, replica, depth + 1)


def _state(node: Node) -> str:
    info = _replication_info(node)
    if isinstance(info, str):
        return info
    facts = ["master"]
    if info["role"] != "master":
        link = "syncing" if info["master_sync_in_progress"] else info["master_link_status"]
        facts = [f"replica of {info['master_host']}:{info['master_port']}", f"link {link}"]
    facts += [f"id {info['master_replid'][:8]}", f"offset {info['master_repl_offset']}"]
    facts += filter(None, [why_it_cannot_catch_up(info)])
    return ", ".join(facts + _faults(node))


def _replication_info(node: Node) -> dict[str, Any] | str:
    """The section, or the reason that there is none."""
    if not node.running:
        return "not started" if node.pid is None else f"down (exit code {node.returncode})"
    if node.frozen:
        return "frozen"
    try:
        with node.client(timeout=_PATIENCE_S) as client:
            return parse_info(client.execute("INFO", "replication"))
    except (OSError, ReplyError) as error:
        return f"not answering ({error})"


def _faults(node: Node) -> list[str]:
    with contextlib.suppress(OSError, ReplyError):
        with node.client(protocol=3, timeout=_PATIENCE_S) as client:
            status = decoded(client.execute("DEBUG", "FAULT", "STATUS"))
        return [f"{name} {value}" for name, value in status.items() if value]
    return []
