"""Opens connections to our master, and says who we are on them.

A replica may have several at once: the main one, a second channel for a snapshot, and a short one
to ask for INFO. They share the address, the credentials, TLS and any link fault.
"""

import ssl
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Protocol

from replnode.config import Config, ConfigError
from replnode.faults.link import LinkFault
from replnode.replication.replica.connection import Connection
from replnode.replication.wire.conversation import Greeting
from replnode.resp.replies import raw


class Endpoint(Protocol):
    @property
    def port(self) -> int: ...
    def tls_context(self) -> ssl.SSLContext: ...


class Dialer:
    def __init__(self, config: Config, endpoint: Endpoint, counts: Counter[str]) -> None:
        self._config, self._endpoint, self._counts = config, endpoint, counts
        self._open: set[Connection] = set()
        self.fault = LinkFault()

    def prepare(self) -> Connection:
        """A connection for `dial`. It can be closed before it is open."""
        return Connection(self.fault, self._counts)

    async def dial(
        self,
        connection: Connection,
        address: tuple[str, int],
        converse: Callable[[Connection], Awaitable[None]],
    ) -> None:
        """Returns when `converse` does, or with the connection's `close_reason` set."""
        self._open.add(connection)
        try:
            tls = self._endpoint.tls_context() if self._config.tls_replication else None
        except ConfigError as error:
            connection.close(f"Unable to connect to MASTER: {error}")
        else:
            await connection.run(address, self._config, tls, converse)
        finally:
            self._open.remove(connection)

    def set_fault(self, fault: LinkFault) -> None:
        self.fault = fault
        for connection in self._open:
            connection.set_fault(fault)

    def greeting(self, parses_from_socket: bool = False) -> Greeting:
        """As in Redis 8, a snapshot that goes to no file is asked for uncompressed, for speed."""
        config, server = self._config, self._config.imitated
        greeting = Greeting(
            listening_port=config.replica_announce_port or self._endpoint.port,
            ip_address=raw(config.replica_announce_ip),
            user=raw(config.masteruser),
            password=raw(config.masterauth),
            rdb_channel=config.repl_rdb_channel and server.has_rdb_channel,
            dual_channel=config.dual_channel_replication_enabled and server.has_dual_channel,
        )
        if server.family == "replnode":
            is_plain = parses_from_socket and config.repl_rdb_channel
            return replace(greeting, wants_compression=not is_plain)
        is_plain = parses_from_socket and server.has_rdb_channel
        version = server.version.encode() if server.family == "valkey" else b""
        return replace(
            greeting,
            is_replnode=False,
            version=version,
            wants_compression=not is_plain,
            wants_checksum=not is_plain,
        )
