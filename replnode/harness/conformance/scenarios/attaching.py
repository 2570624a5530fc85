"""Scenarios about a client's first sync: logging in, being put off, and the snapshot's framing."""

from functools import partial

from replnode.harness.conformance.master.greeter import LOADING, NO_MASTER_LINK
from replnode.harness.conformance.scenarios.scenario import (
    FULL_SYNC,
    Scenario,
    finish,
    sync,
    traffic,
)
from replnode.harness.conformance.stage import Stage
from replnode.harness.conformance.verdicts import Failed


def _newlines(stage: Stage) -> None:
    for _ in range(3):
        stage.link.send(b"\n", "a bare newline")
        stage.pause()


def _newlines_before_reply(stage: Stage) -> None:
    stage.expect_psync()
    _newlines(stage)
    stage.send_snapshot(stage.offer_snapshot())
    finish(stage)


def _newlines_before_snapshot(stage: Stage) -> None:
    stage.expect_psync()
    payload = stage.offer_snapshot()
    _newlines(stage)
    stage.send_snapshot(payload)
    finish(stage)


def _writes_during_sync(stage: Stage, diskless: bool, mark_pieces: tuple[int, ...] = ()) -> None:
    stage.expect_psync()
    payload = stage.offer_snapshot(diskless)
    traffic(stage.history)
    stage.send_snapshot(payload, mark_pieces)
    stage.expect_caught_up()


def _offset_zero(stage: Stage) -> None:
    """A master's first replica starts at 0, which some clients take to mean "nothing to say"."""
    stage.history.restart(0)
    _writes_during_sync(stage, diskless=True)


def _early_ack(stage: Stage) -> None:
    """An ACK starts the stream only once the master has seen its child end, which a quick client
    often beats."""
    stage.full_sync(diskless=True)
    stage.link.send(b"", "(that ACK came before the child had ended, and starts nothing)")
    stage.link.forget_acks()
    if not stage.wait(lambda: stage.link.acks, stage.timeout_s, "repeating its ACK"):
        raise Failed("sent only one ACK after the end mark, so the stream may never start")
    finish(stage)


def _one_byte(stage: Stage, diskless: bool) -> None:
    stage.master.byte_by_byte = True
    _writes_during_sync(stage, diskless)


def _not_ready(stage: Stage, error: str, first_refused: tuple[bytes, ...]) -> None:
    syncs = (b"psync", b"sync")
    stage.door.refusals += [(error, first_refused + syncs), (error, syncs)]
    stage.door.loading_infos = 2 if error == LOADING else 0
    sync(stage)


TRANSFERS = (
    Scenario(FULL_SYNC, "a snapshot, and then a few commands", sync),
    Scenario("newlines-before-reply", "bare newlines before +FULLRESYNC", _newlines_before_reply),
    Scenario("newlines-before-snapshot", "bare newlines before the RDB", _newlines_before_snapshot),
    Scenario(
        "disk-transfer",
        "$<length>, the RDB, and commands at once with no CRLF",
        partial(_writes_during_sync, diskless=False),
    ),
    Scenario(
        "diskless-transfer",
        "the RDB, the end mark, and nothing until an ACK",
        partial(_writes_during_sync, diskless=True),
    ),
    Scenario(
        "diskless-offset-zero",
        "the same from a fresh master, whose offset is 0",
        _offset_zero,
        builds_on=("diskless-transfer",),
    ),
    Scenario(
        "diskless-early-ack",
        "the first ACK comes too soon to start the stream",
        _early_ack,
        builds_on=("diskless-transfer",),
    ),
    Scenario(
        "diskless-split-mark",
        "the end mark in three reads",
        partial(_writes_during_sync, diskless=True, mark_pieces=(13, 26)),
        builds_on=("diskless-transfer",),
    ),
    Scenario(
        "disk-one-byte",
        "everything one byte at a time",
        partial(_one_byte, diskless=False),
        builds_on=("disk-transfer",),
    ),
    Scenario(
        "diskless-one-byte",
        "the same with an end mark",
        partial(_one_byte, diskless=True),
        builds_on=("diskless-split-mark", "disk-one-byte"),
    ),
)

REFUSALS = (
    Scenario(
        "loading",
        "-LOADING to PING, then to PSYNC",
        partial(_not_ready, error=LOADING, first_refused=(b"ping",)),
    ),
    Scenario(
        "nomasterlink",
        "-NOMASTERLINK to PSYNC, twice",
        partial(_not_ready, error=NO_MASTER_LINK, first_refused=()),
    ),
    Scenario("auth", "a password is required", sync, credentials=("password",)),
    Scenario(
        "auth-user",
        "an ACL user is required",
        sync,
        credentials=("user", "password"),
        builds_on=("auth",),
    ),
)
