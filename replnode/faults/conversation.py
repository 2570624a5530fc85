"""What faults do to one client's requests and replies, with no I/O.

The node and the relay each drive a `Conversation` for a connection. They show it each request
before the server gets it (`judge`), give it the server's output (`reply` and `push`), and write
what it lets out (`pull`).

A request that a rule picks is set apart from its neighbours in a pipeline. It waits until those
before it are answered, and those after it wait for it. That makes a fault exact, and it tells
which bytes are the reply. The stages of such a request are:

    FREE -> ASKING            the harness must say whether a rule that spans nodes is due
    FREE, ASKING -> PICKED    a rule acts on it, once the earlier requests are answered
    PICKED -> HOLDING_REQUEST by hold-request; back to PICKED when the rule is released
    PICKED -> RUNNING         the server has it, and its reply is awaited
    RUNNING -> HOLDING_REPLY  by hold-reply or delay; then FREE when released or due

Lose-request ends the connection from PICKED, and lose-reply from RUNNING.

A connection may be dropped or silenced before it has said who it is. That is only noted, and takes
effect if it turns out to be an application's.
"""

import enum
import math
from collections.abc import Callable
from typing import Protocol

from replnode.faults import peers
from replnode.faults.link import LinkFault, Shaper
from replnode.faults.peers import IN_DOUBT, Identity, Peer
from replnode.faults.rules import Action, Rule
from replnode.resp.requests import Args

# The server gets this in place of a request that a rule answers with an error. Refusing it does to
# a transaction what refusing the real request would: it spoils it, or for EXEC discards it.
_REFUSED_COMMAND = [b"REPLNODE-FAULT"]
_REFUSED_EXEC = [b"EXEC", b"REPLNODE-FAULT"]
_MAX_QUEUED_REMEMBERED = 10_000
_MAX_KEY_BYTES = 1024
_DOUBT_S = 1.0  # all but applications say who they are at once, so a longer silence tells too


class Stage(enum.Enum):
    FREE = enum.auto()
    ASKING = enum.auto()
    PICKED = enum.auto()
    HOLDING_REQUEST = enum.auto()
    RUNNING = enum.auto()
    HOLDING_REPLY = enum.auto()


_WAITING_ON_A_FAULT = (Stage.ASKING, Stage.HOLDING_REQUEST, Stage.HOLDING_REPLY)


class Referee(Protocol):
    """The faults in force on the server."""

    @property
    def knows_its_replicas(self) -> bool: ...

    def condition_of(self, peer: Peer, name: bytes) -> LinkFault: ...

    def consider(self, conversation: "Conversation", args: Args) -> None:
        """Call `decide`, or `await_decision` now and `decide` later, or neither to let it pass."""

    def report_hit(self, rule: Rule, ticket: int) -> None: ...
    def report_run(self, ticket: int) -> None: ...


class Conversation:
    """`wake` is called when something other than its driver has changed what it will do."""

    def __init__(
        self, referee: Referee, number: int, who: Identity, wake: Callable[[], None]
    ) -> None:
        self.number, self.who, self.wake = number, who, wake
        self.transaction: list[Args] | None = None  # what MULTI has queued, for the keys of EXEC
        self.is_dropped = self.is_silenced = False
        self.stage = Stage.FREE
        self.ticket = 0  # the referee's number for the request that is being judged
        self._referee = referee
        self._doubt_ends_s = math.inf
        self._rule: Rule | None = None
        self._shaper = Shaper()
        self._held: list[bytes] = []
        self._held_bytes = 0
        self._held_until_s = math.inf
        self._hit_is_owed = False
        self._closing = self._aborted = False

    @property
    def queued_bytes(self) -> int:
        return self._shaper.queued_bytes + self._held_bytes

    @property
    def half_open(self) -> bool:
        return self.is_silenced and self.who.peer in (Peer.APPLICATION, Peer.NEW)

    @property
    def silent(self) -> bool:
        return self.half_open or self._shaper.fault.blackhole

    @property
    def is_delayed(self) -> bool:
        return self._shaper.fault.delay_ms > 0

    @property
    def wants_input(self) -> bool:
        """Unread input waits in the kernel, and so does the news that the client has left.

        That is why a held request still runs after its client has given up, as on a slow network.
        """
        return self.half_open or not (
            self._closing or self._shaper.fault.blackhole or self.stage in _WAITING_ON_A_FAULT
        )

    @property
    def finished(self) -> bool:
        """The driver must close the client's socket, once it has written what it pulled."""
        return self.aborted or (self._closing and not self.silent and not self.queued_bytes)

    @property
    def aborted(self) -> bool:
        """The driver must close the client's socket without writing any more."""
        return self._aborted or (self.is_dropped and self.who.peer is Peer.APPLICATION)

    @property
    def at_ease(self) -> bool:
        """Nothing of a fault is left here, so that a node may stop driving this."""
        is_struck = (self.is_dropped or self.is_silenced) and self.who.peer in IN_DOUBT
        return self.stage is Stage.FREE and not (
            self.queued_bytes or self.silent or self._closing or self.aborted or is_struck
        )

    def glance(self, data: bytes) -> None:
        """Show all input as it is read, before any request in it is judged."""
        if self.who.peer is Peer.NEW:
            self.who.peer = peers.opening_with(data)
            self.refresh()

    def judge(self, args: Args, idle: bool) -> Args | None:
        """What the server gets for this request, or None if the driver must show it again later.

        `idle` says that all the earlier requests are answered, and their replies given to `reply`.
        """
        if self._closing or self.aborted or self.silent:
            return None
        if self.stage is Stage.FREE:
            if not args:
                return args
            self._recognise(args)
            if self.aborted or self.silent:
                return None
            if self.who.peer is Peer.APPLICATION:
                self._referee.consider(self, args)
            if self.stage is Stage.FREE:
                self._follow_transaction(args)
                return args
        return self._act(args, idle) if self.stage is Stage.PICKED else None

    def overhear(self, args: Args) -> None:
        """Note a request that the server had begun to get before any fault was set."""
        if args:
            self._recognise(args)
            self._follow_transaction(args)

    def await_decision(self, ticket: int) -> None:
        self.ticket, self.stage = ticket, Stage.ASKING

    def decide(self, ticket: int, rule: Rule | None) -> None:
        self.ticket, self._rule, self.stage = ticket, rule, Stage.PICKED

    def reply(self, data: bytes, is_last: bool, now_s: float) -> None:
        """Take a piece of a reply. One that the server leaves unanswered has one empty piece."""
        rule = self._rule
        if self.stage is not Stage.RUNNING or rule is None:
            self.push(data, now_s)
        elif rule.action is Action.ERROR:
            if is_last:
                self.stage = Stage.FREE
                self._referee.report_hit(rule, self.ticket)
                self.push(b"-%b\r\n" % rule.error if data else b"", now_s)
        elif rule.released:
            self.stage = Stage.FREE
            self.push(data, now_s)
        elif rule.action is Action.LOSE_REPLY:
            self._lose(rule)
        else:
            self.stage, self._hit_is_owed = Stage.HOLDING_REPLY, True
            is_timed = rule.action is Action.DELAY
            self._held_until_s = now_s + rule.delay_ms / 1000 if is_timed else math.inf
            self.push(data, now_s)

    def push(self, data: bytes, now_s: float) -> None:
        """Take output that answers no request."""
        if not data or self._closing or self.aborted or self.half_open:
            return
        if self.stage is Stage.HOLDING_REPLY:
            self._held.append(data)
            self._held_bytes += len(data)
        else:
            self._shaper.push(data, now_s)

    def pull(self, now_s: float) -> bytes:
        """The next bytes for the client, or nothing if none are due."""
        if self.who.peer in IN_DOUBT:
            self._weigh_silence(now_s)
        is_released = self._rule is not None and self._rule.released
        if self.stage is Stage.HOLDING_REPLY and (is_released or now_s >= self._held_until_s):
            self._pay_hit()
            self.stage = Stage.FREE
            self.push(self._take_held(), now_s)
            self.wake()
        return b"" if self.half_open else self._shaper.pull(now_s)

    def written(self, socket_is_full: bool) -> None:
        """Call this after writing. A hold is reported only now, when earlier replies have left,
        so that a test which then kills the server loses nothing but what is held."""
        if self._hit_is_owed and (socket_is_full or not self._shaper.queued_bytes):
            self._pay_hit()

    def next_due_s(self) -> float:
        held_until_s = self._held_until_s if self.stage is Stage.HOLDING_REPLY else math.inf
        due_s = math.inf if self.half_open else min(self._shaper.next_due(), held_until_s)
        return min(due_s, self._doubt_ends_s) if self.who.peer in IN_DOUBT else due_s

    def refresh(self) -> None:
        """Take up the faults that are in force now."""
        who = self.who
        if who.peer is Peer.POSSIBLE_REPLICA and self._referee.knows_its_replicas:
            who.peer = Peer.APPLICATION
        self._shaper.fault = self._referee.condition_of(who.peer, who.name)
        if self._shaper.fault.cut and not self.half_open:
            self._aborted = True
        if self._rule is not None and self._rule.released:
            self._pay_hit()
            if self.stage is Stage.HOLDING_REQUEST:
                self.stage = Stage.PICKED

    def abort(self) -> None:
        self._aborted = True

    def holds_reply_for(self, rule_id: bytes) -> bool:
        rule = self._rule
        return self.stage is Stage.HOLDING_REPLY and rule is not None and rule.id == rule_id

    def close_behind_reply(self, now_s: float) -> None:
        """Let out the reply that is held, as the last thing that the client gets."""
        self.stage = Stage.FREE
        self.push(self._take_held(), now_s)
        self.server_closed()

    def server_closed(self) -> None:
        """Replies that are on their way still arrive. One that is held is lost."""
        self._pay_hit()
        self._take_held()
        self.stage, self._closing = Stage.FREE, True

    def _recognise(self, args: Args) -> None:
        if self.who.note(args):
            self.refresh()

    def _weigh_silence(self, now_s: float) -> None:
        """An idle application must see its connection close, though it never said who it is."""
        who = self.who
        is_cut = who.peer is not Peer.NEW and self._referee.condition_of(Peer.APPLICATION, b"").cut
        if not (self.is_dropped or is_cut):
            self._doubt_ends_s = math.inf
        elif now_s < self._doubt_ends_s:
            self._doubt_ends_s = min(self._doubt_ends_s, now_s + _DOUBT_S)
        else:
            who.peer = Peer.APPLICATION
            self.refresh()

    def _act(self, args: Args, idle: bool) -> Args | None:
        rule = self._rule
        if rule is None or rule.released:
            self.stage = Stage.FREE
        elif not idle:
            return None
        elif rule.action is Action.LOSE_REQUEST:
            self._lose(rule)
            return None
        elif rule.action is Action.HOLD_REQUEST:
            self.stage, self._hit_is_owed = Stage.HOLDING_REQUEST, True
            return None
        else:
            self.stage = Stage.RUNNING
            if rule.action is Action.ERROR:
                if args[0].upper() != b"EXEC":
                    return _REFUSED_COMMAND
                self.transaction = None
                return _REFUSED_EXEC
        self._referee.report_run(self.ticket)
        self._follow_transaction(args)
        return args

    def _lose(self, rule: Rule) -> None:
        self._referee.report_hit(rule, self.ticket)
        self.stage, self._closing = Stage.FREE, True

    def _pay_hit(self) -> None:
        if self._hit_is_owed and self._rule is not None:
            self._hit_is_owed = False
            self._referee.report_hit(self._rule, self.ticket)

    def _take_held(self) -> bytes:
        held, self._held, self._held_bytes = b"".join(self._held), [], 0
        return held

    def _follow_transaction(self, args: Args) -> None:
        command = args[0].upper()
        if command in (b"EXEC", b"DISCARD", b"RESET"):
            self.transaction = None
        elif self.transaction is None:
            self.transaction = [] if command == b"MULTI" else None
        elif len(self.transaction) < _MAX_QUEUED_REMEMBERED:
            self.transaction.append([arg[:_MAX_KEY_BYTES] for arg in args])
