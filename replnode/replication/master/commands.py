"""The commands that a replica sends to its master: REPLCONF, PSYNC and SYNC."""

import re
from collections import Counter
from collections.abc import Callable

from replnode import log
from replnode.commands.admin.clients import describe
from replnode.engine.arguments import SYNTAX_ERROR, integer, integer_between
from replnode.engine.session import Kind, Session
from replnode.engine.table import command
from replnode.replication.history.history import History
from replnode.replication.link_faults import LinkFaults
from replnode.replication.master.attached_replica import Content, Phase, Profile, Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.master.full_sync import FullSyncs
from replnode.replication.roles import HOST_PATTERN, Roles
from replnode.replication.wire.handshake import OWN_CAPABILITY
from replnode.resp.numbers import parse_int
from replnode.resp.replies import NO_REPLY, OK, CommandError, Reply, text
from replnode.resp.requests import Args

_SYNC_FLAGS = "admin noscript no_async_loading no_multi"
_CAPABILITIES = (b"eof", b"psync2", OWN_CAPABILITY)
_VERSION = re.compile(rb"(\d{1,3})\.(\d{1,3})\.(\d{1,3})")


class MasterCommands:
    def __init__(
        self,
        history: History,
        attached: AttachedReplicas,
        full_syncs: FullSyncs,
        roles: Roles,
        faults: LinkFaults,
        counts: Counter[str],
    ) -> None:
        self._history, self._attached, self._full_syncs = history, attached, full_syncs
        self._roles, self._faults, self._counts = roles, faults, counts
        self.failing_over: Callable[[], bool] = lambda: False

    @command(
        "replconf",
        -1,
        "admin noscript loading stale allow_busy",
        differs="Also takes Valkey's `version`, and refuses an `ip-address` that is no host name.",
    )
    def replconf(self, session: Session, args: Args) -> Reply:
        """Describe a replica to its master, or acknowledge an offset."""
        if len(args) % 2 == 0:
            raise CommandError(SYNTAX_ERROR)
        for index in range(1, len(args), 2):
            option = args[index].lower()
            if option == b"ack":
                self._acknowledge(session, args[index + 1 :])
                return NO_REPLY
            if option == b"getack":  # the stream's reader answers those of our master
                return NO_REPLY
            session.replica = session.replica or Profile()
            _set_option(_profile(session), args[index], args[index + 1])
        return OK

    @command("sync", 1, _SYNC_FLAGS)
    def sync(self, session: Session, args: Args) -> Reply:
        """Become a replica: get a snapshot and then the stream, with no offsets."""
        if replica := self._admit(session):
            replica.uses_psync = False
            self._start_full_sync(replica, "it sent SYNC, which cannot continue")
        return NO_REPLY

    @command("psync", -3, _SYNC_FLAGS)
    def psync(self, session: Session, args: Args) -> Reply:
        """Become a replica: continue from an id and offset, or else get a snapshot first."""
        replid = text(args[1][:64]).lower()
        if len(args) > 3 and args[3].lower() == b"failover" and session.kind is Kind.CLIENT:
            self._take_over(session, replid)
        replica = self._admit(session)
        if replica is None:
            return NO_REPLY
        if parse_int(args[2]) is None:
            log.warning(f"Replica {replica.name} asks for synchronization but with a wrong offset")
        offset = integer(args[2]) - 1
        if replid.startswith("?"):
            log.notice(f"Full resync requested by replica {replica.name}")
            self._start_full_sync(replica, "it has no history to continue")
        elif obstacle := self._history.obstacle(replid, offset):
            self._counts["sync_partial_err"] += 1
            log.notice(f"Partial resynchronization not accepted: {obstacle}")
            self._start_full_sync(replica, "it cannot continue")
        elif replica.profile.rdb_only:
            self._start_full_sync(replica, "it asks for a snapshot only")
        else:
            self._continue(replica, offset)
        return NO_REPLY

    def _take_over(self, session: Session, replid: str) -> None:
        """Our master has paused its writes and seen us catch up. It now asks to follow us."""
        log.notice(f"Failover request received for replid {replid}.")
        if not self._history.following:
            raise CommandError("ERR PSYNC FAILOVER can't be sent to a master.")
        if replid != self._history.replid:
            raise CommandError("ERR PSYNC FAILOVER replid must match my replid.")
        self._roles.become_master()
        log.notice(f"MASTER MODE enabled (failover request from '{describe(session)}')")

    def _admit(self, session: Session) -> Replica | None:
        """None if the request is to be ignored."""
        if session.kind is not Kind.CLIENT or "O" in session.flags:  # a monitor has its own feed
            return None
        if self.failing_over():
            raise CommandError("NOMASTERLINK Can't SYNC while failing over")
        if self._roles.link_is_down:
            raise CommandError("NOMASTERLINK Can't SYNC while not connected with my master")
        if session.link.pending_bytes:
            raise CommandError("ERR SYNC and PSYNC are invalid with pending output")
        profile = _profile(session)
        if profile.content is not Content.ALL and not profile.takes_marks:
            raise CommandError("ERR Filtered replica requires EOF capability")
        replica = Replica(session, profile, self._counts, self._faults.wakeup)
        if not self._faults.admit(replica):
            return None
        log.notice(f"Replica {replica.name} asks for synchronization")
        return replica

    def _continue(self, replica: Replica, offset: int) -> None:
        self._counts["sync_partial_ok"] += 1
        replica.phase, replica.cursor = Phase.STREAM, offset
        self._attached.add(replica)
        takes_id = b"psync2" in replica.profile.capabilities
        replica.send(f"+CONTINUE{f' {self._history.replid}' if takes_id else ''}\r\n".encode())
        log.notice(
            f"Partial resynchronization request from {replica.name} accepted. Sending "
            f"{self._history.offset - offset} bytes of backlog starting from offset {offset + 1}."
        )

    def _start_full_sync(self, replica: Replica, reason: str) -> None:
        self._counts["sync_full"] += 1
        log.notice(f"Replica {replica.name} needs a full sync: {reason}")
        self._history.start_backlog()
        self._attached.add(replica)
        self._full_syncs.request(replica)

    def _acknowledge(self, session: Session, values: Args) -> None:
        replica, offset = session.replica, parse_int(values[0])
        if not isinstance(replica, Replica) or offset is None or replica.unheard:
            return
        replica.acked_offset = max(replica.acked_offset, offset)
        if len(values) >= 3 and values[1].lower() == b"fack":
            replica.fsynced_offset = max(replica.fsynced_offset, parse_int(values[2]) or 0)
        replica.note_heard()
        if replica.phase is Phase.LOAD:
            replica.phase = Phase.STREAM


def _profile(session: Session) -> Profile:
    """`session.replica` is a Profile until the client asks to sync, and then a Replica."""
    known = session.replica
    return known.profile if isinstance(known, Replica) else known or Profile()


def _set_option(profile: Profile, option: bytes, value: bytes) -> None:
    match option.lower():
        case b"listening-port":
            profile.port = integer(value)
        case b"ip-address":
            profile.announced_host = _host(value)
        case b"capa":
            profile.capabilities |= {value.lower()}.intersection(_CAPABILITIES)
        case b"version":
            if not (match := _VERSION.fullmatch(value)):
                raise CommandError(f"ERR Unrecognized version format: {text(value[:128])}")
            profile.version = tuple(map(int, match.groups()))
        case b"rdb-only":
            profile.rdb_only = bool(integer_between(value, 0, 1))
        case b"rdb-filter-only":
            profile.content = _content(value)
        case _:
            raise CommandError(f"ERR Unrecognized REPLCONF option: {text(option[:128])}")


def _host(value: bytes) -> str:
    if len(value) > 255:
        raise CommandError(
            f"ERR REPLCONF ip-address provided by replica instance is too long: {len(value)} bytes"
        )
    if not HOST_PATTERN.fullmatch(value):  # it goes into INFO, which Sentinel acts on
        raise CommandError("ERR REPLCONF ip-address is not a host name or an address")
    return value.decode()


def _content(filters: bytes) -> Content:
    for word in filters.split():
        if word.lower() != b"functions":
            raise CommandError(f"ERR Unsupported rdb-filter-only option: {text(word[:128])}")
    return Content.FUNCTIONS if filters.split() else Content.NOTHING
