"""Redis's directives that have no effect here. They are checked, kept and read back."""

from dataclasses import dataclass

from replnode.config import compound, kinds
from replnode.config.directive import (
    FIXED,
    HIDDEN,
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
class Eviction:
    """Nothing is evicted"""

    maxmemory: int = setting(kinds.Size(0, 2**64 - 1), "0", "")
    maxmemory_policy: str = choice(
        "noeviction",
        "volatile-lru volatile-lfu volatile-random volatile-ttl "
        "allkeys-lru allkeys-lfu allkeys-random noeviction",
    )
    maxmemory_samples: int = integer(5, low=1)
    maxmemory_eviction_tenacity: int = integer(10, high=100)
    maxmemory_clients: str = setting(kinds.SizeOrPercent(), "0", "")
    replica_ignore_maxmemory: bool = flag("yes", alias="slave-ignore-maxmemory")
    lfu_log_factor: int = integer(10)
    lfu_decay_time: int = integer(1)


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
    lazyfree_lazy_eviction: bool = flag("no")
    lazyfree_lazy_user_del: bool = flag("no")
    lazyfree_lazy_user_flush: bool = flag("no")
    replica_lazy_flush: bool = flag("no", alias="slave-lazy-flush")


@dataclass(init=False, repr=False, eq=False)
class Scheduling:
    """One thread serves clients, at a fixed pace"""

    io_threads: int = integer(1, low=1, high=128, traits=FIXED)
    io_threads_do_reads: bool = flag("no", traits=FIXED)
    dynamic_hz: bool = flag("yes")
    active_expire_effort: int = integer(1, low=1, high=10)
    server_cpulist: str = string("", traits=FIXED, underscored=True)
    bio_cpulist: str = string("", traits=FIXED, underscored=True)
    aof_rewrite_cpulist: str = string("", traits=FIXED, underscored=True)
    bgsave_cpulist: str = string("", traits=FIXED, underscored=True)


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


@dataclass(init=False, repr=False, eq=False)
class Diagnostics:
    """There is no latency monitor or crash report"""

    latency_monitor_threshold: int = long(0)
    latency_tracking: bool = flag("yes")
    latency_tracking_info_percentiles: str = setting(compound.Percentiles(), "50 99 99.9", "")
    crash_log_enabled: bool = flag("yes")
    crash_memcheck_enabled: bool = flag("yes")
    use_exit_on_panic: bool = flag("no", traits=HIDDEN)
    watchdog_period: int = integer(0, traits=HIDDEN)


@dataclass(init=False, repr=False, eq=False)
class Sanitizing:
    """Payloads are always checked in full"""

    sanitize_dump_payload: str = choice("no", "no yes clients")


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


GROUPS = (Eviction, Allocator, Scheduling, Host, Diagnostics, Sanitizing, TlsTuning, OutOfScope)
