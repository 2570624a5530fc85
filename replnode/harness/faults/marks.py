"""Makes a cluster's nodes known as replicas from the moment that they connect to one another.

`replnode.faults.peers` describes the two marks. Where some node can have neither, every node must
let a new connection's opening PING and AUTH pass.
"""

import functools
import socket

from replnode.faults.peers import REPLICA_SOURCE
from replnode.harness.backends.process.ports import LOOPBACK
from replnode.harness.backends.process.programs import find_program, version_of
from replnode.harness.backends.runtime import ProcessRuntime
from replnode.harness.node.node import Node

_FIRST_WITH_A_SOURCE_ADDRESS = (7,)


def is_this_replnode(node: Node) -> bool:
    """Whether it is sure to know our directives. An image or a program may be of any version."""
    return node.server == "replnode" and isinstance(node._runtime, ProcessRuntime)


def marking_arguments(node: Node) -> list[str]:
    """What to add to the node's command line, which is nothing if it cannot be marked."""
    if is_this_replnode(node):
        return ["--replica-greeting", "yes"]
    # Without relays its upstream may be a real server, which would not take it for a local one.
    if not node._relay or node.host != LOOPBACK or "bind-source-addr" in node._directives:
        return []
    if not (version := version_of(find_program(node.server)[0])) or not _has_source():
        return []
    host = node._directives.get("replica-announce-ip") or LOOPBACK
    announced = ["--replica-announce-ip", str(host)]
    if version < _FIRST_WITH_A_SOURCE_ADDRESS:  # it connects from the first that it listens on
        return ["--bind", REPLICA_SOURCE, LOOPBACK, *announced]
    return ["--bind-source-addr", REPLICA_SOURCE, *announced]


@functools.cache
def _has_source() -> bool:
    """Linux has every loopback address, and macOS only one."""
    with socket.socket() as probe:
        try:
            probe.bind((REPLICA_SOURCE, 0))
        except OSError:
            return False
    return True
