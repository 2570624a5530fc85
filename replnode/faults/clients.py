"""The client faults in force on one server, and its record of requests.

There are two kinds. A *condition* acts on all the bytes of a connection, as a link's fault does. A
*rule* acts on single requests. The node and the relay each hold one `ClientFaults`.
"""

import dataclasses
import itertools
from collections import deque
from collections.abc import Callable
from typing import Protocol

from replnode.faults.conversation import Conversation, Stage
from replnode.faults.link import LinkFault
from replnode.faults.peers import IN_DOUBT, Identity, Peer
from replnode.faults.rules import Rule, first_due
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

_MAX_RULES = 1000
_MAX_RECORDED_BYTES = 64 * 1024 * 1024
_MAX_SHOWN_BYTES = 1024 * 1024  # of one request
_ARGUMENT_OVERHEAD_BYTES = 40
_REDACTED = b"(redacted)"
_HEALTHY = LinkFault()


class Watcher(Protocol):
    """The harness, which counts requests across nodes. See `replnode.faults.channel`."""

    recording: bool
    has_marked_the_replicas: bool
    rules: dict[bytes, Rule]

    def show_request(
        self, ticket: int, sender: Conversation, args: Args, fault: Rule | None, asked: list[Rule]
    ) -> None: ...
    def tell(self, *words: bytes) -> None: ...


class ClientFaults:
    """`keys_of` finds a request's keys. Call `apply` after changing any attribute."""

    def __init__(self, keys_of: Callable[[Args], list[bytes]]) -> None:
        self.conditions: dict[bytes | None, LinkFault] = {}  # by client name; None is all
        self.sentinel_condition = LinkFault()
        self.rules: dict[bytes, Rule] = {}
        self.watcher: Watcher | None = None
        self.conversations: dict[int, Conversation] = {}  # by number; their drivers remove them
        self.recorded: deque[tuple[int, bytes, Args]] | None = None
        self.active = False  # while it is false, requests need not be judged
        self._keys_of = keys_of
        self._recorded_bytes = 0
        self._rule_numbers, self._tickets = itertools.count(1), itertools.count(1)

    @property
    def knows_its_replicas(self) -> bool:
        return self.watcher is not None and self.watcher.has_marked_the_replicas

    def converse(self, number: int, who: Identity, wake: Callable[[], None]) -> Conversation:
        conversation = self.conversations[number] = Conversation(self, number, who, wake)
        conversation.refresh()
        return conversation

    def apply(self) -> None:
        watcher = self.watcher
        self.active = bool(
            self.conditions
            or self.sentinel_condition != _HEALTHY
            or self.recorded is not None
            or (watcher is not None and watcher.recording)
            or any(not rule.quota.spent for rule in self._all_rules())
        )
        for conversation in list(self.conversations.values()):
            if watcher is None and conversation.stage is Stage.ASKING:  # nobody will answer
                conversation.decide(conversation.ticket, None)
            conversation.refresh()
            conversation.wake()

    def add_rule(self, rule: Rule) -> int:
        if len(self.rules) >= _MAX_RULES:
            raise CommandError(f"ERR there are {_MAX_RULES} client rules already; RELEASE some")
        number = next(self._rule_numbers)
        rule.id = b"%d" % number
        self.rules[rule.id] = rule
        return number

    def release(self, rule: Rule) -> None:
        """End a rule, and let go of what it holds."""
        rule.released = True
        self.rules.pop(rule.id, None)
        if self.watcher is not None:
            self.watcher.rules.pop(rule.id, None)

    def heal_clients(self, name: bytes | None) -> None:
        self.conditions = {n: c for n, c in self.conditions.items() if name not in (None, n)}
        for rule in self._all_rules():
            if name in (None, rule.client_name):
                self.release(rule)

    def heal(self) -> None:
        self.heal_clients(None)
        self.sentinel_condition = LinkFault()
        self.apply()

    def applications(self, name: bytes | None) -> list[Conversation]:
        """These include the connections that have yet to say who they are."""
        return [
            conversation
            for conversation in self.conversations.values()
            if conversation.who.peer in (Peer.APPLICATION, *IN_DOUBT)
            and name in (None, conversation.who.name)
        ]

    def record(self, on: bool) -> None:
        self.recorded, self._recorded_bytes = deque() if on else None, 0

    def status(self) -> dict[str, str]:
        conditions = {f"client {text(name or b'*')}": c for name, c in self.conditions.items()}
        conditions["sentinels"] = self.sentinel_condition
        lines = {title: condition.describe() for title, condition in conditions.items()}
        for rule in self._all_rules():
            lines[f"client {text(rule.client_name or b'*')} rule {text(rule.id)}"] = text(
                rule.describe()
            )
        return {title: words for title, words in lines.items() if words}

    def condition_of(self, peer: Peer, name: bytes) -> LinkFault:
        if peer is not Peer.APPLICATION:
            return self.sentinel_condition if peer is Peer.SENTINEL else _HEALTHY
        general = self.conditions.get(None, _HEALTHY)
        if (own := self.conditions.get(name)) is None:
            return general
        return dataclasses.replace(
            general, **{field: value for field, value in dataclasses.asdict(own).items() if value}
        )

    def consider(self, conversation: Conversation, args: Args) -> None:
        if not self.active:
            return
        if self.recorded is not None:
            self._record(self.recorded, conversation, shown(args))
        matching = self._matching(self.rules, conversation, args)
        due = first_due([rule.quota for rule in matching])
        rule = None if due is None else matching[due]
        ticket = next(self._tickets)
        if rule is not None:
            conversation.decide(ticket, rule)
            if rule.quota.spent:
                self.apply()
        if (watcher := self.watcher) is not None:
            asked = [] if rule else self._matching(watcher.rules, conversation, args)
            if asked:
                conversation.await_decision(ticket)
            if asked or watcher.recording:
                watcher.show_request(ticket, conversation, args, rule, asked)

    def report_hit(self, rule: Rule, ticket: int) -> None:
        rule.hits += 1
        if self.watcher is not None:
            self.watcher.tell(b"hit", b"%d" % ticket, rule.id)

    def report_run(self, ticket: int) -> None:
        if self.watcher is not None:
            self.watcher.tell(b"ran", b"%d" % ticket)

    def _all_rules(self) -> list[Rule]:
        return [*self.rules.values(), *(self.watcher.rules.values() if self.watcher else ())]

    def _matching(self, rules: dict[bytes, Rule], sender: Conversation, args: Args) -> list[Rule]:
        def keys() -> list[bytes]:
            requests = (sender.transaction or []) if args[0].upper() == b"EXEC" else [args]
            return [key for request in requests for key in self._keys_of(request)]

        return [
            rule
            for rule in rules.values()
            if not rule.quota.spent and rule.matches(args, sender.who.name, keys)
        ]

    def _record(
        self, recorded: deque[tuple[int, bytes, Args]], sender: Conversation, args: Args
    ) -> None:
        recorded.append((sender.number, sender.who.name, args))
        self._recorded_bytes += size_of(args)
        while self._recorded_bytes > _MAX_RECORDED_BYTES:
            self._recorded_bytes -= size_of(recorded.popleft()[2])


def size_of(args: Args) -> int:
    return sum(map(len, args)) + _ARGUMENT_OVERHEAD_BYTES * (len(args) + 1)


def shown(args: Args) -> Args:
    """A request as a record keeps it: without passwords, and cut short if it is huge."""
    command = args[0].upper()
    if command == b"AUTH":
        return [args[0], *[_REDACTED] * len(args[1:3])]
    if command == b"HELLO" and b"AUTH" in (words := [arg.upper() for arg in args]):
        at = words.index(b"AUTH") + 1
        args = [*args[:at], *[_REDACTED] * len(args[at : at + 2]), *args[at + 2 :]]
    if size_of(args) <= _MAX_SHOWN_BYTES:
        return args
    kept, room = [], _MAX_SHOWN_BYTES
    for arg in args:
        kept.append(arg[:room])
        room -= len(arg) + _ARGUMENT_OVERHEAD_BYTES
        if room <= 0:
            break
    return [*kept, b"(cut short)"]
