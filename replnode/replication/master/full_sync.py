"""Decides when to fork for the replicas that need a snapshot, and which of them share that fork.

A diskless snapshot cannot be joined once it has started, so the fork waits for a while, the
*window*, for more replicas. Those that share it get the one RDB version that all of them read.
"""

import math
import time
from dataclasses import replace

import trio

from replnode import log
from replnode.config import Config
from replnode.persistence.data_writer import Contents
from replnode.persistence.service import Persistence
from replnode.rdb.format import RdbError
from replnode.rdb.versions import version_for_replica
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.master.profile import SKIP_CHECKSUM_CAPABILITY, Content
from replnode.replication.master.transfer import DisklessTransfer, DiskTransfer, Transfer
from replnode.replication.states import Phase
from replnode.replication.sync_stop import SyncStop
from replnode.replication.wakeup import Wakeup
from replnode.replication.wire.handshake import RDB_CHANNEL_CAPABILITY
from replnode.store.keyspace import Keyspace

_NEWEST_COMMON_VERSION = 11  # Redis and Valkey have formats of their own after it


class FullSyncs:
    def __init__(
        self,
        config: Config,
        keyspace: Keyspace,
        persistence: Persistence,
        history: History,
        attached: AttachedReplicas,
        stop: SyncStop,
    ) -> None:
        self._config, self._keyspace, self._persistence = config, keyspace, persistence
        self._history, self._attached, self._stop = history, attached, stop
        self._transfers: list[Transfer] = []
        self._wakeup = Wakeup()
        window = [f"repl-diskless-sync{end}" for end in ("", "-delay", "-max-replicas")]
        config.watch(window, self._wakeup.ring)
        persistence.child.freed.subscribe(self._wakeup.ring)
        attached.changed.subscribe(self._review)

    def request(self, replica: Replica) -> None:
        for transfer in self._transfers:
            if self._can_join(replica, transfer):
                log.notice("Waiting for end of BGSAVE for SYNC")
                transfer.enrol(replica)
                return
        if self._persistence.child.job is not None:
            log.notice("Another child process is active. Waiting for next BGSAVE for SYNC")
        elif self.window_left_s():
            log.notice("Delay next BGSAVE for diskless SYNC")

    def window_left_s(self) -> float | None:
        """How long the fork still waits for more replicas. None if nobody waits for one."""
        config, waiting = self._config, self._waiting()
        if not waiting:
            return None
        if (
            not config.repl_diskless_sync
            or not all(replica.profile.takes_marks for replica in waiting)
            or 0 < config.repl_diskless_sync_max_replicas <= len(waiting)
        ):
            return 0
        return max(waiting[0].asked_s + config.repl_diskless_sync_delay - time.monotonic(), 0)

    def tick(self) -> None:
        self._wakeup.ring()  # a child that is killed tells nobody that its slot is free

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                if self._waiting():
                    await self._stop.reach("window")
                left_s = self.window_left_s()
                if left_s == 0 and self._persistence.child.job is None:
                    if transfer := self._fork():
                        self._transfers.append(transfer)
                        nursery.start_soon(self._see_through, transfer)
                else:
                    await self._wakeup.wait(left_s or math.inf)

    def _waiting(self) -> list[Replica]:
        """Those that want the same content as the one that has waited longest."""
        waiting = [r for r in self._attached if r.phase is Phase.WINDOW and not r.gone]
        return [r for r in waiting if r.profile.content is waiting[0].profile.content]

    def _fork(self) -> Transfer | None:
        if self._history.provenance.divergence:  # since they asked
            for replica in self._waiting():
                replica.disconnect("this node has diverged from its master")
        versions: dict[Replica, int] = {}
        for replica in self._waiting():
            try:
                versions[replica] = self._best_version(replica)
            except RdbError as error:
                _turn_away([replica], error)
        if not versions:
            return None
        foreign = [replica for replica in versions if not replica.profile.is_replnode]
        version = min(versions[replica] for replica in foreign or versions)
        replicas = [replica for replica in versions if self._reads(replica, version)]
        try:
            transfer = self._start(replicas, version)
        except OSError as error:
            _turn_away(replicas, error)
            return None
        for replica in replicas:
            transfer.enrol(replica)
        return transfer

    def _start(self, replicas: list[Replica], version: int) -> Transfer:
        content = replicas[0].profile.content
        diskless = self._config.repl_diskless_sync or content is not Content.ALL
        diskless = diskless and all(replica.profile.takes_marks for replica in replicas)
        target = "replicas sockets" if diskless else "disk"
        log.notice(f"Starting BGSAVE for SYNC with target: {target}")
        self._history.select_again()
        position = self._history.position()
        assert position is not None, "a replica that waits keeps the backlog"
        contents = Contents(
            position,
            version,
            keys=content is Content.ALL,
            functions=content is not Content.NOTHING,
            # A file is also this node's dump, and may serve replicas that come later.
            compression=not diskless or any(r.profile.wants_compression for r in replicas),
            keep_compressed=all(replica.profile.is_replnode for replica in replicas),
            checksum=not diskless or any(map(self._needs_checksum, replicas)),
        )
        kind = DisklessTransfer if diskless else DiskTransfer
        transfer = kind(self._persistence, self._attached, self._stop, position, version)
        transfer.fork(contents)
        return transfer

    def _needs_checksum(self, replica: Replica) -> bool:
        """Valkey leaves it out only where TLS already vouches for the bytes."""
        is_tls = replica.link.local_address.endswith(f":{self._config.tls_port}")
        is_tls = is_tls and not replica.link.is_unix_socket
        skips = is_tls and SKIP_CHECKSUM_CAPABILITY in replica.profile.capabilities
        return replica.profile.wants_checksum and not skips

    def _best_version(self, replica: Replica) -> int:
        profile, server = replica.profile, self._config.imitated
        if not profile.takes_marks:  # Valkey writes an older version only to a socket
            server = replace(server, adapts_rdb_to_replica=False)
        return version_for_replica(
            self._keyspace,
            self._config.rdb_version,
            valkey_version=profile.version,
            is_replnode=profile.is_replnode,
            is_redis_8=RDB_CHANNEL_CAPABILITY in profile.capabilities,
            failed_before=self._attached.has_balked(replica),
            server=server,
        )

    def _reads(self, replica: Replica, version: int) -> bool:
        best = self._best_version(replica)
        is_common = version <= min(best, _NEWEST_COMMON_VERSION)
        return replica.profile.is_replnode or version == best or is_common

    def _can_join(self, replica: Replica, transfer: Transfer) -> bool:
        """A save in progress serves a late replica, if the backlog still reaches back to it."""
        position = transfer.position
        try:
            return (
                transfer.open_to_latecomers
                and not self._history.provenance.divergence
                and replica.profile.content is Content.ALL
                and self._history.obstacle(position.replid, position.offset) is None
                and position.replid == self._history.replid
                and self._reads(replica, transfer.version)
            )
        except RdbError:
            return False

    def _review(self) -> None:
        for transfer in self._transfers:
            transfer.abandon_if_unwanted(keep_file=bool(self._config.save))
        self._wakeup.ring()

    async def _see_through(self, transfer: Transfer) -> None:
        try:
            await transfer.run()
        finally:
            self._transfers.remove(transfer)
        if isinstance(transfer, DiskTransfer):
            self._persistence.snapshots.remove_sync_file()


def _turn_away(replicas: list[Replica], error: Exception) -> None:
    log.warning(f"BGSAVE for replication failed: {error}")
    for replica in replicas:
        replica.send(b"-ERR BGSAVE failed, replication can't continue\r\n")
        replica.finish(f"its snapshot could not be made: {error}")
