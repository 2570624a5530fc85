"""What a cluster's nodes run on."""

from typing import Any, Protocol

from replnode.harness.backends.process.programs import Server
from replnode.harness.errors import HarnessError
from replnode.harness.node.node import Node


class Backend(Protocol):
    def make_node(self, server: Server, name: str, directives: dict[str, Any]) -> Node: ...

    def partition(self, node: Node, others: list[Node]) -> None:
        """Part `node` from all the others, silently. The test can still reach it."""

    def heal(self) -> None:
        """Undo what the nodes' own `DEBUG FAULT HEAL` does not."""

    def close(self) -> None: ...


class ProcessBackend:
    def make_node(self, server: Server, name: str, directives: dict[str, Any]) -> Node:
        return Node(server, name=name, **directives)

    def partition(self, node: Node, others: list[Node]) -> None:
        if not node.is_replnode:
            raise HarnessError(
                f'{node.name} is a real server; only backend="docker" can partition one'
            )
        # The faults sit on the node itself, so they hold whoever comes to follow whom. Ports are
        # named too, since an earlier fault on one would take precedence over `*`.
        for target in ("MASTER", "*", *(str(other.port) for other in others)):
            node.faults.inject("LINK", target, "BLACKHOLE")

    def heal(self) -> None:
        """Every fault is inside a node."""

    def close(self) -> None:
        """The nodes are all that there is."""


def open_backend(name: str) -> Backend:
    if name == "process":
        return ProcessBackend()
    if name == "docker":
        from replnode.harness.backends.docker.containers import DockerBackend

        return DockerBackend()
    raise HarnessError(f'backend is "process" or "docker", not {name!r}')
