"""Plans which fault comes when. The plan follows from the seed, never from how the run goes."""

import random
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

FAULTS = {
    "lose-request": "a request never runs, and its connection closes",
    "lose-reply": "a request runs, and its connection closes unanswered",
    "clients": "the application's connections are dropped, cut, silent or slow for a moment",
    "half-open": "the application's connections go silent for good",
    "link": "a replica's link is held, cut, slowed or made to sync anew",
    "replica": "a replica is killed, stopped or frozen, and comes back later",
    "crash": "the master dies, and a moment later a replica is promoted",
    "crash-replicated": "the master dies when a replica has all that it ran",
    "crash-unreplicated": "the master dies with writes that it answered and did not replicate",
    "promote": "a replica is promoted while the master lives",
    "failover": "the master hands over and loses nothing; its connections close",
    "demote": "the master hands over and loses nothing; its connections stay",
}
CLIENT_FAULTS = ("lose-request", "lose-reply", "clients", "half-open")
SERVER_FAULTS = ("link", "replica", "crash", "promote", "failover", "demote")
"""What our own writers run through, unless they are given others."""

_PAUSE_S = (0.05, 0.4)
_CLIENT_CONDITIONS: list[tuple[Any, ...]] = [
    ("cut",),
    ("blackhole",),
    ("delay", 0.05),
    ("fragment", 3),
]
_LINK_FAULTS: dict[str, tuple[float, ...]] = {
    "hold": (),
    "cut": (),
    "drop": (),
    "blackhole": (),
    "full_sync": (),
    "delay": (0.005, 0.05, 0.3),
    "throttle": (2000, 50_000),
    "fragment": (1, 7, 100),
    "cut_after": (1, 45, 130, 4000),
}


@dataclass(frozen=True)
class ChaosEvent:
    """An event is one step of a chaos run.

    `str()` gives it as a line such as `link node-1 hold`.
    """

    at_s: float
    """This is the step's time in the schedule, in seconds.

    The time that earlier steps took is not counted.
    """
    action: str
    """It is a word such as `"kill-master"`, `"promote"`, `"link"`, `"lose-reply"` or `"heal"`."""
    node: str | None = None
    """This is the name of the node that it acts on, if there is one."""
    detail: tuple[Any, ...] = ()
    """This is the rest of the line, such as `("delay", 0.3)` for a link."""

    def __str__(self) -> str:
        return " ".join([self.action, *filter(None, [self.node]), *map(str, self.detail)])

    def timed(self) -> str:
        """Return the event as a line that starts with its time."""
        return f"{self.at_s:7.2f} s  {self}"


def plan_directives(seed: int, nodes: int) -> list[dict[str, Any]]:
    """Nodes differ in what they keep on disk and in how they sync."""
    rng = random.Random(f"directives {seed}")
    return [
        {
            "appendonly": rng.random() < 0.5,
            "save": rng.choice(["", "3600 1"]),
            "repl-diskless-sync": rng.random() < 0.6,
            # Not on-empty-db or a flush first: a node keeps its data until it has better.
            "repl-diskless-load": rng.choice(["disabled", "swapdb"]),
            "repl-backlog-size": rng.choice(["16kb", "1mb"]),
        }
        for _ in range(nodes)
    ]


def plan_steps(
    seed: int,
    seconds: float,
    nodes: int,
    link_faults: bool,
    faults: Collection[str] = SERVER_FAULTS,
    master: int = 0,
) -> Iterator[ChaosEvent]:
    """Without `link_faults`, all that a link can take is a full sync. `seconds` may be infinite."""
    return _Planner(random.Random(f"steps {seed}"), nodes, link_faults, master).steps(
        seconds, faults
    )


_Steps = Iterator[ChaosEvent]


class _Planner:
    """Keeps at least two nodes up, so that there is always one to promote."""

    def __init__(self, rng: random.Random, nodes: int, link_faults: bool, master: int) -> None:
        self._rng = rng
        self._nodes = range(nodes)
        self._link_faults = list(_LINK_FAULTS) if link_faults else ["full_sync"]
        self._now_s = 0.0
        self._master = master
        self._down: set[int] = set()
        self._frozen: set[int] = set()

    def steps(self, seconds: float, faults: Collection[str]) -> _Steps:
        def asked(*names: str) -> bool:
            return any(name in faults for name in names)

        while self._pass_time() < seconds:
            spare = len(self._replicas()) > 1
            # People keep seeds that found a bug, so a new kind goes at the end.
            choices: list[tuple[Callable[[], _Steps], float]] = [
                (self._harm_link, 6 * asked("link")),
                (self._heal, 2 * asked("link", "replica")),
                (self._start, 8 * len(self._down)),
                (self._harm_replica, 3 * spare * asked("replica")),
                (self._kill_master, 3 * asked("crash")),
                (self._promote, 1 * asked("promote")),
                (lambda: self._hand_over("failover"), 0.5 * asked("failover")),
                (lambda: self._hand_over("demote"), 0.5 * asked("demote")),
                (self._crash_replicated, 1 * asked("crash-replicated")),
                (self._crash_unreplicated, 1 * asked("crash-unreplicated")),
                (lambda: self._step("lose-request"), 2 * asked("lose-request")),
                (lambda: self._step("lose-reply"), 3 * asked("lose-reply")),
                (self._harm_clients, 3 * asked("clients")),
                (lambda: self._step("clients", None, "half_open"), 1 * asked("half-open")),
            ]
            plans, weights = zip(*choices, strict=True)
            yield from self._rng.choices(plans, weights)[0]()

    def _pass_time(self) -> float:
        self._now_s = round(self._now_s + self._rng.uniform(*_PAUSE_S), 3)
        return self._now_s

    def _step(self, action: str, node: int | None = None, *detail: object) -> _Steps:
        yield ChaosEvent(self._now_s, action, None if node is None else f"node-{node}", detail)

    def _replicas(self) -> list[int]:
        away = {self._master, *self._down, *self._frozen}
        return [node for node in self._nodes if node not in away]

    def _harm_link(self) -> _Steps:
        fault = self._rng.choice(self._link_faults)
        sizes = _LINK_FAULTS[fault]
        detail = (fault, self._rng.choice(sizes)) if sizes else (fault,)
        yield from self._step("link", self._rng.choice(self._replicas()), *detail)

    def _harm_clients(self) -> _Steps:
        if self._rng.random() < 0.4:
            yield from self._step("clients", None, "drop")
        else:
            yield from self._step("clients", None, *self._rng.choice(_CLIENT_CONDITIONS))
            self._pass_time()
            yield from self._step("clients", None, "heal")

    def _heal(self) -> _Steps:
        self._frozen.clear()
        yield from self._step("heal")

    def _start(self) -> _Steps:
        node = self._rng.choice(sorted(self._down))
        self._down.remove(node)
        yield from self._step("start", node, *["wiped"] * (self._rng.random() < 0.25))

    def _harm_replica(self) -> _Steps:
        node = self._rng.choice(self._replicas())
        action = self._rng.choice(["kill", "stop", "freeze"])
        (self._frozen if action == "freeze" else self._down).add(node)
        yield from self._step(action, node)

    def _kill_master(self, *detail: str) -> _Steps:
        self._down.add(self._master)
        yield from self._step("kill-master", self._master, *detail)
        self._pass_time()
        yield from self._promote()
        if not self._replicas():
            yield from self._start()

    def _crash_replicated(self) -> _Steps:
        yield from self._heal()
        yield from self._kill_master("replicated")

    def _crash_unreplicated(self) -> _Steps:
        for node in self._nodes:
            if node != self._master and node not in self._down:
                yield from self._step("link", node, "hold")
        self._pass_time()
        yield from self._kill_master("unreplicated")

    def _promote(self) -> _Steps:
        self._master = self._rng.choice(self._replicas())
        yield from self._step("promote", self._master)

    def _hand_over(self, action: str) -> _Steps:
        yield from self._heal()
        self._master = self._rng.choice(self._replicas())
        yield from self._step(action, self._master)
