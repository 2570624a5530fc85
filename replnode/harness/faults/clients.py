"""The application's connections to a cluster, and the faults that they can take."""

from typing import Self

from replnode.faults import client_words
from replnode.faults.rules import Action, Rule
from replnode.harness.errors import HarnessError
from replnode.harness.faults.director import Director, Standing
from replnode.harness.faults.recording import Request, Scope
from replnode.harness.faults.request_fault import RequestFault
from replnode.harness.node.faults import milliseconds
from replnode.resp.replies import CommandError
from replnode.resp.requests import Args


class Clients:
    """`cluster.clients()` returns this. It stands for the application's connections, present and
    future.

    The connections of replicas, of Sentinels and of the harness itself (`node.execute` and
    `node.client`) are never touched. A fault outlasts reconnects, failovers and restarts.

    The methods that set a fault return a `Clients` for the same connections, which as a context
    manager ends that fault on the way out: `with cluster.clients().delay(0.5): ...`.
    """

    def __init__(self, director: Director, scope: Scope) -> None:
        self.matched = 0
        """This counts the connections that the latest fault had to act on when it was set."""
        self._director, self._scope = director, scope
        self._own: list[Standing] = []  # what leaving its `with` block ends
        self._owners = [self._own]  # this object's list, and those of the ones that it came from
        self._chained: list[Standing] = []  # what the calls that led to this object have set

    def __repr__(self) -> str:
        return f"<Clients: all {self._scope}>"

    def __enter__(self) -> Self:
        self._chained = []
        return self

    def __exit__(self, *exception: object) -> None:
        self._director.end(self._own)
        self._own.clear()

    def delay(self, seconds: float) -> Self:
        """Deliver every reply this much later. Requests still run at once."""
        return self._condition("DELAY", b"%d" % milliseconds(seconds))

    def throttle(self, bytes_per_second: int) -> Self:
        """Deliver each connection's replies at no more than this rate."""
        return self._condition("THROTTLE", _byte_count("throttle", bytes_per_second))

    def fragment(self, size: int = 1) -> Self:
        """Deliver replies in pieces of at most `size` bytes."""
        return self._condition("FRAGMENT", _byte_count("fragment", size))

    def cut(self) -> Self:
        """Close the connections, and until healed close each new one at its first request."""
        return self._condition("CUT")

    def blackhole(self) -> Self:
        """Pass nothing either way and close nothing. What was sent meanwhile arrives on `heal`."""
        return self._condition("BLACKHOLE")

    def drop(self) -> Self:
        """Close the connections that exist. New ones work."""
        return self._strike(b"DROP")

    def half_open(self) -> Self:
        """Make the connections that exist go silent for good, without closing. New ones work."""
        return self._strike(b"HALF-OPEN")

    def heal(self) -> Self:
        """End every fault on these connections, and release what `on` holds.

        Half-open connections stay as they are.
        """
        self._director.heal(self._scope)
        return self

    def on(
        self, *commands: str, key: str | bytes | None = None, skip: int = 0, times: int | None = 1
    ) -> "Selection":
        """Pick requests, for a fault that one of the result's methods then sets.

        `commands` are names as they go over the wire, such as `"INCRBY"` or `"CLIENT KILL"`. With
        none, every request is picked but those that set up a connection. `key` is a glob that one
        of the request's keys or channels must match; the keys of EXEC are those of its commands.
        The fault lets `skip` matching requests pass and then acts on `times` of them, or on all if
        that is None. Both count across all the nodes and connections.
        """
        for command in commands:
            if not isinstance(command, str | bytes) or b"," in _encoded(command):
                raise HarnessError(f"on() takes each command's name by itself, not {command!r}")
        if not isinstance(key, str | bytes | None):
            raise HarnessError(f"key= is one glob, such as 'user:*', not {key!r}")
        words = [b",".join(map(_encoded, commands)) if commands else b"*"]
        words += [] if key is None else [b"KEY", _encoded(key)]
        words += [b"SKIP", _encoded(skip), b"TIMES", _encoded("ALWAYS" if times is None else times)]
        shown = [*map(repr, commands), *([] if key is None else [f"key={key!r}"])]
        shown += [f"skip={skip}"] * (skip != 0) + [f"times={times}"] * (times != 1)
        return Selection(self._director, self._scope, words, f"on({', '.join(shown)})")

    def record(self) -> Self:
        """Start a new record of requests, which goes on until the cluster is reset."""
        self._director.record(self._scope)
        return self

    def requests(self) -> list[Request]:
        """Return what these connections have sent since `record`, in the order in which it
        arrived."""
        return self._director.requests(self._scope)

    def _condition(self, verb: str, word: bytes = b"") -> Self:
        title = f"{verb.lower()} {word.decode()}".strip()
        fault = Standing(self._scope, [verb.encode(), word], title)
        self._director.add(fault)
        for own in self._owners:
            own.append(fault)
        self.matched = self._director.count(self._scope)
        return self._followed_by(fault)

    def _followed_by(self, *faults: Standing) -> Self:
        """An object of its own, so that a `with` block ends no fault that was set outside it."""
        result = type(self)(self._director, self._scope)
        result.matched, result._chained = self.matched, [*self._chained, *faults]
        result._own += result._chained
        result._owners += self._owners
        return result

    def _strike(self, verb: bytes) -> Self:
        self.matched = self._director.strike(self._scope, verb)
        if self._scope.name is not None and not self.matched:
            raise HarnessError(
                f"{verb.decode().lower()} matched nothing: there are no {self._scope}"
            )
        return self._followed_by()


class Selection:
    """`clients.on(...)` returns this. Each method sets a fault on the picked requests.

    In a pipeline, the requests before a picked one are run and answered first, and those after it
    wait for it.
    """

    def __init__(self, director: Director, scope: Scope, words: Args, title: str) -> None:
        self._director, self._scope, self._words, self._title = director, scope, words, title
        self._parse([Action.LOSE_REQUEST.value.encode()])

    def __repr__(self) -> str:
        return f"<Selection {self._title} of {self._scope}>"

    def lose_request(self) -> RequestFault:
        """Close the connection, and never run the request."""
        return self._set(Action.LOSE_REQUEST)

    def lose_reply(self) -> RequestFault:
        """Run the request, and close the connection in place of the reply."""
        return self._set(Action.LOSE_REPLY)

    def error(self, message: str) -> RequestFault:
        """Answer with this error, such as `"LOADING wait"`, and do not run the request.

        As with a real refusal, a transaction that it was part of does not run either.
        """
        if not isinstance(message, str | bytes):
            raise HarnessError(f"error() takes the reply as text, not {message!r}")
        return self._set(Action.ERROR, _encoded(message))

    def delay(self, seconds: float) -> RequestFault:
        """Run the request, and deliver its reply this much later."""
        return self._set(Action.DELAY, b"%d" % milliseconds(seconds))

    def hold_request(self) -> RequestFault:
        """Keep the request from running until `release`."""
        return self._set(Action.HOLD_REQUEST)

    def hold_reply(self) -> RequestFault:
        """Run the request, and keep its reply back until `release`."""
        return self._set(Action.HOLD_REPLY)

    def _set(self, action: Action, *arguments: bytes) -> RequestFault:
        ending = [action.value.encode(), *arguments]
        title = f"{self._title}.{action.value.replace('-', '_')}()"
        fault = Standing(
            self._scope, self._words + ending, title, action, self._parse(ending).quota
        )
        self._director.add(fault)
        return RequestFault(self._director, fault)

    def _parse(self, ending: Args) -> Rule:
        """Nodes would refuse a bad rule too, but they may all be down."""
        try:
            return client_words.parse_rule(None, self._words + ending)
        except CommandError as error:
            raise HarnessError(f"{self._title}: {error.message.removeprefix('ERR ')}") from None


def _byte_count(method: str, amount: float) -> bytes:
    """A node would take zero for no fault at all."""
    is_whole = isinstance(amount, float) and amount.is_integer()
    try:
        word = _encoded(int(amount) if is_whole else amount)
        return b"%d" % client_words.amount(word, f"{method}()", least=1)
    except CommandError as error:
        raise HarnessError(error.message.removeprefix("ERR ")) from None


def _encoded(value: object) -> bytes:
    return value if isinstance(value, bytes) else str(value).encode(errors="surrogateescape")
