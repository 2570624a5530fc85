"""What `explore` makes of the many things that users' code does."""

import asyncio
import itertools
import os
import signal
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
import redis.asyncio

from replnode.harness import HarnessError
from tests.harness.explore.helpers import anything, failing, names, retrying


def counted_once(cluster):
    def check(outcome):
        assert outcome.error is None and cluster.master.execute("GET", "n") == b"1"

    return check


def test_random_keys_and_a_scripts_noscript_retry_are_steady(cluster, app):
    script = app.register_script("return redis.call('SET', KEYS[1], ARGV[1])")
    report = cluster.explore(
        lambda: script([uuid.uuid4().hex], [os.urandom(9)]), anything, faults="lose-reply"
    )
    assert names(report.cases) == ["1:lose-reply", "2:lose-reply", "3:lose-reply"]
    assert "SCRIPT LOAD" in str(report) and not report.notes


def test_requests_that_differ(cluster, app):
    calls = itertools.count()
    report = failing(cluster, lambda: app.get("k") if next(calls) else app.ping())
    assert "differ between two clean runs: request 1 was PING in the first and GET" in str(report)
    assert (report.cases, names(report.failures)) == ([], ["clean"])


def test_a_request_that_stops_coming_is_no_pass(cluster, app):
    calls = itertools.count()
    report = failing(cluster, lambda: next(calls) < 2 and app.ping(), faults="demote")
    assert "request 1 never came" in str(report)


def test_a_run_that_sends_nothing(cluster):
    assert "sent no request" in str(failing(cluster, lambda: cluster.master.execute("PING")))


def test_a_clean_run_that_fails(cluster, app):
    text = str(failing(cluster, lambda: app.execute_command("NO-SUCH")))
    assert text.startswith("The clean run failed") and "raised ResponseError" in text
    text = str(failing(cluster, app.ping, lambda outcome: outcome.result == "PONG"))
    assert text.startswith("The clean run failed") and "check returned False" in text


@pytest.mark.parametrize(
    ("complain", "told"),
    [
        (lambda: int(None), "check raised TypeError"),
        (lambda: pytest.fail("no good"), "check failed: no good"),
    ],
)
def test_a_check_that_raises_something_else(cluster, app, complain, told):
    report = failing(cluster, app.ping, lambda o: o.error and complain(), faults="lose-reply")
    assert told in report.failures[0].reason


def test_setup_runs_before_each_case_and_takes_no_fault(cluster, app):
    report = cluster.explore(
        lambda: retrying(lambda: app.get("n")),
        lambda outcome: outcome.result == b"1",
        setup=lambda: app.incr("n"),
        faults=["lose-reply", "crash-replicated"],
    )
    assert len(report.cases) == 2
    with pytest.raises(ZeroDivisionError):
        cluster.explore(app.ping, anything, setup=lambda: 1 / 0)


def test_a_check_that_shares_the_pool_reaches_the_new_master(cluster, app):
    cluster.explore(lambda: app.get("k"), lambda outcome: app.set("k", "v"), faults="demote")


def test_a_hang_is_interrupted_and_shown(cluster, app):
    def run():
        try:
            app.ping()
        except redis.ConnectionError:
            threading.Event().wait()

    report = failing(cluster, run, faults=["lose-reply", "demote"], timeout=1)
    assert [case.verdict for case in report.cases] == ["hung", "passed"]
    assert "HANG" in str(report) and "threading.Event().wait()" in str(report)
    assert signal.getsignal(signal.SIGURG) == signal.SIG_DFL


def test_a_clean_run_that_blocks(cluster, app):
    text = str(failing(cluster, lambda: app.blpop("empty"), timeout=0.3))
    assert text.startswith("The clean run hung") and "BLPOP empty 0" in text


def test_a_thread_that_cannot_be_stopped_ends_the_exploration(cluster, app):
    let_go = threading.Event()

    def run():
        try:
            app.ping()
        except redis.ConnectionError:
            let_go.wait()

    with ThreadPoolExecutor() as pool:  # where no signal reaches
        report = pool.submit(failing, cluster, run, timeout=1).result()
        let_go.set()
    assert names(report.cases) == ["1:lose-request"]
    assert "4 more cases were not run" in str(report)


def test_ctrl_c_ends_it_and_leaves_the_cluster_usable(cluster, app):
    def run():
        try:
            app.ping()
        except redis.ConnectionError:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        cluster.explore(run, anything)
    assert app.set("k", "v")


def test_a_coroutine_with_a_client_made_outside(cluster):
    app = redis.asyncio.Sentinel([cluster.sentinel_address]).master_for("mymaster")

    async def run():
        try:
            await app.incr("n")
        except redis.ConnectionError:
            await app.incr("n")

    async def check(outcome):
        assert await app.get("n") == b"1"

    failed = ["1:lose-reply", "1:crash-replicated", "1:crash-unreplicated"]
    assert names(failing(cluster, run, check).failures) == failed


def test_from_inside_an_event_loop_and_with_a_coroutine_that_hangs(cluster):
    async def run():
        async with redis.asyncio.Sentinel([cluster.sentinel_address]).master_for("mymaster") as app:
            try:
                await app.ping()
            except redis.ConnectionError:
                while True:
                    await asyncio.sleep(0.01)

    async def an_async_test():
        return failing(cluster, run, faults=["lose-reply", "demote"], timeout=1)

    report = asyncio.run(an_async_test())
    assert [case.verdict for case in report.cases] == ["hung", "passed"]
    assert "await asyncio.sleep(0.01)" in str(report)


def test_a_blocking_command_that_another_thread_serves(cluster, app):
    def push_when_blocked():
        while not cluster.master.info("clients")["blocked_clients"]:
            time.sleep(0.005)
        retrying(lambda: app.rpush("jobs", "one"))

    def run():
        with ThreadPoolExecutor() as pool:
            pool.submit(push_when_blocked)
            return app.blpop("jobs")

    def check(outcome):
        assert outcome.result or cluster.master.execute("LLEN", "jobs"), "the job is lost"

    report = failing(cluster, run, check, only="1:lose-reply,1:crash-unreplicated")
    assert names(report.failures) == ["1:lose-reply"]
    assert "without what 1 to 2 wrote" in report.cases[1].story


def test_threads_that_take_turns_differently(cluster, sentinel):
    turns = itertools.cycle([1, -1])

    def run():
        calls = [lambda app: app.incr("n"), lambda app: app.ping()][:: next(turns)]
        for call in calls:
            retrying(lambda: call(sentinel.master_for("mymaster")))  # noqa: B023

    report = failing(cluster, run, counted_once(cluster), faults="lose-reply")
    assert names(report.failures) == ["1:lose-reply"]
    assert "another order" in report.notes[0]


def test_code_that_heals_the_cluster_gets_no_verdict(cluster, app):
    with pytest.raises(HarnessError, match="healed, reset or closed"):
        cluster.explore(lambda: (cluster.heal(), app.ping()), anything)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"faults": ["lose_reply"]}, "did you mean lose-reply"),
        ({"faults": []}, "no fault is named"),
        ({"only": "lose-reply"}, "names no case"),
        ({"only": "2:demote+1:demote"}, "names no case"),
        ({"only": "7:demote"}, "the run sends 1"),
        ({"depth": 0}, "depth is"),
        ({"timeout": -1}, "timeout is"),
        ({"check": lambda: None}, r"check\(outcome\)"),
        ({"run": "PING"}, "run must be a function"),
    ],
)
def test_bad_arguments_are_named(cluster, app, options, cause):
    with pytest.raises(HarnessError, match=cause):
        cluster.explore(**{"run": app.ping, "check": anything, **options})
