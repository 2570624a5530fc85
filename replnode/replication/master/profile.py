"""What a client says about itself with REPLCONF before it asks to sync."""

import enum
import re
from dataclasses import dataclass

from replnode.engine.arguments import integer, integer_between
from replnode.imitation import Server
from replnode.rdb.versions import FIRST_READERS
from replnode.replication.wire.handshake import (
    DUAL_CHANNEL_CAPABILITY,
    HOST_PATTERN,
    OWN_CAPABILITY,
    OWN_WRITES_CAPABILITY,
    RDB_CHANNEL_CAPABILITY,
)
from replnode.resp.replies import CommandError, text

SKIP_CHECKSUM_CAPABILITY = b"skip-rdb-checksum"

_CAPABILITIES = (
    *(b"eof", b"psync2", OWN_CAPABILITY, OWN_WRITES_CAPABILITY),
    *(RDB_CHANNEL_CAPABILITY, DUAL_CHANNEL_CAPABILITY, SKIP_CHECKSUM_CAPABILITY),
)
_VERSION = re.compile(rb"(\d{1,3})\.(\d{1,3})\.(\d{1,3})")


class Content(enum.Enum):
    """What REPLCONF rdb-filter-only leaves in the snapshot."""

    ALL = enum.auto()
    FUNCTIONS = enum.auto()
    NOTHING = enum.auto()


@dataclass(slots=True)
class Profile:
    port: int = 0
    announced_host: str = ""
    capabilities: frozenset[bytes] = frozenset()
    version: tuple[int, ...] = ()  # Valkey says its own, and Redis does not
    rdb_only: bool = False
    content: Content = Content.ALL
    wants_compression: bool = True
    wants_checksum: bool = True
    is_second_channel: bool = False
    partner_id: int | None = None  # the client id of its other connection

    @property
    def takes_marks(self) -> bool:
        return b"eof" in self.capabilities

    @property
    def is_replnode(self) -> bool:
        return OWN_CAPABILITY in self.capabilities

    def may_lack(self, redis: tuple[int, ...], valkey: tuple[int, ...], rdb_version: int) -> bool:
        """Whether it may be older than these versions. An empty one means that none will do.

        Redis gives no version, but cannot be older than the `rdb_version` that it has been sent.
        """
        if self.is_replnode:
            return False
        if self.version:
            return not valkey or self.version < valkey
        by_snapshot = FIRST_READERS[rdb_version][0] if rdb_version in FIRST_READERS else ()
        by_capability = (8, 0) if RDB_CHANNEL_CAPABILITY in self.capabilities else ()
        return not redis or (*max(by_snapshot, by_capability), 0) < redis

    def set_option(self, option: bytes, value: bytes) -> None:
        match option.lower():
            case b"listening-port":
                self.port = integer(value)
            case b"ip-address":
                self.announced_host = _host(value)
            case b"capa":
                self.capabilities |= {value.lower()}.intersection(_CAPABILITIES)
            case b"version":
                if not (match := _VERSION.fullmatch(value)):
                    raise CommandError(f"ERR Unrecognized version format: {text(value[:128])}")
                self.version = tuple(map(int, match.groups()))
            case b"rdb-only":
                self.rdb_only = bool(integer_between(value, 0, 1))
            case b"rdb-filter-only":
                self.content = _content(value)
            case b"rdb-no-compress":
                self.wants_compression = not integer_between(value, 0, 1)
            case b"rdb-no-checksum":
                self.wants_checksum = not integer_between(value, 0, 1)
            case b"rdb-channel":
                self.is_second_channel = bool(integer_between(value, 0, 1))
            case _:
                raise _unrecognized(option)


def check_known(option: bytes, server: Server) -> None:
    """An imitated server refuses the options of the others."""
    match option.lower():
        case b"version":
            is_known = server.family != "redis"
        case b"main-ch-client-id" | b"rdb-no-compress" | b"rdb-no-checksum":
            is_known = server.has_rdb_channel
        case b"set-rdb-client-id":
            is_known = server.has_dual_channel
        case b"rdb-channel":
            is_known = server.has_rdb_channel or server.has_dual_channel
        case _:
            is_known = True
    if not is_known:
        raise _unrecognized(option)


def _unrecognized(option: bytes) -> CommandError:
    return CommandError(f"ERR Unrecognized REPLCONF option: {text(option[:128])}")


def _host(value: bytes) -> str:
    if len(value) > 255:
        raise CommandError(
            f"ERR REPLCONF ip-address provided by replica instance is too long: {len(value)} bytes"
        )
    if not HOST_PATTERN.fullmatch(value):
        raise CommandError("ERR REPLCONF ip-address is not a host name or an address")
    return value.decode()


def _content(filters: bytes) -> Content:
    for word in filters.split():
        if word.lower() != b"functions":
            raise CommandError(f"ERR Unsupported rdb-filter-only option: {text(word[:128])}")
    return Content.FUNCTIONS if filters.split() else Content.NOTHING
