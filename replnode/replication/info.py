"""INFO replication. The fields that Redis lacks come last, and none starts with `slave`."""

import time

from replnode.config import Config
from replnode.replication.failover import Failover
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Phase, Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.master.full_sync import FullSyncs
from replnode.replication.replica.applier import Applier
from replnode.replication.replica.guard import EmptyMasterGuard
from replnode.replication.replica.master_link import MasterLink, State

Fields = dict[str, object]


def master_link_fields(
    config: Config, history: History, master_link: MasterLink, applier: Applier
) -> Fields:
    if master_link.address is None:
        return {"role": "master"}
    is_up, now_s = master_link.state is State.CONNECTED, time.monotonic()
    silence_s = int(now_s - master_link.connection.heard_s) if master_link.connection else -1
    offset = history.offset if is_up or master_link.resumable else 1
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
    return fields | {
        "slave_priority": config.replica_priority,
        "slave_read_only": config.replica_read_only,
        "replica_announced": config.replica_announced,
    }


def replica_fields(attached: AttachedReplicas, good_replicas: int | None) -> Fields:
    fields: Fields = {"connected_slaves": len(attached)}
    if good_replicas is not None:
        fields["min_slaves_good_slaves"] = good_replicas
    for index, replica in enumerate(attached):
        lag_s = int(replica.silence_s(time.monotonic())) if replica.online else 0
        fields[f"slave{index}"] = (
            f"ip={replica.host},port={replica.profile.port},state={_redis_state(replica)},"
            f"offset={replica.acked_offset},lag={lag_s}"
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


def extra_fields(
    attached: AttachedReplicas, full_syncs: FullSyncs, guard: EmptyMasterGuard
) -> Fields:
    left_s = full_syncs.window_left_s()
    fields: Fields = {"repl_sync_window_ms": -1 if left_s is None else int(left_s * 1000)}
    for index, replica in enumerate(attached):
        if replica.phase is not Phase.STREAM:
            mode = "diskless" if replica.diskless else "disk"
            fields[f"repl_sync{index}"] = (
                f"ip={replica.host},port={replica.profile.port},phase={replica.phase.value},"
                f"mode={'undecided' if replica.phase is Phase.WINDOW else mode},"
                f"sent_bytes={replica.snapshot_sent_bytes},total_bytes={replica.snapshot_size}"
            )
    fields["empty_master_guard"] = guard.state
    if guard.state == "refusing":
        fields["empty_master_guard_override"] = "CONFIG SET replica-refuse-empty-master no"
    return fields


def _redis_state(replica: Replica) -> str:
    if replica.online:
        return "online"
    from_disk = replica.phase is Phase.TRANSFER and not replica.diskless
    return "send_bulk" if from_disk else "wait_bgsave"
