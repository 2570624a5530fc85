"""Scenarios in which the master waits to hear from the client: WAIT, and `repl-timeout`."""

import time
from collections.abc import Callable

from replnode.harness.conformance.scenarios.scenario import Scenario, finish, sync, traffic
from replnode.harness.conformance.stage import Stage
from replnode.harness.conformance.verdicts import Failed, NotJudged

# A client that speaks after this long has a way to keep speaking. Only one that does not is kept
# waiting for the whole repl-timeout.
_WATCH_S = 3.0
_PING_PERIOD_S = 1.0
_SLOW_LOAD_KEYS = 5000


def _expect_answer_to_getack(stage: Stage) -> None:
    before, link = stage.history.offset, stage.link
    link.forget_acks()
    stage.ask_for_ack()
    if not stage.wait(lambda: link.acked >= before, stage.timeout_s, "answering GETACK"):
        sent = f"its last ACK was {link.acks[-1]}" if link.acks else "it sent no ACK"
        raise Failed(f"did not answer GETACK with {before} or more, so WAIT stalls; {sent}")
    if before not in link.acks:
        stage.master.note(
            "acknowledges the offset after a GETACK, where Redis gives the one before it; "
            "that satisfies WAIT too"
        )
    finish(stage)


def _getack(stage: Stage) -> None:
    sync(stage)
    calls = stage.target.replconf_calls() if stage.target else 0
    # Behind writes, a timer's ACK cannot pass for the answer. Alone, one for those writes cannot.
    traffic(stage.history)
    _expect_answer_to_getack(stage)
    _expect_answer_to_getack(stage)
    if stage.target and stage.target.replconf_calls() > calls:
        stage.master.note("passes REPLCONF on to the target, which never answers it")


def _watch(stage: Stage, is_over: Callable[[], bool], when: str) -> bool:
    """Send PINGs, as a master does, and fail a client that it would drop for its silence.

    Returns whether the client spoke steadily.
    """
    link, limit_s, is_steady = stage.link, stage.terms.repl_timeout_s, True
    while True:
        heard_s = link.heard_s
        is_done = stage.wait(is_over, _PING_PERIOD_S, f"staying attached {when}")
        if link.heard_s - heard_s > _WATCH_S:
            is_steady = False
            stage.master.note(f"is silent for seconds {when}, so a short repl-timeout drops it")
        if is_done:
            return is_steady
        if time.monotonic() - link.heard_s > limit_s:
            raise Failed(f"said nothing for the repl-timeout of {limit_s:g} s {when}")
        stage.history.emit(b"ping")
        stage.send_stream()


def _idle(stage: Stage) -> None:
    sync(stage)
    end_s = time.monotonic() + _WATCH_S
    _watch(stage, lambda: stage.link.heard_s > end_s, "while idle")
    finish(stage)


def _slow_load(stage: Stage) -> None:
    for index in range(_SLOW_LOAD_KEYS):
        stage.history.put(b"%d" % index, b"value")
    stage.expect_psync()
    payload, link, target = stage.offer_snapshot(), stage.link, stage.target
    offset, stall_s = stage.history.offset, stage.terms.repl_timeout_s + 2 * _WATCH_S
    is_stalled = target is not None and target.stall_writes(stall_s)
    try:
        stage.send_snapshot(payload)
        link.heard_s = sent_s = time.monotonic()
        if not is_stalled:
            stage.ask_for_ack()

        def has_loaded() -> bool:
            return not is_stalled and link.acked >= offset

        is_steady = _watch(
            stage, lambda: has_loaded() or link.heard_s > sent_s + _WATCH_S, "while it loaded"
        )
        load_s = time.monotonic() - sent_s
        spoke = not has_loaded() or (is_steady and load_s > _WATCH_S)
    finally:
        if target is not None and is_stalled:
            target.release_writes()
    if link.acked < offset:
        stage.ask_for_ack()
        stage.wait(lambda: link.acked >= offset or link.closed, 4 * stage.timeout_s)
    finish(stage)
    if not spoke:
        raise NotJudged(
            f"the client loaded {_SLOW_LOAD_KEYS} keys in {load_s:.1f} s, too soon to show whether "
            "it keeps the link alive; slow it down, or give a --target that the kit can pause"
        )


SCENARIOS = (
    Scenario("getack", "REPLCONF GETACK, which WAIT sends, and which is not data", _getack),
    Scenario("idle", "a link with nothing but PINGs must outlast repl-timeout", _idle),
    Scenario("slow-load", "so must one whose snapshot takes long to load", _slow_load),
)
