"""FAILOVER: a master hands over to a replica, and loses no write.

1. `waiting-for-sync`: writes are paused, and nothing else enters the stream, until a replica has
   acknowledged all of it.
2. `failover-in-progress`: we follow that replica, and PSYNC FAILOVER tells it to take over.

The paused writes then get READONLY, or run as usual if the failover was aborted.
"""

import time
from dataclasses import dataclass

from replnode import log
from replnode.commands.admin.clients import describe
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.gate import Gate
from replnode.engine.session import Session
from replnode.engine.table import command
from replnode.replication.history.history import History
from replnode.replication.master.attached_replica import Replica
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.roles import Roles
from replnode.replication.states import Phase
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args

_PAUSE = "failover"


@dataclass(slots=True)
class Request:
    target: tuple[str, int] | None = None
    deadline_s: float | None = None
    force: bool = False


class Failover:
    def __init__(
        self,
        gate: Gate,
        history: History,
        attached: AttachedReplicas,
        roles: Roles,
    ) -> None:
        self._gate, self._history, self._attached = gate, history, attached
        self._roles = roles
        self._request: Request | None = None

    @property
    def active(self) -> bool:
        return self._request is not None

    @property
    def state(self) -> str:
        if self._request is None:
            return "no-failover"
        return "failover-in-progress" if self._history.following else "waiting-for-sync"

    @command("failover", -1, "admin noscript stale")
    def failover(self, session: Session, args: Args) -> Reply:
        """Hand the master's role to a replica that has caught up, or abort that."""
        if len(args) == 2 and args[1].lower() == b"abort":
            if self._request is None:
                raise CommandError("ERR No failover in progress.")
            self._abort("Failover manually aborted")
            return OK
        request = _parse(args)
        self._check(request)
        log.notice(f"FAILOVER requested to {_name(request)}.")
        self._request = request
        self._gate.pause(_PAUSE)
        return OK

    def proceed(self) -> None:
        """Once a round."""
        request = self._request
        if request is None or self._history.following or self._gate.busy:
            return
        if request.deadline_s is not None and time.monotonic() >= request.deadline_s:
            if request.force and request.target:
                log.notice(f"FAILOVER to {_name(request)} time out exceeded, failing over.")
                self._roles.become_replica(request.target, handover=self)
            else:
                self._abort("Replica never caught up before timeout")
        elif replica := self._caught_up(request):
            request.target = request.target or (replica.host, replica.profile.port)
            log.notice(f"Failover target {_name(request)} is synced, failing over.")
            self._roles.become_replica(request.target, handover=self)

    def answered(self, accepted: bool) -> None:
        """The target has answered our PSYNC FAILOVER."""
        if accepted:
            self._end()
        else:
            self._abort("Failover target rejected psync request")

    def take_over(self, session: Session, replid: str) -> None:
        """The target's half: our master has seen us catch up, and now asks to follow us."""
        log.notice(f"Failover request received for replid {replid}.")
        if not self._history.following:
            raise CommandError("ERR PSYNC FAILOVER can't be sent to a master.")
        if replid != self._history.replid:
            raise CommandError("ERR PSYNC FAILOVER replid must match my replid.")
        self._roles.become_master()
        log.notice(f"MASTER MODE enabled (failover request from '{describe(session)}')")

    def sync_refusal(self) -> str | None:
        return (
            "NOMASTERLINK Can't SYNC while failing over"
            if self.active
            else self._roles.sync_refusal()
        )

    def _check(self, request: Request) -> None:
        if self._request is not None:
            raise CommandError("ERR FAILOVER already in progress.")
        if self._history.following:
            raise CommandError("ERR FAILOVER is not valid when server is a replica.")
        if not self._attached:
            raise CommandError("ERR FAILOVER requires connected replicas.")
        if request.force and not (request.deadline_s and request.target):
            raise CommandError(
                "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
            )
        if request.target is not None:
            replica = self._attached.find(*request.target)
            if replica is None:
                raise CommandError("ERR FAILOVER target HOST and PORT is not a replica.")
            if not replica.online:
                raise CommandError("ERR FAILOVER target replica is not online.")

    def _caught_up(self, request: Request) -> Replica | None:
        candidates = [self._attached.find(*request.target)] if request.target else self._attached
        for replica in filter(None, candidates):
            # A client that only taps the stream has no port, and cannot take over.
            can_lead = replica.phase is Phase.STREAM and 0 < replica.profile.port < 65536
            if can_lead and replica.acked_offset == self._history.offset:
                return replica
        return None

    def _abort(self, reason: str) -> None:
        assert self._request is not None
        log.notice(f"FAILOVER to {_name(self._request)} aborted: {reason}")
        if self._history.following:
            self._roles.become_master()
        self._end()

    def _end(self) -> None:
        self._request = None
        self._gate.resume(_PAUSE)


def _parse(args: Args) -> Request:
    request, rest = Request(), args[1:]
    while rest:
        match rest[0].lower(), rest[1:]:
            case b"timeout", [timeout, *rest] if request.deadline_s is None:
                if (timeout_ms := integer(timeout)) <= 0:
                    raise CommandError("ERR FAILOVER timeout must be greater than 0")
                request.deadline_s = time.monotonic() + timeout_ms / 1000
            case b"to", [host, port, *rest] if request.target is None:
                request.target = text(host), integer(port)
            case b"force", rest if not request.force:
                request.force = True
            case _:
                raise CommandError(SYNTAX_ERROR)
    return request


def _name(request: Request) -> str:
    return "{}:{}".format(*request.target) if request.target else "any replica"
