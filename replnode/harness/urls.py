"""Reads the `redis://` and `rediss://` URLs by which users name a server."""

from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes, urlsplit

from replnode.output import keep_secret

_DEFAULT_PORT = 6379
_FORM = "redis://[[user]:password@]host[:port], or rediss:// for TLS"


@dataclass(frozen=True, slots=True)
class ServerUrl:
    host: str
    port: int
    tls: bool
    user: bytes
    password: bytes = field(repr=False)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_url(url: str) -> ServerUrl:
    """Raises `ValueError`, which never quotes the URL: it may hold a password."""
    try:
        parts = urlsplit(url if "://" in url else f"redis://{url}")
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise ValueError(f"the URL's host or port is not valid; expected {_FORM}") from None
    if parts.scheme not in ("redis", "rediss") or not host or not host.isprintable():
        raise ValueError(f"the URL must be {_FORM}")
    if parts.path not in ("", "/", "/0") or parts.query or parts.fragment:
        raise ValueError("the URL cannot name a database or options: all databases replicate")
    if parts.username and not parts.password:
        raise ValueError(f"the URL has a user but no password; expected {_FORM}")
    user, password = (unquote_to_bytes(part or "") for part in (parts.username, parts.password))
    keep_secret(password)
    port = _DEFAULT_PORT if port is None else port
    return ServerUrl(host, port, parts.scheme == "rediss", user, password)
