"""Scenarios with a snapshot that cannot be read, where the only safe thing to do is to stop."""

from functools import partial

from replnode.harness.conformance.master.snapshots import UNASSIGNED_KIND
from replnode.harness.conformance.scenarios.scenario import Scenario, sync
from replnode.harness.conformance.stage import Payload, Stage
from replnode.harness.conformance.verdicts import Failed

_AFTERMATH_S = 2.0


def _unreadable(stage: Stage, unknown_type: bool) -> None:
    history, waiting, client = stage.history, stage.master.waiting, stage.client
    if unknown_type:
        history.put(b"last", b"", kind=UNASSIGNED_KIND)
    stage.expect_psync()
    payload, link = stage.offer_snapshot(), stage.link
    rdb = payload.rdb if unknown_type else payload.rdb.replace(b"intact", b"broken")
    stage.send_snapshot(Payload(payload.header, rdb, payload.mark))
    has_stopped = stage.wait(lambda: link.closed, stage.timeout_s)
    has_acknowledged = link.acked >= history.offset
    if not has_stopped and has_acknowledged:
        raise Failed("acknowledged a snapshot that it cannot have read, and carried on")
    if not has_stopped:
        raise Failed("neither stopped nor closed the connection")
    stage.wait(lambda: waiting or client.has_exited(), _AFTERMATH_S)
    if client.exit_code() == 0:
        raise Failed("exited with code 0, which reports success")
    if waiting and waiting[0].request and waiting[0].request.replid == history.replid:
        raise Failed(f"sent {waiting[0].request}, as if it had read the snapshot")
    if has_acknowledged:
        stage.master.note("acknowledges a snapshot before it has read it")


SCENARIOS = tuple(
    Scenario(name, summary, partial(_unreadable, unknown_type=unknown_type), control=sync)
    for name, summary, unknown_type in (
        ("bad-checksum", "a changed byte: stop", False),
        ("unknown-type", "an unknown value type: stop", True),
    )
)
