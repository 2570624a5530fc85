"""The client faults of a whole cluster: what is in force, and what has come of it.

A node forgets its faults when its process ends, and knows nothing of the other nodes. So they are
kept here, given to each node that starts, and counted here across all of them.
"""

import contextlib
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from replnode.faults.rules import Action, Quota, first_due
from replnode.harness.errors import HarnessError, WaitTimeoutError
from replnode.harness.faults.marks import is_this_replnode, marking_arguments
from replnode.harness.faults.recording import Recording, Request, Scope
from replnode.harness.faults.switchboard import Switchboard
from replnode.harness.faults.tracker import Tracker
from replnode.harness.node.node import Node
from replnode.harness.waiting import wait_until
from replnode.resp.requests import Args

_PATIENCE_S = 1.0  # for a node that may be asleep, where its answer only makes news fresher


@dataclass(frozen=True, slots=True)
class Stopped:
    """A request that waits at a gate, with the rules that it matches."""

    request: Request
    connection: bytes
    rule_ids: Args


@dataclass(eq=False)
class Standing:
    """A condition on connections, or a rule on requests, which has an action."""

    scope: Scope
    words: Args
    title: str
    action: Action | None = None
    quota: Quota = field(default_factory=Quota)
    id: bytes = b""
    healed_on: set[Node] = field(default_factory=set)
    granted: int = 0  # requests that it was given, of which some may not yet be hit
    hits: int = 0
    latest: Request | None = None
    ended: bool = False
    passed_over: dict[bytes, None] = field(default_factory=dict)
    # A rule that has this is a gate: each request that it matches waits here for `let_on`.
    stopped: deque[Stopped] | None = None

    def reaches(self, node: Node) -> bool:
        return self.scope.reaches(node) and node not in self.healed_on


class Director:
    def __init__(self, nodes: Callable[[], list[Node]]) -> None:
        self._nodes = nodes
        self._board = Switchboard(self._hear)
        self.changed = self._board.changed  # guards all that the listening thread touches
        self._changing = threading.RLock()  # one change at a time, and taken before `changed`
        self._standing: dict[bytes, Standing] = {}
        self._recording = Recording()
        self._ids = itertools.count(1)
        self._tracker = Tracker()
        self._held: set[Node] = set()  # they hold their clients back until they have their faults

    def add(self, fault: Standing) -> None:
        with self._changing:
            nodes = self._reach(fault.scope)
            with self.changed:
                fault.id = b"h%d" % next(self._ids)
                self._standing[fault.id] = fault
            try:
                self._board.call((node, self._words_to_set(fault, node)) for node in nodes)
            except BaseException:
                with self.changed:
                    del self._standing[fault.id]
                raise

    def end(self, faults: Iterable[Standing], only_on: Node | None = None) -> None:
        with self._changing:
            for fault in [fault for fault in faults if not fault.ended]:
                nodes = [n for n in self._board.connected() if fault.reaches(n)]
                if only_on is not None:
                    nodes = [only_on] if only_on in nodes else []
                with self.changed:
                    fault.healed_on.update([only_on] if only_on else self._nodes())
                answers = self._board.call((n, self._words_to_end(fault, n)) for n in nodes)
                with self.changed:
                    fault.passed_over.update(dict.fromkeys(itertools.chain(*answers)))
                    if only_on in (None, fault.scope.node):
                        fault.ended = True
                        del self._standing[fault.id]
                        self.changed.notify_all()

    def heal(self, scope: Scope) -> None:
        with self._changing:
            faults = [f for f in self._standing.values() if scope.name in (None, f.scope.name)]
            self.end(faults, only_on=scope.node)

    def strike(self, scope: Scope, verb: bytes) -> int:
        """DROP or HALF-OPEN the connections that exist, and return their number."""
        with self._changing:
            words = [b"client", scope.target, verb]
            return sum(int(n) for (n,) in self._board.call((n, words) for n in self._reach(scope)))

    def count(self, scope: Scope) -> int:
        nodes = filter(scope.reaches, self._board.connected())
        return sum(
            int(n) for (n,) in self._board.call((n, [b"count", scope.target]) for n in nodes)
        )

    def let_on(self, stopped: Stopped, gate: Standing, fault: Standing | None = None) -> None:
        """Give a request to `fault`, or else to another rule that is due, or else to the gate."""
        with self.changed:
            others = [rule_id for rule_id in stopped.rule_ids if rule_id != gate.id]
            rule_ids = [fault.id] if fault else [*others, gate.id]
            self._decide(stopped.request, stopped.connection, rule_ids)

    def hang_up_behind(self, fault: Standing, node: Node) -> None:
        """Close the application's connections, and last of all the one whose reply `fault` holds,
        which gets that reply first."""
        for verb in (b"hang-up", b"last-reply"):
            self._board.call([(node, [verb, fault.id])])

    def record(self, scope: Scope) -> None:
        with self._changing:
            nodes = self._reach(scope)
            self.catch_up()
            with self.changed:
                self._recording.start(scope)
                if scope == Scope():
                    self._tracker.number_afresh()
            self._board.call((node, [b"record", b"1"]) for node in nodes)

    def stop_recording(self) -> None:
        with self._changing:
            self._board.call((node, [b"record", b"0"]) for node in self._board.connected())
            with self.changed:
                self._recording = Recording()

    def requests(self, scope: Scope) -> list[Request]:
        self.catch_up()
        with self.changed:
            return self._recording.requests(scope)

    def catch_up(self) -> None:
        """Hear all that the nodes have said so far."""
        self._board.call(((node, [b"ping"]) for node in self._board.connected()), _PATIENCE_S)

    def reset(self) -> None:
        with self._changing:
            for node in filter(lambda node: node._takes_faults, self._nodes()):
                with contextlib.suppress(HarnessError):  # it is busy, and holds nothing of ours
                    self._connect(node)
            nodes = self._board.connected()
            self._board.call(itertools.product(nodes, ([b"hang-up"], [b"record", b"0"])))
            self.heal(Scope())
            with self.changed:
                self._recording, self._tracker = Recording(), Tracker()

    def node_starting(self, node: Node) -> list[str]:
        """Returns what must be added to the node's command line."""
        with self._changing:
            self._board.disconnect(node)
            with self.changed:
                self._tracker.forget(node)
            if not (arguments := marking_arguments(node)):
                for other in self._board.connected():
                    self._board.call([(other, [b"marked", b"0"])], _PATIENCE_S)
            self._held.discard(node)
            if node._relay:  # it can take faults before its server takes a request
                self.node_returned(node)
            elif is_this_replnode(node) and self._has_faults_for(node):
                self._held.add(node)
                threading.Thread(
                    target=self._meet, args=[node], name="replnode-faults", daemon=True
                ).start()
                arguments += ["--start-with-clients-held", "yes"]
            return arguments

    def node_returned(self, node: Node) -> None:
        with self._changing:
            if node in self._held or self._has_faults_for(node):
                self._connect(node, is_starting=True)
            self._board.call([(node, [b"ping"])])  # once thawed, it has yet to read what it missed

    def describe(self) -> list[str]:
        with self.changed:
            return [
                f"{fault.scope}: {fault.title}" + (f", hits: {fault.hits}" if fault.action else "")
                for fault in self._standing.values()
            ]

    def close(self) -> None:
        with self._changing:
            self._held.clear()
        self._board.close()
        with self.changed:
            for fault in self._standing.values():
                fault.ended = True
            self._standing = {}
            self.changed.notify_all()

    def _has_faults_for(self, node: Node) -> bool:
        has_faults = any(fault.reaches(node) for fault in self._standing.values())
        return node._takes_faults and (has_faults or self._recording.reaches(node))

    def _meet(self, node: Node) -> None:
        """The node may load for long, and whoever started it need not wait for it at all."""

        def has_its_faults() -> bool:
            with self._changing, contextlib.suppress(HarnessError, OSError):
                if node in self._held:
                    self._connect(node)
            return node not in self._held

        with contextlib.suppress(WaitTimeoutError):
            wait_until(has_its_faults)

    def _reach(self, scope: Scope) -> list[Node]:
        """Connect to the nodes of the scope. One that is away gets its faults when it returns."""
        nodes = list(filter(scope.reaches, self._nodes()))
        if not nodes:
            raise HarnessError("the cluster has not started; use `with Cluster(...)` or start()")
        if all(node._closed for node in self._nodes()):
            raise HarnessError("the cluster is closed")
        for node in nodes:
            node.faults._require_network_faults()
            self._connect(node)
        return nodes

    def _connect(self, node: Node, is_starting: bool = False) -> None:
        if node in self._board.connected():
            return
        if not (node._relay and is_starting) and (not node.running or _is_deaf(node)):
            return
        try:
            self._board.connect(node)
        except ConnectionError:  # it is starting or dying
            return
        rules = [f for f in self._standing.values() if f.action and f.reaches(node)]
        words = [[b"marked", b"%d" % all(map(marking_arguments, self._nodes()))]]
        words += [self._words_to_set(rule, node) for rule in rules if not rule.quota.spent]
        words += [[b"record", b"1"]] if self._recording.reaches(node) else []
        if node in self._held or len(self._conditions(node)) > 1:
            words.append(self._conditions(node))  # last, since it ends the hold
        self._held.discard(node)
        self._board.call((node, each) for each in words)

    def _words_to_set(self, fault: Standing, node: Node) -> Args:
        if fault.action:
            return [b"rule", fault.id, fault.scope.target, *fault.words]
        return self._conditions(node)

    def _conditions(self, node: Node) -> Args:
        conditions = (f for f in self._standing.values() if not f.action and f.reaches(node))
        return [b"conditions", *(word for f in conditions for word in (f.scope.target, *f.words))]

    def _words_to_end(self, fault: Standing, node: Node) -> Args:
        return [b"release", fault.id] if fault.action else self._conditions(node)

    def _hear(self, node: Node, words: Args) -> None:
        match words:
            case [b"request", _, _, connection, _, _, rule_ids, *_]:
                self._recording.add(request := self._tracker.arrived(node, words[1:]))
                if rule_ids:
                    self._stop_or_decide(request, connection, rule_ids.split(b","))
            case [b"ran", ticket]:
                self._tracker.ran(node, ticket)
            case [b"hit", ticket, rule_id]:
                hit = self._tracker.hit(node, ticket)
                if fault := self._standing.get(rule_id):
                    fault.hits, fault.latest = fault.hits + 1, hit or fault.latest

    def _stop_or_decide(self, request: Request, connection: bytes, rule_ids: Args) -> None:
        for rule in map(self._standing.get, rule_ids):
            if rule and rule.stopped is not None:
                rule.stopped.append(Stopped(request, connection, rule_ids))
                return
        self._decide(request, connection, rule_ids)

    def _decide(self, request: Request, connection: bytes, rule_ids: Args) -> None:
        known = (self._standing[rule_id] for rule_id in rule_ids if rule_id in self._standing)
        rules = [rule for rule in known if rule.reaches(request.node)]
        due = first_due([rule.quota for rule in rules])
        if due is None:
            self._board.send(request.node, b"decide", connection, b"")
            return
        rule = rules[due]
        rule.granted += 1
        request.fault = rule.action.value if rule.action else None
        self._board.send(request.node, b"decide", connection, rule.id)
        for node in self._board.connected() if rule.quota.spent else ():
            self._board.send(node, b"retire", rule.id)


def _is_deaf(node: Node) -> bool:
    return node.frozen and not node._relay
