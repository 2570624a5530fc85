import json
import shlex
import sys
from pathlib import Path

import pytest

from replnode.cli.main import main
from replnode.harness.chaos.history import History, Snapshot
from replnode.harness.chaos.run import run_chaos
from replnode.harness.chaos.schedule import FAULTS, SERVER_FAULTS, plan_steps
from tests.support import REAL_SERVERS, require_server

PLANTED_BUGS = Path(__file__).with_name("planted_bugs.py")
REPLICA_PORT = 7001


def test_a_run_passes_and_reports(capsys):
    assert main(["chaos", "--seed", "1", "--seconds", "2", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["violations"] == []
    assert result["sent"] >= result["acknowledged"] > len(result["lost"])
    assert result["master_changes"] > 0
    assert result["downtime_s"] >= result["longest_outage_s"] > 0


@pytest.mark.parametrize(
    ("bug", "seed", "rule"),
    [
        ("hasty-failover", 196, "were confirmed, yet are lost"),
        ("lying-wait", 248, "were confirmed, yet are lost"),
        ("piecemeal-transactions", 1, "half"),
        ("repeated-writes", 1, "appear twice"),
    ],
)
def test_a_planted_bug_is_caught(capsys, bug, seed, rule):
    server = shlex.join([sys.executable, str(PLANTED_BUGS), bug])
    assert main(["chaos", "--seed", str(seed), "--seconds", "30", "--server", server]) == 1
    output = capsys.readouterr().out
    assert rule in output
    assert output.startswith(f"seed {seed}\n")
    assert output.endswith(f"seed {seed} FAILED\n")


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(100))
def test_a_hundred_seeds(seed):
    result = run_chaos(seed, 5, replicas=2 + seed % 3)
    assert not result.violations, "\n".join(result.violations)


@pytest.mark.soak
@pytest.mark.parametrize("server", REAL_SERVERS)
def test_real_servers_keep_the_same_rules(server):
    require_server(server)
    result = run_chaos(1, 10, server=server)
    assert not result.violations, "\n".join(result.violations)


@pytest.mark.parametrize("faults", [SERVER_FAULTS, FAULTS])
@pytest.mark.parametrize("nodes", [2, 3, 5])
def test_a_schedule_follows_from_its_seed_and_touches_only_what_is_up(nodes, faults):
    for seed in range(30):
        steps, again, other = (
            list(plan_steps(each, 20, nodes, True, faults)) for each in (seed, seed, seed + 1)
        )
        assert steps == again != other
        down = set()
        for step in steps:
            assert (step.node in down) == (step.action == "start")
            if step.action in ("kill", "kill-master", "stop", "start"):
                down ^= {step.node}
            assert len(down) < nodes


@pytest.fixture
def history():
    """A plain write that WAIT confirmed, a transaction, a refused write and an unanswered one."""
    history = History()
    for name, outcome in [
        (b"confirmed", "acknowledged"),
        (b"transaction", "acknowledged"),
        (b"refused", "refused"),
        (b"unanswered", "unknown"),
    ]:
        history.begin(name, name == b"transaction", reign=0).outcome = outcome
    history.writes[b"confirmed"].confirmed_on = [REPLICA_PORT]
    return history


def check(history, log, mirror=""):
    return list(history.check(Snapshot("n", log.encode().split(), mirror.encode().split())))


@pytest.mark.parametrize(
    ("log", "mirror", "rule"),
    [
        ("confirmed ghost", "", "were never sent, such as ghost"),
        ("confirmed refused", "", "were refused, yet applied, such as refused"),
        ("confirmed confirmed", "", "appear twice, such as confirmed"),
        ("confirmed transaction", "", "are half-applied transactions, such as transaction"),
        ("confirmed", "transaction", "are half-applied transactions, such as transaction"),
        ("unanswered", "", "were confirmed, yet are lost, such as confirmed"),
    ],
)
def test_each_rule_can_be_broken(history, log, mirror, rule):
    history.end_reign_by_promotion(0, REPLICA_PORT, started_at=0)
    assert check(history, log, mirror) == [f"on n, 1 writes {rule}"]


def test_what_a_change_of_master_may_lose(history):
    history.end_reign_by_promotion(0, REPLICA_PORT + 1, started_at=0)
    assert check(history, "") == []
    history.end_reign_by_promotion(0, REPLICA_PORT, started_at=float("inf"))
    assert check(history, "") == []
    history.end_reign_cleanly(0)
    assert check(history, "confirmed transaction", "transaction") == []
    assert check(history, "confirmed") != []


@pytest.mark.parametrize("option", ["--seconds=nan", "--replicas=0", "--writers=1", "--seed=x"])
def test_bad_options_are_named(capsys, option):
    with pytest.raises(SystemExit, match="2"):
        main(["chaos", option])
    assert option.partition("=")[0] in capsys.readouterr().err.splitlines()[-1]
