"""A relay's end of the harness's channel for client faults, which is a pair of sockets."""

import socket

from replnode.faults.channel import MAX_CHANNEL_BYTES, Channel
from replnode.faults.clients import ClientFaults
from replnode.harness.relay.passage import READ, WRITE, Watch
from replnode.resp.requests import Args, RequestParser
from replnode.server.client_socket import BufferedSocket, hang_up


class ChannelEnd:
    def __init__(self, sock: socket.socket, faults: ClientFaults, watch: Watch) -> None:
        sock.setblocking(False)
        self.channel = Channel(faults, self._write)
        self._socket, self._watch = BufferedSocket(sock), watch
        self._parser = RequestParser()
        self._is_open = True
        self.channel.open()
        self._write(b"")

    def receive(self) -> list[Args]:
        """The words that have come, for `channel.obey`."""
        self._write(b"")
        if not self._is_open or (data := self._socket.read()) is None:
            return []
        if not data or len(self._socket.unsent) > MAX_CHANNEL_BYTES:
            self.close()
            return []
        self._parser.feed(data)
        return [words for batch in iter(self._parser.take, []) for words in batch]

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._watch(self._socket.descriptor, 0, self)
            hang_up(self._socket.socket)
            self.channel.close()

    def _write(self, data: bytes) -> None:
        if self._is_open:
            self._socket.write(data)
            self._watch(self._socket.descriptor, READ | WRITE * self._socket.is_full, self)
