"""Scenarios in which the snapshot takes a second connection, while the stream flows on the first.

Redis 8 calls that the RDB channel, and Valkey the dual channel. A client has to offer either.
"""

from replnode.harness.conformance.master.products import REDIS_8, VALKEY_9
from replnode.harness.conformance.master.sockets import Link
from replnode.harness.conformance.scenarios.resuming import cut_snapshot_short
from replnode.harness.conformance.scenarios.scenario import Scenario, finish, traffic
from replnode.harness.conformance.stage import Payload, Stage
from replnode.harness.conformance.verdicts import Failed, NotJudged


def _expect_second_connection(stage: Stage, answer: str) -> Link:
    waiting = stage.master.waiting
    stage.link.say(answer)
    if not stage.wait(lambda: waiting, stage.timeout_s, "opening the second connection"):
        raise Failed(f"asked for no snapshot on a second connection after {answer}")
    second = waiting.popleft()
    if not second.greeter.is_on(b"rdb-channel"):
        raise Failed("did not send REPLCONF rdb-channel 1 on its second connection")
    if b"eof" not in second.greeter.capabilities:
        raise NotJudged("the client did not send REPLCONF capa eof on its second connection")
    return second


def _open_rdb_channel(stage: Stage) -> tuple[Link, Payload]:
    stage.expect_psync()
    stage.require_capability(b"rdb-channel-repl")
    history, main = stage.history, stage.link
    stage.door.channel_ids.add(main.number)
    second = _expect_second_connection(stage, f"+RDBCHANNELSYNC {main.number}")
    if b"main-ch-client-id" not in second.greeter.options:
        raise Failed("sent no REPLCONF main-ch-client-id, so its first connection gets no stream")
    payload = stage.take_snapshot(diskless=True)
    second.say(f"+FULLRESYNC {history.replid} {history.offset}")
    return second, payload


def _open_dual_channel(stage: Stage) -> tuple[Link, Payload]:
    stage.expect_psync()
    stage.require_capability(b"dual-channel")
    history = stage.history
    stage.link.greet_again()
    second = _expect_second_connection(stage, "+DUALCHANNELSYNC")
    stage.door.channel_ids.add(second.number)
    payload = stage.take_snapshot(diskless=True, version=stage.rdb_version_for(second))
    second.say(f"$ENDOFF:{history.offset} {history.replid} -1 {second.number}")
    return second, payload


def _send_part(link: Link, data: bytes) -> None:
    link.send(data, f"{len(data)} bytes of the snapshot")


def _rdb_channel(stage: Stage) -> None:
    second, payload = _open_rdb_channel(stage)
    data = payload.header + payload.rdb + payload.mark
    for part in (data[:100], data[100:]):
        traffic(stage.history)
        stage.send_stream()
        stage.pause()
        _send_part(second, part)
    second.cut()
    stage.expect_caught_up()
    finish(stage)


def _dual_channel(stage: Stage) -> None:
    second, payload = _open_dual_channel(stage)
    history, offset = stage.history, stage.history.offset
    data = payload.header + payload.rdb + payload.mark
    traffic(history)
    _send_part(second, data[:100])
    # Valkey does not wait for the second PSYNC, so a client may read the whole snapshot first.
    if is_early := stage.wait(lambda: stage.master.waiting, min(2, stage.timeout_s)):
        _continue_from(stage, offset)
    stage.pause()
    _send_part(second, data[100:])
    second.cut()
    if not is_early:
        _continue_from(stage, offset)
    stage.expect_caught_up()
    finish(stage)


def _continue_from(stage: Stage, offset: int) -> None:
    replid = stage.history.replid
    if not stage.expect_resume(replid):
        raise Failed(
            f"sent {stage.link.request} instead of PSYNC {replid} {offset + 1}, "
            "so the sync starts over"
        )
    stage.answer_psync()


def _cut_in_rdb_channel(stage: Stage) -> None:
    second, payload = _open_rdb_channel(stage)
    traffic(stage.history)
    stage.send_stream()
    cut_snapshot_short(stage, second, payload)


SCENARIOS = (
    Scenario(
        "rdb-channel",
        "+RDBCHANNELSYNC: the stream flows while the snapshot does",
        _rdb_channel,
        masters=(REDIS_8,),
    ),
    Scenario(
        "cut-in-rdb-channel",
        "the same, and the second connection is cut",
        _cut_in_rdb_channel,
        masters=(REDIS_8,),
        builds_on=("rdb-channel", "cut-in-diskless-rdb"),
    ),
    Scenario(
        "dual-channel",
        "+DUALCHANNELSYNC, and a second PSYNC from $ENDOFF",
        _dual_channel,
        masters=(VALKEY_9,),
    ),
)
