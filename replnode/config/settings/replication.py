"""The directives about a node as a replica and as a master."""

from dataclasses import dataclass

from replnode.config import compound, kinds
from replnode.config.directive import (
    FIXED,
    SENSITIVE,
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
class Replica:
    """As a replica"""

    replicaof: tuple[str, int] | None = setting(
        compound.Master(),
        "no one",
        "Master to follow. REPLICAOF changes it at run time.",
        traits=FIXED,
        alias="slaveof",
    )
    masteruser: str = string("", "User to authenticate as on the master.", traits=SENSITIVE)
    masterauth: str = setting(
        kinds.Text(binary=True), "", "Password to give to the master.", traits=SENSITIVE
    )
    bind_source_addr: str = string("", "Local address of the link to the master.")
    replica_read_only: bool = flag("yes", "Refuse writes from clients.", alias="slave-read-only")
    replica_serve_stale_data: bool = flag(
        "yes", "Answer reads while the link is down.", alias="slave-serve-stale-data"
    )
    replica_refuse_empty_master: bool = flag(
        "no",
        "Keep the data rather than sync from an empty master with an unrelated history.",
        traits=Trait.EXTENSION,
    )
    repl_diskless_load: str = choice(
        "disabled",
        "disabled on-empty-db swapdb flushdb flush-before-load",
        "When a full sync is loaded straight from the socket.",
        traits=Trait.NOT_WHILE_LOADING,
    )
    repl_rdb_channel: bool = flag(
        "no",
        "Send and take a full sync on a second connection, as Redis 8 does. Both ends need it.",
    )
    dual_channel_replication_enabled: bool = flag(
        "no", "The same in Valkey's dialect. Both ends need it."
    )
    replica_full_sync_buffer_limit: int = size(
        "0",
        "Memory for the stream during a sync on two connections; 0 for the hard limit of "
        "`client-output-buffer-limit replica`. The rest goes to disk if the node keeps files.",
    )
    replica_greeting: bool = flag(
        "no",
        "Open connections to the master with an empty request that makes client faults spare them.",
        traits=Trait.EXTENSION,
    )
    replica_priority: int = integer(
        100, "Sentinel promotes the lowest first, and never 0.", alias="slave-priority"
    )
    replica_announced: bool = flag("yes", "Let Sentinel show this replica to clients.")
    replica_announce_ip: str = string(
        "", "Address to announce to the master.", alias="slave-announce-ip"
    )
    replica_announce_port: int = port_number(
        0, "Port to announce to the master.", alias="slave-announce-port"
    )
    replica_ignore_disk_write_errors: bool = flag(
        "no", "Apply the stream while the disk fails. Otherwise it waits, where Redis exits."
    )
    propagation_error_behavior: str = choice(
        "ignore",
        "ignore panic panic-on-replicas",
        "What to do when a command from the master or the AOF fails.",
    )


@dataclass(init=False, repr=False, eq=False)
class Master:
    """As a master"""

    repl_backlog_size: int = size("1mb", "Stream kept for partial resyncs.", 1)
    repl_backlog_ttl: int = long(
        3600, "Seconds without replicas before the backlog is freed; 0 for never."
    )
    repl_timeout: int = integer(60, "Silent seconds after which either end drops a link.", 1)
    repl_ping_replica_period: int = integer(
        10, "Seconds between PINGs in the stream.", 1, alias="repl-ping-slave-period"
    )
    repl_diskless_sync: bool = flag("yes", "Send a full sync without writing it to disk.")
    repl_diskless_sync_delay: int = integer(
        5, "Seconds to wait for more replicas before sending it."
    )
    repl_diskless_sync_max_replicas: int = integer(
        0, "Waiting replicas that end that delay; 0 for no limit."
    )
    repl_disable_tcp_nodelay: bool = flag("no", "Let TCP batch the stream to replicas.")
    min_replicas_to_write: int = integer(
        0, "Refuse writes with fewer good replicas than this.", alias="min-slaves-to-write"
    )
    min_replicas_max_lag: int = integer(
        10,
        "Seconds since its last ACK for which a replica counts as good.",
        alias="min-slaves-max-lag",
    )
