"""One connection through a relay: the client's socket, the server's, and the flow between them."""

import contextlib
import errno
import math
import selectors
import socket
import ssl
from collections.abc import Callable

from replnode.faults.link_table import LinkTable
from replnode.harness.relay.client_flow import WINDOW_BYTES, ClientFlow
from replnode.harness.relay.link_flow import LinkFlow
from replnode.server.client_socket import BufferedSocket, hang_up

READ, WRITE = selectors.EVENT_READ, selectors.EVENT_WRITE

Watch = Callable[[int, int, object], None]
"""Sets the events that are awaited on a descriptor, and whose they are. No events is no watch."""


class Passage:
    """The client is not read until the server has answered, so a frozen server looks frozen even
    to a TLS handshake."""

    def __init__(
        self,
        client: socket.socket,
        server_address: tuple[str, int],
        server_tls: ssl.SSLContext | None,
        flow: ClientFlow,
        links: LinkTable,
        watch: Watch,
    ) -> None:
        self.source: tuple[str, int] = client.getpeername()[:2]
        self.number = flow.outlet.number
        self.flow: ClientFlow | LinkFlow = flow
        self.is_closed = self.was_refused = False
        self._links, self._watch, self._server_tls = links, watch, server_tls
        self._server_address = server_address
        server = socket.socket(socket.AF_INET6 if ":" in server_address[0] else socket.AF_INET)
        for sock in (client, server):
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client, self._server = BufferedSocket(client), BufferedSocket(server)
        self._is_connected = self._client_ended = self._server_ended = self._server_told = False

    @property
    def due_s(self) -> float:
        """When it must be pumped, though no socket is ready."""
        return math.inf if self._client.unsent else self.flow.outlet.next_due_s()

    def pump(self, ready: int | None = None) -> bool:
        """Move what can move. Only the descriptor `ready` is read, or both if it is None.

        Returns whether anything was read.
        """
        if self.is_closed or not (self._is_connected or self._connect()):
            return False
        client, server, has_read = self._client, self._server, False
        reads = ready in (None, client.descriptor) and self._reads_client()
        if reads and (data := client.read()) is not None:
            self._client_ended, has_read = not data, True
            self.flow.from_client(data)
        reads = ready in (None, server.descriptor) and self._reads_server()
        if reads and (data := server.read()) is not None:
            self._server_ended, has_read = not data, True
            self.flow.from_server(data)
        self._write_to_server()
        outlet = self.flow.outlet
        if not outlet.aborted:
            client.deliver(outlet)
        is_done = outlet.finished and not (client.unsent or server.unsent)
        if is_done or outlet.aborted or client.is_broken:
            self.close()
        else:
            self._watch(
                client.descriptor, READ * self._reads_client() | WRITE * client.is_full, self
            )
            self._watch(
                server.descriptor, READ * self._reads_server() | WRITE * server.is_full, self
            )
        return has_read

    def close(self) -> None:
        if not self.is_closed:
            self.is_closed = True
            for end in (self._server, self._client):
                self._watch(end.descriptor, 0, self)
                hang_up(end.socket)

    def _reads_client(self) -> bool:
        has_room = len(self._server.unsent) < WINDOW_BYTES
        return has_room and not self._client_ended and self.flow.wants_from_client

    def _reads_server(self) -> bool:
        return not self._server_ended and self.flow.wants_from_server

    def _write_to_server(self) -> None:
        flow, server = self.flow, self._server
        server.write(flow.for_server())
        if isinstance(flow, ClientFlow) and flow.asks_to_sync:
            self.flow = flow = LinkFlow(flow.replica_names, self._links, flow.unforwarded)
            server.write(flow.for_server())
        if self._client_ended and not (self._server_told or flow.owes_the_server or server.unsent):
            self._server_told = True
            with contextlib.suppress(OSError):
                # An SSLSocket's own method would stop decrypting the replies that are still due.
                socket.socket.shutdown(server.socket, socket.SHUT_WR)

    def _connect(self) -> bool:
        """Take the next step toward the server. Returns whether it is reached."""
        sock, awaited = self._server.socket, 0
        try:
            if not isinstance(sock, ssl.SSLSocket):
                failure = sock.connect_ex(self._server_address)
                if failure in (errno.EINPROGRESS, errno.EALREADY):
                    failure = sock.connect_ex(self._server_address)  # loopback takes no time
                if failure in (errno.EINPROGRESS, errno.EALREADY):
                    awaited = WRITE
                elif failure not in (0, errno.EISCONN):
                    self.was_refused = True
                    raise OSError(failure, "the server refused the connection")
                elif self._server_tls is not None:
                    sock = self._server.socket = self._server_tls.wrap_socket(
                        sock, do_handshake_on_connect=False, server_hostname=self._server_address[0]
                    )
            if isinstance(sock, ssl.SSLSocket):
                sock.do_handshake()
        except ssl.SSLWantReadError:
            awaited = READ
        except ssl.SSLWantWriteError:
            awaited = WRITE
        except OSError:
            self.close()
            return False
        self._watch(self._server.descriptor, awaited, self)
        self._is_connected = not awaited
        return self._is_connected
