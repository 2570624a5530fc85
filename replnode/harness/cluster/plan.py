"""Checks the arguments of `Cluster`, and works out from them what each node is to be."""

import difflib
import hashlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from replnode.config.table import BY_NAME
from replnode.harness.access import Access
from replnode.harness.backends.process.ports import LOOPBACK
from replnode.harness.backends.process.programs import Server
from replnode.harness.errors import HarnessError
from replnode.harness.node.directives import lines_of, normalise
from replnode.output import keep_secret

_DEFAULT_REPLICAS = 2
_MAX_SENTINELS = 15
_EVERYWHERE = "0.0.0.0"
_HOST = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}")
_LIKE_AN_ARGUMENT = 0.78
_LIKE_A_DIRECTIVE = 0.9
_OTHER_WORDS = {"ssl": "tls", "password": "requirepass", "username": "login", "slaves": "replicas"}


@dataclass(frozen=True)
class Plan:
    """Clusters with equal plans start out alike."""

    replicas: int | None
    topology: str
    sentinel: int | Literal["real"]
    master_name: str
    nodes: Sequence[Server | Mapping[str, Any]]
    backend: str
    server: Server
    relay: bool
    tls: bool
    login: tuple[str, str] | None
    sentinel_password: str | None
    announce_host: str | None
    first_port: int | None
    first_sentinel_port: int | None
    directives: dict[str, Any]

    def check(self) -> None:
        if isinstance(self.nodes, str | Mapping):
            raise HarnessError("nodes= is a list, with an item for each node")
        self._check_spelling(self.directives)
        self._check_shape()
        self._check_sentinels()
        self._check_access()

    @property
    def size(self) -> int:
        if self.replicas is None:
            return len(self.nodes) or _DEFAULT_REPLICAS + 1
        return self.replicas + 1

    @property
    def access(self) -> Access:
        if self.announce_host is None:
            return Access(tls=self.tls)
        bound = [
            str(host) for line in lines_of("bind", self.directives.get("bind")) for host in line
        ]
        if {"*", _EVERYWHERE} & {*bound}:
            return Access(self.announce_host, (_EVERYWHERE,), self.tls)
        return Access(self.announce_host, tuple(dict.fromkeys([LOOPBACK, *bound])), self.tls)

    def own_options(self, index: int) -> Mapping[str, Any]:
        """What `nodes=` says about one node."""
        described = self.nodes[index] if index < len(self.nodes) else {}
        return described if isinstance(described, Mapping) else {"server": described}

    def node_options(self, index: int, own: Mapping[str, Any]) -> dict[str, Any]:
        """A node's directives, and its `server`."""
        options = {"server": self.server, **self.directives, **normalise(own)}
        if options.keys() & {"replicaof", "slaveof"}:
            raise HarnessError("the cluster sets replicaof itself; use topology= or follow()")
        if self.first_port:
            options.setdefault("port", self.first_port + index)
        if self.announce_host:
            options["bind"] = self.access.listen_on
            options.setdefault("replica-announce-ip", self.announce_host)
        if self.login:
            user, password = self.login
            options = {"masteruser": user, "masterauth": password, **options}
            if not options.get("aclfile"):
                options["user"] = _with_login(options, user, password)
        options.setdefault("masterauth", self.directives.get("requirepass"))
        return options

    def _check_spelling(self, names: Iterable[str]) -> None:
        """Any other unknown name goes to the server, which may know directives that we do not."""
        arguments = [name for name in vars(self) if name != "directives"]
        # All of replnode's directives are known here, so among those a near miss is a mistake too.
        is_ours = self.server == "replnode" and not self.nodes
        directives = [name.replace("-", "_") for name in BY_NAME] if is_ours else []
        for given in (name.replace("-", "_") for name in names if name not in BY_NAME):
            alike = difflib.get_close_matches(given, arguments, n=1, cutoff=_LIKE_AN_ARGUMENT)
            alike += [name for name in arguments if sorted(name) == sorted(given)]
            alike += difflib.get_close_matches(given, directives, n=1, cutoff=_LIKE_A_DIRECTIVE)
            if meant := _OTHER_WORDS.get(given) or next(iter(alike), None):
                raise HarnessError(
                    f"{given}= is neither an argument of Cluster nor a directive; "
                    f"did you mean {meant}=?"
                )

    def _check_shape(self) -> None:
        if not isinstance(self.replicas, int | None) or self.size < 1:
            raise HarnessError(f"replicas must be zero or more, not {self.replicas!r}")
        if len(self.nodes) > self.size:
            raise HarnessError(
                f"nodes= describes {len(self.nodes)} nodes, but there are {self.size}"
            )
        if self.topology not in ("star", "chain"):
            raise HarnessError(f'topology is "star" or "chain", not {self.topology!r}')
        if self.size > 1 and (own := sorted(self.directives.keys() & {"dir", "port"})):
            raise HarnessError(f"each node needs its own {own[0]}; give it in nodes=")
        if self.backend == "docker":
            for name in ("relay", "announce_host", "first_port"):
                if getattr(self, name):
                    raise HarnessError(f'{name}= needs backend="process"')

    def _check_sentinels(self) -> None:
        if self.sentinel not in ("real", *range(_MAX_SENTINELS + 1)):
            raise HarnessError(
                f'sentinel is True, False, a number up to {_MAX_SENTINELS} or "real", '
                f"not {self.sentinel!r}"
            )
        if self.sentinel == "real" and self.backend == "docker":
            raise HarnessError('sentinel="real" needs backend="process"; use sentinel=True')
        for name in ("sentinel_password", "first_sentinel_port"):
            if getattr(self, name) is not None and not self.sentinel:
                raise HarnessError(f"{name}= needs a Sentinel; add sentinel=True")
        if not isinstance(self.sentinel_password, str | None):
            raise HarnessError("sentinel_password is a string")
        keep_secret(self.sentinel_password)

    def _check_access(self) -> None:
        for name in ("tls", "relay"):
            if getattr(self, name) not in (True, False):
                raise HarnessError(f"{name} is True or False, not {getattr(self, name)!r}")
        for name in ("first_port", "first_sentinel_port"):
            port = getattr(self, name)
            if port is not None and not (isinstance(port, int) and 0 < port < 65536):
                raise HarnessError(f"{name} is a port number, not {port!r}")
        if self.announce_host is not None and not _HOST.fullmatch(str(self.announce_host)):
            raise HarnessError(
                f"announce_host is a host's name or an IPv4 address, not {self.announce_host!r}"
            )
        match self.login:
            case None:
                pass
            case [str(user), str(password)]:
                if not (re.fullmatch(r"\S+", user) and password):
                    raise HarnessError("login needs a user's name without spaces, and a password")
                keep_secret(password)
            case _:
                raise HarnessError("login is a pair of strings: (user, password)")


def _with_login(options: Mapping[str, Any], user: str, password: str) -> list[tuple[object, ...]]:
    """Adds the two `user` lines that `login=` implies, except where the test has its own."""
    lines = lines_of("user", options.get("user"))
    digest = hashlib.sha256(os.fsencode(password)).hexdigest()
    implied = {} if options.get("requirepass") else {"default": ("off",)}
    rules = {**implied, user: ("on", f"#{digest}", "~*", "&*", "+@all")}
    declared = {line[0] for line in lines if line}
    return lines + [(name, *rule) for name, rule in rules.items() if name not in declared]
