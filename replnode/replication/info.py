"""Builds INFO replication.

Redis 7.2's fields come first, in its order. Those of newer servers follow, and then our own, none
of which starts with `slave`, since clients take any that does for a replica's line.
"""

import time

from replnode.config import Config
from replnode.output import printable
from replnode.replication.failover import Failover
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Dialect, Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.master.full_sync import FullSyncs
from replnode.replication.replica.applier import Applier
from replnode.replication.replica.guard import EmptyMasterGuard
from replnode.replication.replica.master_link import MasterLink
from replnode.replication.replica.stream_buffer import BufferUse
from replnode.replication.states import Phase, State

Fields = dict[str, object]

# A diverged replica's priority. Sentinel would otherwise rank it with those that hold every write.
_LAST_RESORT = 2**31 - 1


def master_link_fields(
    config: Config, history: History, master_link: MasterLink, applier: Applier
) -> Fields:
    if master_link.address is None:
        return {"role": "master"}
    is_up, now_s = master_link.state is State.CONNECTED, time.monotonic()
    silence_s = int(now_s - master_link.awaited.heard_s) if master_link.awaited else -1
    offset = history.offset if is_up or history.resumable else 1
    fields: Fields = {
        "role": "slave",
        "master_host": master_link.address[0],
        "master_port": master_link.address[1],
        "master_link_status": "up" if is_up else "down",
        "master_last_io_seconds_ago": silence_s if is_up else -1,
        "master_sync_in_progress": master_link.state is State.SYNC,
        "slave_read_repl_offset": applier.read_offset if is_up else offset,
        "slave_repl_offset": offset,
    }
    if master_link.state is State.SYNC:
        payload = master_link.payload
        total, read = (payload.size or 0) if payload.started else -1, payload.received_bytes
        fields |= {
            "master_sync_total_bytes": total,
            "master_sync_read_bytes": read,
            "master_sync_left_bytes": total - read,
            "master_sync_perc": 100 * read / total if total > 0 else 0.0,
            "master_sync_last_io_seconds_ago": silence_s,
        }
    if not is_up:
        since_s = master_link.down_since_s
        fields["master_link_down_since_seconds"] = -1 if since_s is None else int(now_s - since_s)
    priority = config.replica_priority
    return fields | {
        "slave_priority": _LAST_RESORT if priority and history.provenance.divergence else priority,
        "slave_read_only": config.replica_read_only,
        "replica_announced": config.replica_announced,
    }


def replica_fields(attached: AttachedReplicas, good_replicas: int | None) -> Fields:
    listed = attached.listed()
    fields: Fields = {"connected_slaves": len(listed)}
    if good_replicas is not None:
        fields["min_slaves_good_slaves"] = good_replicas
    for index, replica in enumerate(listed):
        lag_s = int(replica.silence_s(time.monotonic())) if replica.online else 0
        fields[f"slave{index}"] = (
            f"ip={replica.host},port={replica.profile.port},state={_redis_state(replica)},"
            f"offset={replica.acked_offset},lag={lag_s}{_valkey_type(replica)}"
        )
    return fields


def history_fields(config: Config, history: History, failover: Failover) -> Fields:
    backlog = history.backlog
    return {
        "master_failover_state": failover.state,
        "master_replid": history.replid,
        "master_replid2": history.previous_id,
        "master_repl_offset": history.offset,
        "second_repl_offset": -1 if history.parted_at is None else history.parted_at + 1,
        "repl_backlog_active": backlog is not None,
        "repl_backlog_size": config.repl_backlog_size,
        "repl_backlog_first_byte_offset": 0 if backlog is None else backlog.start + 1,
        "repl_backlog_histlen": 0 if backlog is None else len(backlog),
    }


def newer_fields(attached: AttachedReplicas, master_link: MasterLink, buffer: BufferUse) -> Fields:
    """Those that Redis 8 and Valkey have added."""
    fields: Fields = {"replicas_waiting_psync": len(attached.unclaimed)}
    if master_link.address is None:
        return fields
    retries, size = master_link.retries, buffer.memory_bytes + buffer.disk_bytes
    fields |= {
        "replica_full_sync_buffer_size": size,
        "replica_full_sync_buffer_peak": buffer.peak_bytes,
        "replicas_repl_buffer_size": size,
        "replicas_repl_buffer_peak": buffer.peak_bytes,
        "master_current_sync_attempts": retries.attempts_since_up,
        "master_total_sync_attempts": retries.attempts,
    }
    if master_link.state is State.CONNECTED:
        fields["master_link_up_since_seconds"] = int(time.monotonic() - retries.up_since_s)
        fields["master_client_io_thread"] = 0
    return fields | {"total_disconnect_time_sec": int(retries.downtime_s)}


def trouble_fields(history: History, master_link: MasterLink) -> Fields:
    """Why this replica does not have its master's data, where it knows that it does not."""
    divergence, refusal = history.provenance.divergence, master_link.retries.refusal
    fields: Fields = {"replica_diverged": divergence is not None}
    if divergence:
        fields["replica_diverged_reason"] = _sentence(divergence.reason)
    if refusal:
        fields["master_sync_refused"] = _sentence(refusal)
    return fields


def extra_fields(
    attached: AttachedReplicas, full_syncs: FullSyncs, guard: EmptyMasterGuard
) -> Fields:
    left_s = full_syncs.window_left_s()
    fields: Fields = {"repl_sync_window_ms": -1 if left_s is None else int(left_s * 1000)}
    for index, replica in enumerate(attached.listed()):
        if replica.phase is not Phase.STREAM:
            fields[f"repl_sync{index}"] = _describe_sync(replica)
    fields["empty_master_guard"] = guard.state
    if guard.state == "refusing":
        fields["empty_master_guard_override"] = "CONFIG SET replica-refuse-empty-master no"
    return fields


def _describe_sync(replica: Replica) -> str:
    """A main connection tells of the snapshot on its second one."""
    carrier = replica if replica.profile.is_second_channel else replica.partner or replica
    phase = {Phase.OFFERED: Phase.WINDOW, Phase.BUFFERING: Phase.LOAD}.get(
        carrier.phase, carrier.phase
    )
    mode = "diskless" if carrier.diskless or carrier.phase is Phase.BUFFERING else "disk"
    channel = f",channel={replica.dialect.value}" if replica.dialect else ""
    return (
        f"ip={replica.host},port={replica.profile.port},phase={phase.value},"
        f"mode={'undecided' if phase is Phase.WINDOW else mode},"
        f"sent_bytes={carrier.snapshot_sent_bytes},total_bytes={carrier.snapshot_size}{channel}"
    )


def _redis_state(replica: Replica) -> str:
    if replica.online:
        return "online"
    if replica.phase is Phase.BUFFERING:
        return "send_bulk_and_stream" if replica.dialect is Dialect.REDIS else "bg_transfer"
    from_disk = replica.phase is Phase.TRANSFER and not replica.diskless
    return "send_bulk" if from_disk else "wait_bgsave"


def _valkey_type(replica: Replica) -> str:
    if replica.dialect is not Dialect.VALKEY or replica.online:
        return ""
    return ",type=rdb-channel" if replica.profile.is_second_channel else ",type=main-channel"


def _sentence(text: str) -> str:
    """Clients read a value that has `=` in it as a list of fields."""
    return printable(text, 400).replace("=", "\\x3d")
