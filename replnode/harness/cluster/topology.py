"""A topology says who should follow whom. Each change makes a new one, so threads may share it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from replnode.harness.errors import HarnessError
from replnode.harness.node.node import Node


@dataclass(frozen=True)
class Topology:
    master: Node
    upstreams: Mapping[Node, Node] = field(default_factory=dict)
    epoch: int = 0
    """How many times the master has changed."""
    former_masters: frozenset[Node] = frozenset()

    def replicas_of(self, node: Node) -> list[Node]:
        followers = (replica for replica, upstream in self.upstreams.items() if upstream is node)
        return sorted(followers, key=lambda replica: (len(replica.name), replica.name))

    def waves(self) -> list[list[Node]]:
        """The replicas, grouped by their distance from the master, nearest first."""
        waves, wave = [], [self.master]
        while wave := [replica for node in wave for replica in self.replicas_of(node)]:
            waves.append(wave)
        return waves

    def with_link(self, replica: Node, upstream: Node) -> "Topology":
        if replica is self.master:
            raise HarnessError(f"{replica.name} is the master; promote another node first")
        ancestor: Node | None = upstream
        while ancestor is not None:
            if ancestor is replica:
                raise HarnessError(f"{replica.name} following {upstream.name} would make a loop")
            ancestor = self.upstreams.get(ancestor)
        return replace(self, upstreams={**self.upstreams, replica: upstream})

    def with_master(self, master: Node) -> "Topology":
        """The old master and its own replicas follow `master`; deeper links stay."""
        if master is self.master:
            return self
        moved = dict.fromkeys([self.master, *self.replicas_of(self.master)], master)
        upstreams = {**self.upstreams, **moved}
        del upstreams[master]
        return Topology(master, upstreams, self.epoch + 1, self.former_masters | {self.master})
