"""A backend is what a cluster's nodes run on: local processes, or Docker containers."""

from typing import Any, Protocol

from replnode.harness.access import Access
from replnode.harness.backends.process.programs import Server
from replnode.harness.backends.runtime import ProcessRuntime, RelayedRuntime, Runtime
from replnode.harness.errors import HarnessError
from replnode.harness.node.node import Node


class Backend(Protocol):
    def make_runtime(self, server: Server, name: str, directives: dict[str, Any]) -> Runtime:
        """Takes out of `directives` the options that are the backend's own."""

    def partition(self, node: Node, others: list[Node]) -> None:
        """Part `node` from all the others, silently. The test can still reach it."""

    def heal(self, nodes: list[Node]) -> None:
        """Undo what the nodes' own `DEBUG FAULT HEAL` does not."""

    def close(self) -> None: ...


class ProcessBackend:
    def __init__(self, access: Access, relay: bool) -> None:
        self._access = access
        self._relay = relay

    def make_runtime(self, server: Server, name: str, directives: dict[str, Any]) -> Runtime:
        if self._relay and server != "replnode":
            return RelayedRuntime(server, self._access, directives, name)
        return ProcessRuntime(server, self._access, directives)

    def partition(self, node: Node, others: list[Node]) -> None:
        if not node.is_replnode:
            raise HarnessError(
                f'{node.name} is a real server; only backend="docker" can partition one, or '
                "relay=True"
            )
        # The faults sit on the node itself, so they hold whoever comes to follow whom. Ports are
        # named too, since an earlier fault on one would take precedence over `*`.
        for target in ("MASTER", "*", *(str(other.port) for other in others)):
            node.faults.inject("LINK", target, "BLACKHOLE")

    def heal(self, nodes: list[Node]) -> None:
        """Every fault is inside a node."""

    def close(self) -> None:
        """The nodes are all that there is."""


def open_backend(name: str, access: Access, relay: bool) -> Backend:
    if name == "process":
        return ProcessBackend(access, relay)
    if name == "docker":
        from replnode.harness.backends.docker.containers import DockerBackend

        return DockerBackend(access)
    raise HarnessError(f'backend is "process" or "docker", not {name!r}')
