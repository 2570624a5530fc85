"""The harness's ends of its channels to the nodes, and the thread that listens to them.

`replnode.faults.channel` describes what passes over a channel.
"""

import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from replnode.harness.errors import HarnessError, ReplyError, WaitTimeoutError
from replnode.harness.node.node import Node
from replnode.harness.waiting import DEFAULT_TIMEOUT_S
from replnode.resp.encoder import encode_command
from replnode.resp.requests import Args, RequestParser
from replnode.server.client_socket import BufferedSocket, hang_up

_FREEZE_CHECK_S = 0.02


@dataclass(slots=True, eq=False)
class _Call:
    line: "_Line"
    answer: Args | None = None


class _Line:
    def __init__(self, node: Node, sock: socket.socket) -> None:
        sock.setblocking(False)
        self.node, self.socket = node, BufferedSocket(sock)
        self.parser = RequestParser()
        self.unanswered: deque[_Call] = deque()
        self.is_open = True


class Switchboard:
    """`hear` is called on the listening thread, under `changed`, with each piece of news."""

    def __init__(self, hear: Callable[[Node, Args], None]) -> None:
        self.changed = threading.Condition()
        self._hear = hear
        self._lines: dict[Node, _Line] = {}
        self._listening: tuple[threading.Thread, selectors.BaseSelector, socket.socket] | None = (
            None
        )

    def connected(self) -> list[Node]:
        with self.changed:
            return list(self._lines)

    def connect(self, node: Node) -> None:
        line = _Line(node, node._relay.open_channel() if node._relay else _open_channel(node))
        with self.changed:
            self._selector().register(line.socket.descriptor, selectors.EVENT_READ, line)
            self._lines[node] = line

    def disconnect(self, node: Node) -> None:
        with self.changed:
            if line := self._lines.get(node):
                self._listen_to(line)
                self._drop(line)

    def send(self, node: Node, *words: bytes) -> None:
        """Send words that have no answer."""
        with self.changed:
            if line := self._lines.get(node):
                self._write(line, encode_command(list(words)))

    def call(
        self, calls: Iterable[tuple[Node, Args]], patience_s: float | None = None
    ) -> list[Args]:
        """Send each node its words, and return the answers.

        A node that has died gives none. Nor does a frozen one, which obeys when it is thawed. With
        `patience_s`, neither does one that takes longer than that.
        """
        started_s = time.monotonic()
        with self.changed:
            sent = []
            for node, words in calls:
                if line := self._lines.get(node):
                    sent.append(_Call(line))
                    line.unanswered.append(sent[-1])
                    self._write(line, encode_command(words))
            while late := [call.line.node for call in sent if _is_awaited(call)]:
                waited_s = time.monotonic() - started_s
                if patience_s is not None and waited_s > patience_s:
                    break
                if waited_s > DEFAULT_TIMEOUT_S:
                    raise WaitTimeoutError(
                        f"timed out waiting for {late[0].name} to take a client fault\n"
                        f"{late[0].log_tail()}"
                    )
                self.changed.wait(_FREEZE_CHECK_S)
            for call in sent:
                if call.answer is None and call.line.is_open:
                    self._listen_to(call.line)  # to what it said before it fell silent
        for call in sent:
            if call.answer and call.answer[0] == b"error":
                cause = call.answer[1].decode(errors="replace")
                raise HarnessError(f"{call.line.node.name} refused the fault: {cause}")
        return [call.answer[1:] for call in sent if call.answer]

    def close(self) -> None:
        with self.changed:
            for line in list(self._lines.values()):
                self._drop(line)
            listening, self._listening = self._listening, None
        if listening is not None:
            thread, _, stopper = listening
            hang_up(stopper)
            thread.join()

    def _selector(self) -> selectors.BaseSelector:
        if self._listening is None:
            selector, (stopper, stopped) = selectors.DefaultSelector(), socket.socketpair()
            selector.register(stopped, selectors.EVENT_READ)
            thread = threading.Thread(
                target=self._listen, args=(selector, stopped), name="replnode-faults", daemon=True
            )
            self._listening = thread, selector, stopper
            thread.start()
        return self._listening[1]

    def _listen(self, selector: selectors.BaseSelector, stopped: socket.socket) -> None:
        with selector, stopped:
            while all(lines := [key.data for key, _ in selector.select()]):
                with self.changed:
                    for line in lines:
                        self._write(line, b"")
                        self._listen_to(line)

    def _listen_to(self, line: _Line) -> None:
        if line.is_open and (data := line.socket.read()) is not None:
            line.parser.feed(data)
            while messages := line.parser.take():
                for words in messages:
                    if words[0] in (b"done", b"error"):
                        line.unanswered.popleft().answer = words
                    else:
                        self._hear(line.node, words)
            if not data:
                self._drop(line)
            self.changed.notify_all()

    def _write(self, line: _Line, data: bytes) -> None:
        was_full = line.socket.is_full
        if line.is_open:
            line.socket.write(data)
            if line.socket.is_full != was_full:
                events = selectors.EVENT_READ | selectors.EVENT_WRITE * line.socket.is_full
                self._selector().modify(line.socket.descriptor, events, line)

    def _drop(self, line: _Line) -> None:
        if line.is_open:
            line.is_open = False
            del self._lines[line.node]
            self._selector().unregister(line.socket.descriptor)
            hang_up(line.socket.socket)
            self.changed.notify_all()


def _is_awaited(call: _Call) -> bool:
    node = call.line.node
    return call.answer is None and call.line.is_open and bool(node._relay or not node.frozen)


def _open_channel(node: Node) -> socket.socket:
    client = node._connect()
    try:
        client.execute("DEBUG", "FAULT", "CLIENT", "CHANNEL")
    except ReplyError as error:
        client.close()
        raise HarnessError(f"{node.name} refused the fault: {error}") from None
    except BaseException:
        client.close()
        raise
    return client.detach()
