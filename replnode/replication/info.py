"""INFO replication. The fields that Redis lacks come last, and none starts with `slave`."""

import time

from replnode.config import Config
from replnode.replication.failover import Failover
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Phase, Replica
from replnode.replication.master.attached_replicas import Roster
from replnode.replication.master.full_sync import FullSyncs
from replnode.replication.replica.applier import Applier
from replnode.replication.replica.guard import EmptyMasterGuard
from replnode.replication.replica.master_link import State, Upstream

Fields = dict[str, object]


def upstream_fields(
    config: Config, history: History, upstream: Upstream, applier: Applier
) -> Fields:
    if upstream.address is None:
        return {"role": "master"}
    is_up, now_s = upstream.state is State.CONNECTED, time.monotonic()
    silence_s = int(now_s - upstream.connection.heard_s) if upstream.connection else -1
    offset = history.offset if is_up or upstream.resumable else 1
    fields: Fields = {
        "role": "slave",
        "master_host": upstream.address[0],
        "master_port": upstream.address[1],
        "master_link_status": "up" if is_up else "down",
        "master_last_io_seconds_ago": silence_s if is_up else -1,
        "master_sync_in_progress": upstream.state is State.SYNC,
        "slave_read_repl_offset": applier.read_offset if is_up else offset,
        "slave_repl_offset": offset,
    }
    if upstream.state is State.SYNC:
        payload = upstream.payload
        total, read = (payload.size or 0) if payload.started else -1, payload.received_bytes
        fields |= {
            "master_sync_total_bytes": total,
            "master_sync_read_bytes": read,
            "master_sync_left_bytes": total - read,
            "master_sync_perc": 100 * read / total if total > 0 else 0.0,
            "master_sync_last_io_seconds_ago": silence_s,
        }
    if not is_up:
        since_s = upstream.down_since_s
        fields["master_link_down_since_seconds"] = -1 if since_s is None else int(now_s - since_s)
    return fields | {
        "slave_priority": config.replica_priority,
        "slave_read_only": config.replica_read_only,
        "replica_announced": config.replica_announced,
    }


def replica_fields(roster: Roster, good_replicas: int | None) -> Fields:
    fields: Fields = {"connected_slaves": len(roster)}
    if good_replicas is not None:
        fields["min_slaves_good_slaves"] = good_replicas
    for index, replica in enumerate(roster):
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


def extra_fields(roster: Roster, full_syncs: FullSyncs, guard: EmptyMasterGuard) -> Fields:
    left_s = full_syncs.window_left_s()
    fields: Fields = {"repl_sync_window_ms": -1 if left_s is None else int(left_s * 1000)}
    for index, replica in enumerate(roster):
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
