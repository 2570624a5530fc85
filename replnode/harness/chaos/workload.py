"""Our own writers, which `replnode chaos` runs, and the reads that see what they wrote."""

import contextlib
import itertools
import random
import threading
import time
from dataclasses import dataclass
from typing import Any

from replnode.harness.chaos.history import History, Snapshot, Write
from replnode.harness.client import Argument, Client
from replnode.harness.errors import ReplyError
from replnode.harness.node.node import Node

_PAUSE_S = 0.003
_WAIT_MS = 40


@dataclass
class Leadership:
    """The run sets these, and the writers read them."""

    reign: tuple[int, Node]
    """The present reign's number and master, in one value so that they change together."""
    latest_begun: int = 0
    """The number of the latest reign whose master may already take writes."""


class Writer:
    """Sends each write once and never again, so that a duplicate is the server's doing.

    Every other writer follows its writes with WAIT; the rest keep going while that blocks.
    """

    def __init__(
        self, number: int, seed: int, replicas: int, history: History, leadership: Leadership
    ) -> None:
        self.reign = 0
        """It has finished with every write of the reigns before this one."""
        self._ids = (b"%d-%d" % (number, count) for count in itertools.count())
        self._waits = number % 2 == 1
        self._rng = random.Random(f"writer {seed} {number}")
        self._replicas = replicas
        self._history = history
        self._leadership = leadership

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(_PAUSE_S):
            self.reign, master = self._leadership.reign
            with contextlib.suppress(OSError, ReplyError), Client(*master.address) as client:
                while self._leadership.reign[0] == self.reign and not stop.wait(_PAUSE_S):
                    self._write(client)

    def _write(self, client: Client) -> None:
        write = self._history.begin(next(self._ids), self._rng.random() < 0.5, self.reign)
        try:
            reply = client.pipeline(_commands(write), raise_errors=False)[-1]
            write.answered_at = time.monotonic()
            if isinstance(reply, ReplyError):
                write.outcome = "refused"
                raise reply
            write.outcome = "acknowledged"
            if self._waits:
                write.confirmed_on = self._confirm(client)
        finally:
            # The node may have lost its role and won it back.
            if self._leadership.latest_begun > self.reign + 1:
                write.reign = None

    def _confirm(self, client: Client) -> list[int]:
        """WAIT gives only a count; ROLE, on both sides of it, tells which replicas those are."""
        wait = ("WAIT", self._replicas, _WAIT_MS)
        before, count, after = client.pipeline([("ROLE",), wait, ("ROLE",)])
        if before[0] != b"master" or after[0] != b"master":
            return []
        acknowledged = sorted(
            ((int(offset), int(port)) for _, port, offset in after[2]), reverse=True
        )
        if count == self._replicas:
            return [port for _, port in acknowledged]
        return [port for offset, port in acknowledged[:count] if offset >= before[1]]


def _commands(write: Write) -> list[tuple[Argument, ...]]:
    append = ("RPUSH", "log", write.id)
    if not write.transaction:
        return [append]
    return [
        ("MULTI",),
        ("INCR", "transactions"),
        append,
        ("SELECT", 1),
        ("RPUSH", "mirror", write.id),
        ("SELECT", 0),
        ("EXEC",),
    ]


def read_snapshot(node: Node, latest: int = 0) -> Snapshot:
    """All the writes that it holds, or only that many of the latest."""
    log, mirror = _read_both(node, *(("LRANGE", key, -latest, -1) for key in ("log", "mirror")))
    return Snapshot(node.name, log, mirror)


def count_transactions(node: Node) -> tuple[int, int]:
    """How many transactions have had their first write applied, and how many their last."""
    begun, finished = _read_both(node, ("GET", "transactions"), ("LLEN", "mirror"))
    return int(begun or 0), finished


def _read_both(
    node: Node, in_first_db: tuple[Argument, ...], in_second_db: tuple[Argument, ...]
) -> tuple[Any, Any]:
    with node.client() as client:
        commands = [("MULTI",), in_first_db, ("SELECT", 1), in_second_db, ("EXEC",)]
        first, _, second = client.pipeline(commands)[-1]
    return first, second
