"""The directives of Redis and Valkey that have no effect here, grouped by the reason.

They are checked, kept and read back, so that any server's config file starts a node. The node names
them in a warning when they are set.
"""

# ruff: noqa: RUF009 (the declaring functions return dataclass fields)

from dataclasses import dataclass

from replnode.config import compound, kinds
from replnode.config.directive import (
    FIXED,
    HIDDEN,
    Trait,
    choice,
    flag,
    integer,
    long,
    port_number,
    setting,
    size,
    string,
)


@dataclass(init=False, repr=False, eq=False)
class Allocator:
    """Python manages the memory"""

    activedefrag: bool = flag("no")
    active_defrag_cycle_min: int = integer(1, low=1, high=99)
    active_defrag_cycle_max: int = integer(25, low=1, high=99)
    active_defrag_threshold_lower: int = integer(10, high=1000)
    active_defrag_threshold_upper: int = integer(100, high=1000)
    active_defrag_max_scan_fields: int = long(1000, low=1)
    active_defrag_ignore_bytes: int = size("100mb", low=1)
    activerehashing: bool = flag("yes")
    jemalloc_bg_thread: bool = flag("yes")
    disable_thp: bool = flag("yes", traits=FIXED)
    list_compress_depth: int = integer(0)
    lazyfree_lazy_user_del: bool = flag("no")
    lazyfree_lazy_user_flush: bool = flag("no")
    replica_lazy_flush: bool = flag("no", alias="slave-lazy-flush")
    active_defrag_cycle_us: int = integer(500, high=100_000)
    maxmemory_clients: str = setting(kinds.SizeOrPercent(), "0", "")
    hash_seed: str = string("", traits=FIXED)


@dataclass(init=False, repr=False, eq=False)
class Scheduling:
    """One thread serves clients, at a fixed pace"""

    io_threads: int = integer(1, low=1, high=256, traits=FIXED)
    io_threads_do_reads: bool = flag("no", traits=FIXED)
    dynamic_hz: bool = flag("yes")
    active_expire_effort: int = integer(1, low=1, high=10)
    server_cpulist: str = string("", traits=FIXED, underscored=True)
    bio_cpulist: str = string("", traits=FIXED, underscored=True)
    aof_rewrite_cpulist: str = string("", traits=FIXED, underscored=True)
    bgsave_cpulist: str = string("", traits=FIXED, underscored=True)
    io_threads_always_active: bool = flag("no", traits=HIDDEN)
    lookahead: int = integer(16, low=1)
    prefetch_batch_max_size: int = integer(16, high=128)
    max_new_connections_per_cycle: int = integer(10, low=1, high=1000)
    max_new_tls_connections_per_cycle: int = integer(1, low=1, high=1000)
    min_io_threads_avoid_copy_reply: int = integer(7, traits=HIDDEN)
    min_string_size_avoid_copy_reply: int = integer(16384, traits=HIDDEN)
    min_string_size_avoid_copy_reply_threaded: int = integer(65536, traits=HIDDEN)


@dataclass(init=False, repr=False, eq=False)
class Host:
    """The node does not integrate with its host"""

    supervised: str = choice("no", "upstart systemd auto no", traits=FIXED)
    syslog_enabled: bool = flag("no", traits=FIXED)
    syslog_ident: str = string("redis", traits=FIXED)
    syslog_facility: str = choice(
        "local0", "user local0 local1 local2 local3 local4 local5 local6 local7", traits=FIXED
    )
    oom_score_adj: str = choice("no", "no yes relative absolute")
    oom_score_adj_values: str = setting(compound.OomScores(), "0 200 800", "")
    set_proc_title: bool = flag("yes", traits=FIXED)
    proc_title_template: str = string("{title} {listen-addr} {server-mode}")
    socket_mark_id: int = integer(0, high=2**32 - 1, traits=FIXED)
    locale_collate: str = string("")
    always_show_logo: bool = flag("no", traits=FIXED)
    ignore_warnings: str = string("")
    availability_zone: str = string("")
    unixsocketgroup: str = string("", traits=FIXED)
    mptcp: bool = flag("no", traits=FIXED)
    repl_mptcp: bool = flag("no", traits=FIXED)
    rdma_bind: list[str] = setting(compound.Addresses(), "", "")
    rdma_port: int = port_number(0)
    rdma_rx_size: int = size("1mb", traits=FIXED)
    rdma_completion_vector: int = integer(-1, low=-1, high=1024, traits=FIXED)


@dataclass(init=False, repr=False, eq=False)
class Diagnostics:
    """There is no crash report or command log, and the log and SLOWLOG have one format"""

    crash_log_enabled: bool = flag("yes")
    crash_memcheck_enabled: bool = flag("yes")
    use_exit_on_panic: bool = flag("no", traits=HIDDEN)
    watchdog_period: int = integer(0, traits=HIDDEN)
    debug_context: str = string("", traits=HIDDEN)
    enable_debug_assert: bool = flag("no", traits=FIXED | HIDDEN)
    key_memory_histograms: bool = flag("no")
    log_format: str = choice("legacy", "legacy logfmt json")
    log_timestamp_format: str = choice("legacy", "legacy iso8601 milliseconds")
    slowlog_entry_max_argc: int = integer(32, low=2)
    slowlog_entry_max_string_len: int = long(128, low=1)
    commandlog_request_larger_than: int = long(2**20, low=-1)
    commandlog_reply_larger_than: int = long(2**20, low=-1)
    commandlog_large_request_max_len: int = long(128)
    commandlog_large_reply_max_len: int = long(128)


@dataclass(init=False, repr=False, eq=False)
class Sanitizing:
    """Files and payloads are always checked in full, and damage is never skipped"""

    sanitize_dump_payload: str = choice("no", "no yes clients")
    aof_load_corrupt_tail_max_size: int = size("0")
    rdb_version_check: str = choice("strict", "strict relaxed")


@dataclass(init=False, repr=False, eq=False)
class TlsTuning:
    """Python's `ssl` module has no such setting"""

    tls_ciphersuites: str = string("")
    tls_session_caching: bool = flag("yes")
    tls_session_cache_size: int = integer(20 * 1024)
    tls_session_cache_timeout: int = integer(300)


@dataclass(init=False, repr=False, eq=False)
class OutOfScope:
    """There is no cluster mode, no modules and no client tracking"""

    cluster_allow_pubsubshard_when_down: bool = flag("yes")
    cluster_allow_reads_when_down: bool = flag("no")
    cluster_allow_replica_migration: bool = flag("yes")
    cluster_announce_bus_port: int = port_number(0)
    cluster_announce_hostname: str = string("")
    cluster_announce_human_nodename: str = string("")
    cluster_announce_ip: str = string("")
    cluster_announce_port: int = port_number(0)
    cluster_announce_tls_port: int = port_number(0)
    cluster_config_file: str = string("nodes.conf", traits=FIXED)
    cluster_link_sendbuf_limit: int = size("0")
    cluster_migration_barrier: int = integer(1)
    cluster_node_timeout: int = long(15000)
    cluster_ping_interval: int = long(0, traits=HIDDEN)
    cluster_port: int = port_number(0, traits=FIXED)
    cluster_preferred_endpoint_type: str = choice("ip", "ip hostname unknown-endpoint")
    cluster_replica_no_failover: bool = flag("no", alias="cluster-slave-no-failover")
    cluster_replica_validity_factor: int = integer(10, alias="cluster-slave-validity-factor")
    cluster_require_full_coverage: bool = flag("yes")
    tls_cluster: bool = flag("no")
    enable_module_command: str = choice("no", "no yes local", traits=FIXED)
    tracking_table_max_keys: int = long(1_000_000)
    cluster_announce_client_ipv4: str = string("")
    cluster_announce_client_ipv6: str = string("")
    cluster_announce_client_port: int = port_number(0)
    cluster_announce_client_tls_port: int = port_number(0)
    cluster_blacklist_ttl: int = long(60)
    cluster_compatibility_sample_ratio: int = integer(0, high=100)
    cluster_config_save_behavior: str = choice("sync", "sync best-effort")
    cluster_databases: int = integer(1, low=1, traits=FIXED)
    cluster_manual_failover_timeout: int = integer(5000, low=1)
    cluster_message_gossip_perc: int = integer(10, low=1, high=100, traits=HIDDEN)
    cluster_slot_migration_handoff_max_lag_bytes: int = size("1mb")
    cluster_slot_migration_log_max_len: int = long(1000)
    cluster_slot_migration_max_archived_tasks: int = integer(32, low=1, traits=HIDDEN)
    cluster_slot_migration_sync_buffer_drain_timeout: int = long(60000, traits=HIDDEN)
    cluster_slot_migration_write_pause_timeout: int = long(10000)
    cluster_slot_stats_enabled: str = setting(compound.SlotStatistics(), "no", "")
    slot_migration_max_failover_repl_bytes: int = setting(
        kinds.SizeOrUnlimited(-1, kinds.LONG_MAX), "0", ""
    )


@dataclass(init=False, repr=False, eq=False)
class OtherFeatures:
    """The node lacks the type or feature that they belong to"""

    array_slice_size: int = integer(4096, low=256, high=65536)
    array_sparse_kmax: int = integer(10, high=256)
    array_sparse_kmin: int = integer(5, high=256)
    vset_force_single_threaded_execution: bool = flag("no")
    gopher_enabled: bool = flag("no")
    import_mode: bool = flag("no")
    extended_redis_compatibility: bool = flag("no")
    lazyexpire_nested_arbitrary_keys: bool = flag("yes", traits=HIDDEN)
    lua_enable_deprecated_api: bool = flag("no", traits=HIDDEN | Trait.PROTECTED)
    tls_auth_clients_user: str = choice("off", "cn uri off")
    tls_auto_reload_interval: int = integer(0)


GROUPS = (
    *(Allocator, Scheduling, Host, Diagnostics),
    *(Sanitizing, TlsTuning, OutOfScope, OtherFeatures),
)


class Inert(
    Allocator, Scheduling, Host, Diagnostics, Sanitizing, TlsTuning, OutOfScope, OtherFeatures
):
    """All of them together."""
