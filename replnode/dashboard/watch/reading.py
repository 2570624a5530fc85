"""Gives access to one answer to INFO.

A node may send anything, so each accessor forces a type and a bound.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from replnode.dashboard.watch.target import Address
from replnode.output import printable

MAX_TEXT_CHARS = 200
_MAX_NUMBER = 2**63
_MAX_GROUPS = 64


@dataclass(frozen=True)
class Fields:
    values: Mapping[str, Any] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.values)

    def text(self, name: str) -> str:
        return str(self.values.get(name, ""))[:MAX_TEXT_CHARS]

    def words(self, name: str) -> str:
        """The text as it may be shown: with no password and no control character."""
        return printable(str(self.values.get(name, "")), MAX_TEXT_CHARS)

    def number(self, name: str, default: int = 0) -> int:
        value = self.values.get(name)
        return (
            int(value) if isinstance(value, int | float) and abs(value) < _MAX_NUMBER else default
        )

    def address(self, host_name: str = "ip", port_name: str = "port") -> Address:
        return self.text(host_name).lower(), self.number(port_name)

    def groups(self, prefix: str) -> list["Fields"]:
        """Lines such as `slave0` and `slave1`."""
        return [
            Fields(value)
            for name, value in self.values.items()
            if isinstance(value, dict) and re.fullmatch(rf"{prefix}\d+", name)
        ][:_MAX_GROUPS]


@dataclass(frozen=True)
class Reading(Fields):
    """The empty reading stands for a node that has not answered."""

    taken_s: float = 0.0
    settings: Mapping[str, str] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)

    @property
    def role(self) -> str:
        if "sentinel_masters" in self.values:
            return "sentinel"
        return {"master": "master", "slave": "replica"}.get(self.text("role"), "")

    @property
    def is_replnode(self) -> bool:
        """This holds also for a node that imitates another server."""
        return "replnode_version" in self.values or self.text("server_name") == "replnode"

    @property
    def server(self) -> str:
        if self.text("server_name") == "replnode":
            return "replnode"
        valkey = self.words("valkey_version")
        claimed = f"Valkey {valkey}" if valkey else f"Redis {self.words('redis_version')}"
        return f"replnode as {claimed}" if self.is_replnode else claimed if self else ""

    @property
    def trouble(self) -> str:
        """Why a replica knows that it lacks its master's data, in words that follow its name."""
        if reason := self.words("master_sync_refused"):
            return f"refuses its master's snapshot: {reason}"
        if self.number("replica_diverged") and self.role == "replica":
            return f"has diverged from its master: {self.words('replica_diverged_reason')}"
        return ""

    @property
    def overruns(self) -> int:
        """How many connections the node has dropped because it held too much output for them."""
        return self.number("client_output_buffer_limit_disconnections")

    @property
    def buffered_bytes(self) -> int:
        """The room that a replica uses for the writes that arrive during a two-channel sync."""
        valkeys = self.number("replicas_repl_buffer_size")
        return self.number("replica_full_sync_buffer_size", valkeys)

    @property
    def run_id(self) -> str:
        return self.text("run_id")

    @property
    def replid(self) -> str:
        return self.text("master_replid")

    @property
    def replids(self) -> tuple[str, str]:
        return self.replid, self.text("master_replid2")

    @property
    def offset(self) -> int:
        """Unlike `slave_repl_offset`, this keeps its value while a link is down."""
        return self.number("master_repl_offset")

    @property
    def backlog_start(self) -> int:
        """The oldest offset from which a replica can continue."""
        return max(self.number("repl_backlog_first_byte_offset") - 1, 0)

    @property
    def upstream(self) -> Address | None:
        return self.address("master_host", "master_port") if self.role == "replica" else None

    @property
    def link_is_up(self) -> bool:
        return self.text("master_link_status") == "up"

    @property
    def is_loading(self) -> bool:
        return bool(self.number("loading") or self.number("async_loading"))

    @property
    def key_count(self) -> int:
        return sum(database.number("keys") for database in self.groups("db"))

    @property
    def watched_masters(self) -> list[tuple[Address, str]]:
        """A Sentinel's masters, each with its verdict: ok, sdown or odown."""
        found = []
        for master in self.groups("master"):
            host, _, port = master.text("address").rpartition(":")
            if re.fullmatch(r"[0-9]{1,5}", port):
                found.append(((host.lower(), int(port)), master.words("status")))
        return found
