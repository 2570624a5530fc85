"""Answers SENTINEL and INFO for a steered endpoint, with the fields that a real Sentinel has."""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

from replnode import REDIS_VERSION
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.info import parse_info
from replnode.harness.node.node import Node
from replnode.harness.sentinel.view import Identity, View, quorum_of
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
_LINK_FIELDS = {
    "link-pending-commands": 0,
    "link-refcount": 1,
    "last-ping-sent": 0,
    "last-ok-ping-reply": 0,
    "last-ping-reply": 0,
    "down-after-milliseconds": 30000,
}
_NODE_FIELDS = {**_LINK_FIELDS, "info-refresh": 0, "role-reported-time": 0}
_SENTINEL_FIELDS = {**_LINK_FIELDS, "last-hello-message": 0, "voted-leader": "?"}
_MASTER_FIELDS = {"failover-timeout": 180000, "parallel-syncs": 1}


class Group(Protocol):
    count: int

    def others(self, me: Identity) -> dict[Identity, bool]: ...

    def view(self, held: None) -> View: ...

    def promote(self, node: Node) -> None: ...


class Queries:
    def __init__(
        self, master_name: str, me: Identity, group: Group, look: Callable[[], View]
    ) -> None:
        self.master_name = master_name
        self._me = me
        self._group = group
        self._look = look

    def sentinel(self, args: list[bytes]) -> Reply:
        """`args` is what follows the word SENTINEL."""
        given = text(args[0]).lower()
        subcommand = _ALIASES.get(given, given)
        general: dict[str, Callable[[], Reply]] = {
            "masters": lambda: [self._master()],
            "myid": lambda: raw(self._me.run_id),
        }
        by_name: dict[str, Callable[[], Reply]] = {
            "get-master-addr-by-name": lambda: list(map(_bulk, self._look().master.address)),
            "master": self._master,
            "replicas": self._replicas,
            "sentinels": self._sentinels,
            "ckquorum": self._check_quorum,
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
        view = self._look()
        master = view.master
        status = "sdown" if master in view.down else "ok"
        lines = [
            "# Server",
            f"redis_version:{REDIS_VERSION}",
            "redis_mode:sentinel",
            f"run_id:{self._me.run_id}",
            f"tcp_port:{self._me.port}",
            "",
            "# Sentinel",
            "sentinel_masters:1",
            "sentinel_tilt:0",
            f"master0:name={self.master_name},status={status},address={master.host}:{master.port},"
            f"slaves={len(view.replicas)},sentinels={self._group.count}",
        ]
        return Verbatim(raw("".join(f"{line}\r\n" for line in lines)))

    def _master(self) -> dict[bytes, bytes]:
        view = self._look()
        fields = {
            "name": self.master_name,
            **_instance(view, view.master, "master"),
            "config-epoch": view.topology.epoch,
            "num-slaves": len(view.replicas),
            "num-other-sentinels": self._group.count - 1,
            "quorum": quorum_of(self._group.count),
            **_MASTER_FIELDS,
        }
        return _as_bulks(fields)

    def _replicas(self) -> list[dict[bytes, bytes]]:
        view = self._look()
        entries = (_replica(view, node) for node in view.replicas)
        return [_as_bulks(entry) for entry in entries if entry["replica-announced"]]

    def _sentinels(self) -> list[dict[bytes, bytes]]:
        epoch = self._look().topology.epoch
        return [
            _as_bulks(
                {
                    "name": other.run_id,
                    "ip": other.host,
                    "port": other.port,
                    "runid": other.run_id,
                    "flags": "sentinel" if is_up else "s_down,sentinel,disconnected",
                    **_SENTINEL_FIELDS,
                    "voted-leader-epoch": epoch,
                }
            )
            for other, is_up in self._group.others(self._me).items()
        ]

    def _check_quorum(self) -> str:
        usable = 1 + sum(self._group.others(self._me).values())
        if usable < quorum_of(self._group.count):
            raise CommandError(
                f"NOQUORUM {usable} usable Sentinels. Not enough available Sentinels to reach the "
                "specified quorum for this master. Not enough available Sentinels to reach the "
                "majority and authorize a failover"
            )
        return f"OK {usable} usable Sentinels. Quorum and failover authorization can be reached"

    def _fail_over(self) -> str:
        """Choose as Sentinel does: the lowest priority but 0, then the most data."""
        view = self._group.view(None)
        ranks = {}
        for node in view.replicas:
            if (info := _replication_info(view, node)).get("slave_priority"):
                ranks[node] = (info["slave_priority"], -info["slave_repl_offset"])
        if not ranks:
            raise CommandError("NOGOODSLAVE No suitable replica to promote")
        try:
            self._group.promote(min(ranks, key=ranks.__getitem__))
        except (HarnessError, ReplyError, OSError) as error:
            raise CommandError(f"ERR {error}") from None
        return OK


def _instance(view: View, node: Node, role: str) -> dict[str, object]:
    flags = f"s_down,{role}" if node in view.down else role
    return {
        "ip": node.host,
        "port": node.port,
        "runid": view.run_ids.get(node, ""),
        "flags": flags if node.running else f"{flags},disconnected",
        "role-reported": role,
        **_NODE_FIELDS,
    }


def _replica(view: View, node: Node) -> dict[str, object]:
    info = _replication_info(view, node)
    return {
        "name": f"{node.host}:{node.port}",
        **_instance(view, node, "slave"),
        "role-reported": info.get("role", "slave"),
        "master-link-down-time": 1000 * max(info.get("master_link_down_since_seconds", 0), 0),
        "master-link-status": "ok" if info.get("master_link_status") == "up" else "err",
        "master-host": view.master.host,
        "master-port": info.get("master_port", view.master.port),
        "slave-priority": info.get("slave_priority", _DEFAULT_PRIORITY),
        "slave-repl-offset": info.get("slave_repl_offset", 0),
        "replica-announced": info.get("replica_announced", 1),
    }


def _replication_info(view: View, node: Node) -> dict[str, Any]:
    if node not in view.down:
        with contextlib.suppress(OSError, ReplyError), node._connect(timeout=_PATIENCE_S) as client:
            return parse_info(client.execute("INFO", "replication"))
    return {}


def _bulk(value: object) -> bytes:
    return raw(str(value))


def _as_bulks(fields: dict[str, object]) -> dict[bytes, bytes]:
    return {raw(name): _bulk(value) for name, value in fields.items()}
