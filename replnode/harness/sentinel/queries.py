"""What the steered endpoint says about the cluster, in Sentinel's words."""

import contextlib
import hashlib
import secrets
from collections.abc import Callable
from typing import Any

from replnode import REDIS_VERSION
from replnode.harness.cluster.topology import Topology
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.info import parse_info
from replnode.harness.node.node import Node
from replnode.resp.replies import NULL_ARRAY, OK, CommandError, Reply, Verbatim, raw, text

_PATIENCE_S = 0.5
_DEFAULT_PRIORITY = 100
_ALIASES = {
    "primaries": "masters",
    "primary": "master",
    "slaves": "replicas",
    "get-primary-addr-by-name": "get-master-addr-by-name",
}
# A real Sentinel's timers and settings. Nothing here runs on them, but clients parse them.
_INSTANCE_FIELDS = {
    "link-pending-commands": 0,
    "link-refcount": 1,
    "last-ping-sent": 0,
    "last-ok-ping-reply": 0,
    "last-ping-reply": 0,
    "down-after-milliseconds": 30000,
    "info-refresh": 0,
    "role-reported-time": 0,
}
_MASTER_FIELDS = {
    "num-other-sentinels": 0,
    "quorum": 1,
    "failover-timeout": 180000,
    "parallel-syncs": 1,
}


class Queries:
    def __init__(
        self, master_name: str, topology: Callable[[], Topology], promote: Callable[[Node], None]
    ) -> None:
        self.master_name = master_name
        self._topology = topology
        self._promote = promote
        self._id = secrets.token_hex(20)

    def sentinel(self, args: list[bytes]) -> Reply:
        """`args` is what follows the word SENTINEL."""
        given = text(args[0]).lower()
        subcommand = _ALIASES.get(given, given)
        general: dict[str, Callable[[], Reply]] = {
            "masters": lambda: [self._master()],
            "myid": lambda: raw(self._id),
        }
        by_name: dict[str, Callable[[], Reply]] = {
            "get-master-addr-by-name": lambda: list(map(_bulk, self._topology().master.address)),
            "master": self._master,
            "replicas": self._replicas,
            "sentinels": list,
            "failover": self._fail_over,
        }
        if subcommand not in general and subcommand not in by_name:
            raise CommandError(
                f"ERR unknown subcommand '{given[:128]}'. The harness's Sentinel endpoint answers "
                + ", ".join(sorted([*general, *by_name])).upper()
            )
        if len(args) != (1 if subcommand in general else 2):
            raise CommandError(f"ERR wrong number of arguments for 'sentinel|{given}' command")
        if subcommand in general:
            return general[subcommand]()
        if text(args[1]) == self.master_name:
            return by_name[subcommand]()
        if subcommand == "get-master-addr-by-name":
            return NULL_ARRAY
        raise CommandError("ERR No such master with that name")

    def info(self) -> Verbatim:
        topology = self._topology()
        master = topology.master
        status = "sdown" if _is_down(master) else "ok"
        lines = [
            "# Server",
            f"redis_version:{REDIS_VERSION}",
            "redis_mode:sentinel",
            f"run_id:{self._id}",
            "",
            "# Sentinel",
            "sentinel_masters:1",
            "sentinel_tilt:0",
            f"master0:name={self.master_name},status={status},address={master.host}:{master.port},"
            f"slaves={len(topology.replicas_of(master))},sentinels=1",
        ]
        return Verbatim(raw("".join(f"{line}\r\n" for line in lines)))

    def _master(self) -> dict[bytes, bytes]:
        topology = self._topology()
        fields = {
            "name": self.master_name,
            **_instance(topology.master, "master"),
            "config-epoch": topology.epoch,
            "num-slaves": len(topology.replicas_of(topology.master)),
            **_MASTER_FIELDS,
        }
        return _as_bulks(fields)

    def _replicas(self) -> list[dict[bytes, bytes]]:
        topology = self._topology()
        entries = (
            _replica(node, topology.master) for node in topology.replicas_of(topology.master)
        )
        return [_as_bulks(entry) for entry in entries if entry["replica-announced"]]

    def _fail_over(self) -> str:
        """Choose as Sentinel does: the lowest priority but 0, then the most data."""
        topology = self._topology()
        ranks = {}
        for node in topology.replicas_of(topology.master):
            if (info := _replication_info(node)).get("slave_priority"):
                ranks[node] = (info["slave_priority"], -info["slave_repl_offset"])
        if not ranks:
            raise CommandError("NOGOODSLAVE No suitable replica to promote")
        try:
            self._promote(min(ranks, key=ranks.__getitem__))
        except (HarnessError, ReplyError, OSError) as error:
            raise CommandError(f"ERR {error}") from None
        return OK


def _is_down(node: Node) -> bool:
    return node.frozen or not node.running


def _instance(node: Node, role: str) -> dict[str, object]:
    flags = f"s_down,{role}" if _is_down(node) else role
    return {
        "ip": node.host,
        "port": node.port,
        # Asking the node would make discovery hang whenever it does. This too changes on restart.
        "runid": hashlib.sha1(f"{node.port} {node.pid}".encode()).hexdigest(),
        "flags": flags if node.running else f"{flags},disconnected",
        "role-reported": role,
        **_INSTANCE_FIELDS,
    }


def _replica(node: Node, master: Node) -> dict[str, object]:
    info = _replication_info(node)
    return {
        "name": f"{node.host}:{node.port}",
        **_instance(node, "slave"),
        "master-link-down-time": 1000 * max(info.get("master_link_down_since_seconds", 0), 0),
        "master-link-status": "ok" if info.get("master_link_status") == "up" else "err",
        "master-host": master.host,
        "master-port": master.port,
        "slave-priority": info.get("slave_priority", _DEFAULT_PRIORITY),
        "slave-repl-offset": info.get("slave_repl_offset", 0),
        "replica-announced": info.get("replica_announced", 1),
    }


def _replication_info(node: Node) -> dict[str, Any]:
    if not _is_down(node):
        with contextlib.suppress(OSError, ReplyError), node.client(timeout=_PATIENCE_S) as client:
            return parse_info(client.execute("INFO", "replication"))
    return {}


def _bulk(value: object) -> bytes:
    return raw(str(value))


def _as_bulks(fields: dict[str, object]) -> dict[bytes, bytes]:
    return {raw(name): _bulk(value) for name, value in fields.items()}
