"""Says which servers have each directive and each class of keyspace event.

A node that imitates a server keeps the others' directives out of CONFIG GET and CONFIG SET. It
still starts from any server's config file. The marks are those of `notation`.
"""

from replnode.commands.syntax.notation import has

_NAMES_BY_MARK = {
    "7.2": """
        dynamic-hz io-threads-do-reads sanitize-dump-payload
    """,
    "7.4+valkey": """
        aof-rewrite-cpulist bgsave-cpulist bio-cpulist hide-user-data-from-log
        max-new-connections-per-cycle max-new-tls-connections-per-cycle server-cpulist
    """,
    "8.6": """
        aof-load-corrupt-tail-max-size cluster-compatibility-sample-ratio
        cluster-slot-migration-handoff-max-lag-bytes cluster-slot-migration-max-archived-tasks
        cluster-slot-migration-sync-buffer-drain-timeout cluster-slot-migration-write-pause-timeout
        key-memory-histograms lazyexpire-nested-arbitrary-keys lookahead repl-rdb-channel
        replica-full-sync-buffer-limit stream-idmp-duration stream-idmp-maxsize
        vset-force-single-threaded-execution
    """,
    "8.6+valkey": """
        cluster-slot-stats-enabled prefetch-batch-max-size tls-auth-clients-user
    """,
    "8.8": """
        array-slice-size array-sparse-kmax array-sparse-kmin slowlog-entry-max-argc
        slowlog-entry-max-string-len
    """,
    "none": """
        gopher-enabled
    """,
    "valkey": """
        active-defrag-cycle-us availability-zone cluster-announce-client-ipv4
        cluster-announce-client-ipv6 cluster-announce-client-port cluster-announce-client-tls-port
        cluster-blacklist-ttl cluster-config-save-behavior cluster-databases
        cluster-manual-failover-timeout cluster-message-gossip-perc
        cluster-slot-migration-log-max-len commandlog-execution-slower-than
        commandlog-large-reply-max-len commandlog-large-request-max-len commandlog-reply-larger-than
        commandlog-request-larger-than commandlog-slow-execution-max-len debug-context
        dual-channel-replication-enabled enable-debug-assert extended-redis-compatibility hash-seed
        import-mode io-threads-always-active log-format log-timestamp-format lua-enable-insecure-api
        min-io-threads-avoid-copy-reply min-string-size-avoid-copy-reply
        min-string-size-avoid-copy-reply-threaded mptcp primaryauth primaryuser rdb-version-check
        rdma-bind rdma-completion-vector rdma-port rdma-rx-size repl-mptcp
        slot-migration-max-failover-repl-bytes tls-auto-reload-interval unixsocketgroup
    """,
}
_MARKS = {name: mark for mark, names in _NAMES_BY_MARK.items() for name in names.split()}
_DROPPED_IN = {"io-threads-do-reads": "8.6"}
_EVENT_MARKS = {**dict.fromkeys("oc", "8.6"), **dict.fromkeys("aSTIV", "8.8")}


def has_directive(server: str, name: str) -> bool:
    if server and name in _DROPPED_IN and has(server, _DROPPED_IN[name]):
        return False
    return has(server, _MARKS.get(name, ""))


def has_event_classes(server: str, letters: str) -> bool:
    return all(has(server, _EVENT_MARKS.get(letter, "")) for letter in letters)
