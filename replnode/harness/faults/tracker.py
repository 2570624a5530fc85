"""Turns a node's news into `Request`s, and keeps each up to date until its fate is known."""

import itertools

from replnode.faults.rules import Action
from replnode.harness.faults.recording import Request
from replnode.harness.node.node import Node
from replnode.resp.requests import Args

_MAX_TRACKED = 100_000


class Tracker:
    """A node knows a request by a ticket and a connection by a number, both of its own making."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[Node, bytes], int] = {}
        self._next_number = itertools.count(1)
        self._unsettled: dict[tuple[Node, bytes], Request] = {}  # not yet run or hit, by ticket

    def arrived(self, node: Node, words: Args) -> Request:
        """`words` follow `request` on the channel."""
        ticket, time_ns, connection, name, action, rule_ids, *args = words
        if (node, connection) not in self._numbers:
            self._numbers[node, connection] = next(self._next_number)
        request = Request(
            node,
            self._numbers[node, connection],
            name.decode(errors="replace") or None,
            tuple(args),
            fault=action.decode() or None,
            ran=not (action or rule_ids),
            time=int(time_ns) / 1e9,
        )
        if not request.ran:
            self._unsettled[node, ticket] = request
        for table in (self._numbers, self._unsettled):
            if len(table) > _MAX_TRACKED:
                del table[next(iter(table))]
        return request

    def ran(self, node: Node, ticket: bytes) -> None:
        if request := self._unsettled.get((node, ticket)):
            request.ran = True
            if request.fault in (None, Action.HOLD_REQUEST.value):
                del self._unsettled[node, ticket]

    def hit(self, node: Node, ticket: bytes) -> Request | None:
        request = self._unsettled.get((node, ticket))
        if request and request.fault != Action.HOLD_REQUEST.value:  # which may yet run
            del self._unsettled[node, ticket]
        return request

    def number_afresh(self) -> None:
        self._numbers, self._next_number = {}, itertools.count(1)

    def forget(self, node: Node) -> None:
        for table in (self._numbers, self._unsettled):
            for key in [key for key in table if key[0] is node]:
                del table[key]
