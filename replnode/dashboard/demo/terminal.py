"""Prints the timeline in a terminal, above one line that shows the present."""

import os
import shutil
import time
from typing import TextIO

import trio

from replnode.dashboard.demo.ledger import Tally
from replnode.dashboard.demo.show import Show
from replnode.dashboard.watch.monitor import Monitor
from replnode.dashboard.watch.probe import PERIOD_S
from replnode.dashboard.watch.syncs import FullSync
from replnode.dashboard.watch.words import size
from replnode.output import printable, printable_lines, unguarded

_COLOURS = {"good": "32", "bad": "31", "sync": "35", "action": "36", "heading": "1", "quiet": "2"}
_CLEAR_LINE = "\r\x1b[K"
_INDENT = " " * 10
# The present is also kept as a line of its own: often at first, and then rarely.
_KEEP_S = 1.0
_KEEP_RARELY_S = 30.0
_STREAM_LINES = 5


class Terminal:
    def __init__(self, output: TextIO) -> None:
        self._output = unguarded(output)
        self._is_live = output.isatty() and os.environ.get("TERM") != "dumb"
        self._is_coloured = self._is_live and not os.environ.get("NO_COLOR")
        self._told = 0

    def say(self, text: str = "", tone: str = "plain") -> None:
        text = printable_lines(text)
        if self._is_coloured and tone in _COLOURS:
            text = f"\x1b[{_COLOURS[tone]}m{text}\x1b[0m"
        self._write(f"{text}\n")

    def tell_news(self, monitor: Monitor) -> None:
        for event in monitor.timeline.events:
            if event.number > self._told:
                self._told = event.number
                clock = time.strftime("%H:%M:%S", time.localtime(event.at_s))
                self.say(f"{clock}  {event.text}", event.tone)

    async def follow(self, monitor: Monitor, show: Show) -> None:
        kept_s, quiet_lines = trio.current_time(), 0
        while True:
            await trio.sleep(PERIOD_S)
            told = self._told
            self.tell_news(monitor)
            if told != self._told or any(s.is_running for s in monitor.syncs.latest.values()):
                quiet_lines = 0
            if not (present := _present(monitor, show.tally)):
                continue
            pause_s = _KEEP_S if quiet_lines < _STREAM_LINES else _KEEP_RARELY_S
            if trio.current_time() - kept_s >= pause_s:
                kept_s, quiet_lines = trio.current_time(), quiet_lines + 1
                self.say(_INDENT + present, "quiet")
            elif self._is_live:
                self._write(
                    (_INDENT + printable(present))[: shutil.get_terminal_size().columns - 1]
                )

    def _write(self, text: str) -> None:
        self._output.write(_CLEAR_LINE + text if self._is_live else text)
        self._output.flush()


def _present(monitor: Monitor, tally: Tally) -> str:
    if syncs := [sync for sync in monitor.syncs.latest.values() if sync.is_running]:
        if all(sync.phase == "window" for sync in syncs):
            waiting = ", ".join(sync.replica for sync in syncs)
            return f"window    {syncs[0].window_left_s or 0:.1f} s left, waiting: {waiting}"
        return f"{syncs[0].phase:<9} " + "   ".join(map(_progress, syncs))
    offsets = [
        f"{probe.name} {probe.now.offset:,}" if probe.now else f"{probe.name} down"
        for probe in monitor.fleet.probes
    ]
    is_streaming = any(link.state == "stream" for link in monitor.links)
    writes = f"acked {tally.acknowledged:,}  lost {tally.lost:,}"
    return f"offsets   {'  '.join(offsets)}  {writes}" if is_streaming else ""


def _progress(sync: FullSync) -> str:
    match sync.phase:
        case "transfer":
            return f"{sync.replica} has {size(sync.received_bytes)}"
        case "load":
            return f"{sync.replica} is loading"
    return f"{sync.replica} waits"
