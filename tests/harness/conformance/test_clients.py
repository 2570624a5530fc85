"""Right clients pass every scenario, and each scenario fails a client that is wrong in its way."""

import dataclasses
import re
import shlex
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from replnode.harness.backends.process.programs import find_program
from replnode.harness.conformance.master.products import PRODUCTS
from replnode.harness.conformance.program import CommandLine
from replnode.harness.conformance.report import evidence
from replnode.harness.conformance.runner import FRESH_TARGET, Settings, judge, run
from replnode.harness.conformance.scenarios import SCENARIOS
from replnode.harness.conformance.selection import select
from replnode.harness.conformance.verdicts import Verdict
from replnode.rdb.format import VALKEY_HASH_DEADLINES, Kind
from tests.harness.conformance.flawed import ONLY_WRITES, flawed_client
from tests.harness.conformance.mirror import mirror
from tests.harness.conformance.programs import SLOW_LOADING, ForkedReplnode, InThread
from tests.support import require_server

ITSELF = "redis://127.0.0.1:{spare_port}"
MISSING = "wrote the wrong data: key .* is missing"
FLAWS = [
    ("full-sync", "skips RPUSH", "'log' in db 0 is missing"),
    ("newlines-before-reply", "trips on newlines before the reply", "exited|closed"),
    ("newlines-before-snapshot", "trips on newlines before the snapshot", "exited|closed"),
    ("disk-transfer", "expects CRLF after the RDB", "exited|closed"),
    ("diskless-transfer", "waits for a command before it acknowledges", "no ACK after the end"),
    ("diskless-offset-zero", "never acknowledges offset 0", "no ACK after the end mark"),
    ("diskless-early-ack", ONLY_WRITES, "only one ACK after the end mark"),
    ("diskless-split-mark", "seeks the mark in one read", "no ACK after the end mark"),
    ("disk-one-byte", "wants a line in one read", "exited"),
    ("diskless-one-byte", "seeks the mark in one read", "no ACK after the end mark"),
    ("getack", "waits for the target to answer GETACK", "did not answer GETACK|exited"),
    ("getack", "answers GETACK with +OK", r"sent \+OK after PSYNC"),
    ("idle", ONLY_WRITES, "said nothing .* while idle"),
    ("slow-load", "is silent while it loads", "said nothing .* while it loaded"),
    ("continue", "counts the CONTINUE line", "could claim at most|did not acknowledge"),
    ("continue", "resumes one byte early", "exited"),
    ("continue", "never reconnects", "exited with code 1 instead of sending PSYNC"),
    ("continue-bare", "wants an id after CONTINUE", "exited|closed"),
    ("new-id", "keeps the old id", "would continue onto other data"),
    ("new-id", "starts a new id at offset 0", "did not acknowledge"),
    ("large-offset", "keeps offsets in 32 bits", "did not acknowledge"),
    ("cut-in-rdb", "adopts the id before the snapshot", "only part of that snapshot"),
    ("cut-in-diskless-rdb", "adopts the id before the snapshot", "only part of that snapshot"),
    ("cut-in-command", "counts bytes as they arrive", "exited"),
    ("cut-in-transaction", "counts half a transaction", "wrote the wrong data"),
    ("cut-in-transaction", "applies a transaction piecemeal", "what had not fully arrived"),
    ("backlog-overrun", "keeps old keys", "'first' in db 0 should not exist"),
    ("restarted-master", "never lowers its offset", "could claim at most"),
    ("loading", "gives up when refused", "exited with code 1"),
    ("nomasterlink", "gives up when refused", "exited with code 1"),
    ("auth", "never logs in", "answered -NOAUTH"),
    ("auth-user", "omits the user", "answered -WRONGPASS"),
    ("rdb-channel", "drops the stream that came during the snapshot", "wrote the wrong data"),
    ("rdb-channel", "does not name its first connection", "no REPLCONF main-ch-client-id"),
    ("cut-in-rdb-channel", "adopts the id before the snapshot", "only part of that snapshot"),
    ("dual-channel", "asks for ENDOFF itself", "so the sync starts over"),
    ("dual-channel", "drops the stream that came during the snapshot", "wrote the wrong data"),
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
    ("type-hash-deadlines", "drops field deadlines", "wrong field deadlines"),
    ("type-stream-idmp", "forgets producers", "at 'idmp'"),
    ("type-stream-nack", "drops released entries", "at 'pending' at b'2-1' nothing"),
    ("type-function", "drops functions", "library is missing"),
    ("rdb-6", f"skips encoding {Kind.LIST_ZIPLIST}", MISSING),
    ("rdb-7", f"skips encoding {Kind.LIST_QUICKLIST}", MISSING),
    ("rdb-8", f"skips encoding {Kind.ZSET}", MISSING),
    ("rdb-9", f"skips encoding {Kind.STREAM}", MISSING),
    ("rdb-10", f"skips encoding {Kind.STREAM_2}", MISSING),
    ("rdb-11", f"skips encoding {Kind.SET_LISTPACK}", MISSING),
    ("rdb-12", f"skips encoding {Kind.HASH_LISTPACK_DEADLINES}", MISSING),
    ("rdb-12", "drops field deadlines", "wrong field deadlines"),
    ("rdb-13", f"skips encoding {Kind.STREAM_4}", MISSING),
    ("rdb-14", f"skips encoding {Kind.STREAM_5}", MISSING),
    ("rdb-valkey", f"skips encoding {VALKEY_HASH_DEADLINES}", MISSING),
    ("writes-redis", "skips XNACK", "'released' in db 0 has at 'groups'"),
    ("writes-redis", "passes XADD IDMP on as it is", "exited"),
    ("writes-valkey", "skips HGETDEL", "'taken' in db 0 has at b'a'"),
    ("bad-checksum", "ignores the checksum", "acknowledged a snapshot"),
    ("unknown-type", "skips what it cannot read", "acknowledged a snapshot"),
    ("unknown-type", "exits with 0 on a bad snapshot", "exited with code 0"),
]


def explain(results):
    return "\n\n".join(f"{it.scenario}: {it.reason}\n{evidence(it)}" for it in results)


def assert_passes(program, target, master="redis-7.2", unsupported=(), only_its_own=False):
    """With `only_its_own`, the scenarios that a default run has too are left out."""
    default, product = PRODUCTS["redis-7.2"], PRODUCTS[master]
    scenarios = [
        it
        for it in select(["*"], product)
        if it.name not in unsupported and not (only_its_own and default in it.masters)
    ]
    settings = Settings(
        program,
        target=target,
        unsupported=frozenset(unsupported),
        timeout_s=40,
        jobs=len(scenarios),
        master=product,
    )
    results = list(run(scenarios, settings))
    assert not explain(it for it in results if it.verdict is not Verdict.PASSED)
    without_data = [it.scenario for it in results if it.reason != "wire and data"]
    assert without_data == ([] if only_its_own else ["bad-checksum", "unknown-type"])
    return results


def real_server(server):
    require_server(server)
    options = " ".join(f"--{name} {value}" for name, value in SLOW_LOADING.items())
    options += " --dual-channel-replication-enabled yes" * server.startswith("valkey")
    return CommandLine(
        f"{shlex.join(find_program(server))} {options} --sanitize-dump-payload yes --save '' "
        "--bind 127.0.0.1 --port {spare_port} --dir {dir} --replicaof {host} {port} "
        "--masteruser {user} --masterauth {password}"
    )


@pytest.mark.parametrize(
    ("server", "master", "unsupported"),
    [
        *((name, name, []) for name in PRODUCTS),
        pytest.param("redis", "redis-7.2", ["rdb-11"], marks=pytest.mark.soak),
        pytest.param("valkey-9", "redis-7.2", [], marks=pytest.mark.soak),
        pytest.param("redis-8.8", "redis-7.2", [], marks=pytest.mark.soak),
    ],
)
def test_a_real_server_passes(server, master, unsupported):
    results = assert_passes(real_server(server), ITSELF, master, unsupported)
    assert not [(it.scenario, note) for it in results for note in it.notes if "silent" not in note]


@pytest.mark.parametrize("master", PRODUCTS)
def test_replnode_passes(master):
    assert_passes(ForkedReplnode(), ITSELF, master, only_its_own=master != "redis-7.2")


@pytest.mark.parametrize("master", PRODUCTS)
def test_a_mirror_built_on_the_tap_passes(master):
    assert_passes(InThread(mirror), FRESH_TARGET, master, only_its_own=master != "redis-7.2")


@pytest.mark.soak
@pytest.mark.parametrize("master", PRODUCTS)
def test_the_flawed_client_passes_without_a_flaw(master):
    assert_passes(InThread(flawed_client()), FRESH_TARGET, master)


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
            settings = Settings(
                client, target=FRESH_TARGET, timeout_s=timeout_s, repl_timeout_s=timeout_s
            )
            whole = dataclasses.replace(*select([name]), parts=())
            result = judge(whole, settings, threading.Event())
            if result.verdict is Verdict.FAILED and re.search(reason, result.reason):
                return None
        return result

    with ThreadPoolExecutor(len(FLAWS) // 2) as pool:
        assert not explain(filter(None, pool.map(unexpected_result, FLAWS)))
