"""The scenarios. Unless one says otherwise, its snapshot comes from disk and holds only strings."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from replnode.harness.conformance.master.greeter import LOADING, NO_MASTER_LINK
from replnode.harness.conformance.master.history import BACKLOG_BYTES, History
from replnode.harness.conformance.master.snapshots import (
    FIRST_WITH_STREAMS,
    UNASSIGNED_KIND,
    WRITERS,
)
from replnode.harness.conformance.scenarios import samples
from replnode.harness.conformance.stage import Payload, Stage
from replnode.harness.conformance.verdicts import Failed, NotJudged
from replnode.rdb.format import FIRST_WITH_FIELD_DEADLINES, FIRST_WITH_LISTPACKS, VALKEY_VERSION

REPL_TIMEOUT_S = 3.0
_SLOW_LOAD_KEYS = 5000
_AFTERMATH_S = 2.0


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    summary: str
    play: Callable[[Stage], None]
    needs_target: bool = False  # the wire can show a failure, but not a pass
    credentials: tuple[str, ...] = ()  # the placeholders that it fills
    least_rdb_version: int = 0
    # For one that is passed by stopping: the same without the damage, which must not stop it.
    control: Callable[[Stage], None] | None = None


def _traffic(history: History) -> None:
    history.write(0, b"SET", b"text", b"\r\n*1\r\n\xff\xc3\xa9 at %d" % history.offset)
    history.emit(b"ping")
    history.write(0, b"incr", b"counter")
    history.write(0, b"RPUSH", b"log", b"%d" % history.offset)


def _finish(stage: Stage) -> None:
    _traffic(stage.history)
    stage.expect_caught_up()


def _sync(stage: Stage, diskless: bool = False) -> None:
    stage.full_sync(diskless)
    _finish(stage)


def _newlines(stage: Stage) -> None:
    for _ in range(3):
        stage.link.send(b"\n", "a bare newline")
        stage.pause()


def _newlines_before_reply(stage: Stage) -> None:
    stage.expect_psync()
    _newlines(stage)
    stage.send_snapshot(stage.offer_snapshot())
    _finish(stage)


def _newlines_before_snapshot(stage: Stage) -> None:
    stage.expect_psync()
    payload = stage.offer_snapshot()
    _newlines(stage)
    stage.send_snapshot(payload)
    _finish(stage)


def _writes_during_sync(stage: Stage, diskless: bool, mark_pieces: tuple[int, ...] = ()) -> None:
    stage.expect_psync()
    payload = stage.offer_snapshot(diskless)
    _traffic(stage.history)
    stage.send_snapshot(payload, mark_pieces)
    stage.expect_caught_up()


def _one_byte(stage: Stage, diskless: bool) -> None:
    stage.master.byte_by_byte = True
    _writes_during_sync(stage, diskless)


def _large_offset(stage: Stage) -> None:
    stage.history.restart(2**53 + 1)
    _continue(stage)


def _cut_and_resume(stage: Stage, meanwhile: Callable[[], None] = lambda: None) -> None:
    replid, offset = stage.history.replid, stage.sent
    stage.link.cut()
    meanwhile()
    _traffic(stage.history)
    stage.expect_resume(replid, offset)


def _continue(stage: Stage, with_id: bool = True) -> None:
    _sync(stage)
    for _ in range(2):  # the second shows which id it kept
        _cut_and_resume(stage)
        stage.answer_resume(with_id)
        stage.expect_caught_up()


def _new_id(stage: Stage) -> None:
    _sync(stage)
    stage.require_capability(b"psync2")
    for meanwhile in (stage.history.promote, lambda: None):
        _cut_and_resume(stage, meanwhile)
        stage.answer_resume()
        stage.expect_caught_up()


def _continue_in_database(stage: Stage) -> None:
    history = stage.history
    stage.full_sync()
    history.write(3, b"RPUSH", b"log", b"before")
    stage.expect_caught_up()
    stage.link.cut()
    history.write(3, b"RPUSH", b"log", b"after")
    stage.expect_resume(history.replid, stage.sent)
    stage.answer_resume()
    stage.expect_caught_up()


def _history_lost(stage: Stage, overrun: bool) -> None:
    history = stage.history

    def meanwhile() -> None:
        history.write(0, b"DEL", b"first")
        if overrun:
            history.write(0, b"SET", b"large", bytes(BACKLOG_BYTES))
        else:
            history.restart(0)

    _sync(stage)
    _cut_and_resume(stage, meanwhile)
    stage.answer_resume()
    _finish(stage)


def _cut_in_snapshot(stage: Stage, diskless: bool) -> None:
    history = stage.history
    stage.expect_psync()
    payload = stage.offer_snapshot(diskless)
    part = payload.rdb[: payload.rdb.index(history.prefix + b"last")]
    stage.link.send(payload.header + part, f"{len(part)} of {len(payload.rdb)} bytes of the RDB")
    stage.link.cut()
    history.write(0, b"DEL", b"first")
    if history.can_continue(*stage.expect_psync()):
        raise Failed(f"sent {stage.link.request}, though it has only part of that snapshot")
    stage.send_snapshot(stage.offer_snapshot(diskless))
    _finish(stage)


def _cut_in_stream(stage: Stage, in_transaction: bool) -> None:
    history = stage.history
    _sync(stage)
    whole, expect_earlier_data = history.offset, stage.data_check()
    if in_transaction:
        history.transaction([(0, b"INCR", b"counter"), (0, b"RPUSH", b"log", b"inside")])
    else:
        history.write(0, b"RPUSH", b"log", b"an item whose end comes only after the cut")
    stage.send_stream(until=history.offset - len(b"*1\r\n$4\r\nEXEC\r\n"))
    stage.pause()
    stage.link.cut()
    stage.expect_resume(history.replid, whole)
    expect_earlier_data("applied what had not fully arrived")
    stage.answer_resume()
    _finish(stage)


def _select_in_transaction(stage: Stage) -> None:
    stage.full_sync()
    stage.history.transaction([(db, b"INCR", b"counter") for db in (0, 5, 2)])
    stage.history.write(2, b"RPUSH", b"log", b"still in the last database")
    _finish(stage)


def _stream_database(stage: Stage) -> None:
    stage.history.write(4, b"RPUSH", b"log", b"before")
    stage.expect_psync()
    stage.send_snapshot(stage.offer_snapshot(as_replica=True))
    stage.history.write(4, b"RPUSH", b"log", b"after")
    stage.expect_caught_up()


def _expect_answer_to_getack(stage: Stage) -> None:
    before, acks = stage.history.offset, stage.link.acks
    with stage.master.changed:
        acks.clear()
    stage.history.emit(b"REPLCONF", b"GETACK", b"*")
    stage.send_stream()
    stage.wait(lambda: max(acks, default=0) >= before, stage.timeout_s, "answering GETACK")
    if before not in acks:
        sent = f"its next ACK was {acks[-1]}" if acks else "it sent no ACK"
        raise Failed(f"did not answer GETACK with {before}; {sent}")
    _finish(stage)


def _getack(stage: Stage) -> None:
    _sync(stage)
    calls = stage.target.replconf_calls() if stage.target else 0
    # Behind writes, a timer's ACK cannot pass for the answer. Alone, one for those writes cannot.
    _traffic(stage.history)
    _expect_answer_to_getack(stage)
    _expect_answer_to_getack(stage)
    if stage.target and stage.target.replconf_calls() > calls:
        raise Failed("passed REPLCONF on to the target")


def _expect_no_silence(stage: Stage, done: Callable[[], bool], limit_s: float, when: str) -> None:
    link = stage.link
    link.heard_s = time.monotonic()

    def is_silent() -> bool:
        return time.monotonic() - link.heard_s > REPL_TIMEOUT_S

    if not stage.wait(lambda: done() or is_silent(), limit_s, f"staying attached {when}"):
        raise Failed(f"had not acknowledged the snapshot after {limit_s:g} s")
    if is_silent():
        raise Failed(f"said nothing for the repl-timeout of {REPL_TIMEOUT_S:g} s {when}")


def _idle(stage: Stage) -> None:
    _sync(stage)
    end_s = time.monotonic() + REPL_TIMEOUT_S + 0.5
    _expect_no_silence(stage, lambda: time.monotonic() > end_s, 2 * REPL_TIMEOUT_S, "while idle")
    _finish(stage)


def _slow_load(stage: Stage) -> None:
    for index in range(_SLOW_LOAD_KEYS):
        stage.history.put(b"%d" % index, b"value")
    stage.expect_psync()
    payload, stall_s = stage.offer_snapshot(), REPL_TIMEOUT_S + 1
    stalled = stage.target is not None and stage.target.stall_writes(stall_s)
    stage.send_snapshot(payload)
    sent_s = time.monotonic()

    def is_loaded() -> bool:
        return stage.sent in stage.link.acks and time.monotonic() > sent_s + stall_s * stalled

    _expect_no_silence(stage, is_loaded, stall_s + 5 * stage.timeout_s, "while it loaded")
    load_s = time.monotonic() - sent_s
    _finish(stage)
    if load_s <= REPL_TIMEOUT_S:
        raise NotJudged(
            f"the client loaded {_SLOW_LOAD_KEYS} keys in under {REPL_TIMEOUT_S:g} s; "
            "slow it down, or give a --target that the kit can pause"
        )


def _not_ready(stage: Stage, error: str, first_refused: tuple[bytes, ...]) -> None:
    syncs = (b"psync", b"sync")
    stage.door.refusals += [(error, first_refused + syncs), (error, syncs)]
    stage.door.loading_infos = 2 if error == LOADING else 0
    _sync(stage)


def _unreadable(stage: Stage, unknown_type: bool) -> None:
    history = stage.history
    if unknown_type:
        history.put(b"last", b"", kind=UNASSIGNED_KIND)
    stage.expect_psync()
    payload, link = stage.offer_snapshot(), stage.link
    rdb = payload.rdb if unknown_type else payload.rdb.replace(b"intact", b"broken")
    stage.send_snapshot(Payload(payload.header, rdb, payload.mark))
    if not stage.wait(lambda: link.closed or stage.sent in link.acks, stage.timeout_s):
        raise Failed("neither stopped nor closed the connection")
    if stage.sent in link.acks:
        raise Failed("acknowledged a snapshot that it cannot have read")
    waiting, client = stage.master.waiting, stage.client
    stage.wait(lambda: waiting or (client and client.exit_code() is not None), _AFTERMATH_S)
    if client and client.exit_code() == 0:
        raise Failed("exited with code 0, which reports success")
    if waiting and waiting[0].request and waiting[0].request.replid == history.replid:
        raise Failed(f"sent {waiting[0].request}, as if it had read the snapshot")


def _values(stage: Stage, *kinds: str) -> None:
    history, version = stage.history, stage.rdb_version
    values = {name: value for kind in kinds for name, value in samples.BY_TYPE[kind]().items()}
    if "stream" in kinds and version >= FIRST_WITH_LISTPACKS:
        values |= samples.shortened_stream()
    if version >= FIRST_WITH_FIELD_DEADLINES:
        values |= samples.expiring_hashes(int(time.time() * 1000))
    for name, value in values.items():
        history.put(name, value)
    _sync(stage)


def _functions(stage: Stage) -> None:
    stage.history.add_library()
    _sync(stage)


def _deadlines(stage: Stage) -> None:
    for db in (0, 1, 15):
        stage.history.put(b"expiring", b"soon", db, int(time.time() * 1000) + samples.DAY_MS)
        stage.history.put(b"lasting", b"for ever", db)
    _sync(stage)


def _rdb_version(stage: Stage, version: int) -> None:
    stage.rdb_version = version
    has_streams = version >= FIRST_WITH_STREAMS
    _values(stage, *(kind for kind in samples.BY_TYPE if has_streams or kind != "stream"))


def version_scenario(version: int) -> str:
    return "rdb-valkey" if version == VALKEY_VERSION else f"rdb-{version}"


def _protocol_scenarios() -> Iterator[Scenario]:
    for name, summary, play in (
        ("newlines-before-reply", "bare newlines before +FULLRESYNC", _newlines_before_reply),
        ("newlines-before-snapshot", "bare newlines before the RDB", _newlines_before_snapshot),
        (
            "disk-transfer",
            "$<length>, the RDB, and commands at once with no CRLF",
            partial(_writes_during_sync, diskless=False),
        ),
        (
            "diskless-transfer",
            "the RDB, the end mark, and nothing until an ACK",
            partial(_writes_during_sync, diskless=True),
        ),
        (
            "diskless-split-mark",
            "the end mark in three reads",
            partial(_writes_during_sync, diskless=True, mark_pieces=(13, 26)),
        ),
        ("disk-one-byte", "everything one byte at a time", partial(_one_byte, diskless=False)),
        ("diskless-one-byte", "the same with an end mark", partial(_one_byte, diskless=True)),
        ("getack", "REPLCONF GETACK wants the offset before it, and is not data", _getack),
        ("idle", "an idle link, and a repl-timeout of 3 s", _idle),
        ("slow-load", "a slow load, and a repl-timeout of 3 s", _slow_load),
        ("continue", "a cut between commands, then +CONTINUE with the same id", _continue),
        ("continue-bare", "+CONTINUE with no id, as before 4.0", partial(_continue, with_id=False)),
        ("new-id", "a failover: +CONTINUE with a new id, then another cut", _new_id),
        ("large-offset", "offsets above 2^53", _large_offset),
        ("cut-in-rdb", "a cut in a snapshot from disk", partial(_cut_in_snapshot, diskless=False)),
        ("cut-in-diskless-rdb", "a cut before the mark", partial(_cut_in_snapshot, diskless=True)),
        ("cut-in-command", "a cut in an argument", partial(_cut_in_stream, in_transaction=False)),
        ("cut-in-transaction", "a cut before EXEC", partial(_cut_in_stream, in_transaction=True)),
        (
            "backlog-overrun",
            "a resume is refused, and the new snapshot lacks a key",
            partial(_history_lost, overrun=True),
        ),
        (
            "restarted-master",
            "the same, with an unrelated id and a lower offset",
            partial(_history_lost, overrun=False),
        ),
        (
            "loading",
            "-LOADING to PING, then to PSYNC",
            partial(_not_ready, error=LOADING, first_refused=(b"ping",)),
        ),
        (
            "nomasterlink",
            "-NOMASTERLINK to PSYNC, twice",
            partial(_not_ready, error=NO_MASTER_LINK, first_refused=()),
        ),
    ):
        yield Scenario(name, summary, play)
    yield Scenario("auth", "a password is required", _sync, credentials=("password",))
    yield Scenario("auth-user", "an ACL user is required", _sync, credentials=("user", "password"))


def _data_scenarios() -> Iterator[Scenario]:
    data = partial(Scenario, needs_target=True)
    yield data("select-in-transaction", "SELECT between MULTI and EXEC", _select_in_transaction)
    yield data("continue-in-database", "a resume in db 3, with no SELECT", _continue_in_database)
    yield data("stream-database", "a replica's stream starts in repl-stream-db", _stream_database)
    yield data("deadlines", "keys with and without deadlines, in three databases", _deadlines)
    for kind in samples.BY_TYPE:
        least = FIRST_WITH_STREAMS if kind == "stream" else 0
        play = partial(lambda kind, stage: _values(stage, kind), kind)
        yield data(f"type-{kind}", f"each encoding of a {kind}", play, least_rdb_version=least)
    least = FIRST_WITH_LISTPACKS
    yield data("type-function", "a function library", _functions, least_rdb_version=least)
    for version, writer in WRITERS.items():
        summary = f"every type of key, as {writer.rpartition('.')[0]} writes it"
        yield data(version_scenario(version), summary, partial(_rdb_version, version=version))


SCENARIOS = (
    *_protocol_scenarios(),
    *_data_scenarios(),
    # These come last because a client may rightly exit, and nobody restarts an attached one.
    *(
        Scenario(name, summary, partial(_unreadable, unknown_type=unknown_type), control=_sync)
        for name, summary, unknown_type in (
            ("bad-checksum", "a changed byte: stop", False),
            ("unknown-type", "an unknown value type: stop", True),
        )
    ),
)
