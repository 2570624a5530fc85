"""DEBUG FAULT CLIENT and DEBUG FAULT SENTINELS on a node.

The rules are in `replnode.faults`. This puts the node's connections under them while any is on.
"""

from replnode.engine.core import Engine
from replnode.engine.session import Kind, Session
from replnode.engine.table import debug_subcommand
from replnode.faults import client_words
from replnode.faults.channel import CHORES, MAX_CHANNEL_BYTES, Channel
from replnode.faults.clients import ClientFaults
from replnode.faults.peers import Peer
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.server.client_loop import Client, ClientLoop
from replnode.server.client_socket import BufferedSocket, hang_up
from replnode.server.connection import Connection
from replnode.server.faults.client_under_faults import ClientUnderFaults
from replnode.server.faults.keys import keys_of
from replnode.server.poller import READABLE, WRITABLE


class ClientFaultCommands:
    def __init__(self, engine: Engine, loop: ClientLoop) -> None:
        self._engine, self._loop = engine, loop
        self._faults = ClientFaults(keys_of)
        loop.accepted.subscribe(self._welcome)
        if engine.config.start_with_clients_held:
            engine.config.start_with_clients_held = False  # so that CONFIG REWRITE does not keep it
            client_words.obey_client(self._faults, [b"*", b"blackhole"])

    @debug_subcommand("fault client", -4)
    def fault_client(self, session: Session, args: Args) -> Reply:
        """Slow down, cut or silence the application's connections, or pick out its requests."""
        self._spare(session)
        if [word.lower() for word in args[3:]] == [b"channel"]:
            return self._open_channel(session)
        self.take_over_connections()
        return client_words.obey_client(self._faults, args[3:])

    @debug_subcommand("fault sentinels", -4)
    def fault_sentinels(self, session: Session, args: Args) -> Reply:
        """Slow down, cut, black-hole or heal the connections of Sentinels."""
        self._spare(session)
        self.take_over_connections()
        return client_words.obey_sentinels(self._faults, args[3:])

    def heal(self) -> None:
        self._faults.heal()

    def faults(self) -> dict[str, str]:
        return self._faults.status()

    def take_over_connections(self) -> None:
        """Those that no fault turns out to need are given back at the end of the round."""
        for session in self._engine.sessions:
            link = session.link
            if isinstance(link, Connection) and link.peer is not Peer.SPARED:
                if link.interposer is None and session.kind is Kind.CLIENT and not session.replica:
                    self._take_over(link)
                if isinstance(link.interposer, ClientUnderFaults):
                    link.interposer.read_greeting()

    def _welcome(self, client: Client) -> None:
        if self._faults.active and isinstance(client, Connection) and client.peer is Peer.NEW:
            self._take_over(client)

    def _take_over(self, connection: Connection) -> None:
        client = ClientUnderFaults(connection, self._faults, self._loop, self._engine)
        connection.interposer = client
        self._loop.unflushed[connection] = None

    def _spare(self, session: Session) -> None:
        if isinstance(session.link, Connection):
            session.link.peer = Peer.SPARED

    def _open_channel(self, session: Session) -> Reply:
        link = session.link
        if not isinstance(link, Connection) or link.interposer or not session.can_block:
            raise CommandError("ERR the channel for client faults is for the harness to open")
        link.interposer = _ChannelConnection(link, self, self._faults, self._loop)
        # Out of this list, it is safe from CLIENT KILL and `timeout`, and counts as no client.
        del self._engine.sessions.by_id[session.id]
        return OK


class _ChannelConnection:
    """The harness's channel. It bypasses the command table, so it works while the node is busy."""

    def __init__(
        self,
        connection: Connection,
        commands: ClientFaultCommands,
        faults: ClientFaults,
        loop: ClientLoop,
    ) -> None:
        self._connection, self._commands, self._loop = connection, commands, loop
        self._socket = BufferedSocket(connection.lend_socket())
        self._channel = Channel(faults, self._write)
        self._events = READABLE
        loop.watch(connection.descriptor, self._on_ready)
        self._channel.open()

    @property
    def queued_bytes(self) -> int:
        return 0  # it has a limit of its own

    def run_next(self) -> bool:
        connection = self._connection
        words = connection.commands[connection.position]
        connection.position += 1
        if words and words[0] not in CHORES:
            self._commands.take_over_connections()
        self._channel.obey(words)
        return True

    def take_output(self, then_close: str | None) -> None:
        self._write(bytes(self._connection.output))
        self._connection.output.clear()
        if then_close is not None or len(self._socket.unsent) > MAX_CHANNEL_BYTES:
            self._connection.close(then_close or "the harness does not read its channel")

    def connection_closed(self) -> None:
        self._events = 0
        self._loop.unwatch(self._socket.descriptor)
        hang_up(self._socket.socket)
        self._channel.close()

    def _write(self, data: bytes) -> None:
        if not self._events:
            return
        self._socket.write(data)
        if (events := READABLE | (WRITABLE if self._socket.is_full else 0)) != self._events:
            self._events = events
            self._loop.poller.modify(self._socket.descriptor, events)
        if len(self._socket.unsent) > MAX_CHANNEL_BYTES:
            self._connection.send()

    def _on_ready(self, events: int) -> None:
        self._write(b"")
        if data := self._socket.read():
            self._connection.take_input(data)
        elif data is not None:
            self._connection.read_nothing(0)
