"""When to fork for the replicas that need a snapshot, and who shares that fork."""

import math
import time

import trio

from replnode import log
from replnode.config import Config
from replnode.persistence.service import Persistence
from replnode.rdb.format import RdbError
from replnode.rdb.versions import choose_version
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Content, Phase, Profile, Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.master.transfer import DisklessTransfer, DiskTransfer, Transfer
from replnode.replication.sync_stop import SyncStop
from replnode.replication.wakeup import Wakeup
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
        persistence.child.on_free.append(self._wakeup.ring)
        attached.on_change.append(self._review)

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
        replicas = self._waiting()
        try:
            foreign = [r for r in replicas if not r.profile.is_replnode]
            version = min(self._best_version(r.profile) for r in foreign or replicas)
            replicas = [r for r in replicas if self._reads(r.profile, version)]
            transfer = self._start(replicas, version)
        except (OSError, RdbError) as error:
            log.warning(f"BGSAVE for replication failed: {error}")
            for replica in replicas:
                replica.send(b"-ERR BGSAVE failed, replication can't continue\r\n")
                replica.finish(f"its snapshot could not be made: {error}")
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
        kind = DisklessTransfer if diskless else DiskTransfer
        transfer = kind(self._persistence, self._attached, self._stop, position, version)
        transfer.fork(content)
        return transfer

    def _best_version(self, profile: Profile) -> int:
        """Redis does not say its version, so it gets what Redis 7.0 can read."""
        return choose_version(
            self._keyspace,
            self._config.rdb_version,
            usual=_NEWEST_COMMON_VERSION if profile.version >= (7, 2) else 10,
            valkey=profile.version >= (9,) and not profile.is_replnode,
        )

    def _reads(self, profile: Profile, version: int) -> bool:
        best = self._best_version(profile)
        return (
            profile.is_replnode or version == best or version <= min(best, _NEWEST_COMMON_VERSION)
        )

    def _can_join(self, replica: Replica, transfer: Transfer) -> bool:
        """A save in progress serves a late replica, if the backlog still reaches back to it."""
        position = transfer.position
        try:
            return (
                transfer.open_to_latecomers
                and replica.profile.content is Content.ALL
                and self._history.obstacle(position.replid, position.offset) is None
                and position.replid == self._history.replid
                and self._reads(replica.profile, transfer.version)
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
