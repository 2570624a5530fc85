"""The master's side of a full sync on two connections, in Redis 8's dialect and in Valkey's.

The second connection waits for a fork like any replica that wants only a snapshot, so it shares
the window and the child with the others. What is left to do here is to offer it, and to pair it
with its main connection, which is fed the stream from the snapshot's offset.

Redis pairs the two before the fork: the second connection names the main one. Valkey pairs them
after it: the main connection names the second, in a PSYNC that continues from the snapshot. Until
that comes, the backlog is held for it, even if the snapshot is already sent.
"""

from dataclasses import replace

from replnode import log
from replnode.config import Config
from replnode.engine.arguments import integer
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Dialect, Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.master.profile import Content, Profile
from replnode.replication.states import Phase, Step
from replnode.replication.wire.handshake import DUAL_CHANNEL_CAPABILITY, RDB_CHANNEL_CAPABILITY
from replnode.resp.replies import CommandError


class SecondChannels:
    def __init__(self, config: Config, history: History, attached: AttachedReplicas) -> None:
        self._config, self._history, self._attached = config, history, attached

    def dialect_for(self, profile: Profile) -> Dialect | None:
        """The second channel to offer to a replica that needs a full sync, if any."""
        config = self._config
        if not (config.repl_diskless_sync and profile.takes_marks):
            return None
        if profile.rdb_only or profile.is_second_channel or profile.content is not Content.ALL:
            return None
        has_rdb = config.repl_rdb_channel and config.imitated.has_rdb_channel
        if has_rdb and RDB_CHANNEL_CAPABILITY in profile.capabilities:
            return Dialect.REDIS
        has_dual = config.dual_channel_replication_enabled and config.imitated.has_dual_channel
        if has_dual and DUAL_CHANNEL_CAPABILITY in profile.capabilities:
            return Dialect.VALKEY
        return None

    def offer_rdb_channel(self, main: Replica) -> None:
        log.notice(
            f"Replica {main.name} is capable of rdb channel synchronization, and partial sync "
            "isn't possible. Full sync will continue with dedicated rdb channel."
        )
        main.dialect = Dialect.REDIS
        main.move(Step.OFFER_CHANNEL)
        self._attached.add(main)
        main.send(b"+RDBCHANNELSYNC %d\r\n" % main.session.id)

    def name_main(self, profile: Profile, value: bytes) -> None:
        """Redis's `REPLCONF main-ch-client-id`."""
        profile.partner_id = self._offered(integer(value)).session.id

    def name_second(self, profile: Profile, value: bytes) -> None:
        """Valkey's `REPLCONF set-rdb-client-id`."""
        if (client_id := integer(value)) not in self._attached.unclaimed:
            raise CommandError(f"ERR Unrecognized RDB client id {client_id}")
        profile.partner_id = client_id

    def open(self, second: Replica) -> None:
        """A connection that has said `rdb-channel 1` asks for its snapshot."""
        profile = second.profile
        if not second.uses_psync:
            second.dialect = Dialect.VALKEY
            self._attached.unclaimed[second.session.id] = second
        elif profile.partner_id is not None:
            main = self._offered(profile.partner_id)
            second.dialect, second.partner, main.partner = Dialect.REDIS, main, second
            # It is the main connection that has said which snapshots the replica reads.
            second.profile = replace(
                main.profile,
                is_second_channel=True,
                wants_compression=main.profile.wants_compression and profile.wants_compression,
                wants_checksum=main.profile.wants_checksum and profile.wants_checksum,
            )
        else:
            raise CommandError("ERR Invalid RDB channel: REPLCONF main-ch-client-id is missing")
        second.profile.rdb_only = True

    def claim(self, main: Replica) -> bool:
        """Pair a PSYNC that continues with the Valkey second connection that it has named."""
        second = self._attached.unclaimed.pop(main.profile.partner_id or 0, None)
        if second is None:
            return False
        main.dialect = Dialect.VALKEY
        if not second.gone:
            main.partner, second.partner = second, main
        return True

    def drop_the_unpaired(self, now_s: float) -> None:
        """A replica may open one connection and never the other."""
        timeout_s, unclaimed = self._config.repl_timeout, self._attached.unclaimed
        for main in self._attached:
            is_alone = main.phase is Phase.OFFERED and main.partner is None
            if is_alone and now_s - main.asked_s > timeout_s:
                main.disconnect(f"it opened no RDB channel in {timeout_s} s (repl-timeout)")
        for client_id, second in list(unclaimed.items()):
            if second.gone and not second.has_snapshot:
                del unclaimed[client_id]
            elif second.snapshot_offset is not None and (
                now_s - second.forked_s > timeout_s
                or self._attached.is_over_limit(self._history.offset - second.snapshot_offset)
            ):
                del unclaimed[client_id]
                second.disconnect("its main connection did not ask for the stream in time")

    def _offered(self, client_id: int) -> Replica:
        for main in self._attached:
            if main.session.id == client_id and main.phase is Phase.OFFERED and not main.partner:
                return main
        raise CommandError(f"ERR Unrecognized RDB client id: {client_id}")
