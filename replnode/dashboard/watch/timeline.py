"""Keeps the list of what happened, in words, and adds the changes to each node to it."""

import itertools
import time
from collections import deque
from dataclasses import dataclass
from typing import Literal

from replnode.dashboard.watch.fleet import Fleet
from replnode.dashboard.watch.probe import Probe
from replnode.dashboard.watch.reading import Reading
from replnode.dashboard.watch.target import address_text
from replnode.dashboard.watch.words import keys
from replnode.output import printable

Tone = Literal["good", "bad", "sync", "plain", "action"]

_MAX_EVENTS = 200
_DISK_STATES = {
    "rdb_last_bgsave_status": "save a snapshot",
    "aof_last_write_status": "write its AOF",
    "aof_last_bgrewrite_status": "rewrite its AOF",
}


@dataclass(frozen=True)
class Event:
    number: int
    at_s: float
    tone: Tone
    text: str


class Timeline:
    def __init__(self) -> None:
        self.events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._numbers = itertools.count(1)

    def add(self, tone: Tone, text: str) -> None:
        self.events.append(Event(next(self._numbers), time.time(), tone, printable(text)))


class NodeStory:
    """Tells of one node's outages, roles and disk."""

    def __init__(self, probe: Probe, fleet: Fleet, timeline: Timeline) -> None:
        self._probe, self._fleet, self._timeline = probe, fleet, timeline
        self._before = Reading()
        self._is_away = False

    def update(self) -> None:
        before, now = self._before, self._probe.now
        if not now:
            if self._probe.problem and not self._is_away:
                self._is_away = True
                verdict = "is down" if before else "cannot be read"
                self._tell("bad", f"{verdict}: {self._probe.problem}")
            return
        if not before:
            self._tell("plain", f"is up {_place(now)}")
        elif now.run_id != before.run_id:
            self._tell("good", f"started again {_place(now)}")
        else:
            if self._is_away:
                self._tell("good", "answers again")
            self._tell_role(before, now)
            self._tell_disk(before, now)
            self._tell_verdicts(before, now)
        if now.trouble and now.trouble != before.trouble:
            self._tell("bad", now.trouble)
        self._before, self._is_away = now, False

    def _tell_role(self, before: Reading, now: Reading) -> None:
        if (before.role, now.role) == ("replica", "master"):
            self._tell("good", f"was promoted, and takes writes under the new id {now.replid[:6]}")
        elif now.upstream and now.upstream != before.upstream:
            upstream = self._fleet.upstream_of(self._probe)
            name = upstream.name if upstream else address_text(now.upstream)
            change = "stepped down, and follows" if before.role == "master" else "now follows"
            self._tell("plain", f"{change} {name}")

    def _tell_disk(self, before: Reading, now: Reading) -> None:
        for field, job in _DISK_STATES.items():
            if now.text(field) == "err" != before.text(field):
                self._tell("bad", f"failed to {job}")
            elif before.text(field) == "err" != now.text(field):
                self._tell("good", f"can {job} again")
        if now.number("rdb_last_save_time") > before.number("rdb_last_save_time"):
            self._tell("plain", "saved a snapshot to its disk")
        if now.number("aof_rewrites") > before.number("aof_rewrites"):
            self._tell("plain", "began to rewrite its AOF")

    def _tell_verdicts(self, before: Reading, now: Reading) -> None:
        for address, verdict in set(now.watched_masters) - set(before.watched_masters):
            master = self._fleet.at(address)
            name = master.name if master else address_text(address)
            if verdict == "ok":
                self._tell("plain", f"sends clients to {name}")
            elif verdict == "odown":
                self._tell("bad", f"has a quorum that {name} is down")

    def _tell(self, tone: Tone, predicate: str) -> None:
        self._timeline.add(tone, f"{self._probe.name} {predicate}")


def _place(reading: Reading) -> str:
    if reading.role == "sentinel":
        return "as a Sentinel"
    data = "loading its data" if reading.is_loading else f"with {keys(reading.key_count)}"
    role = "to take writes" if reading.role == "master" else "as a replica"
    return f"{role}, {data}"
