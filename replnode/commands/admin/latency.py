"""LATENCY and `INFO latencystats`: the slow events, and how long each command has been taking."""

import itertools
import time
from collections import Counter

from replnode.engine.core import Engine
from replnode.engine.session import Session
from replnode.engine.table import Command, command
from replnode.resp.replies import CommandError, Reply, Verbatim, raw, text
from replnode.resp.requests import Args

_FLAGS = "admin noscript loading stale"
_GRAPH_COLUMNS = 80
_GRAPH_ROWS = 4


class LatencyCommands:
    def __init__(self, engine: Engine) -> None:
        self._config, self._table, self._stats = engine.config, engine.table, engine.stats
        self._events = engine.latency.events

    def percentiles(self) -> dict[str, str]:
        """The fields of `INFO latencystats`."""
        wanted = [float(word) for word in self._config.latency_tracking_info_percentiles.split()]
        return {
            f"latency_percentiles_usec_{called.name}": ",".join(
                f"p{share:g}={_percentile_ns(histogram, share) / 1000:.3f}" for share in wanted
            )
            for called in self._table.everything
            if wanted and (histogram := self._histogram(called))
        }

    @command("latency|latest", 2, _FLAGS)
    def latest(self, session: Session, args: Args) -> Reply:
        """List each event with the time and length of its latest spike, and its worst."""
        sums = self._config.imitated.sums_latency_spikes
        return [
            [raw(name), *each.samples[-1], each.worst_ms, *[each.total_ms, each.count] * sums]
            for name, each in self._events.items()
        ]

    @command("latency|history", 3, _FLAGS)
    def history(self, session: Session, args: Args) -> Reply:
        """List the times and lengths of an event's spikes."""
        series = self._events.get(text(args[2]))
        return list(series.samples) if series else []

    @command("latency|reset", -2, _FLAGS)
    def reset(self, session: Session, args: Args) -> Reply:
        """Forget the spikes of some events, or of all."""
        names = [text(arg) for arg in args[2:]] or list(self._events)
        return sum(self._events.pop(name, None) is not None for name in names)

    @command("latency|graph", 3, _FLAGS, differs="The bars have no labels.")
    def graph(self, session: Session, args: Args) -> Reply:
        """Draw an event's spikes."""
        name = text(args[2])
        if (series := self._events.get(name)) is None:
            raise CommandError(f"ERR No samples available for event '{name}'")
        spikes = [spike_ms for _, spike_ms in series.samples][-_GRAPH_COLUMNS:]
        high, low = max(spikes), min(spikes)
        lines = [
            f"{name} - high {high} ms, low {low} ms (all time high {series.worst_ms} ms)",
            "-" * _GRAPH_COLUMNS,
            *(
                "".join("#" if spike * _GRAPH_ROWS > row * high else " " for spike in spikes)
                for row in reversed(range(_GRAPH_ROWS))
            ),
        ]
        return Verbatim(raw("\n".join(lines) + "\n"))

    @command("latency|doctor", 2, _FLAGS, differs="It sums up the events, and gives no advice.")
    def doctor(self, session: Session, args: Args) -> Reply:
        """Describe the recorded spikes in words."""
        lines = [
            f"{name}: {len(each.samples)} latency spikes, the worst of {each.worst_ms} ms and the "
            f"latest {int(time.time()) - each.samples[-1][0]} seconds ago."
            for name, each in self._events.items()
        ]
        if not self._config.latency_monitor_threshold:
            lines.append(
                "Latency monitoring is disabled. CONFIG SET latency-monitor-threshold "
                "<milliseconds> turns it on."
            )
        return Verbatim(raw("\n".join(lines or ["No latency spike was observed."]) + "\n"))

    @command("latency|histogram", -2, _FLAGS)
    def histogram(self, session: Session, args: Args) -> Reply:
        """Count the calls of commands that ended within 1, 2, 4 and so on microseconds."""
        names = {text(arg).lower() for arg in args[2:]}
        return {
            raw(called.name): _cumulative(histogram)
            for called in self._table.everything
            if (not names or names & {called.name, called.name.partition("|")[0]})
            and (histogram := self._histogram(called))
        }

    def _histogram(self, called: Command) -> list[tuple[int, int]]:
        shown = self._config.latency_tracking and self._stats.calls[called.index]
        return self._stats.histogram(called.index) if shown else []


def _percentile_ns(histogram: list[tuple[int, int]], share: float) -> int:
    ends_ns, counts = zip(*histogram, strict=True)
    totals = list(itertools.accumulate(counts))
    wanted = totals[-1] * share / 100
    return int(next(end for end, total in zip(ends_ns, totals, strict=True) if total >= wanted))


def _cumulative(histogram: list[tuple[int, int]]) -> Reply:
    by_bound_us: Counter[int] = Counter()
    for end_ns, count in histogram:
        by_bound_us[(1 << (end_ns - 1).bit_length()) // 1000] += count
    totals = dict(zip(by_bound_us, itertools.accumulate(by_bound_us.values()), strict=True))
    return {b"calls": by_bound_us.total(), b"histogram_usec": totals}
