"""Scenarios in which the link is cut, and the client has to come back."""

from functools import partial

from replnode.harness.conformance.master.history import BACKLOG_BYTES
from replnode.harness.conformance.master.sockets import Link
from replnode.harness.conformance.scenarios.scenario import Scenario, finish, sync, traffic
from replnode.harness.conformance.stage import Payload, Stage
from replnode.harness.conformance.verdicts import Failed, NotJudged

_ON_CONTINUE = ("continue",)
_NO_RESUME = "the client came back for a full sync, which was right, so it met no +CONTINUE"


def _cut_and_continue(stage: Stage, with_id: bool = True, failover: bool = False) -> None:
    replid = stage.history.replid
    stage.link.cut()
    if failover:
        stage.history.promote()
    traffic(stage.history)
    _expect_to_continue(stage, replid, with_id)


def _expect_to_continue(stage: Stage, replid: str, with_id: bool = True) -> None:
    resumes = stage.expect_resume(replid)
    stage.answer_psync(with_id)
    stage.expect_caught_up()
    if not resumes:
        raise NotJudged(_NO_RESUME)


def _continue(stage: Stage, with_id: bool = True) -> None:
    sync(stage)
    for _ in range(2):  # the second shows which id it kept
        _cut_and_continue(stage, with_id)


def _new_id(stage: Stage) -> None:
    sync(stage)
    stage.require_capability(b"psync2")
    for failover in (True, False):
        _cut_and_continue(stage, failover=failover)


def _large_offset(stage: Stage) -> None:
    """A master that takes 100 MB of writes a second gets this far in about a month."""
    stage.history.restart(2**48 + 1)
    _continue(stage)


def _continue_in_database(stage: Stage) -> None:
    history = stage.history
    stage.full_sync()
    history.write(3, b"RPUSH", b"log", b"before")
    stage.expect_caught_up()
    stage.link.cut()
    history.write(3, b"RPUSH", b"log", b"after")
    _expect_to_continue(stage, history.replid)


def _history_lost(stage: Stage, overrun: bool) -> None:
    history = stage.history
    sync(stage)
    stage.link.cut()
    history.write(0, b"DEL", b"first")
    if overrun:
        history.write(0, b"SET", b"large", bytes(BACKLOG_BYTES))
    else:
        history.restart(0)
    traffic(history)
    stage.expect_psync()
    stage.answer_psync()
    finish(stage)


def cut_snapshot_short(stage: Stage, link: Link, payload: Payload) -> None:
    """Send part of it on `link`, and see the client through the full sync that must follow."""
    history = stage.history
    part = payload.rdb[: payload.rdb.index(history.prefix + b"last")]
    link.send(payload.header + part, f"{len(part)} of {len(payload.rdb)} bytes of the RDB")
    link.cut()
    history.write(0, b"DEL", b"first")
    if history.can_continue(*stage.expect_psync()):
        raise Failed(f"sent {stage.link.request}, though it has only part of that snapshot")
    stage.send_snapshot(stage.offer_snapshot(diskless=bool(payload.mark)))
    finish(stage)


def _cut_in_snapshot(stage: Stage, diskless: bool) -> None:
    stage.expect_psync()
    cut_snapshot_short(stage, stage.link, stage.offer_snapshot(diskless))


def _cut_in_stream(stage: Stage, in_transaction: bool) -> None:
    history = stage.history
    sync(stage)
    expect_earlier_data = stage.data_check()
    if in_transaction:
        history.transaction([(0, b"INCR", b"counter"), (0, b"RPUSH", b"log", b"inside")])
    else:
        history.write(0, b"RPUSH", b"log", b"an item whose end comes only after the cut")
    stage.send_stream(until=history.offset - len(b"*1\r\n$4\r\nEXEC\r\n"))
    stage.pause()
    stage.link.cut()
    # A client that wants a full sync may have emptied its target for it already.
    if stage.expect_resume(history.replid):
        expect_earlier_data("applied what had not fully arrived")
    stage.answer_psync()
    finish(stage)


SCENARIOS = (
    Scenario("continue", "a cut between commands, then +CONTINUE with the same id", _continue),
    Scenario(
        "continue-bare",
        "+CONTINUE with no id, as before 4.0",
        partial(_continue, with_id=False),
        builds_on=_ON_CONTINUE,
    ),
    Scenario(
        "continue-in-database",
        "a resume in db 3, with no SELECT",
        _continue_in_database,
        needs_target=True,
        builds_on=_ON_CONTINUE,
    ),
    Scenario(
        "new-id",
        "a failover: +CONTINUE with a new id, then another cut",
        _new_id,
        builds_on=_ON_CONTINUE,
    ),
    Scenario("large-offset", "offsets far above 32 bits", _large_offset, builds_on=_ON_CONTINUE),
    Scenario(
        "cut-in-command",
        "a cut in an argument",
        partial(_cut_in_stream, in_transaction=False),
        builds_on=_ON_CONTINUE,
    ),
    Scenario(
        "cut-in-transaction",
        "a cut before EXEC",
        partial(_cut_in_stream, in_transaction=True),
        builds_on=_ON_CONTINUE,
    ),
    Scenario(
        "backlog-overrun",
        "a resume is refused, and the new snapshot lacks a key",
        partial(_history_lost, overrun=True),
    ),
    Scenario(
        "restarted-master",
        "the same, with an unrelated id and a lower offset",
        partial(_history_lost, overrun=False),
        builds_on=("backlog-overrun",),
    ),
    Scenario(
        "cut-in-rdb", "a cut in a snapshot from disk", partial(_cut_in_snapshot, diskless=False)
    ),
    Scenario(
        "cut-in-diskless-rdb",
        "a cut before the end mark",
        partial(_cut_in_snapshot, diskless=True),
        builds_on=("diskless-transfer", "cut-in-rdb"),
    ),
)
