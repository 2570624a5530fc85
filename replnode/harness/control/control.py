"""Carries out control commands on one cluster, turning names into nodes and words into numbers."""

import itertools
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from replnode.harness.cluster.cluster import Cluster
from replnode.harness.cluster.link import Link
from replnode.harness.control import grammar
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.faults.request_fault import RequestFault
from replnode.harness.node.node import Node
from replnode.harness.sentinel.endpoint import SentinelEndpoint
from replnode.output import printable

FAILURES = (HarnessError, AssertionError, ReplyError, OSError)
"""What `Control.obey` raises when a command cannot be done."""

_MAX_RULES = 10_000
_LARGEST = {int: 2**63, float: 9e9}  # a longer timeout would overflow a lock's


@dataclass(frozen=True)
class ControlCommand:
    """`run` is given the `Control`, then the values and options that `usage` names."""

    usage: str
    summary: str
    run: Callable[..., Any]

    @property
    def name(self) -> str:
        return self.usage.split()[0]


@dataclass(frozen=True)
class NodeReply:
    """A node's own reply, which is a result even when it is nil."""

    value: Any


def as_json(result: object) -> str:
    return json.dumps(_plain(result), default=str)


def _plain(value: object) -> object:
    match value:
        case NodeReply(reply):
            return _plain(reply)
        case bytes():
            return value.decode(errors="backslashreplace")
        case dict():
            return {_plain(key): _plain(item) for key, item in value.items()}
        case list() | tuple():
            return list(map(_plain, value))
    return value


class Control:
    """Any thread may call `obey`, so one client can wait for what another does."""

    def __init__(
        self, cluster: Cluster, commands: list[ControlCommand], address: tuple[str, int]
    ) -> None:
        self.cluster = cluster
        self.commands = commands
        self._address = address
        self._links: dict[Node, Link] = {}
        self._rules: dict[int, RequestFault] = {}
        self._rule_numbers = itertools.count(1)

    def obey(self, words: list[bytes]) -> Any:
        """The command's result, which is None for most."""
        named = self.named(words[0].decode(errors="replace"))
        for command in named:
            if found := grammar.match(command.usage, words):
                values = [value and self._convert(*value) for value in found.values]
                options = {k: self._convert(*v) if v else True for k, v in found.options.items()}
                return command.run(self, *values, **options)
        given = {word.upper().decode("latin-1") for word in words[1:]}
        likely = [command for command in named if given & {*command.usage.split()}] or named
        raise HarnessError("usage: " + " | ".join(command.usage for command in likely))

    def named(self, name: str) -> list[ControlCommand]:
        if found := [command for command in self.commands if command.name == name.upper()]:
            return found
        raise HarnessError(f"'{printable(name, 64)}' is not a command; HELP lists them")

    def status(self) -> dict[str, Any]:
        """Where everything is, as `replnode cluster --json` prints it."""

        def entry(node: Node) -> dict[str, Any]:
            pid = node.pid if node.running else None
            return {"name": node.name, "host": node.host, "port": node.port, "pid": pid}

        cluster, (host, port) = self.cluster, self._address
        master = cluster.master
        return {
            "master": entry(master),
            "replicas": [entry(node) for node in cluster.nodes if node is not master],
            "master_name": cluster.master_name,
            "sentinels": [{"host": s.host, "port": s.port} for s in cluster.sentinels],
            "control": {"host": host, "port": port},
            **({"ca_file": cluster.ca_file} if cluster._plan.tls else {}),
        }

    def link(self, replica: Node) -> Link:
        """The same object as long as the upstream is, since it knows of a sync that it stopped."""
        link, known = self.cluster.link(replica), self._links.get(replica)
        if known is None or known.upstream is not link.upstream:
            self._links[replica] = link
        return self._links[replica]

    def add_rule(self, make: Callable[[], RequestFault]) -> int:
        if len(self._rules) >= _MAX_RULES:
            raise HarnessError(f"there are {_MAX_RULES} rules already; RESET forgets them")
        number = next(self._rule_numbers)
        self._rules[number] = make()
        return number

    def reset(self) -> None:
        self.cluster.reset()
        self._links.clear()
        self._rules.clear()

    def _convert(self, kind: str, word: bytes) -> object:
        text, cluster = os.fsdecode(word), self.cluster
        match kind:
            case "node" | "upstream":
                return _find("node", text, cluster.nodes)
            case "process":
                return _find("node or Sentinel", text, [*cluster.nodes, *cluster.sentinels])
            case "sentinel":
                steered = [s for s in cluster.sentinels if isinstance(s, SentinelEndpoint)]
                return _find("steered Sentinel", text, steered)
            case "rule":
                if (rule := self._rules.get(int(_number(text, int)))) is None:
                    raise HarnessError(f"there is no rule {text}")
                return rule
            case "seconds":
                return _number(text, float)
            case "count" | "bytes":
                return _number(text, int)
            case "argument":
                return word
        return text


def _find(what: str, name: str, candidates: list[Any]) -> object:
    for candidate in candidates:
        if candidate.name == name:
            return candidate
    known = ", ".join(candidate.name for candidate in candidates) or "none"
    raise HarnessError(f"there is no {what} '{printable(name, 64)}' (there are: {known})")


def _number(text: str, kind: type[int] | type[float]) -> float:
    try:
        if 0 <= (number := kind(text)) < _LARGEST[kind]:
            return number
    except ValueError:
        pass
    wanted = "a whole number" if kind is int else "a number of seconds"
    raise HarnessError(f"'{printable(text, 64)}' is not {wanted}, zero or more")
