"""Puts a cluster back as it was when it started, at the same addresses.

A node is cleaned where it stands, since that takes a few requests and a start takes a process. The
cleaning checks its own work. A node that it cannot clean, for whatever reason, is killed and
started with an empty disk instead, which is always right.
"""

import contextlib
from typing import Any

from replnode.config.directive import Trait
from replnode.config.table import BY_NAME
from replnode.harness.client import Argument, Client, as_dict
from replnode.harness.cluster.convergence import Convergence
from replnode.harness.cluster.members import Members
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.info import parse_info
from replnode.harness.node import roles
from replnode.harness.node.node import Node
from replnode.harness.waiting import DEFAULT_TIMEOUT_S

# A node that is silent for this long is asleep, paused or busy, and a new one is there sooner.
_PATIENCE_S = 0.5
_NOT_LISTED = [name for name, directive in BY_NAME.items() if Trait.HIDDEN in directive.traits]
_ROLE_DIRECTIVES = (b"replicaof", b"slaveof")
_HEALTHY = {
    "loading": 0,
    "async_loading": 0,
    "master_failover_state": "no-failover",
    "replica_diverged": 0,
    "master_sync_refused": None,
    "rdb_last_bgsave_status": "ok",
    "aof_last_write_status": "ok",
    "aof_last_bgrewrite_status": "ok",
    "shutdown_in_milliseconds": None,
}
# Not every server has all of these, and one that lacks a command has nothing for it to undo.
_FORGET_CLIENTS: list[tuple[Argument, ...]] = [
    *roles.DROP_CLIENTS,
    ("CLIENT", "UNPAUSE"),
    ("SCRIPT", "FLUSH"),
    ("DEBUG", "SET-ACTIVE-EXPIRE", 1),
]
_FORGET_HISTORY = [
    ("SLOWLOG", "RESET"),
    ("LATENCY", "RESET"),
    ("ACL", "LOG", "RESET"),
    ("CONFIG", "RESETSTAT"),
]


class _NeedsRestartError(Exception):
    pass


class _Origin:
    """What one node was like when the cluster had started."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self._directives = dict(node._directives)
        self._login = node.username, node.password
        self._config_text = node.config_file.read_bytes()
        self._settings: dict[bytes, bytes] = {}
        self._users: set[bytes] = set()
        with contextlib.suppress(OSError, ReplyError), node._connect() as client:
            self._settings, self._users = _read_settings(client), _read_users(client)

    def connect(self) -> Client | None:
        """A connection to the node, if it is in a state to be cleaned."""
        node = self.node
        if not (node.running and self._settings and node._directives == self._directives):
            return None
        node._resume()
        with contextlib.suppress(OSError, ReplyError):
            with node._connect(timeout=_PATIENCE_S) as probe:
                info = parse_info(probe.execute("INFO"))
            if all(info.get(name, right) == right for name, right in _HEALTHY.items()):
                return node._connect()
        return None

    def clean(self, client: Client) -> None:
        """Everything but the role and the data."""
        client.pipeline(_FORGET_CLIENTS, raise_errors=False)
        if self.node._takes_faults and self.node.is_replnode:
            client.execute("DEBUG", "FAULT", "CLOCK", "RESET")
        if (settings := _read_settings(client)) != self._settings:
            changed = dict(self._settings.items() - settings.items())
            if changed.keys() & {b"appendonly", b"dir", b"dbfilename"}:
                raise _NeedsRestartError
            client.pipeline(("CONFIG", "SET", name, value) for name, value in changed.items())
            if _read_settings(client) != self._settings:
                raise _NeedsRestartError
        if (users := _read_users(client)) != self._users:
            client.pipeline(_restoring_users(users, self._users))
            if _read_users(client) != self._users:
                raise _NeedsRestartError

    def discard(self) -> None:
        """Leave the node down, with the files that it had before its first start."""
        self.node.kill()
        self.restore_files(restarting=True)

    def restore_files(self, *, restarting: bool) -> None:
        node = self.node
        node.username, node.password = self._login
        node._directives = dict(self._directives)
        if node.config_file.read_bytes() != self._config_text:
            node.config_file.write_bytes(self._config_text)
        if restarting or self._settings[b"appendonly"] == b"no":
            node._runtime.wipe()
        else:  # the AOF is in use, and ends with the FLUSHALL
            (node.dir / self._settings[b"dbfilename"].decode()).unlink(missing_ok=True)


class Reset:
    """Made when the cluster has just started. The caller of `run` holds the members' lock."""

    def __init__(self, members: Members, convergence: Convergence) -> None:
        self._members = members
        self._convergence = convergence
        self._origins = [_Origin(node) for node in members.nodes]

    def check(self) -> None:
        for node in (origin.node for origin in self._origins):
            if node._closed:
                raise HarnessError(f"{node.name} is closed, so the cluster cannot be reset")
            if node._directives.get("dir"):
                raise HarnessError(f"{node.dir} was given as dir=, so reset() will not empty it")

    def run(self) -> None:
        members = self._members
        for node in members.nodes:
            members.strays.forget(node)
        members.topology = members.first_topology
        for node in members.nodes[len(self._origins) :]:
            members.remove(node)
        with contextlib.ExitStack() as cleanup:
            clients = self._clean(cleanup)
            if not self._restore_data(clients):
                clients.clear()
                for origin in self._origins:
                    origin.discard()
                self._restore_data(clients)
            for origin in self._origins:
                if client := clients.get(origin.node):
                    origin.restore_files(restarting=False)
                    client.pipeline(_FORGET_HISTORY, raise_errors=False)
                    origin.node._disconnect()

    def _clean(self, cleanup: contextlib.ExitStack) -> dict[Node, Client]:
        """Returns a connection to each node that was cleaned. The others are down and wiped."""
        members, clients = self._members, {}
        for origin in self._origins:
            node = origin.node
            node._runtime.clear_log()
            if (client := origin.connect()) and cleanup.enter_context(client):
                clients[node] = client
            if not client or not members.strays.recall(node, _PATIENCE_S):
                node.kill()
                members.strays.recall(node, DEFAULT_TIMEOUT_S)
        members.forget_faults()
        for origin in self._origins:
            node = origin.node
            try:
                if not node.running:
                    raise _NeedsRestartError
                if node._takes_faults:
                    node.faults.heal()
                origin.clean(clients[node])
                node._disconnect()
            except (_NeedsRestartError, HarnessError, OSError, ReplyError):
                clients.pop(node, None)
                origin.discard()
        return clients

    def _restore_data(self, clients: dict[Node, Client]) -> bool:
        """False if the master refuses FLUSHALL, which many set-ups forbid or rename."""
        topology = self._members.topology
        master, was_flushed = topology.master, True
        if client := clients.get(master):
            client.execute("REPLICAOF", "NO", "ONE")
            was_flushed = _flush(client)
        else:
            master.start()
        history = master.info("replication")
        for wave in topology.waves():
            for node in wave:
                if node in clients:
                    _reattach(node, clients[node], topology.upstreams[node], history)
                else:
                    node.start(wait=False)
            for node in wave:
                if node not in clients:
                    node.wait_ready()
            self._convergence.wait_in_sync(tuple(wave), DEFAULT_TIMEOUT_S)
        if not was_flushed:  # under `min-replicas-to-write`, it needed its replicas first
            if not _flush(clients[master]):
                return False
            self._convergence.wait_in_sync((), DEFAULT_TIMEOUT_S)
        return True


def _flush(client: Client) -> bool:
    """Replicas are sent both commands, whether or not the master had anything to remove."""
    done, _ = client.pipeline([("FLUSHALL",), ("FUNCTION", "FLUSH")], raise_errors=False)
    return not isinstance(done, ReplyError)


def _reattach(node: Node, client: Client, upstream: Node, history: dict[str, Any]) -> None:
    """`history` is the master's INFO. Left to itself, a replica would retry only once a second."""
    info = parse_info(client.execute("INFO", "replication"))
    is_current = info["master_replid"] == history["master_replid"]
    is_earlier = (
        info["master_replid"] == history["master_replid2"]
        and info["master_repl_offset"] < history["second_repl_offset"]
    )
    if not (is_current or is_earlier):
        # It needs a full sync, which it might refuse in order to guard the data that it has.
        client.execute("REPLICAOF", "NO", "ONE")
        _flush(client)
    elif info.get("master_port") == upstream.port:
        if is_current and info["master_link_status"] == "up":
            return
        client.execute("REPLICAOF", *node._runtime.peer_address)  # or the next one does nothing
    client.execute("REPLICAOF", *upstream._runtime.peer_address)


def _read_settings(client: Client) -> dict[bytes, bytes]:
    queries = [("CONFIG", "GET", "*"), ("CONFIG", "GET", *_NOT_LISTED)]
    listed, hidden = client.pipeline(queries, raise_errors=False)
    if isinstance(listed, ReplyError):
        raise listed
    settings: dict[bytes, Any] = as_dict(listed + (hidden if isinstance(hidden, list) else []))
    return {name: value for name, value in settings.items() if name not in _ROLE_DIRECTIVES}


def _read_users(client: Client) -> set[bytes]:
    """Each is a line such as `user default on nopass ~* &* +@all`."""
    return set(client.execute("ACL", "LIST"))


def _restoring_users(present: set[bytes], wanted: set[bytes]) -> list[tuple[Argument, ...]]:
    names = [{line.split()[1] for line in lines} for lines in (present, wanted)]
    commands: list[tuple[Argument, ...]] = []
    for _, name, *rules in (line.split() for line in wanted - present):
        commands.append(("ACL", "SETUSER", name, "reset", *rules))
    return commands + [("ACL", "DELUSER", name) for name in names[0] - names[1]]
