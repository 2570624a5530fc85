"""`INFO memory` and MEMORY STATS: what the data would take on Redis, and what it takes here."""

import os
import resource
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from replnode.engine.core import Engine
from replnode.engine.session import Kind, Session
from replnode.engine.table import command
from replnode.resp.replies import OK, Reply, Verbatim, raw
from replnode.resp.requests import Args
from replnode.store.memory.sizes import EMPTY_SERVER_BYTES, TABLE_ENTRY_BYTES

_ALSO_IN_WORDS = {
    *("used_memory", "used_memory_rss", "used_memory_peak", "total_system_memory", "maxmemory"),
    *("used_memory_lua", "used_memory_scripts", "used_memory_vm_total"),
}


class MemoryReport:
    def __init__(self, engine: Engine, others: Sequence[Callable[[], Mapping[str, Any]]]) -> None:
        """`others` give the fields of the subsystems that hold memory of their own."""
        self._engine, self._others = engine, others

    def info(self) -> dict[str, Any]:
        fields = {}
        for name, value in self._figures().items():
            fields[name] = f"{value:.2f}%" if name.endswith("_perc") else value
            if name in _ALSO_IN_WORDS:
                fields[f"{name}_human"] = _in_words(value)
        return fields

    @command("memory|stats", 2, differs="There are no figures about an allocator.")
    def stats(self, session: Session, args: Args) -> Reply:
        """Break down the memory in use."""
        figures, keyspace = self._figures(), session.keyspace
        key_count, used = keyspace.key_count(), figures["used_memory"]
        return {
            b"peak.allocated": figures["used_memory_peak"],
            b"total.allocated": used,
            b"startup.allocated": EMPTY_SERVER_BYTES,
            b"replication.backlog": figures["mem_replication_backlog"],
            b"clients.slaves": figures["mem_clients_slaves"],
            b"clients.normal": figures["mem_clients_normal"],
            b"cluster.links": 0,
            b"aof.buffer": figures["mem_aof_buffer"],
            b"lua.caches": figures["used_memory_scripts_eval"],
            b"functions.caches": figures["used_memory_functions"],
            **{
                b"db.%d" % db.index: {
                    b"overhead.hashtable.main": TABLE_ENTRY_BYTES * len(db.values),
                    b"overhead.hashtable.expires": TABLE_ENTRY_BYTES * len(db.deadlines),
                }
                for db in keyspace.databases
                if db.values
            },
            b"overhead.total": figures["used_memory_overhead"],
            b"keys.count": key_count,
            b"keys.bytes-per-key": (used - EMPTY_SERVER_BYTES) // (key_count or 1),
            b"dataset.bytes": figures["used_memory_dataset"],
            b"dataset.percentage": figures["used_memory_dataset_perc"],
            b"peak.percentage": figures["used_memory_peak_perc"],
            b"fragmentation": figures["mem_fragmentation_ratio"],
            b"fragmentation.bytes": figures["mem_fragmentation_bytes"],
        }

    @command("memory|doctor", 2, differs="It compares two figures, and gives no advice.")
    def doctor(self, session: Session, args: Args) -> Reply:
        """Describe the memory in use in words."""
        info = self.info()
        return Verbatim(
            raw(
                f"Redis would need about {info['used_memory_human']} for this data. This replnode "
                f"process takes {info['used_memory_rss_human']}.\n"
            )
        )

    @command("memory|purge", 2, differs="It has no effect, as on a Redis built without jemalloc.")
    def purge(self, session: Session, args: Args) -> Reply:
        """Ask the allocator to give back unused pages."""
        return OK

    def _figures(self) -> dict[str, Any]:
        engine, config = self._engine, self._engine.config
        used, resident = engine.memory.used_bytes(), _resident_bytes()
        entries = sum(len(db.values) + len(db.deadlines) for db in engine.keyspace.databases)
        overhead = EMPTY_SERVER_BYTES + TABLE_ENTRY_BYTES * entries
        links = [session.link for session in engine.sessions if session.kind is not Kind.REPLICA]
        return {
            "used_memory": used,
            "used_memory_rss": resident,
            "used_memory_peak": engine.memory.peak_bytes,
            "used_memory_peak_perc": 100 * used / engine.memory.peak_bytes,
            "used_memory_overhead": overhead,
            "used_memory_startup": EMPTY_SERVER_BYTES,
            "used_memory_dataset": used - overhead,
            "used_memory_dataset_perc": 100 * (used - overhead) / (used - EMPTY_SERVER_BYTES or 1),
            "total_system_memory": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
            "maxmemory": config.maxmemory,
            "maxmemory_policy": config.maxmemory_policy,
            "mem_fragmentation_ratio": resident / used,
            "mem_fragmentation_bytes": resident - used,
            # `used_memory` holds no buffers, so none has to be taken off it.
            "mem_not_counted_for_evict": 0,
            "mem_clients_normal": sum(link.input_bytes + link.pending_bytes for link in links),
            "mem_aof_buffer": len(engine.journal.buffer),
            "mem_allocator": "python",
            "active_defrag_running": 0,
            "lazyfree_pending_objects": len(engine.keyspace.reclaimer),
            "lazyfreed_objects": 0,
            **{name: value for supply in self._others for name, value in supply().items()},
        }


def _resident_bytes() -> int:
    try:
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * resource.getpagesize()
    except OSError:  # with no /proc, the peak is all that there is
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * 1024


def _in_words(size: float) -> str:
    if size < 1024:
        return f"{size}B"
    for unit in "KMGT":
        size /= 1024
        if size < 1024 or unit == "T":
            break
    return f"{size:.2f}{unit}"
