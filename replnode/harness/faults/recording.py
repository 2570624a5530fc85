"""The requests that an application has sent, in one order across all the nodes."""

from dataclasses import dataclass, field

from replnode.faults.clients import size_of
from replnode.faults.rules import is_setup
from replnode.harness.errors import HarnessError
from replnode.harness.node.node import Node

_MAX_RECORDED_BYTES = 256 * 1024 * 1024
_SHOWN_ARGUMENTS = 8
_SHOWN_BYTES = 40


@dataclass(slots=True)
class Request:
    """This is one request of the application.

    `str()` gives it in a short form that is safe to print.
    """

    node: Node
    """This is the node that it was sent to."""
    connection: int
    """Connections are numbered from 1, across nodes, in the order of their first requests."""
    name: str | None
    """This is the name that the connection has from CLIENT SETNAME."""
    args: tuple[bytes, ...]
    """These are the command and its arguments, without passwords, and cut short after a
    megabyte."""
    fault: str | None = None
    """This is what a rule did to it, such as `"lose-reply"`."""
    ran: bool = True
    """This is false while a fault keeps the request from the server.

    The server may have refused one that ran.
    """
    time: float = field(default=0.0, compare=False, repr=False)
    """This is when the node came to the request, on the clock of `time.monotonic`."""

    def __str__(self) -> str:
        words = [_shown(arg) for arg in self.args[:_SHOWN_ARGUMENTS]]
        return " ".join(words + ["..."] * (len(self.args) > _SHOWN_ARGUMENTS))

    @property
    def command(self) -> str:
        """This is the command's name in capitals, such as `"INCRBY"`."""
        return self.args[0].upper().decode(errors="replace")

    @property
    def setup(self) -> bool:
        """It says whether the request prepares a connection, as HELLO, AUTH and SELECT do."""
        return is_setup(list(self.args))


@dataclass(frozen=True, slots=True)
class Scope:
    """Some of the application's connections. None stands for every node, or every name."""

    node: Node | None = None
    name: str | None = None

    def __str__(self) -> str:
        named = f" named {self.name}" if self.name else ""
        return f"clients{named}" + (f" of {self.node.name}" if self.node else "")

    @property
    def target(self) -> bytes:
        return (self.name or "*").encode()

    def reaches(self, node: Node) -> bool:
        return self.node in (None, node)

    def covers(self, other: "Scope") -> bool:
        return self.node in (None, other.node) and self.name in (None, other.name)


class Recording:
    """One list serves every scope, and each scope knows where in it its own record starts."""

    def __init__(self) -> None:
        self._requests: list[Request] = []
        self._starts: dict[Scope, int] = {}
        self._size_bytes = 0

    def reaches(self, node: Node) -> bool:
        return any(scope.reaches(node) for scope in self._starts)

    def start(self, scope: Scope) -> None:
        self._starts = {s: start for s, start in self._starts.items() if not scope.covers(s)}
        if not self._starts:
            self._requests, self._size_bytes = [], 0
        self._starts[scope] = len(self._requests)

    def add(self, request: Request) -> None:
        sender = Scope(request.node, request.name)
        if any(scope.covers(sender) for scope in self._starts):
            self._size_bytes += size_of(list(request.args))
            if self._size_bytes <= _MAX_RECORDED_BYTES:
                self._requests.append(request)

    def requests(self, scope: Scope) -> list[Request]:
        starts = [start for wider, start in self._starts.items() if wider.covers(scope)]
        if not starts:
            raise HarnessError(f"the {scope} are not being recorded; call record() first")
        if self._size_bytes > _MAX_RECORDED_BYTES:
            raise HarnessError(
                f"the record has passed {_MAX_RECORDED_BYTES >> 20} MB, and is no longer whole; "
                "call record() again to start a new one"
            )
        found = (r for r in self._requests[max(starts) :] if scope.covers(Scope(r.node, r.name)))
        return sorted(found, key=lambda request: request.time)


def _shown(arg: bytes) -> str:
    word = repr(arg[:_SHOWN_BYTES])[1:]
    is_plain = arg and word[1:-1].encode() == arg[:_SHOWN_BYTES] and " " not in word
    return (word[1:-1] if is_plain else word) + "..." * (len(arg) > _SHOWN_BYTES)
