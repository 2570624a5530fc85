"""Replication as the rest of a node sees it.

It builds the parts and connects them, and gives each its turn: once a round, before replies are
written, and at each tick of the node's timer.
"""

import time

import trio

from replnode import log
from replnode.engine.core import Engine
from replnode.persistence.service import Persistence
from replnode.replication import info
from replnode.replication.commands import RoleCommands
from replnode.replication.failover import Failover
from replnode.replication.history.history import History
from replnode.replication.info import Fields
from replnode.replication.link_faults import LinkFaults
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.master.commands import MasterCommands
from replnode.replication.master.full_sync import FullSyncs
from replnode.replication.master.second_channel import SecondChannels
from replnode.replication.master.wait import Waiting
from replnode.replication.replica.acks import Acks
from replnode.replication.replica.applier import Applier
from replnode.replication.replica.dialer import Dialer, Endpoint
from replnode.replication.replica.guard import EmptyMasterGuard
from replnode.replication.replica.master_link import MasterLink
from replnode.replication.replica.receiver import Receiver
from replnode.replication.roles import Roles
from replnode.replication.sync_stop import SyncStop

_COUNTS = (
    *("sync_full", "sync_partial_ok", "sync_partial_err"),
    *("total_net_repl_input_bytes", "total_net_repl_output_bytes"),
    *("unexpected_error_replies", "unknown_commands_from_master"),
)
_FROZEN_S = 1.5  # a longer gap between ticks means that this process stood still


class Replication:
    def __init__(
        self, engine: Engine, persistence: Persistence, endpoint: Endpoint, history: History
    ) -> None:
        self._config = config = engine.config
        self._counts = counts = engine.stats.counts
        self._events, self._gate, keyspace = engine.events, engine.gate, engine.keyspace
        self._history = history
        self._stop = stop = SyncStop()
        self._ticked_s = self._beaten_s = self._pinged_s = time.monotonic()

        # The replica's end.
        self._guard = guard = EmptyMasterGuard(config, keyspace, history, persistence.disk)
        self._applier = applier = Applier(engine, history)
        self._receiver = receiver = Receiver(config, keyspace, persistence, history, guard, stop)
        dialer = Dialer(config, endpoint, counts)
        self._master_link = link = MasterLink(config, dialer, history, receiver, applier, guard)
        self._acks = Acks(link, applier, history, persistence)

        # The master's end.
        self._attached = attached = AttachedReplicas(config, history)
        self._full_syncs = syncs = FullSyncs(config, keyspace, persistence, history, attached, stop)
        self._channels = channels = SecondChannels(config, history, attached)
        self._waiting = Waiting(engine, persistence, history, attached)

        # What sees both.
        self._faults = faults = LinkFaults(engine.sessions, attached, link)
        self._roles = roles = Roles(engine, persistence, history, attached, link)
        self._failover = failover = Failover(engine.gate, history, attached, roles)
        for owner in (
            MasterCommands(history, attached, syncs, channels, failover, faults, counts),
            RoleCommands(engine.journal, history, attached, link, roles, failover),
            *(failover, self._waiting, faults, stop),
        ):
            engine.table.register(owner)
        link.state_changed.subscribe(self._acks.reset, engine.events.round_needed.emit)
        attached.changed.subscribe(engine.events.round_needed.emit)
        keyspace.newer_effect.subscribe(attached.warn_of_newer_write)

    def start(self) -> None:
        self._roles.restore()
        self._roles.update_gate()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for task in (self._master_link.run, self._full_syncs.run, self._faults.run):
                nursery.start_soon(task)

    def before_replies(self) -> None:
        if self._waiting.waits:
            self._waiting.proceed()
        if self._history.backlog is not None:
            self._attached.feed()
        if self._history.following:
            self._acks.answer()
            if self._applier.can_resume and self._master_link.connection is not None:
                self._master_link.connection.interrupt()
        elif self._gate.writes_paused:
            self._failover.proceed()
        elif self._gate.too_few_replicas:  # an ACK may have made a replica good again
            self._roles.update_gate()

    def tick(self) -> None:
        now_s = time.monotonic()
        # After standing still, what the peers sent meanwhile has not been read yet.
        if now_s - self._ticked_s < _FROZEN_S:
            self._master_link.check_timeout(now_s)
            self._attached.drop_the_slow(now_s)
            self._channels.drop_the_unpaired(now_s)
        self._ticked_s = now_s
        self._attached.trim()  # replicas that have caught up no longer hold old blocks
        self._full_syncs.tick()
        self._roles.update_gate()
        if self._config.imitated.acknowledges_promptly:
            self._acks.send_if_news()
        if now_s - self._beaten_s >= 1:
            self._beaten_s = max(self._beaten_s + 1, now_s - 0.5)
            self._beat(now_s)

    def info(self) -> Fields:
        config, history, attached = self._config, self._history, self._attached
        return {
            **info.master_link_fields(config, history, self._master_link, self._applier),
            **info.replica_fields(attached, self._roles.good_replicas),
            **info.history_fields(config, history, self._failover),
            **info.newer_fields(attached, self._master_link, self._receiver.buffer_use),
            **info.trouble_fields(history, self._master_link),
            **info.extra_fields(attached, self._full_syncs, self._guard),
        }

    def stats(self) -> Fields:
        return {name: self._counts[name] for name in _COUNTS}

    def reset_stats(self) -> None:
        for name in _COUNTS:
            del self._counts[name]

    def memory(self) -> Fields:
        total = len(self._history.backlog or ())
        own = min(total, self._config.repl_backlog_size) if self._attached else total
        return {
            "mem_replication_backlog": own,
            "mem_total_replication_buffers": total,
            "mem_replica_full_sync_buffer": self._receiver.buffer_use.memory_bytes,
            "mem_replicas_repl_buffer": self._receiver.buffer_use.memory_bytes,
            "mem_clients_slaves": total - own,
        }

    def lagging_replicas(self) -> int:
        return sum(replica.acked_offset < self._history.offset for replica in self._attached)

    def request_acks(self) -> None:
        self._waiting.request_acks()
        self._events.round_needed.emit()

    def report_lag(self) -> None:
        """Say whom a shutdown would leave behind."""
        total, offset = len(self._attached), self._history.offset
        for replica in self._attached:
            if replica.acked_offset < offset:
                behind = offset - replica.acked_offset
                log.notice(f"Lagging replica {replica.name} is {behind} bytes behind master")
        if total:
            in_sync = total - self.lagging_replicas()
            log.notice(f"{in_sync} of {total} replicas are in sync when shutting down.")

    def shut_down(self) -> None:
        """Give the replicas what the kernel will take."""
        self._attached.feed()
        for replica in self._attached:
            replica.push()
        self._receiver.discard_file()

    def heal(self) -> None:
        self._faults.heal()
        self._stop.release()

    def faults(self) -> dict[str, str]:
        return self._faults.status() | self._stop.status()

    def _beat(self, now_s: float) -> None:
        """Once a second."""
        self._acks.send()
        self._guard.store()
        self._master_link.keep_alive()
        self._attached.keep_alive()
        if self._history.following:
            return
        if now_s - self._pinged_s >= self._config.repl_ping_replica_period - 0.5:
            self._pinged_s = now_s
            if self._attached and not self._failover.active:
                self._history.announce(b"ping")
        self._expire_backlog(now_s)

    def _expire_backlog(self, now_s: float) -> None:
        """Only a master does: a replica needs its backlog on the day it is promoted."""
        ttl_s, idle_s = self._config.repl_backlog_ttl, now_s - self._attached.empty_since_s
        if self._history.backlog is not None and not self._attached and 0 < ttl_s < idle_s:
            self._history.forget()
            log.notice(
                f"Replication backlog freed after {ttl_s} seconds without connected replicas."
            )
