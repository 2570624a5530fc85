"""The commands that set and show a node's role, and the DEBUG subcommands about its stream."""

from replnode import log
from replnode.commands.admin.clients import describe
from replnode.engine.arguments import integer_between
from replnode.engine.journal import ANY_DB, REPLICAS, Journal
from replnode.engine.session import Kind, Session
from replnode.engine.table import command, debug_subcommand
from replnode.replication.failover import Failover
from replnode.replication.history.history import History
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.replica.master_link import MasterLink
from replnode.replication.roles import Roles
from replnode.replication.states import State
from replnode.replication.wire.handshake import HOST_PATTERN
from replnode.resp.replies import OK, CommandError, Reply, raw
from replnode.resp.requests import Args

_FLAGS = "admin noscript stale no_async_loading"


class RoleCommands:
    def __init__(
        self,
        journal: Journal,
        history: History,
        attached: AttachedReplicas,
        master_link: MasterLink,
        roles: Roles,
        failover: Failover,
    ) -> None:
        self._journal, self._history, self._attached = journal, history, attached
        self._master_link, self._roles, self._failover = master_link, roles, failover

    @command("replicaof", 3, _FLAGS)
    @command("slaveof", 3, _FLAGS)
    def replicaof(self, session: Session, args: Args) -> Reply:
        """Follow a master, or with NO ONE become one."""
        if self._failover.active:
            raise CommandError("ERR REPLICAOF not allowed while failing over.")
        if session.kind is not Kind.CLIENT:
            raise CommandError("ERR Command is not valid when client is a replica.")
        if [args[1].lower(), args[2].lower()] == [b"no", b"one"]:
            if self._history.following:
                self._roles.become_master()
                log.notice(f"MASTER MODE enabled (user request from '{describe(session)}')")
            return OK
        port = integer_between(args[2], 0, 65535, "ERR Invalid master port")
        if not HOST_PATTERN.fullmatch(args[1]):
            raise CommandError("ERR Invalid master host")
        host, current = args[1].decode(), self._master_link.address
        if current and (current[0].lower(), current[1]) == (host.lower(), port):
            self._master_link.retry_now()
            return "OK Already connected to specified master"
        self._roles.become_replica((host, port))
        log.notice(f"REPLICAOF {host}:{port} enabled (user request from '{describe(session)}')")
        return OK

    @command("role", 1, "noscript loading stale fast", acl="admin dangerous")
    def role(self, session: Session, args: Args) -> Reply:
        """Tell whether this node is a master or a replica, and of whom."""
        address, state = self._master_link.address, self._master_link.state
        if address is not None:
            offset = self._history.offset if state is State.CONNECTED else -1
            return [b"slave", raw(address[0]), address[1], state.value.encode(), offset]
        replicas = [
            [raw(replica.host), b"%d" % replica.profile.port, b"%d" % replica.acked_offset]
            for replica in self._attached
            if replica.online
        ]
        return [b"master", self._history.offset, replicas]

    @debug_subcommand("change-repl-id", 2)
    def change_id(self, session: Session, args: Args) -> Reply:
        """Take a new replication id, so that no replica can continue from the old one."""
        log.notice("Changing replication IDs after receiving DEBUG change-repl-id")
        self._history.change_id()
        return OK

    @debug_subcommand("replicate", -3)
    def replicate(self, session: Session, args: Args) -> Reply:
        """Put a command in the replication stream without running it."""
        self._journal.record(ANY_DB, args[2:], REPLICAS)
        return OK
