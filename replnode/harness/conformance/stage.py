"""The verbs in which scenarios are told.

A stage serves a client as a real master would, whatever it asks for. Each `expect_` raises `Failed`
only if what follows from that is lost data, a stall or a dropped link.
"""

import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from replnode.harness.conformance.master.sockets import Link, Master
from replnode.harness.conformance.master.transcript import show_command
from replnode.harness.conformance.program import ClientUnderTest
from replnode.harness.conformance.target import Target
from replnode.harness.conformance.verdicts import Failed, NotJudged
from replnode.harness.errors import HarnessError
from replnode.harness.tap.values import plain_key
from replnode.rdb import VALKEY_VERSION
from replnode.replication.wire.snapshot_framing import marked_header, sized_header

_POLL_S = 0.1
_PAUSE_S = 0.05
_ASK_AFTER_S = 2.0  # longer than the usual timer, so that most clients are never asked
_LAST_WORDS_S = 3.0
_NEVER_RETURNS = "it does not attach again"
_STALE_KEYS = "it keeps keys that a later snapshot lacks"


@dataclass(frozen=True, slots=True)
class Payload:
    """A snapshot in its framing. Only a diskless one has a mark."""

    header: bytes
    rdb: bytes
    mark: bytes


@dataclass(frozen=True, slots=True)
class Terms:
    """What the user has chosen for the whole run."""

    rdb_versions: tuple[int, ...]  # those that this master may send this client
    timeout_s: float
    repl_timeout_s: float
    unsupported: frozenset[str]


class Stage:
    def __init__(
        self,
        master: Master,
        client: ClientUnderTest,
        target: Target | None,
        terms: Terms,
        stop: threading.Event,
    ) -> None:
        self.master, self.history, self.door = master, master.history, master.door
        self.client, self.target = client, target
        self.terms, self.timeout_s = terms, terms.timeout_s
        self.data_was_judged = False
        self.has_doubt = False  # the client did what only its data can show to be harmless
        self._stop = stop
        self._link: Link | None = None
        self._whole = 0  # where the last whole command or transaction that was sent ends
        self._psyncs = self._snapshots = 0
        self._may_step_out = True

    @property
    def link(self) -> Link:
        assert self._link is not None
        return self._link

    @property
    def rdb_version(self) -> int:
        return self.rdb_version_for(self.link)

    def rdb_version_for(self, link: Link) -> int:
        """Valkey sends its own format only to a replica that says that it is version 9 or later."""
        versions = self.terms.rdb_versions
        return max(it for it in versions if it != VALKEY_VERSION or link.greeter.is_valkey_9)

    def wait(
        self, condition: Callable[[], object], seconds: float, doing: str | None = None
    ) -> bool:
        """False if time runs out. With `doing`, the client must stay connected meanwhile."""
        deadline_s = time.monotonic() + seconds
        while True:
            has_exited = self.client.has_exited()
            with self.master.changed:
                self._check_conduct()
                if condition():
                    return True
                if doing and (has_exited or (self._link and self._link.closed)):
                    break
                if (left_s := deadline_s - time.monotonic()) <= 0:
                    return False
                self.master.changed.wait(min(left_s, _POLL_S))
        raise self._has_left(doing)

    def pause(self) -> None:
        """Give the client time to read what has been sent, before more joins it."""
        time.sleep(_PAUSE_S)

    def require_capability(self, name: bytes) -> None:
        if name not in self.link.greeter.capabilities:
            raise NotJudged(f"the client did not send REPLCONF capa {name.decode()}")

    def expect_psync(self) -> tuple[str, int]:
        """The first call starts the client, so a scenario sets its scene before it."""
        if not self._psyncs:
            self.master.open()
            self.client.start()
        self._link = None
        try:
            if not self.wait(lambda: self.master.waiting, self.timeout_s, "sending PSYNC"):
                raise self._no_psync()
        except Failed as failure:
            raise self._explained(failure) from None
        self._psyncs += 1
        self._link = link = self.master.waiting.popleft()
        assert link.request is not None
        if link.request.replid is None:
            raise NotJudged("the client sent SYNC, which has no offsets to judge it by")
        if link.greeter.is_on(b"rdb-only"):
            raise NotJudged("the client sent REPLCONF rdb-only, and so wants no stream")
        return link.request.replid, link.request.offset

    def take_snapshot(
        self, diskless: bool = False, as_replica: bool = False, version: int | None = None
    ) -> Payload:
        self._snapshots += 1
        self.master.sent = self._whole = self.history.offset
        rdb = self.history.snapshot(version or self.rdb_version, as_replica)
        mark = secrets.token_hex(20).encode() if diskless else b""
        return Payload(marked_header(mark) if diskless else sized_header(len(rdb)), rdb, mark)

    def offer_snapshot(
        self, diskless: bool = False, as_replica: bool = False, version: int | None = None
    ) -> Payload:
        if diskless:
            self.require_capability(b"eof")
        payload = self.take_snapshot(diskless, as_replica, version)
        self.link.say(f"+FULLRESYNC {self.history.replid} {self.history.offset}")
        return payload

    def send_snapshot(self, payload: Payload, mark_pieces: tuple[int, ...] = ()) -> None:
        """From disk, any waiting commands go in the same write. Diskless, they wait for an ACK."""
        link, mark = self.link, payload.mark
        link.send(payload.header, payload.header.decode().strip())
        described = f"{len(payload.rdb)} bytes of {payload.rdb[:9].decode()}"
        if not mark:
            self.send_stream(before=(payload.rdb, described))
            return
        unsent = payload.rdb
        for size in mark_pieces:
            link.send(unsent + mark[:size], described, f"{size} bytes of the mark")
            unsent, mark, described = b"", mark[size:], "(a pause)"
            self.pause()
        link.forget_acks()
        link.send(unsent + mark, described, f"{len(mark)} bytes of the mark")
        if not self.wait(lambda: link.acks, self.timeout_s, "acknowledging the snapshot"):
            raise Failed("sent no ACK after the end mark, so the stream could never start")

    def send_stream(
        self,
        start: int | None = None,
        until: int | None = None,
        before: tuple[bytes, str] | None = None,
    ) -> None:
        """With `until` it stops there, in the middle of a command or a transaction."""
        end = self.history.offset if until is None else until
        data, commands = self.history.between(self.master.sent if start is None else start, end)
        lines = [show_command(args) for args in commands]
        lines += [f"(the stream is at {end})"] if data else []
        self.master.sent = end
        if until is None:
            self._whole = end
        if before:
            data, lines = before[0] + data, [before[1], *lines]
        self.link.send(data, *lines)

    def ask_for_ack(self) -> None:
        """This is what WAIT does."""
        self.history.emit(b"REPLCONF", b"GETACK", b"*")
        self.send_stream()

    def full_sync(self, diskless: bool = False) -> None:
        self.expect_psync()
        self.send_snapshot(self.offer_snapshot(diskless))

    def expect_resume(self, replid: str) -> bool:
        """Whether the client's next PSYNC can be continued. `replid` is the id that it was given.

        A client may ask for another offset than Redis would: it may have kept half a command, or
        know how to skip what it has applied. Only its data can tell.
        """
        asked, wanted = self.expect_psync()
        has, history = wanted - 1, self.history
        sent = f"sent {self.link.request} instead of PSYNC {replid} {self._whole + 1}"
        if asked.lower() == history.previous_replid != replid:
            raise Failed(f"{sent}; a server with the old history would continue onto other data")
        if asked.lower() == replid and has > self.master.sent:
            raise Failed(f"{sent}, which skips bytes that it was never sent")
        if not history.can_continue(asked, wanted):
            if history.can_continue(replid, self._whole + 1):
                self.master.note(f"{sent}, which costs a full sync")
            return False
        if has > self._whole or history.has_writes(has, self._whole):
            self.has_doubt = True
            where = "inside a command or a transaction" if has > self._whole else "further back"
            self.master.note(f"{sent}, and so resumed {where}")
        return True

    def answer_psync(self, with_id: bool = True) -> None:
        """`+CONTINUE` and the backlog in one write, or else a snapshot, as Redis would decide."""
        request = self.link.request
        assert request is not None and request.replid is not None
        if not self.history.can_continue(request.replid, request.offset):
            self.send_snapshot(self.offer_snapshot())
            return
        with_id &= b"psync2" in self.link.greeter.capabilities
        line = f"+CONTINUE {self.history.replid}" if with_id else "+CONTINUE"
        self.send_stream(before=(line.encode() + b"\r\n", line), start=request.offset - 1)

    def expect_caught_up(self) -> None:
        """Send the rest of the stream, then judge the offset and, given a target, the data."""
        self.send_stream()
        self._expect_ack(self.history.offset)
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
                    unusable, found = error, None
                if (waited_s := time.monotonic() - started_s) > self.timeout_s:
                    is_stale = found and found.is_surplus and self._snapshots > 1
                    raise unusable or Failed(
                        f"{complaint}: {found}", _STALE_KEYS if is_stale else ""
                    )
                self.wait(lambda: False, max(waited_s / 2, _PAUSE_S))

        return check

    def _expect_ack(self, offset: int) -> None:
        link, doing = self.link, f"acknowledging offset {offset}"

        def is_settled() -> bool:
            return link.acked >= offset or link.closed

        if not self.wait(is_settled, min(_ASK_AFTER_S, self.timeout_s / 2), doing):
            self.ask_for_ack()
            if not self.wait(is_settled, self.timeout_s, doing):
                last = f"its last ACK was {link.acks[-1]}" if link.acks else "it sent no ACK"
                raise Failed(f"did not acknowledge offset {offset} in {self.timeout_s:g} s; {last}")
        if link.acked < offset:
            self._take_back(doing)
            self._expect_ack(offset)

    def _take_back(self, doing: str) -> None:
        """A client may close the link once, if it then resumes: that loses nothing."""
        waiting, may_step_out, self._may_step_out = self.master.waiting, self._may_step_out, False
        if may_step_out:
            self.wait(lambda: waiting or self.client.has_exited(), self.timeout_s)
        request = waiting[0].request if may_step_out and waiting else None
        if not (request and self.history.can_continue(request.replid or "", request.offset)):
            raise self._has_left(doing)
        self.master.note("closed the connection by itself, and then resumed")
        self.expect_resume(self.history.replid)
        self.answer_psync()

    def _has_left(self, doing: str) -> Failed:
        """A program that crashes closes its socket first, and says why a moment later."""
        if self.client.is_ours:
            self.wait(self.client.has_exited, _LAST_WORDS_S)
        code = self.client.exit_code()
        how = "closed the connection" if code is None else f"exited with code {code}"
        return Failed(f"{how} instead of {doing}")

    def _check_conduct(self) -> None:
        if self._stop.is_set():
            raise NotJudged("the run was stopped")
        if self.master.misdeed:
            raise Failed(self.master.misdeed)

    def _no_psync(self) -> Exception:
        if not self.master.connection_count and not self.client.is_ours:
            return NotJudged(f"no client attached within {self.timeout_s:g} s")
        if not self.master.connection_count:
            return Failed(f"did not connect within {self.timeout_s:g} s")
        errors = ", ".join(f"-{code}" for code in self.door.errors)
        answers = f"; it had been answered {errors}" if errors else ""
        return Failed(f"sent no PSYNC that could be served within {self.timeout_s:g} s{answers}")

    def _explained(self, failure: Failed) -> Exception:
        """Why no PSYNC came."""
        if self.master.misdeed:
            return failure
        if self._psyncs or self.door.has_refused:
            return Failed(str(failure), _NEVER_RETURNS)
        if self.door.lacking:
            return NotJudged(
                f"the kit's master lacks {self.door.lacking}, and the client then {failure}"
            )
        return failure
