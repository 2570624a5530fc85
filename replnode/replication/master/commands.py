"""The commands that a replica sends to its master: REPLCONF, PSYNC and SYNC.

PSYNC is where a link's fate is decided. A replica that the backlog can serve continues at once.
Any other needs a full sync, on this connection or on a second one.
"""

from collections import Counter
from typing import Protocol

from replnode import log
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Kind, Session
from replnode.engine.table import command
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Dialect, Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.master.full_sync import FullSyncs
from replnode.replication.master.profile import Content, Profile, check_known
from replnode.replication.master.second_channel import SecondChannels
from replnode.replication.states import Step
from replnode.replication.wakeup import Wakeup
from replnode.replication.wire.handshake import OWN_WRITES_CAPABILITY
from replnode.resp.numbers import parse_int
from replnode.resp.replies import NO_REPLY, OK, CommandError, Reply, text
from replnode.resp.requests import Args

_SYNC_FLAGS = "admin noscript no_async_loading no_multi"


class Role(Protocol):
    """What PSYNC needs to know of the node as a whole, which may also be a replica."""

    def sync_refusal(self) -> str | None:
        """The error for a request to sync, if this node can serve none now."""

    def take_over(self, session: Session, replid: str) -> None:
        """PSYNC FAILOVER: become the master of the node that asks. Raises CommandError."""


class Faults(Protocol):
    wakeup: Wakeup  # to ring when bytes are put behind a fault

    def admit(self, replica: Replica) -> bool:
        """Whether a request to sync gets through."""


class MasterCommands:
    def __init__(
        self,
        history: History,
        attached: AttachedReplicas,
        full_syncs: FullSyncs,
        channels: SecondChannels,
        role: Role,
        faults: Faults,
        counts: Counter[str],
    ) -> None:
        self._history, self._attached, self._full_syncs = history, attached, full_syncs
        self._channels, self._role, self._faults, self._counts = channels, role, faults, counts

    @command(
        "replconf",
        -1,
        "admin noscript loading stale allow_busy",
        differs="Also takes the options of Redis 8 and of Valkey, and refuses an `ip-address` "
        "that is no host name.",
    )
    def replconf(self, session: Session, args: Args) -> Reply:
        """Describe a replica to its master, or acknowledge an offset."""
        if len(args) % 2 == 0:
            raise CommandError(SYNTAX_ERROR)
        for index in range(1, len(args), 2):
            option, value = args[index].lower(), args[index + 1]
            if option == b"ack":
                self._acknowledge(session, args[index + 1 :])
                return NO_REPLY
            if option == b"getack":  # the stream's reader answers those of our master
                return NO_REPLY
            check_known(args[index], session.config.imitated)
            session.replica = session.replica or Profile()
            if option == b"main-ch-client-id":
                self._channels.name_main(_profile(session), value)
            elif option == b"set-rdb-client-id":
                self._channels.name_second(_profile(session), value)
            else:
                _profile(session).set_option(args[index], value)
        return OK

    @command("sync", 1, _SYNC_FLAGS)
    def sync(self, session: Session, args: Args) -> Reply:
        """Become a replica: get a snapshot and then the stream, with no offsets."""
        replica = self._admit(session)
        if replica is None:
            return NO_REPLY
        replica.uses_psync = False
        return self._full_sync(replica, "it sent SYNC, which cannot continue")

    @command("psync", -3, _SYNC_FLAGS)
    def psync(self, session: Session, args: Args) -> Reply:
        """Become a replica: continue from an id and offset, or else get a snapshot first."""
        replid = text(args[1][:64]).lower()
        if len(args) > 3 and args[3].lower() == b"failover" and session.kind is Kind.CLIENT:
            self._role.take_over(session, replid)
        replica = self._admit(session)
        if replica is None:
            return NO_REPLY
        if parse_int(args[2]) is None:
            log.warning(f"Replica {replica.name} asks for synchronization but with a wrong offset")
        offset = integer(args[2]) - 1
        if replid.startswith("?"):
            log.notice(f"Full resync requested by replica {replica.name}")
            return self._full_sync(replica, "it has no history to continue")
        if obstacle := self._history.obstacle(replid, offset) or self._doubt(replica, replid):
            self._counts["sync_partial_err"] += 1
            log.notice(f"Partial resynchronization not accepted: {obstacle}")
            return self._full_sync(replica, "it cannot continue")
        if replica.profile.rdb_only or replica.profile.is_second_channel:
            return self._full_sync(replica, "it asks for a snapshot only")
        self._continue(replica, offset)
        return NO_REPLY

    def _admit(self, session: Session) -> Replica | None:
        """None if the request is to be ignored."""
        if session.kind is not Kind.CLIENT or "O" in session.flags:  # a monitor has its own feed
            return None
        if refusal := self._role.sync_refusal():
            raise CommandError(refusal)
        if session.link.pending_bytes:
            raise CommandError("ERR SYNC and PSYNC are invalid with pending output")
        profile = _profile(session)
        if profile.content is not Content.ALL and not profile.takes_marks:
            raise CommandError("ERR Filtered replica requires EOF capability")
        replica = Replica(session, profile, self._history, self._counts, self._faults.wakeup)
        if not self._faults.admit(replica):
            return None
        log.notice(f"Replica {replica.name} asks for synchronization")
        return replica

    def _doubt(self, replica: Replica, replid: str) -> str | None:
        """Why a replica whose position is in the backlog must not continue all the same."""
        profile = replica.profile
        if profile.partner_id in self._attached.unclaimed:  # its snapshot is of our data as it is
            return None
        if OWN_WRITES_CAPABILITY in profile.capabilities and self._history.is_from_aof(replid):
            return "it has writes of its own, and I have restarted from my AOF"
        return self._history.doubt()

    def _continue(self, replica: Replica, offset: int) -> None:
        self._counts["sync_partial_ok"] += 1
        replica.move(Step.PAIR if self._channels.claim(replica) else Step.CONTINUE)
        replica.cursor = offset
        self._attached.add(replica)
        takes_id = b"psync2" in replica.profile.capabilities
        replica.send(f"+CONTINUE{f' {self._history.replid}' if takes_id else ''}\r\n".encode())
        log.notice(
            f"Partial resynchronization request from {replica.name} accepted. Sending "
            f"{self._history.offset - offset} bytes of backlog starting from offset {offset + 1}."
        )

    def _full_sync(self, replica: Replica, reason: str) -> Reply:
        """Each dialect counts one full sync: Redis on the main connection, Valkey on the second."""
        if replica.profile.is_second_channel:
            self._channels.open(replica)
        else:
            log.notice(f"Replica {replica.name} needs a full sync: {reason}")
        offer = self._channels.dialect_for(replica.profile) if replica.uses_psync else None
        if offer is Dialect.VALKEY:  # it stays a client until its second PSYNC
            log.notice(
                f"Replica {replica.name} is capable of dual channel synchronization, and partial "
                "sync isn't possible. Full sync will continue with dedicated RDB channel."
            )
            return "DUALCHANNELSYNC"
        if replica.dialect is not Dialect.REDIS:
            self._counts["sync_full"] += 1
        self._history.start_backlog()
        if offer is Dialect.REDIS:
            self._channels.offer_rdb_channel(replica)
        else:
            self._attached.add(replica)
            self._full_syncs.request(replica)
        return NO_REPLY

    def _acknowledge(self, session: Session, values: Args) -> None:
        replica, offset = session.replica, parse_int(values[0])
        if not isinstance(replica, Replica) or offset is None or replica.unheard:
            return
        replica.acked_offset = max(replica.acked_offset, offset)
        if len(values) >= 3 and values[1].lower() == b"fack":
            replica.fsynced_offset = max(replica.fsynced_offset, parse_int(values[2]) or 0)
        replica.note_heard()
        was_online, replica.has_acked = replica.online, True
        replica.move(Step.ACK)
        if replica.online and not was_online:
            self._attached.note_online(replica)


def _profile(session: Session) -> Profile:
    """`session.replica` is a Profile until the client asks to sync, and then a Replica."""
    known = session.replica
    return known.profile if isinstance(known, Replica) else known or Profile()
