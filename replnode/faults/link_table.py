"""The words of `DEBUG FAULT LINK`, and which fault they have put on which link.

The node and the relay each keep a `LinkTable`, and apply what it says to their own links.
"""

import re
from typing import NamedTuple

from replnode.faults.link import LinkFault
from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

MASTER = "master"  # the target for a replica's own link

_TARGET = re.compile(r"\*|master|([\x21-\x7e]{1,255}:)?(0|[1-9]\d{0,4})")
_SWITCHES = ("hold", "blackhole", "cut")
_AMOUNTS = {
    "delay": "delay_ms",
    "throttle": "throttle",
    "fragment": "fragment",
    "cut-after": "cut_after",
}
_MAX_AMOUNT = 2**48
_USAGE = (
    "ERR usage: DEBUG FAULT LINK <port|host:port|*|MASTER> HOLD | DELAY ms | THROTTLE bytes_per_s"
    " | FRAGMENT bytes | CUT | DROP | BLACKHOLE | CUT-AFTER bytes | HEAL"
)


class LinkOrder(NamedTuple):
    target: str
    action: str
    amount: int


def parse_order(words: Args) -> LinkOrder:
    """`words` follow `DEBUG FAULT LINK`."""
    match [text(word).lower() for word in words]:
        case [target, _, *_] if not _TARGET.fullmatch(target):
            pass
        case [target, action] if action in (*_SWITCHES, "drop", "heal"):
            return LinkOrder(target, action, 0)
        case [target, action, _] if action in _AMOUNTS:
            if (amount := parse_int(words[2])) is None:
                raise CommandError("ERR value is not an integer or out of range")
            if not 0 <= amount <= _MAX_AMOUNT:
                raise CommandError(
                    f"ERR value is out of range, value must between 0 and {_MAX_AMOUNT}"
                )
            return LinkOrder(target, action, amount)
    raise CommandError(_USAGE)


def names_of(host: str, port: int) -> tuple[str, ...]:
    """The targets that name a replica, narrowest first."""
    return f"{host.lower()}:{port}", str(port), "*"


def not_a_replica(target: str, connection: str) -> CommandError:
    """The error for a target that is the source address of a connection."""
    return CommandError(
        f"ERR {target} is where {connection} comes from, and no replica announces it. LINK takes a "
        "replica's listening port; for an application's connections, see DEBUG FAULT CLIENT"
    )


class LinkTable:
    """Faults by target. A link has those of the narrowest target that names it."""

    def __init__(self) -> None:
        self._faults: dict[str, LinkFault] = {}

    def obey(self, order: LinkOrder) -> None:
        """DROP changes nothing here; it is for the caller to carry out."""
        target, action, amount = order
        if action in _AMOUNTS:
            setattr(self._faults.setdefault(target, LinkFault()), _AMOUNTS[action], amount)
        elif action in _SWITCHES:
            setattr(self._faults.setdefault(target, LinkFault()), action, True)
        elif action == "heal":
            for name in list(self._faults):
                if target in (name, name.rpartition(":")[2]) or (target == "*" and name != MASTER):
                    del self._faults[name]

    def fault_of(self, *names: str) -> LinkFault | None:
        return next((self._faults[name] for name in names if name in self._faults), None)

    def clear(self) -> None:
        self._faults.clear()

    def status(self) -> dict[str, str]:
        described = {f"link {target}": fault.describe() for target, fault in self._faults.items()}
        return {name: words for name, words in described.items() if words}
