"""The requests of one run and what became of them, and how that reads as a story."""

from collections import Counter
from dataclasses import dataclass, field

from replnode.harness.faults.recording import Request
from replnode.output import printable, without_secrets

_REQUEST_CHARS = 48
_WHOLE_STORY_REQUESTS = 30
_FOLLOWERS_SHOWN = 5
_BEFORE_A_FAULT, _AFTER_A_FAULT, _AT_THE_END = 5, 10, 3
# Commands whose second word is part of their name. Any other second word may be a random key.
_CONTAINERS = ("ACL", "CLIENT", "CONFIG", "FUNCTION", "PUBSUB", "SCRIPT", "XGROUP", "XINFO")


@dataclass(slots=True)
class Sent:
    number: int
    request: Request
    to_master: bool
    fate: str = ""
    """What a fault did to it."""
    before: list[str] = field(default_factory=list)
    after: list[str] = field(default_factory=list)
    """What happened to the cluster just before it, and just after."""
    followers: list["Sent"] = field(default_factory=list)
    more_followers: int = 0

    @property
    def kind(self) -> str:
        """What must be the same in every clean run. Keys and values may differ."""
        words = [self.request.command]
        if words[0] in _CONTAINERS and self.request.args[1:]:
            words.append(self.request.args[1].upper().decode(errors="replace"))
        return " ".join(words if self.to_master else [*words, "to a replica"])

    def shown(self, limit: int = _REQUEST_CHARS) -> str:
        # Passwords are hidden before anything is cut short, since half of one is not recognised.
        words = [_word(arg) for arg in self.request.args[:limit]]
        text = printable(" ".join(words))
        return text if len(text) <= limit else text[: limit - 3] + "..."


@dataclass
class Trace:
    sent: list[Sent] = field(default_factory=list)
    unlisted: int = 0
    """Requests beyond those that a trace keeps."""
    struck: int = 0
    """How many of the planned faults have acted."""
    placed: int = 0
    """How many found their request. One on a reply acts only when there is a reply."""

    @property
    def kinds(self) -> list[str]:
        return [each.kind for each in self.sent]

    def is_reordering_of(self, other: "Trace") -> bool:
        """Threads and tasks send the same requests in any order, over several connections."""
        connections = [{each.request.connection for each in t.sent} for t in (self, other)]
        return max(map(len, connections)) > 1 and Counter(self.kinds) == Counter(other.kinds)

    def mention(self, unnumbered: Sent) -> None:
        """Tell of a request that takes no fault and has no number."""
        latest = self.sent[-1]
        if len(latest.followers) < _FOLLOWERS_SHOWN:
            latest.followers.append(unnumbered)
        else:
            latest.more_followers += 1

    def story(self) -> list[str]:
        shown = self._worth_showing()
        number_width = len(str(len(self.sent)))
        request_width = max((len(each.shown()) for each in shown), default=0)
        indent, lines, previous = " " * (number_width + 2), [], 0
        for each in shown:
            if skipped := each.number - previous - 1:
                lines.append(f"{indent}({skipped} more)")
            previous = each.number
            lines += [f"{indent}* {event}" for event in each.before]
            lines.append(
                f"{each.number:>{number_width}}  {each.request.node.name}  "
                f"{each.shown():<{request_width}}  {self._remark(each)}".rstrip()
            )
            lines += [f"{indent}{it.request.node.name}  {it.shown()}" for it in each.followers]
            lines += [f"{indent}({each.more_followers} more)"] * bool(each.more_followers)
            lines += [f"{indent}* {event}" for event in each.after]
        return lines + [f"{indent}({self.unlisted} more)"] * bool(self.unlisted)

    def _remark(self, sent: Sent) -> str:
        if sent.fate:
            return f"<- {sent.fate}"
        remarks = [] if sent.to_master else ["to a replica"]
        earlier = [e for e in self.sent[: sent.number - 1] if e.request.args == sent.request.args]
        if earlier and earlier[-1].fate:
            remarks.insert(0, f"the same as {earlier[-1].number}")
        return f"({', '.join(remarks)})" if remarks else ""

    def _worth_showing(self) -> list[Sent]:
        if len(self.sent) <= _WHOLE_STORY_REQUESTS:
            return self.sent
        faulty = [each.number for each in self.sent if each.fate] or [1]
        return [
            each
            for each in self.sent
            if each.number > len(self.sent) - _AT_THE_END
            or each.after
            or any(-_BEFORE_A_FAULT <= each.number - at <= _AFTER_A_FAULT for at in faulty)
        ]


def _word(arg: bytes) -> str:
    text = without_secrets(arg[:4096].decode(errors="backslashreplace"))
    return text if text.split() == [text] else f'"{text}"'
