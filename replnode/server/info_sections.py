"""The INFO fields that belong to no subsystem. Redis's allocator and defrag fields are absent."""

import os
import resource
import secrets
import sys
import time
from collections import deque

from replnode import __version__
from replnode.engine.core import Engine
from replnode.engine.session import Kind
from replnode.imitation import Server
from replnode.native import loops
from replnode.server.client_loop import ClientLoop
from replnode.server.info import Fields
from replnode.store.keyspace import Database
from replnode.store.values import has_field_deadlines

_RATE_SAMPLES = 16
_HASHES_CHECKED = 10_000
_COUNTED = (
    *("total_connections_received", "rejected_connections", "total_error_replies"),
    *("client_query_buffer_limit_disconnections", "client_output_buffer_limit_disconnections"),
    *("expired_time_cap_reached_count", "expire_cycle_cpu_milliseconds"),
    *(f"acl_access_denied_{what}" for what in ("auth", "cmd", "key", "channel")),
)
_UNSAFE_IN_A_NAME = str.maketrans("#:\r\n", "____")


class Sections:
    def __init__(self, engine: Engine, loop: ClientLoop) -> None:
        self._engine, self._loop = engine, loop
        self._run_id = secrets.token_hex(20)
        self._started_s = time.monotonic()
        self._samples: deque[tuple[float, ...]] = deque(maxlen=_RATE_SAMPLES)
        self.sample()

    def sample(self) -> None:
        loop, stats = self._loop, self._engine.stats
        clients = stats.total_calls(), loop.rounds, loop.bytes_read, loop.bytes_written
        links = (stats.counts.get(f"total_net_repl_{way}_bytes", 0) for way in ("input", "output"))
        self._samples.append((time.monotonic(), *clients, *links))

    def reset(self) -> None:
        self._loop.bytes_read = self._loop.bytes_written = self._loop.rounds = 0
        self._samples.clear()
        self.sample()

    def server(self) -> Fields:
        config, system = self._engine.config, os.uname()
        uptime_s = int(time.monotonic() - self._started_s)
        return {
            **_identity(config.imitated),
            "replnode_version": __version__,
            "replnode_loops": "native" if loops else "python",
            "python_version": sys.version.split()[0],
            "redis_git_sha1": "00000000",
            "redis_git_dirty": 0,
            "os": f"{system.sysname} {system.release} {system.machine}",
            "arch_bits": sys.maxsize.bit_length() + 1,
            "monotonic_clock": time.get_clock_info("monotonic").implementation,
            "multiplexing_api": "epoll" if sys.platform == "linux" else "kqueue",
            "process_id": os.getpid(),
            "process_supervised": "no",
            "run_id": self._run_id,
            "tcp_port": config.port or config.tls_port,
            "server_time_usec": self._engine.keyspace.clock.now_us(),
            "uptime_in_seconds": uptime_s,
            "uptime_in_days": uptime_s // 86400,
            "hz": config.hz,
            "configured_hz": config.hz,
            "lru_clock": int(time.time()) % 2**24,
            "executable": os.path.abspath(sys.argv[0]),
            "config_file": config.file or "",
            "io_threads_active": 0,
        }

    def clients(self) -> Fields:
        engine = self._engine
        blocking = engine.blocking
        clients = [session for session in engine.sessions if session.kind is not Kind.REPLICA]
        return {
            "connected_clients": len(clients),
            "cluster_connections": 0,
            "maxclients": engine.config.maxclients,
            "client_recent_max_input_buffer": max((c.link.input_bytes for c in clients), default=0),
            "client_recent_max_output_buffer": max(
                (client.link.pending_bytes for client in clients), default=0
            ),
            "blocked_clients": len(blocking.waiters) + len(blocking.postponed),
            "tracking_clients": 0,
            "pubsub_clients": sum(bool(client.subscriptions) for client in clients),
            **engine.executor.watches.info(),
            "clients_in_timeout_table": len(blocking.deadlines),
            "total_blocking_keys": len(blocking.by_key),
            "total_blocking_keys_on_nokey": sum(
                any(waiter.block.retry_when_gone for waiter in queue)
                for queue in blocking.by_key.values()
            ),
        }

    def stats(self) -> Fields:
        engine, loop = self._engine, self._loop
        keyspace, pubsub = engine.keyspace, engine.pubsub
        span_s, commands, rounds, read, written, link_read, link_written = (
            last - first for first, last in zip(self._samples[0], self._samples[-1], strict=True)
        )
        per_s = 1 / span_s if span_s else 0.0
        return {
            **dict.fromkeys(_COUNTED, 0),
            "total_commands_processed": engine.stats.total_calls(),
            "instantaneous_ops_per_sec": int(commands * per_s),
            "total_net_input_bytes": loop.bytes_read,
            "total_net_output_bytes": loop.bytes_written,
            "instantaneous_input_kbps": read * per_s / 1024,
            "instantaneous_output_kbps": written * per_s / 1024,
            "instantaneous_input_repl_kbps": link_read * per_s / 1024,
            "instantaneous_output_repl_kbps": link_written * per_s / 1024,
            "expired_keys": keyspace.expired_keys,
            "expired_subkeys": keyspace.expired_fields,
            "keyspace_hits": keyspace.hits,
            "keyspace_misses": keyspace.misses,
            "pubsub_channels": len(pubsub.channels.listeners),
            "pubsub_patterns": len(pubsub.patterns.listeners),
            "pubsubshard_channels": len(pubsub.shards.listeners),
            "slave_expires_tracked_keys": len(keyspace.local_deadlines or ()),
            **{f"tracking_total_{what}": 0 for what in ("keys", "items", "prefixes")},
            "eventloop_cycles": loop.rounds,
            "instantaneous_eventloop_cycles_per_sec": int(rounds * per_s),
            **engine.stats.counts,
        }

    def cpu(self) -> Fields:
        fields = {}
        users = {"": resource.RUSAGE_SELF, "_children": resource.RUSAGE_CHILDREN}
        if sys.platform == "linux":
            users["_main_thread"] = resource.RUSAGE_THREAD
        for suffix, who in users.items():
            usage = resource.getrusage(who)
            fields[f"used_cpu_sys{suffix}"] = f"{usage.ru_stime:.6f}"
            fields[f"used_cpu_user{suffix}"] = f"{usage.ru_utime:.6f}"
        return fields

    def commands(self) -> Fields:
        stats, fields = self._engine.stats, {}
        for command in self._engine.table.everything:
            at = command.index
            calls, spent_us = stats.calls[at], stats.nanoseconds[at] // 1000
            if calls or stats.rejected[at] or stats.failed[at]:
                fields[f"cmdstat_{command.name}"] = (
                    f"calls={calls},usec={spent_us},usec_per_call={spent_us / (calls or 1):.2f},"
                    f"rejected_calls={stats.rejected[at]},failed_calls={stats.failed[at]}"
                )
        return fields

    def errors(self) -> Fields:
        return {
            f"errorstat_{code.translate(_UNSAFE_IN_A_NAME)}": f"count={count}"
            for code, count in sorted(self._engine.stats.errors.items())
        }

    def keyspace(self) -> Fields:
        databases = self._engine.keyspace.databases
        return {f"db{db.index}": self._describe(db) for db in databases if db.values}

    def _describe(self, db: Database) -> str:
        line = f"keys={len(db.values)},expires={len(db.deadlines)},avg_ttl={db.average_ttl_ms}"
        if not (name := self._engine.config.imitated.expiring_hashes_field):
            return line
        count = len(db.expiring_hashes)  # it may hold stale keys, which active expiry weeds out
        if count <= _HASHES_CHECKED:
            values = filter(None, map(db.values.get, db.expiring_hashes))
            count = sum(map(has_field_deadlines, values))
        return f"{line},{name}={count}"


def _identity(server: Server) -> Fields:
    """`replnode_version` follows these, whichever server the node imitates."""
    own: dict[str, Fields] = {
        "replnode": {"server_name": "replnode", "redis_mode": "standalone"},
        "redis": {"redis_mode": "standalone"},
        "valkey": {
            "server_name": "valkey",
            "valkey_version": server.version,
            "valkey_release_stage": "ga",
            "server_mode": "standalone",
        },
    }
    return {"redis_version": server.redis_version, **own[server.family]}
