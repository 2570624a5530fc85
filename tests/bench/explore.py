"""How many cases a second `explore` runs, for a function that sends five requests."""

import os
import statistics
import time

import redis

from replnode.harness import Cluster, ServerNotFoundError

_RUNS = 3


def cases_a_second(server):
    with Cluster(replicas=1, sentinel=True, server=server, relay=server != "replnode") as cluster:

        def run():
            app = redis.Sentinel([cluster.sentinel_address]).master_for("mymaster")
            for number in range(5):
                app.set(f"key:{number}", "value")

        def check(outcome):
            assert cluster.master.execute("DBSIZE") <= 5

        for _ in range(_RUNS):
            started_s = time.monotonic()
            cases = cluster.explore(run, check).cases
            yield len(cases) / (time.monotonic() - started_s)


def main():
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores\n")
    print("| nodes | cases/s |\n| --- | --- |")
    for server in ("replnode", "redis-8.8", "valkey-9"):
        try:
            print(f"| {server} | {statistics.median(cases_a_second(server)):.1f} |", flush=True)
        except ServerNotFoundError as error:
            print(f"| {server} | left out: {error} |")


if __name__ == "__main__":
    main()
