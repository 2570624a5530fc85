"""Job workers wait in blocking commands, and die of errors that no real failover would show."""

import sys

import pytest

from replnode.harness import wait_until
from tests.support import require_server

pytestmark = [pytest.mark.soak, pytest.mark.timeout(240)]

WORKERS = {
    "rq": ["jobs.py"],
    "celery": ["-m", "celery", "--app", "jobs", "worker", "--pool", "solo", "--without-mingle"],
}


def submit(library, port):
    import rq

    from tests.clients import jobs

    if library == "rq":
        rq.Queue(connection=jobs.connect(port)).enqueue("jobs.count")
    else:
        with jobs.make_celery(port) as app:
            app.send_task("count")


@pytest.mark.parametrize("sentinel", [True, "real"])
@pytest.mark.parametrize("library", WORKERS)
def test_an_idle_worker_outlasts_a_failover(replnode_cluster, run_program, library, sentinel):
    require_server("redis")
    cluster = replnode_cluster(replicas=1, sentinel=sentinel)
    port = cluster.sentinels[0].port
    worker = run_program(library, [sys.executable, *WORKERS[library]], SENTINEL_PORT=str(port))

    def is_idle_after(jobs):
        assert worker.poll() is None, worker.output()
        master = cluster.master
        return master.execute("GET", "done") == b"%d" % jobs and master.info()["blocked_clients"]

    for jobs in (1, 2, 3):
        if jobs > 1:
            cluster.failover()
        submit(library, port)
        wait_until(lambda: is_idle_after(jobs), worker.output, timeout=60)  # noqa: B023
