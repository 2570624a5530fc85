"""The server's end of the channel over which the harness sets client faults and hears of them.

`skip` and `times` count across all the nodes of a cluster, and a record must outlast the node that
it was made on. So the harness keeps both. The server shows it each request that one of its rules
matches, and holds that request until the harness has decided.

Both sides send arrays of strings, as requests are sent. The harness sends these:

    rule ID TARGET WORDS...       add a rule; the words are those after ON
    retire ID                     it picks no more requests, but keeps what it holds
    release ID                    end it; answered with the commands that it passed over
    conditions [TARGET VERB N]... replace all the conditions; N is empty for CUT and BLACKHOLE
    client WORDS...               as DEBUG FAULT CLIENT
    count TARGET                  answered with the number of its connections
    record 1|0                    show every request, or only those that a rule matches
    hang-up [ID]                  close every application's connection, whatever its state,
                                  except where that rule holds a reply
    last-reply ID                 deliver the reply that the rule holds, and close behind it
    marked 1|0                    whether all the replicas make themselves known at once
    ping
    decide CONNECTION ID          the rule that acts on its request; empty for none

All but `retire` and `decide` are answered, in order, by `done RESULT...` or `error MESSAGE`.
The server also sends these, when they happen:

    request TICKET NANOSECONDS CONNECTION NAME FAULT ID,ID... ARGUMENTS...
    ran TICKET                    a request that was picked, or asked about, went to the server
    hit TICKET ID
"""

import time
from collections.abc import Callable

from replnode.faults import client_words
from replnode.faults.clients import ClientFaults, shown
from replnode.faults.conversation import Conversation, Stage
from replnode.faults.rules import Quota, Rule
from replnode.resp.encoder import encode_command
from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, raw
from replnode.resp.requests import Args

# The driver closes a channel whose unsent output is larger than this.
MAX_CHANNEL_BYTES = 256 * 1024 * 1024
# These set no new fault, so a driver need not first catch up with its connections.
CHORES = (b"decide", b"ping", b"retire", b"release", b"count")
_MAX_RULES = 10_000


class Channel:
    """`write` sends bytes to the harness at once. A new channel takes the place of an old one."""

    def __init__(self, faults: ClientFaults, write: Callable[[bytes], None]) -> None:
        self.recording = self.has_marked_the_replicas = False
        self.rules: dict[bytes, Rule] = {}
        self._faults, self._write = faults, write

    def open(self) -> None:
        self._end_watch()
        self._faults.watcher = self

    def close(self) -> None:
        if self._faults.watcher is self:
            self._end_watch()

    def obey(self, words: Args) -> None:
        match words:
            case [b"decide", number, rule_id]:
                if (asker := self._conversation(number)) and asker.stage is Stage.ASKING:
                    asker.decide(asker.ticket, self.rules.get(rule_id))
                    asker.wake()
            case [b"retire", rule_id]:
                if rule_id in self.rules:
                    self.rules[rule_id].quota.times = 0
                    self._faults.apply()
            case [b"ping"]:
                self.tell(b"done")
            case _:
                try:
                    result = self._change(words)
                except CommandError as error:
                    self.tell(b"error", raw(error.message))
                else:
                    self._faults.apply()
                    self.tell(b"done", *result)

    def show_request(
        self, ticket: int, sender: Conversation, args: Args, fault: Rule | None, asked: list[Rule]
    ) -> None:
        numbers = (b"%d" % number for number in (ticket, time.monotonic_ns(), sender.number))
        action = fault.action.value.encode() if fault else b""
        rule_ids = b",".join(rule.id for rule in asked)
        self.tell(b"request", *numbers, sender.who.name, action, rule_ids, *shown(args))

    def tell(self, *words: bytes) -> None:
        self._write(encode_command(list(words)))

    def _change(self, words: Args) -> Args:
        faults = self._faults
        match words:
            case [b"rule", rule_id, target, *rest] if len(self.rules) < _MAX_RULES:
                rule = client_words.parse_rule(client_words.client_name(target), rest)
                rule.id, rule.quota = rule_id, Quota(times=None)
                self.rules.setdefault(rule_id, rule)
            case [b"release", rule_id]:
                if found := self.rules.get(rule_id):
                    faults.release(found)
                    return list(found.passed_over)
            case [b"conditions", *rest] if len(rest) % 3 == 0:
                faults.conditions = {}
                for target, *condition in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
                    name = client_words.client_name(target)
                    client_words.add_condition(faults, name, list(filter(None, condition)))
            case [b"client", *rest]:
                return [str(client_words.obey_client(faults, rest)).encode()]
            case [b"count", target]:
                return [b"%d" % len(faults.applications(client_words.client_name(target)))]
            case [b"record", switch]:
                self.recording = switch == b"1"
            case [b"marked", switch]:
                self.has_marked_the_replicas = switch == b"1"
            case [b"hang-up", *spared]:
                for conversation in faults.applications(None):
                    if not any(map(conversation.holds_reply_for, spared)):
                        conversation.is_dropped = True
            case [b"last-reply", rule_id]:
                for conversation in faults.applications(None):
                    if conversation.holds_reply_for(rule_id):
                        conversation.close_behind_reply(time.monotonic())
            case _:
                raise CommandError("ERR the channel for client faults does not take that")
        return []

    def _conversation(self, number: bytes) -> Conversation | None:
        return self._faults.conversations.get(parse_int(number) or 0)

    def _end_watch(self) -> None:
        faults = self._faults
        for rule in list(faults.watcher.rules.values()) if faults.watcher else ():
            faults.release(rule)
        faults.watcher = None
        faults.apply()
