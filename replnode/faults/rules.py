"""A rule picks an application's requests by command and key, and says what happens to them."""

import enum
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from replnode.resp.glob import matcher
from replnode.resp.requests import Args

COMMAND_NAME = re.compile(rb"[A-Za-z_][\w.:-]{0,127}([ |][\w.:-]{1,128})?")

_SETUP_COMMANDS = frozenset(
    {
        *(b"HELLO", b"AUTH", b"SELECT", b"READONLY", b"CLIENT SETINFO", b"CLIENT SETNAME"),
        *(b"CLIENT CAPA", b"CLIENT MAINT_NOTIFICATIONS", b"CLIENT TRACKING"),
        *(b"CLIENT NO-EVICT", b"CLIENT NO-TOUCH"),
    }
)
_MAX_NAMES_PASSED_OVER = 20
_MAX_NAME_BYTES = 128


class Action(enum.Enum):
    LOSE_REQUEST = "lose-request"
    LOSE_REPLY = "lose-reply"
    ERROR = "error"
    DELAY = "delay"
    HOLD_REQUEST = "hold-request"
    HOLD_REPLY = "hold-reply"


@dataclass(slots=True)
class Quota:
    """Which of the requests that a rule matches it acts on: `times` of them, after `skip`."""

    skip: int = 0
    times: int | None = 1  # None is without end

    @property
    def spent(self) -> bool:
        return self.times == 0


def first_due(quotas: Sequence[Quota]) -> int | None:
    """Count one request against the quota of each rule that matches it, oldest rule first.

    Returns the index of the rule that acts on it. Any other that is due waits for a later request.
    """
    chosen = None
    for index, quota in enumerate(quotas):
        if quota.skip:
            quota.skip -= 1
        elif chosen is None and not quota.spent:
            chosen = index
            if quota.times is not None:
                quota.times -= 1
    return chosen


@dataclass(slots=True, eq=False)
class Rule:
    client_name: bytes | None  # None is every connection
    commands: frozenset[bytes]  # as `command_names` spells them; none is all but set-up
    key_pattern: bytes | None
    action: Action
    quota: Quota
    error: bytes = b""
    delay_ms: int = 0
    id: bytes = b""
    hits: int = 0
    released: bool = False
    # What it saw and did not match, to help whoever wonders why it never fired.
    passed_over: dict[bytes, None] = field(default_factory=dict)

    def matches(self, args: Args, client_name: bytes, keys: Callable[[], list[bytes]]) -> bool:
        if self.client_name not in (None, client_name):
            return False
        names = command_names(args)
        named = not self.commands.isdisjoint(names) if self.commands else not is_setup(args)
        if named and (self.key_pattern is None or any(map(matcher(self.key_pattern), keys()))):
            return True
        if len(self.passed_over) < _MAX_NAMES_PASSED_OVER and not is_setup(args):
            self.passed_over[names[0]] = None
        return False

    def describe(self) -> bytes:
        words = [b"on", b",".join(sorted(self.commands)) or b"*"]
        if self.key_pattern is not None:
            words += [b"key", self.key_pattern]
        return b" ".join([*words, self.action.value.encode(), b"hits %d" % self.hits])


def command_names(args: Args) -> tuple[bytes, ...]:
    """The request's command in capitals, alone and with the word that may be its subcommand."""
    name = args[0][:_MAX_NAME_BYTES].upper()
    return (name, b"%b %b" % (name, args[1][:_MAX_NAME_BYTES].upper())) if args[1:] else (name,)


def is_setup(args: Args) -> bool:
    """Whether client libraries send this by themselves, to prepare a new connection."""
    return not _SETUP_COMMANDS.isdisjoint(command_names(args))
