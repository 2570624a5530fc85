"""Tells nodes whom to follow, without making a switch wait for one that does not answer.

A stray is a node whose place in the topology has changed, and that has yet to hear of it. It may be
down, frozen, asleep, paused, loading or busy in a script. Each stray that is running has a thread
that keeps telling it until it obeys, as a Sentinel would.
"""

import threading
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from replnode.harness.errors import ReplyError
from replnode.harness.node import roles
from replnode.harness.node.node import Node

_RETRY_S = 0.02
_LONGEST_RETRY_S = 0.25
# A request that was given up on could still run later, after a newer one. So none is given up.
_NO_TIMEOUT_S = 7 * 24 * 3600.0
_SILENCE = "no answer"


class Destinations(Protocol):
    def upstream_of(self, node: Node) -> Node | None: ...

    def can_reach(self, node: Node) -> bool: ...

    def notice_change(self) -> None: ...


@dataclass(eq=False)
class _Order:
    keep_clients: bool
    withheld: bool
    obstacle: str | None = None


class Strays:
    def __init__(self, cluster: Destinations) -> None:
        self._cluster = cluster
        self._orders: dict[Node, _Order] = {}
        self._couriers: dict[Node, threading.Thread] = {}
        self._changed = threading.Condition()

    def __contains__(self, node: Node) -> bool:
        return node in self._orders

    def add(self, node: Node, *, keep_clients: bool = False, withheld: bool = False) -> None:
        """`node` must be told. One that is `withheld` is not told until added again."""
        with self._changed:
            self._orders[node] = _Order(keep_clients, withheld)

    def withheld(self) -> list[Node]:
        return [node for node, order in list(self._orders.items()) if order.withheld]

    def forget(self, node: Node) -> None:
        with self._changed:
            self._orders.pop(node, None)
            self._changed.notify_all()

    def recall(self, node: Node, patience_s: float) -> bool:
        """Like `forget`. False if a request is still on its way after `patience_s`."""
        self.forget(node)
        with self._changed:
            return self._changed.wait_for(lambda: node not in self._couriers, patience_s)

    def tell(self, nodes: Iterable[Node], patience_s: float) -> None:
        """Return once each has obeyed or refused, or after `patience_s`. The telling goes on."""
        with self._changed:
            due = {node: order for node in nodes if (order := self._due(node))}
            for node in due.keys() - self._couriers.keys():
                self._couriers[node] = threading.Thread(
                    target=self._deliver, args=(node,), name="replnode-stray", daemon=True
                )
                self._couriers[node].start()
            self._changed.notify_all()

            def silent() -> list[_Order]:
                return [o for n, o in due.items() if n in self._couriers and not o.obstacle]

            self._changed.wait_for(lambda: not silent(), patience_s)
            for order in silent():
                order.obstacle = _SILENCE
        self._cluster.notice_change()

    def obstacle(self, node: Node) -> str | None:
        """Why a running node has not obeyed yet."""
        order = self._orders.get(node)
        return order.obstacle if order else None

    def seems_down(self, node: Node) -> bool:
        """To Sentinel, LOADING is a sign of life and BUSY is not."""
        return (self.obstacle(node) or "").startswith((_SILENCE, "BUSY"))

    def _due(self, node: Node) -> _Order | None:
        order = self._orders.get(node)
        return order if order and not order.withheld and self._cluster.can_reach(node) else None

    def _deliver(self, node: Node) -> None:
        pause_s = _RETRY_S
        while True:
            with self._changed:
                order, upstream = self._due(node), self._cluster.upstream_of(node)
                if order is None or upstream is None:
                    del self._couriers[node]
                    self._changed.notify_all()
                    break
            obstacle = _send(node, upstream, order.keep_clients)
            with self._changed:
                if self._orders.get(node) is not order:
                    continue
                if obstacle is None:
                    del self._orders[node]
                    continue
                order.obstacle = obstacle
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._orders.get(node) is not order, pause_s)  # noqa: B023
            pause_s = min(2 * pause_s, _LONGEST_RETRY_S)
        self._cluster.notice_change()


def _send(node: Node, upstream: Node, keep_clients: bool) -> str | None:
    try:
        with node._connect(timeout=_NO_TIMEOUT_S) as client:
            roles.send_role(client, upstream._runtime.peer_address, keep_clients)
    except (OSError, ReplyError) as error:
        return str(error)
    if not keep_clients:
        node._disconnect()
    return None
