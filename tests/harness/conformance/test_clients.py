"""Right clients pass every scenario, and each scenario fails a client that is wrong in its way."""

import re
import shlex
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from replnode.harness.backends.process.programs import find_program
from replnode.harness.conformance.program import CommandLine
from replnode.harness.conformance.report import evidence
from replnode.harness.conformance.runner import FRESH_TARGET, Settings, judge, run, select
from replnode.harness.conformance.scenarios import SCENARIOS
from replnode.harness.conformance.verdicts import Verdict
from replnode.rdb.format import VALKEY_HASH_DEADLINES, Kind
from tests.harness.conformance.flawed import ACKS_ALL, flawed_client
from tests.harness.conformance.mirror import mirror
from tests.harness.conformance.programs import SLOW_LOADING, ForkedReplnode, InThread
from tests.support import require_server

ITSELF = "redis://127.0.0.1:{spare_port}"
MISSING = "wrote the wrong data: key .* is missing"
FLAWS = [
    ("newlines-before-reply", "trips on newlines before the reply", "exited|closed"),
    ("newlines-before-snapshot", "trips on newlines before the snapshot", "exited|closed"),
    ("disk-transfer", "expects CRLF after the RDB", "exited|closed"),
    ("diskless-transfer", "waits for a command before it acknowledges", "no ACK after the end"),
    ("diskless-split-mark", "seeks the mark in one read", "no ACK after the end mark"),
    ("disk-one-byte", "wants a line in one read", "exited"),
    ("diskless-one-byte", "seeks the mark in one read", "no ACK after the end mark"),
    ("getack", "counts GETACK before it answers", "did not answer GETACK"),
    ("getack", ACKS_ALL, "did not answer GETACK"),
    ("getack", "passes GETACK on", "passed REPLCONF on"),
    ("getack", "answers GETACK with +OK", r"sent \+OK after PSYNC"),
    ("idle", "is silent while idle", "said nothing .* while idle"),
    ("slow-load", "is silent while it loads", "said nothing .* while it loaded"),
    ("continue", "counts the CONTINUE line", "could claim at most|did not acknowledge"),
    ("continue", "resumes one byte early", "instead of PSYNC"),
    ("continue", "never resumes", r"sent PSYNC \? -1 instead"),
    ("continue-bare", "wants an id after CONTINUE", "exited|closed"),
    ("new-id", "keeps the old id", "instead of PSYNC"),
    ("large-offset", "keeps offsets in a double", "did not acknowledge"),
    ("cut-in-rdb", "adopts the id before the snapshot", "only part of that snapshot"),
    ("cut-in-diskless-rdb", "adopts the id before the snapshot", "only part of that snapshot"),
    ("cut-in-command", "counts bytes as they arrive", "instead of PSYNC"),
    ("cut-in-transaction", "counts half a transaction", "could claim at most|instead of PSYNC"),
    ("cut-in-transaction", "applies a transaction piecemeal", "what had not fully arrived"),
    ("backlog-overrun", "keeps old keys", "'first' in db 0 should not exist"),
    ("restarted-master", "never lowers its offset", "could claim at most"),
    ("loading", "gives up when refused", "exited with code 1"),
    ("nomasterlink", "falls back to SYNC", "fell back to SYNC"),
    ("auth", "never logs in", "answered -NOAUTH"),
    ("auth-user", "omits the user", "answered -WRONGPASS"),
    ("select-in-transaction", "ignores SELECT in a transaction", "wrong data"),
    ("continue-in-database", "forgets the database", "'log' in db 0 should not exist"),
    ("stream-database", "ignores repl-stream-db", "'log' in db 0 should not exist"),
    ("deadlines", "drops deadlines", "'expiring' in db 0 has the wrong deadline"),
    ("type-string", "ends strings at NUL", "wrong data: key .* instead of"),
    ("type-list", "reverses lists", "'list:small' in db 0 has at 0 "),
    ("type-set", "drops empty members", r"\{b''\} too few"),
    ("type-hash", "reads 007 as a number", "b'7' instead of b'007'"),
    ("type-zset", "keeps scores in a float", "at b'seventh'"),
    ("type-stream", "drops consumer groups", "at 'groups'"),
    ("type-function", "drops functions", "library is missing"),
    ("rdb-6", f"skips encoding {Kind.LIST_ZIPLIST}", MISSING),
    ("rdb-7", f"skips encoding {Kind.LIST_QUICKLIST}", MISSING),
    ("rdb-8", f"skips encoding {Kind.ZSET}", MISSING),
    ("rdb-9", f"skips encoding {Kind.STREAM}", MISSING),
    ("rdb-10", f"skips encoding {Kind.STREAM_2}", MISSING),
    ("rdb-11", f"skips encoding {Kind.SET_LISTPACK}", MISSING),
    ("rdb-12", f"skips encoding {Kind.HASH_LISTPACK_DEADLINES}", MISSING),
    ("rdb-12", "drops field deadlines", "wrong field deadlines"),
    ("rdb-valkey", f"skips encoding {VALKEY_HASH_DEADLINES}", MISSING),
    ("bad-checksum", "ignores the checksum", "acknowledged a snapshot"),
    ("unknown-type", "skips what it cannot read", "acknowledged a snapshot"),
    ("unknown-type", "exits with 0 on a bad snapshot", "exited with code 0"),
]


def explain(results):
    return "\n\n".join(f"{it.scenario}: {it.reason}\n{evidence(it)}" for it in results)


def assert_passes(program, target, unsupported=()):
    settings = Settings(
        program,
        target=target,
        unsupported=frozenset(unsupported),
        timeout_s=40,
        jobs=len(SCENARIOS),
    )
    results = [it for it in run(SCENARIOS, settings) if it.scenario not in unsupported]
    assert not explain(it for it in results if it.verdict is not Verdict.PASSED)
    without_data = [it.scenario for it in results if it.reason != "wire and data"]
    assert without_data == ["bad-checksum", "unknown-type"]


@pytest.mark.parametrize(
    ("server", "unsupported"),
    [("redis", ["rdb-11", "rdb-12", "rdb-valkey"]), ("valkey", ["rdb-12"])],
)
def test_a_real_server_passes(server, unsupported):
    require_server(server)
    options = " ".join(f"--{name} {value}" for name, value in SLOW_LOADING.items())
    command = (
        f"{shlex.join(find_program(server))} {options} --sanitize-dump-payload yes --save '' "
        "--bind 127.0.0.1 --port {spare_port} --dir {dir} --replicaof {host} {port} "
        "--masteruser {user} --masterauth {password}"
    )
    assert_passes(CommandLine(command), ITSELF, unsupported)


def test_replnode_passes():
    assert_passes(ForkedReplnode(), ITSELF)


def test_a_mirror_built_on_the_tap_passes():
    assert_passes(InThread(mirror), FRESH_TARGET)


@pytest.mark.soak
def test_the_flawed_client_passes_without_a_flaw():
    assert_passes(InThread(flawed_client(None)), FRESH_TARGET)


def test_a_client_may_wait_for_info_to_say_that_the_load_is_over():
    settings = Settings(InThread(flawed_client("polls INFO")), target=FRESH_TARGET)
    result = judge(*select(["loading"]), settings, threading.Event())
    assert result.verdict is Verdict.PASSED, explain([result])
    assert "loading:1" in result.transcript and "-LOADING" in result.transcript


def test_each_scenario_fails_a_client_with_its_flaw():
    assert {name for name, _, _ in FLAWS} == {scenario.name for scenario in SCENARIOS}

    def unexpected_result(case):
        name, flaw, reason = case
        # Many flaws show only by a timeout, so a short one is tried first.
        for timeout_s in (3, 30):
            client = InThread(flawed_client(flaw))
            settings = Settings(client, target=FRESH_TARGET, timeout_s=timeout_s)
            result = judge(*select([name]), settings, threading.Event())
            if result.verdict is Verdict.FAILED and re.search(reason, result.reason):
                return None
        return result

    with ThreadPoolExecutor(len(FLAWS) // 2) as pool:
        assert not explain(filter(None, pool.map(unexpected_result, FLAWS)))
