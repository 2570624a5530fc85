"""Runs the nodes of `replnode demo` as the processes of a harness cluster."""

import functools
from collections.abc import Callable
from typing import TypeVar

import trio

from replnode.dashboard.demo.cast import DIRECTIVES, FIRST_MASTER
from replnode.dashboard.demo.ledger import Ledger, Tally
from replnode.dashboard.watch.target import Address, Target
from replnode.harness import Cluster, HarnessError, Node

T = TypeVar("T")

_FAILOVER_TIMEOUT_S = 5


class LocalStage:
    def __init__(self) -> None:
        self._cluster = Cluster(nodes=[DIRECTIVES[FIRST_MASTER]])
        self.ledger = Ledger()

    def close(self) -> None:
        self._cluster.close()

    async def start_master(self) -> Target:
        await trio.to_thread.run_sync(self._cluster.start)
        return _named(self._cluster.master, FIRST_MASTER)

    async def start_replica(self, name: str) -> Target:
        add = functools.partial(self._cluster.add_replica, **DIRECTIVES[name])
        return _named(await trio.to_thread.run_sync(add), name)

    async def find_master(self) -> Address:
        return self._cluster.master.address

    async def tally(self) -> Tally:
        return self.ledger.tally

    async def kill(self, node: Address) -> None:
        await _in_thread(self._node(node).kill)

    async def start(self, node: Address) -> None:
        await trio.to_thread.run_sync(functools.partial(self._node(node).start, wait=False))

    async def fail_over(self, master: Address | None, heir: Address) -> None:
        cluster, node = self._cluster, self._node(heir)
        if master is None:
            await _in_thread(lambda: cluster.promote(node))
            return
        try:
            await _in_thread(lambda: cluster.failover(node, timeout=_FAILOVER_TIMEOUT_S))
        except AssertionError as error:
            raise HarnessError(str(error)) from None

    def _node(self, address: Address) -> Node:
        return next(node for node in self._cluster.nodes if node.address == address)


def _named(node: Node, name: str) -> Target:
    node.name = name
    return Target(node.address, name)


async def _in_thread(job: Callable[[], T]) -> T:
    """Ctrl-C does not wait for the job, which fails once its nodes are gone."""
    return await trio.to_thread.run_sync(job, abandon_on_cancel=True)
