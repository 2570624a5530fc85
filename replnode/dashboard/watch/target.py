"""Says where a node is and how to log in to it, and reads that from a URL."""

import re
from dataclasses import dataclass, field
from urllib.parse import quote

from replnode.harness.urls import parse_url
from replnode.output import keep_secret, printable
from replnode.resp.replies import raw, text

Address = tuple[str, int]

_NAMED = re.compile(r"([\w.-]{1,40})=(rediss?://.*)", re.DOTALL)
_HOST = re.compile(r"[\w.:%-]{1,255}", re.ASCII)
_USER_ALONE = re.compile(r"^rediss?://[^:@/]+(?=@[^@]*$)")


@dataclass(frozen=True)
class Target:
    address: Address
    name: str = ""
    username: str = field(default="", repr=False)
    password: str = field(default="", repr=False)
    tls: bool = False

    @property
    def label(self) -> str:
        return self.name or address_text(self.address)


def address_text(address: Address) -> str:
    host, port = address
    return printable(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")


def is_host(host: str) -> bool:
    return bool(_HOST.fullmatch(host))


def parse_target(argument: str, default_password: str = "") -> Target:
    """Read `[NAME=]redis[s]://[[user]:password@]host[:port]` or `host:port`.

    The `ValueError` never quotes the argument, any part of which may be a misplaced password.
    """
    name, url = named.groups() if (named := _NAMED.fullmatch(argument)) else ("", argument)
    if default_password:
        keep_secret(default_password)
        url = _USER_ALONE.sub(lambda user: f"{user[0]}:{quote(raw(default_password), '')}", url)
    server = parse_url(url)
    user, password = text(server.user), text(server.password)
    return Target((server.host, server.port), name, user, password or default_password, server.tls)
