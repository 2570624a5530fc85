"""FAILED means lost data, a stall or a drop against a real master, and each cause is told once."""

import re
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from replnode.harness import wait_until
from replnode.harness.conformance.program import CommandLine
from replnode.harness.conformance.report import remark
from replnode.harness.conformance.runner import FRESH_TARGET, Settings, run
from replnode.harness.conformance.selection import select
from replnode.harness.conformance.verdicts import Verdict
from replnode.rdb.format import Kind
from tests.harness.conformance.flawed import ACKS_ALL, KEEPS_HALF, ONLY_ASKED, flawed_client
from tests.harness.conformance.programs import InThread
from tests.harness.conformance.test_clients import explain

PASSED, FAILED, NOT_JUDGED = Verdict.PASSED, Verdict.FAILED, Verdict.NOT_JUDGED
HARMLESS = [
    ("getack", "counts GETACK before it answers", PASSED, "note: .* the offset after a GETACK"),
    ("getack", ACKS_ALL, PASSED, "wire and data"),
    ("getack", "passes GETACK on", PASSED, "note: it passes REPLCONF on"),
    ("full-sync", ONLY_ASKED, PASSED, "wire and data"),
    ("idle", "counts GETACK before it answers", PASSED, "wire and data"),  # it answers each PING
    ("continue", "acknowledges one byte more", PASSED, "note: .* a few bytes more"),
    ("continue", "never resumes", NOT_JUDGED, "note: .* costs a full sync"),
    ("cut-in-command", "never resumes", PASSED, "note: .* costs a full sync"),
    ("backlog-overrun", "never resumes", PASSED, "wire and data$"),
    ("cut-in-transaction", KEEPS_HALF, PASSED, "wire and data; note: .* resumed inside"),
    ("nomasterlink", "falls back to SYNC", PASSED, "note: it falls back to SYNC"),
    ("diskless-transfer", "never acknowledges offset 0", PASSED, "wire and data$"),
    ("disk-transfer", "hangs up after the snapshot", PASSED, "note: .* and then resumed"),
    ("unknown-type", "acknowledges on receipt", PASSED, "note: .* before it has read it"),
    ("rdb-channel", "offers no second channel", NOT_JUDGED, "did not send REPLCONF capa rdb-ch"),
    ("dual-channel", "offers no second channel", NOT_JUDGED, "did not send REPLCONF capa dual"),
    ("full-sync", "needs CONFIG", NOT_JUDGED, "the kit's master lacks CONFIG"),
]


def results_of(flaws, patterns, timeout_s=30):
    client = InThread(flawed_client(*flaws))
    settings = Settings(client, target=FRESH_TARGET, timeout_s=timeout_s, jobs=16)
    return list(run(select(patterns, settings.master), settings))


def test_what_a_real_master_puts_up_with_does_not_fail():
    def unexpected_result(case):
        name, quirk, verdict, pattern = case
        flaws = [quirk, "gives up when refused"] if quirk == "needs CONFIG" else [quirk]
        (result,) = results_of(flaws, [name])
        is_right = result.verdict is verdict and re.search(pattern, remark(result))
        return None if is_right else replace(result, reason=f"({quirk}) {remark(result)}")

    with ThreadPoolExecutor(len(HARMLESS)) as pool:
        assert not explain(filter(None, pool.map(unexpected_result, HARMLESS)))


def test_resuming_inside_a_transaction_is_not_judged_without_a_target(start_node):
    target = start_node()

    class Unseen(InThread):
        def start(self, values):
            return super().start({**values, "target_host": target.host, "target_port": target.port})

    (result,) = run(select(["cut-in-transaction"]), Settings(Unseen(flawed_client(KEEPS_HALF))))
    assert (result.verdict, "needs --target" in result.reason) == (NOT_JUDGED, True)


@pytest.mark.parametrize(
    ("quirk", "is_harmless"),
    [
        ("counts GETACK before it answers", True),
        ("acknowledges one byte more", True),
        ("never resumes", True),
        ("never acknowledges offset 0", False),
    ],
)
def test_a_real_master_agrees(start_node, quirk, is_harmless):
    # A client with no timer would meet the race that `diskless-early-ack` is about.
    diskless = quirk != "counts GETACK before it answers"
    master = start_node("redis-7.2", repl_ping_replica_period=3600, repl_diskless_sync=diskless)
    target = start_node()
    values = {"host": master.host, "port": master.port, "user": "", "password": ""}
    values |= {"target_host": target.host, "target_port": target.port}
    with InThread(flawed_client(quirk, "offers no second channel")).start(values):
        wait_until(lambda: master.info().get("slave0", {}).get("state") == "online")
        master.execute("INCR", "n")
        assert master.execute("WAIT", 1, 20_000 if is_harmless else 1000) == is_harmless
        if is_harmless:
            master.execute("CLIENT", "KILL", "TYPE", "replica")
            master.execute("INCR", "n")
            assert master.execute("WAIT", 1, 20_000) == 1
        assert target.execute("GET", "n") == (b"2" if is_harmless else None)
        master.kill()


def verdicts(results, verdict):
    return {it.scenario: it.reason for it in results if it.verdict is verdict}


def test_a_client_that_never_reconnects_fails_one_row():
    results = results_of(["never reconnects"], ["continue*", "cut-*", "new-id", "*-overrun"])
    assert list(verdicts(results, FAILED)) == ["continue"], explain(results)
    reasons = verdicts(results, NOT_JUDGED).values()
    assert [it.startswith("it needs continue to pass") for it in reasons] == [True] * 8


def test_a_bug_in_one_type_fails_one_row_and_hides_no_other_type():
    flaws = ["crashes on sorted sets", f"skips encoding {Kind.LIST_ZIPLIST}"]
    # The lost lists show only when time runs out, so a short timeout is tried first.
    for timeout_s in (3, 30):
        results = results_of(flaws, ["type-zset", "type-list", "rdb-6", "rdb-11"], timeout_s)
        failed, spared = verdicts(results, FAILED), verdicts(results, NOT_JUDGED)
        if list(failed) == ["type-zset", "rdb-6"] and failed["rdb-6"].count("alone") == 1:
            break
    assert list(failed) == ["type-zset", "rdb-6"], explain(results)
    assert re.fullmatch("with type-list alone, .*'list:small' in db 0 is missing", failed["rdb-6"])
    assert spared == {"rdb-11": "it needs type-zset to pass first; the rest of it is right"}


def test_an_unsupported_type_is_left_out_of_the_other_snapshots():
    client = InThread(flawed_client("crashes on sorted sets"))
    settings = Settings(client, target=FRESH_TARGET, unsupported=frozenset(["type-zset"]))
    (result,) = run(select(["rdb-11"]), settings)
    assert remark(result) == "wire and data; note: it is spared type-zset, as unsupported"


def test_a_client_that_cannot_sync_at_all_fails_one_row():
    results = list(run(select(["full-sync", "auth", "rdb-7"]), Settings(CommandLine("true {url}"))))
    assert [it.verdict for it in results] == [FAILED, NOT_JUDGED, NOT_JUDGED]


def test_a_stack_trace_that_follows_the_close_is_in_the_report():
    script = (
        "import socket, time; s = socket.create_connection(('{host}', {port})); "
        "s.sendall(b'PSYNC ? -1\\n'); s.recv(1); s.close(); time.sleep(0.5); "
        "raise ValueError('the cause' + '\\n  at a frame' * 1000)"
    )
    client = CommandLine(shlex.join([sys.executable, "-c", script]))
    (result,) = run(select(["full-sync"]), Settings(client))
    assert result.reason.startswith("the client exited with code 1 instead of")
    assert "ValueError: the cause" in result.client_output
