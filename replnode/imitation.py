"""The servers that a node can imitate, and each way in which they differ from plain replnode.

This is the one table behind the `imitate` directive. Code that behaves differently for a server
asks `config.imitated` for a trait, and never compares names or versions itself. Which commands and
options a server has follows from `family` and `version`, and the grammar in `commands.syntax`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from replnode import REDIS_VERSION

VALKEY_RDB_VERSION = 80
_SYNTAX = "ERR syntax error"
_NOVALUES = "ERR NOVALUES option can only be used in HSCAN"
_NOSCORES = "ERR NOSCORES option can only be used in ZSCAN"
_ONLY_IN_VALKEY = ("mem_replicas_repl_buffer", "replicas_waiting_psync")
_NEW_IN_REDIS_8 = ("mem_replica_full_sync_buffer",)
_NEW_IN_REDIS_7_4 = (
    *("expired_subkeys", "pubsub_clients", "watching_clients", "total_watched_keys"),
    "client_query_buffer_limit_disconnections",
    "client_output_buffer_limit_disconnections",
)
_WAITS = {"+blocking": "wait waitaof", "-noscript": "waitaof"}


@dataclass(frozen=True, slots=True)
class Server:
    """The defaults are those of replnode itself."""

    name: str = ""
    family: Literal["replnode", "redis", "valkey"] = "replnode"
    version: str = REDIS_VERSION  # of its own family
    redis_version: str = REDIS_VERSION  # what it tells a client that asks for Redis's
    defaults: Mapping[str, str] = field(default_factory=dict)  # of directives

    # Files and syncs. With no `rdb_version`, each file gets the oldest that holds the data.
    rdb_version: int | None = None
    newest_rdb_read: int = 14  # of Redis's versions
    reads_valkey_rdb: bool = True
    adapts_rdb_to_replica: bool = True  # sends an older version to a replica that needs one
    has_rdb_channel: bool = True
    has_dual_channel: bool = True

    # Kindnesses.
    continues_from_aof: bool = True  # after a restart, by a partial resync
    adopts_dump_as_aof: bool = True  # when it starts with `appendonly yes` and has no AOF
    survives_disk_failure: bool = True  # under `appendfsync always`, and as a replica
    keeps_data_for_unreadable_rdb: bool = True  # sent by its master
    acknowledges_promptly: bool = True  # as soon as it has applied more, not once a second
    doubts_own_writes: bool = True  # a replica that wrote by itself offers its history to nobody
    sends_oldest_forms: bool = True  # of writes, such as SET for MSETEX, in the stream and the AOF
    waits_for_open_unit: bool = True  # WAIT inside MULTI or a script counts their unsent writes

    # Replies.
    queues_only_with_room: bool = True  # at `maxmemory`, MULTI refuses even a read
    redirects: bool = False  # a replica answers -REDIRECT after CLIENT CAPA redirect
    names_script_in_errors: bool = True
    # Its words for parts of any error, in which `{}` is the command's name.
    phrases: Mapping[str, str] = field(default_factory=dict)
    # Its words for whole errors that a handler looks up, in which `{}` is an argument.
    rewordings: Mapping[str, str] = field(default_factory=dict)
    # A command flag that it adds (+) or lacks (-), and the commands concerned.
    flag_changes: Mapping[str, str] = field(default_factory=dict)
    lists_empty_arguments: bool = True  # in the error for an unknown command
    expiring_hashes_field: str = ""  # its name in `INFO keyspace`
    # The INFO fields of other servers that it names differently, or lacks (None).
    info_names: Mapping[str, str | None] = field(default_factory=dict)
    sums_latency_spikes: bool = False  # LATENCY LATEST also gives their total and their number

    # Data commands.
    # How the commands on field deadlines read their arguments; "any" takes each server's way.
    field_syntax: Literal["any", "one condition", "any order", "fields last"] = "any"
    # What HINCRBYFLOAT becomes in the stream. "HSETEX PXAT" is HSET for a field with no deadline.
    float_field_effect: Literal["HSET", "HSETEX KEEPTTL", "HSETEX PXAT"] = "HSET"
    replicates_hgetdel: bool = False  # as itself, not as HDEL
    stores_lapsed_strings: bool = True  # SET with a deadline in the past leaves a key to expire
    past_deadline_is_expiry: bool = False  # it is announced and counted as one, not as a deletion
    checks_bit_range_first: bool = False  # BITCOUNT and BITPOS refuse a bad one on a missing key
    checks_getex_deadline_first: bool = False  # likewise
    bitcount_needs_end: bool = True  # when it has a start
    takes_empty_cursor: bool = True  # as 0, and a negative one too
    sorts_empty_as_zero: bool = True  # SORT takes an empty string for a number
    prints_short_coordinates: bool = False  # as a double's shortest digits, not 17 decimals
    refuses_unknown_scan_type: bool = False
    msetex_announces_expire_first: bool = False  # before the "set" event

    # Streams.
    shows_newer_stream_fields: bool = False  # XINFO has those of IDMP and XNACK for every stream
    caps_entries_read: bool = False  # XGROUP lowers ENTRIESREAD to the number of entries added
    lag_counts_trimmed_entries: bool = False  # a group's lag is worked out as Redis 7.0 did
    ignores_block_in_scripts: bool = False  # XREAD BLOCK times out at once there, and is no error
    xread_positions: str = "ID or '$'"  # in the error for an unbalanced XREAD
    knows_claim_option: bool = True  # XREAD names XREADGROUP in its error for CLAIM
    knows_last_entry_id: bool = True  # XREADGROUP explains why it refuses `+`

    def rephrase(self, message: str, command_name: str) -> str:
        for ours, theirs in self.phrases.items():
            message = message.replace(ours, theirs.format(command_name), 1)
        return message


REPLNODE = Server()
_REAL = Server(
    family="redis",
    reads_valkey_rdb=False,
    adapts_rdb_to_replica=False,
    has_rdb_channel=False,
    has_dual_channel=False,
    continues_from_aof=False,
    adopts_dump_as_aof=False,
    survives_disk_failure=False,
    keeps_data_for_unreadable_rdb=False,
    acknowledges_promptly=False,
    doubts_own_writes=False,
    sends_oldest_forms=False,
    waits_for_open_unit=False,
    queues_only_with_room=False,
    ignores_block_in_scripts=True,
    knows_claim_option=False,
    checks_bit_range_first=True,
    takes_empty_cursor=False,
    rewordings={_NOSCORES: _SYNTAX},
)


def _redis(version: str, rdb_version: int) -> Server:
    return replace(
        _REAL,
        name=f"redis-{version.rpartition('.')[0]}",
        version=version,
        redis_version=version,
        rdb_version=rdb_version,
        newest_rdb_read=rdb_version,
    )


SERVERS = {
    server.name: server
    for server in (
        replace(
            _redis("7.2.11", 11),
            queues_only_with_room=True,
            ignores_block_in_scripts=False,
            knows_last_entry_id=False,
            checks_bit_range_first=False,
            takes_empty_cursor=True,
            info_names=dict.fromkeys((*_ONLY_IN_VALKEY, *_NEW_IN_REDIS_8, *_NEW_IN_REDIS_7_4)),
            rewordings={_NOVALUES: _SYNTAX, _NOSCORES: _SYNTAX},
        ),
        replace(
            _redis("7.4.7", 12),
            expiring_hashes_field="subexpiry",
            info_names=dict.fromkeys((*_ONLY_IN_VALKEY, *_NEW_IN_REDIS_8)),
            field_syntax="one condition",
            flag_changes={**_WAITS, "+denyoom": "hexpire hpexpire hexpireat hpexpireat"},
        ),
        replace(
            _redis("8.8.0", 14),
            defaults={"repl-rdb-channel": "yes"},
            has_rdb_channel=True,
            info_names=dict.fromkeys(_ONLY_IN_VALKEY),
            lists_empty_arguments=False,
            shows_newer_stream_fields=True,
            caps_entries_read=True,
            flag_changes={**_WAITS, "+denyoom": "subscribe psubscribe ssubscribe"},
            prints_short_coordinates=True,
            field_syntax="any order",
            float_field_effect="HSETEX KEEPTTL",
            stores_lapsed_strings=False,
            sorts_empty_as_zero=False,
            msetex_announces_expire_first=True,
            knows_claim_option=True,
            xread_positions="ID, '+', or '$'",
            expiring_hashes_field="subexpiry",
        ),
        replace(
            _REAL,
            name="valkey-9",
            family="valkey",
            version="9.1.2",
            redis_version="7.2.4",
            defaults={
                "hide-user-data-from-log": "yes",
                "lazyfree-lazy-eviction": "yes",
                "lazyfree-lazy-expire": "yes",
                "lazyfree-lazy-server-del": "yes",
                "lazyfree-lazy-user-del": "yes",
                "lazyfree-lazy-user-flush": "yes",
                "repl-backlog-size": "10mb",
                "replica-lazy-flush": "yes",
                "syslog-ident": "valkey",
            },
            rdb_version=VALKEY_RDB_VERSION,
            newest_rdb_read=11,
            reads_valkey_rdb=True,
            adapts_rdb_to_replica=True,
            has_dual_channel=True,
            keeps_data_for_unreadable_rdb=True,
            redirects=True,
            info_names={"expired_subkeys": "expired_fields", **dict.fromkeys(_NEW_IN_REDIS_8)},
            sums_latency_spikes=True,
            names_script_in_errors=False,
            phrases={
                "LOADING Redis is": "LOADING Valkey is",
                "BUSY Redis is": "BUSY Valkey is",
                "MISCONF Redis is": "MISCONF Valkey is",
                "No matching script. Please use EVAL.": "No matching script.",
                "This Redis command is not allowed": "This Valkey command is not allowed",
                "Unknown Redis command called": "Unknown command called",
                "calling Redis command from": "calling command from",
                "that since Redis 4.0 if a replica": "that if a replica",
                "ERR Command not allowed inside": "ERR Command '{}' not allowed inside",
            },
            flag_changes={
                **_WAITS,
                "+no_multi": "multi watch client|reply",
                "+allow_busy": "select client|getname client|id client|no-evict client|no-touch "
                "client|reply client|setinfo client|setname client|caching client|getredir",
                "+loading": "memory|purge memory|malloc-stats",
                "+stale": "script|exists script|flush",
            },
            field_syntax="fields last",
            float_field_effect="HSETEX PXAT",
            replicates_hgetdel=True,
            stores_lapsed_strings=False,
            sorts_empty_as_zero=False,
            past_deadline_is_expiry=True,
            checks_getex_deadline_first=True,
            bitcount_needs_end=False,
            refuses_unknown_scan_type=True,
            rewordings={
                "ERR invalid numkeys value": "ERR invalid numkeys value or out of range",
                "ERR wrong number of key-value pairs": _SYNTAX,
                "ERR could not decode requested zset member": "ERR member {} does not exist",
                "ERR exactly one of BYRADIUS and BYBOX can be specified for {}": (
                    "ERR exactly one of BYRADIUS, BYBOX and BYPOLYGON can be specified for {}"
                ),
            },
            lag_counts_trimmed_entries=True,
            expiring_hashes_field="keys_with_volatile_items",
        ),
    )
}
