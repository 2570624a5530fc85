"""Opens the listening sockets, and decides which new connections are let in."""

import contextlib
import errno
import functools
import os
import resource
import socket
import ssl
import stat

from replnode import log
from replnode.config import ConfigError
from replnode.engine.core import Engine
from replnode.server import tls
from replnode.server.client_loop import ClientLoop
from replnode.server.connection import Connection

_RESERVED_DESCRIPTORS = 32  # for files, pipes and the link to a master
_ACCEPTS_PER_ROUND = 256
_WILDCARDS = {"*": "0.0.0.0", "::*": "::"}
_UNAVAILABLE = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT)
_BAD_PORT = "Unable to listen on this port. Check server logs."
_BAD_BIND = "Failed to bind to specified addresses."
_TOO_MANY = b"-ERR max number of clients reached\r\n"
_PROTECTED = (
    b"-DENIED Redis is running in protected mode because protected mode is enabled and no password "
    b"is set for the default user. Only loopback connections are served. Set a password with "
    b"requirepass, or turn this off with 'protected-mode no' if the network is trusted.\r\n"
)


class Listeners:
    """Each method that opens sockets raises ConfigError with one line if it cannot."""

    def __init__(self, engine: Engine, loop: ClientLoop) -> None:
        self._engine, self._config, self._loop = engine, engine.config, loop
        self._tcp: list[socket.socket] = []
        self._unix: socket.socket | None = None
        self._server_tls: ssl.SSLContext | None = None
        self._client_tls: ssl.SSLContext | None = None
        # Given up when descriptors run out, to accept a client and tell it so.
        self._spare = os.open(os.devnull, os.O_RDONLY)
        self._config.watch(tls.DIRECTIVES, self._configure_tls)
        self._config.watch(["port", "tls-port"], lambda: self._reopen_tcp(_BAD_PORT))
        self._config.watch(["bind"], lambda: self._reopen_tcp(_BAD_BIND))
        self._config.watch(["maxclients"], self._require_descriptors)

    @property
    def port(self) -> int:
        """The port that other nodes reach this one on."""
        config = self._config
        return config.tls_port if config.tls_replication and config.tls_port else config.port

    def tls_context(self) -> ssl.SSLContext:
        return self._client_tls or tls.client_context(self._config)

    def open(self) -> None:
        config = self._config
        if (possible := self._raise_descriptor_limit()) < config.maxclients:
            log.warning(
                f"maxclients has been reduced to {possible} to compensate for low ulimit. "
                "If you need higher maxclients increase 'ulimit -n'."
            )
            config.maxclients = possible
        self._configure_tls()
        self._open_tcp()
        if config.unixsocket:
            self._open_unix(config.unixsocket)
        if not self._tcp and not self._unix:
            raise ConfigError("Configured to not listen anywhere, exiting.")

    def kinds(self) -> list[str]:
        open_kinds = {"tcp": self._config.port, "unix": self._unix, "tls": self._config.tls_port}
        return [kind for kind, is_open in open_kinds.items() if is_open]

    def info(self) -> dict[str, str]:
        config = self._config
        addresses = "".join(f",bind={address}" for address in config.bind)
        listeners = {  # numbered as Redis numbers its kinds of connection
            "listener0": config.port and f"name=tcp{addresses},port={config.port}",
            "listener1": self._unix and f"name=unix,bind={config.unixsocket}",
            "listener2": config.tls_port and f"name=tls{addresses},port={config.tls_port}",
        }
        return {name: line for name, line in listeners.items() if isinstance(line, str)}

    def close(self) -> None:
        self._close_tcp()
        if self._unix is not None:
            log.notice("Removing the unix socket file.")
            with contextlib.suppress(OSError):
                os.unlink(self._unix.getsockname())

    def _configure_tls(self) -> None:
        config = self._config
        self._server_tls = tls.server_context(config) if config.tls_port else None
        self._client_tls = tls.client_context(config) if config.tls_replication else None

    def _close_tcp(self) -> None:
        while self._tcp:
            self._loop.unwatch(self._tcp[-1].fileno())
            self._tcp.pop().close()

    def _reopen_tcp(self, failure: str) -> None:
        try:
            self._open_tcp()
        except ConfigError as error:
            log.warning(str(error))
            raise ConfigError(failure) from None

    def _open_tcp(self) -> None:
        self._close_tcp()
        for port, secure in ((self._config.port, False), (self._config.tls_port, True)):
            for address in self._config.bind if port else ():
                host = _WILDCARDS.get(name := address.removeprefix("-"), name)
                family = socket.AF_INET6 if ":" in host else socket.AF_INET
                try:
                    self._tcp.append(self._listen(family, (host, port), secure))
                except OSError as error:
                    if address == name or error.errno not in _UNAVAILABLE:
                        raise ConfigError(
                            f"Failed listening on port {port} ({'tls' if secure else 'tcp'}), "
                            f"aborting: {name}: {error.strerror or error}"
                        ) from None

    def _open_unix(self, path: str) -> None:
        path = os.path.abspath(path)
        try:
            if os.path.exists(path) and stat.S_ISSOCK(os.stat(path).st_mode):
                os.unlink(path)
            self._unix = self._listen(socket.AF_UNIX, path, secure=False)
            if self._config.unixsocketperm:
                os.chmod(path, self._config.unixsocketperm)
        except OSError as error:
            raise ConfigError(
                f"Failed opening Unix socket {path}: {error.strerror or error}"
            ) from None

    def _listen(self, family: int, address: str | tuple[str, int], secure: bool) -> socket.socket:
        listener = socket.socket(family)
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if family == socket.AF_INET6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listener.bind(address)
            listener.listen(self._config.tcp_backlog)
        except OSError:
            listener.close()
            raise
        listener.setblocking(False)
        self._loop.watch(listener.fileno(), functools.partial(self._accept, listener, secure))
        return listener

    def _accept(self, listener: socket.socket, secure: bool, events: int) -> None:
        for _ in range(_ACCEPTS_PER_ROUND):
            try:
                sock, _ = listener.accept()
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    self._refuse_for_lack_of_descriptors(listener)
                return
            try:
                self._admit(sock, secure)
            except OSError:  # it has left already
                sock.close()

    def _admit(self, sock: socket.socket, secure: bool) -> None:
        engine, counts = self._engine, self._engine.stats.counts
        sock.setblocking(False)
        if len(engine.sessions) >= self._config.maxclients:
            self._refuse(sock)
            return
        if sock.family != socket.AF_UNIX:
            self._tune(sock)
        if secure and self._server_tls is not None:
            sock = self._server_tls.wrap_socket(sock, True, do_handshake_on_connect=False)
        connection = Connection(sock, self._loop, engine)
        log.verbose(f"Accepted {connection.address}")
        self._loop.accepted.emit(connection)
        exposed = self._config.protected_mode and not engine.accounts.needs_password()
        if exposed and not connection.is_local:
            counts["rejected_connections"] += 1
            connection.send(_PROTECTED)
            connection.close("protected mode", after_reply=True)
        else:
            counts["total_connections_received"] += 1

    def _tune(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if idle_s := min(self._config.tcp_keepalive, 32767):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            options = {"KEEPIDLE": idle_s, "KEEPALIVE": idle_s, "KEEPINTVL": idle_s // 3 or 1}
            for name, value in {**options, "KEEPCNT": 3}.items():
                if option := getattr(socket, f"TCP_{name}", None):  # they differ by system
                    sock.setsockopt(socket.IPPROTO_TCP, option, value)

    def _refuse(self, sock: socket.socket) -> None:
        self._engine.stats.counts["rejected_connections"] += 1
        with sock, contextlib.suppress(OSError):
            sock.send(_TOO_MANY)

    def _refuse_for_lack_of_descriptors(self, listener: socket.socket) -> None:
        log.warning("Accepting client connection: Too many open files")
        with contextlib.suppress(OSError):
            os.close(self._spare)
            self._spare = -1
            self._refuse(listener.accept()[0])
        with contextlib.suppress(OSError):
            self._spare = os.open(os.devnull, os.O_RDONLY)

    def _require_descriptors(self) -> None:
        if (possible := self._raise_descriptor_limit()) < self._config.maxclients:
            raise ConfigError(
                "The operating system is not able to handle the specified number of clients, "
                f"try with {possible}"
            )

    def _raise_descriptor_limit(self) -> int:
        """Returns how many clients then fit."""
        wanted = self._config.maxclients + _RESERVED_DESCRIPTORS
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if soft == resource.RLIM_INFINITY:
            return self._config.maxclients
        target = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if target > soft:
            with contextlib.suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (target, hard))
                soft = target
        return max(soft - _RESERVED_DESCRIPTORS, 1)
