"""Turns what the monitor knows into the JSON values that the page draws."""

import dataclasses
import time
from typing import Any

from replnode.dashboard.watch.links import Link
from replnode.dashboard.watch.monitor import HISTORY_S, Monitor
from replnode.dashboard.watch.probe import Probe
from replnode.dashboard.watch.reading import Reading
from replnode.dashboard.watch.target import address_text


def page_state(monitor: Monitor) -> dict[str, Any]:
    probes, now_s = monitor.fleet.probes, time.time()
    return {
        "nodes": [_node(probe) for probe in probes if probe.last.role != "sentinel"],
        "sentinels": [_sentinel(monitor, p) for p in probes if p.last.role == "sentinel"],
        "links": [_link(link) for link in monitor.links],
        "syncs": [dataclasses.asdict(sync) for sync in monitor.syncs.latest.values()],
        "events": [dataclasses.asdict(event) for event in monitor.timeline.events],
        "history_s": HISTORY_S,
        "lag": [
            {"age_s": round(now_s - at_s, 2), "bytes": lags, "has_full_sync": has_full_sync}
            for at_s, lags, has_full_sync in monitor.lag_history
        ],
    }


def _node(probe: Probe) -> dict[str, Any]:
    """A node that is down keeps its last figures."""
    reading = probe.last
    has_forebear = reading.number("second_repl_offset") > 0
    return {
        "name": probe.name,
        "address": address_text(probe.target.address),
        "up": bool(probe.now),
        "problem": probe.problem,
        "trouble": probe.now.trouble,
        "role": reading.role,
        "server": reading.server,
        "replid": reading.words("master_replid"),
        "previous_replid": reading.words("master_replid2") if has_forebear else "",
        "offset": reading.offset,
        "keys": reading.key_count,
        "loading": reading.is_loading,
        "persistence": _persistence(reading),
    }


def _persistence(reading: Reading) -> dict[str, Any]:
    save = reading.settings.get("save")
    return {
        "aof": bool(reading.number("aof_enabled")),
        "aof_bytes": reading.number("aof_current_size"),
        "aof_rewriting": bool(reading.number("aof_rewrite_in_progress")),
        "aof_failing": reading.text("aof_last_write_status") == "err",
        "rdb": None if save is None else bool(save),
        "rdb_failing": reading.text("rdb_last_bgsave_status") == "err",
        "forked": bool(reading.number("rdb_bgsave_in_progress")),
        "unsaved_changes": reading.number("rdb_changes_since_last_save"),
    }


def _sentinel(monitor: Monitor, probe: Probe) -> dict[str, Any]:
    masters = [
        {
            "name": node.name if (node := monitor.fleet.at(at)) else address_text(at),
            "status": status,
        }
        for at, status in probe.now.watched_masters
    ]
    return {"name": probe.name, "up": bool(probe.now), "masters": masters}


def _link(link: Link) -> dict[str, Any]:
    return {
        "replica": link.replica,
        "upstream": link.upstream,
        "state": link.state,
        "faults": link.faults,
        "lag_bytes": link.lag_bytes,
        "can_continue": link.can_continue,
        "backlog_bytes": link.theirs.number("repl_backlog_size"),
        "backlog_used_bytes": link.theirs.number("repl_backlog_histlen"),
    }
