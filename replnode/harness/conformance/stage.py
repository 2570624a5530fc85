"""The verbs of the scenarios. Each `expect_` raises `Failed` unless the client obliges."""

import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from replnode.harness.conformance.master.sockets import Link, Master
from replnode.harness.conformance.master.transcript import show_command
from replnode.harness.conformance.program import Running
from replnode.harness.conformance.target import Target
from replnode.harness.conformance.verdicts import Failed, NotJudged
from replnode.harness.errors import HarnessError
from replnode.harness.tap.values import plain_key
from replnode.replication.wire.snapshot_framing import marked_header, sized_header

_POLL_S = 0.1
_PAUSE_S = 0.05


@dataclass(frozen=True, slots=True)
class Payload:
    """A snapshot in its framing. Only a diskless one has a mark."""

    header: bytes
    rdb: bytes
    mark: bytes


class Stage:
    def __init__(
        self, master: Master, rdb_version: int, timeout_s: float, stop: threading.Event
    ) -> None:
        self.master, self.history, self.door = master, master.history, master.door
        self.rdb_version, self.timeout_s = rdb_version, timeout_s
        self.client: Running | None = None  # None for one that the user attaches
        self.target: Target | None = None
        self.on_open: Callable[[], None] = lambda: None
        self.data_was_judged = False
        self.sent = 0  # how far the stream has been sent
        self._stop = stop
        self._link: Link | None = None
        self._is_open = False

    @property
    def link(self) -> Link:
        assert self._link is not None
        return self._link

    def wait(
        self, condition: Callable[[], object], seconds: float, doing: str | None = None
    ) -> bool:
        """False if time runs out. With `doing`, the client must stay connected meanwhile."""
        deadline_s = time.monotonic() + seconds
        while True:
            exit_code = self.client.exit_code() if self.client else None
            with self.master.changed:
                self._check_conduct()
                if condition():
                    return True
                if doing and exit_code is not None:
                    raise Failed(f"exited with code {exit_code} instead of {doing}")
                if doing and self._link and self._link.closed:
                    raise Failed(f"closed the connection instead of {doing}")
                if (left_s := deadline_s - time.monotonic()) <= 0:
                    return False
                self.master.changed.wait(min(left_s, _POLL_S))

    def pause(self) -> None:
        """Give the client time to read what has been sent, before more joins it."""
        time.sleep(_PAUSE_S)

    def require_capability(self, name: bytes) -> None:
        if name not in self.link.greeter.capabilities:
            raise NotJudged(f"the client did not send REPLCONF capa {name.decode()}")

    def expect_psync(self) -> tuple[str, int]:
        """The first call starts the client, so a scenario sets its scene before it."""
        if not self._is_open:
            self._is_open = True
            self.master.open()
            self.on_open()
        self._link = None
        if not self.wait(lambda: self.master.waiting, self.timeout_s, "sending PSYNC"):
            raise self._no_psync()
        self._link = self.master.waiting.popleft()
        request = self._link.request
        assert request is not None
        if request.replid is not None:
            return request.replid, request.offset
        raise NotJudged("the client sent SYNC, which has no offsets to judge it by")

    def offer_snapshot(self, diskless: bool = False, as_replica: bool = False) -> Payload:
        history = self.history
        if diskless:
            self.require_capability(b"eof")
        self.sent = history.offset
        self.say(f"+FULLRESYNC {history.replid} {history.offset}")
        rdb = history.snapshot(self.rdb_version, as_replica)
        mark = secrets.token_hex(20).encode() if diskless else b""
        return Payload(marked_header(mark) if diskless else sized_header(len(rdb)), rdb, mark)

    def send_snapshot(self, payload: Payload, mark_pieces: tuple[int, ...] = ()) -> None:
        """From disk, any waiting commands go in the same write. Diskless, they wait for an ACK."""
        link, mark = self.link, payload.mark
        link.send(payload.header, payload.header.decode().strip())
        link.ack_limit = self.sent
        described = f"{len(payload.rdb)} bytes of {payload.rdb[:9].decode()}"
        if not mark:
            self.send_stream(before=(payload.rdb, described))
            return
        unsent = payload.rdb
        for size in mark_pieces:
            link.send(unsent + mark[:size], described, f"{size} bytes of the mark")
            unsent, mark, described = b"", mark[size:], "(a pause)"
            self.pause()
        link.acks.clear()
        link.send(unsent + mark, described, f"{len(mark)} bytes of the mark")
        if not self.wait(lambda: link.acks, self.timeout_s, "acknowledging the snapshot"):
            raise Failed("sent no ACK after the end mark, so the stream could never start")

    def send_stream(
        self, until: int | None = None, before: tuple[bytes, str] | None = None
    ) -> None:
        """With `until` it stops part of the way, and the client has nothing new to claim."""
        end = self.history.offset if until is None else until
        data, commands = self.history.between(self.sent, end)
        lines = [show_command(args) for args in commands]
        lines += [f"(the stream is at {end})"] if data else []
        self.sent = end
        if until is None:
            self.link.ack_limit = end
        if before:
            data, lines = before[0] + data, [before[1], *lines]
        self.link.send(data, *lines)

    def say(self, line: str) -> None:
        self.link.send(line.encode() + b"\r\n", line)

    def full_sync(self, diskless: bool = False) -> None:
        self.expect_psync()
        self.send_snapshot(self.offer_snapshot(diskless))

    def expect_resume(self, replid: str, offset: int) -> None:
        """`offset` is where the last whole command or transaction that it was sent ends."""
        asked = self.expect_psync()
        if asked[0].lower() != replid or asked[1] != offset + 1:
            raise Failed(f"sent {self.link.request} instead of PSYNC {replid} {offset + 1}")
        self.sent = self.link.ack_limit = offset

    def answer_resume(self, with_id: bool = True) -> None:
        """`+CONTINUE` and the backlog in one write, or else a snapshot, as Redis would decide."""
        request = self.link.request
        assert request is not None and request.replid is not None
        if not self.history.can_continue(request.replid, request.offset):
            self.send_snapshot(self.offer_snapshot())
            return
        with_id &= b"psync2" in self.link.greeter.capabilities
        line = f"+CONTINUE {self.history.replid}" if with_id else "+CONTINUE"
        self.send_stream(before=(line.encode() + b"\r\n", line))

    def expect_caught_up(self) -> None:
        """Send the rest of the stream, then judge the offset and, given a target, the data."""
        self.send_stream()
        acks, offset = self.link.acks, self.sent
        if not self.wait(lambda: offset in acks, self.timeout_s, f"acknowledging offset {offset}"):
            last = f"its last ACK was {acks[-1]}" if acks else "it sent no ACK"
            raise Failed(f"did not acknowledge offset {offset} in {self.timeout_s:g} s; {last}")
        self.data_check()("wrote the wrong data")

    def data_check(self) -> Callable[[str], None]:
        """A check, to call now or later, that the target has the data that the master has now."""
        target, history = self.target, self.history
        if target is None:
            return lambda complaint: None
        expected = list(map(plain_key, history.entries.values()))

        def check(complaint: str) -> None:
            started_s = time.monotonic()
            while True:
                unusable = None
                try:
                    found = target.first_difference(history.prefix, expected, history.libraries)
                    if found is None:
                        self.data_was_judged = True
                        return
                except HarnessError as error:  # such as a client that is its own target, loading
                    unusable = error
                if (waited_s := time.monotonic() - started_s) > self.timeout_s:
                    raise unusable or Failed(f"{complaint}: {found}")
                self.wait(lambda: False, max(waited_s / 2, _PAUSE_S))

        return check

    def _check_conduct(self) -> None:
        if self._stop.is_set():
            raise NotJudged("the run was stopped")
        if self.master.misdeed:
            raise Failed(self.master.misdeed)

    def _no_psync(self) -> Exception:
        if not self.master.connection_count and self.client is None:
            return NotJudged(f"no client attached within {self.timeout_s:g} s")
        if not self.master.connection_count:
            return Failed(f"did not connect within {self.timeout_s:g} s")
        errors = ", ".join(f"-{code}" for code in self.door.errors)
        answers = f"; it had been answered {errors}" if errors else ""
        return Failed(f"sent no PSYNC that could be served within {self.timeout_s:g} s{answers}")
