"""A view is what a steered Sentinel believes. This module turns changes of view into events.

The events, their order and their wording are those of a real Sentinel, since clients act on them:
node-redis, for one, looks for a new master only after `+sdown`, `+slave` and the like.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from replnode.harness.cluster.topology import Topology
from replnode.harness.node.node import Node

SentinelEvent = tuple[str, str]
"""A channel, and the message on it."""


@dataclass(frozen=True)
class Identity:
    run_id: str
    host: str
    port: int


@dataclass(frozen=True)
class View:
    master_name: str
    topology: Topology
    down: frozenset[Node]
    run_ids: Mapping[Node, str]
    strays: frozenset[Node]
    """The nodes that do not follow their new upstream yet."""

    @property
    def master(self) -> Node:
        return self.topology.master

    @property
    def replicas(self) -> list[Node]:
        """A Sentinel knows only the master's own replicas."""
        return self.topology.replicas_of(self.master)

    @property
    def where(self) -> str:
        return f"{self.master_name} {self.master.host} {self.master.port}"

    def describe(self, node: Node) -> str:
        if node is self.master:
            return f"master {self.where}"
        return f"slave {node.host}:{node.port} {node.host} {node.port} @ {self.where}"


def quorum_of(sentinels: int) -> int:
    return sentinels // 2 + 1


class Witness:
    """Turns each new view into the events that lead to it from the one before."""

    def __init__(self, me: Identity, sentinels: int, view: View) -> None:
        self._me = me
        self._sentinels = sentinels
        self._view = view
        # Old masters that are masters still, with whether this Sentinel has said so.
        self._deposed: dict[Node, bool] = {}

    def events(self, now: View, leader: Identity) -> list[SentinelEvent]:
        """`leader` is the Sentinel that is said to have run the failover, if there was one."""
        before, self._view = self._view, now
        if now.master is before.master:
            known = before.replicas
            found = [("+slave", now.describe(node)) for node in now.replicas if node not in known]
            return [*found, *self._health(before, now, now), *self._conversions(now)]
        events = [*self._health(before, now, before), *self._switch(before, now, leader)]
        # A switch makes a Sentinel meet every replica anew.
        replicas = [node for node in now.replicas if node is not before.master] + [before.master]
        events += [("+slave", now.describe(node)) for node in replicas]
        events += [("+sdown", now.describe(node)) for node in replicas if node in now.down]
        self._deposed.pop(now.master, None)
        self._deposed[before.master] = False
        return [*events, *self._conversions(now)]

    def _health(self, before: View, now: View, naming: View) -> Iterator[SentinelEvent]:
        for node in (naming.master, *naming.replicas):
            if (node in now.down) != (node in before.down):
                yield "+sdown" if node in now.down else "-sdown", naming.describe(node)
            if before.run_ids.get(node, "") not in ("", now.run_ids.get(node)):
                self._deposed.pop(node, None)  # it was started as a replica
                yield "+reboot", naming.describe(node)

    def _switch(self, before: View, now: View, leader: Identity) -> Iterator[SentinelEvent]:
        old, epoch = before.describe(before.master), now.topology.epoch
        has_failed = before.master in now.down
        if has_failed:
            yield "+odown", f"{old} #quorum {self._sentinels}/{quorum_of(self._sentinels)}"
        yield "+new-epoch", str(epoch)
        if leader == self._me:
            yield "+try-failover", old
            yield "+vote-for-leader", f"{leader.run_id} {epoch}"
            yield from _lead_failover(before, now)
        else:
            if has_failed:
                yield "+vote-for-leader", f"{leader.run_id} {epoch}"
            source = f"sentinel {leader.run_id} {leader.host} {leader.port} @ {before.where}"
            yield "+config-update-from", source
        yield "+switch-master", f"{before.where} {now.master.host} {now.master.port}"

    def _conversions(self, now: View) -> Iterator[SentinelEvent]:
        for node, was_reported in list(self._deposed.items()):
            if node in now.down:
                continue
            if not was_reported:
                self._deposed[node] = True
                yield "-role-change", f"{now.describe(node)} new reported role is master"
            if node not in now.strays:
                del self._deposed[node]
                yield "+convert-to-slave", now.describe(node)
                yield "+role-change", f"{now.describe(node)} new reported role is slave"


def _lead_failover(before: View, now: View) -> Iterator[SentinelEvent]:
    old, chosen = before.describe(before.master), before.describe(now.master)
    yield "+elected-leader", old
    yield "+failover-state-select-slave", old
    yield "+selected-slave", chosen
    yield "+failover-state-send-slaveof-noone", chosen
    yield "+failover-state-wait-promotion", chosen
    yield "-role-change", f"{chosen} new reported role is master"
    yield "+promoted-slave", chosen
    yield "+failover-state-reconf-slaves", old
    moved = [node for node in before.replicas if node is not now.master and node not in now.down]
    for node in moved:
        yield "+slave-reconf-sent", before.describe(node)
    for node in moved:
        yield "+slave-reconf-inprog", before.describe(node)
        yield "+slave-reconf-done", before.describe(node)
    yield "+failover-end", old
