"""Measure replnode, Redis and Valkey in one run, and print a Markdown table of medians."""

import argparse
import resource
import statistics
import sys

from replnode.harness import ServerNotFoundError
from replnode.harness.backends.process.programs import find_program
from tests.bench import everyday, growth, workloads

USUAL = everyday.WORKLOADS + workloads.WORKLOADS
BY_NAME = {work.__name__: work for work in USUAL + growth.WORKLOADS}


def installed(server):
    try:
        find_program(server)
    except ServerNotFoundError as error:
        print(f"left out: {error}", file=sys.stderr)
        return False
    return True


def ratio(row, ours, peers):
    """Our figure over the better peer's."""
    best = max(peers) if row.unit.endswith("/s") else min(peers)
    return "" if row.absolute else f"{ours / best:.2f}"


def print_row(cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"`growth`, or any of: {' '.join(BY_NAME)}")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument(
        "--only", default="", metavar="REGEX", help="the cases of data, commands or stalls to run"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - {*BY_NAME, "growth"}:
        parser.error(f"no such workload: {', '.join(unknown)}")
    chosen = growth.WORKLOADS if "growth" in options.names else []
    chosen = chosen + [BY_NAME[name] for name in options.names if name in BY_NAME]
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    servers = ["replnode", *filter(installed, ["redis-8.8", "valkey-9"])]
    if len(servers) == 1:
        parser.error("there is no peer to compare with")

    print_row(["work", "unit", *servers, "ratio"])
    print_row(["---"] * (len(servers) + 3))
    for work in chosen or USUAL:
        figures, picked = {}, [options.only] if work in everyday.WORKLOADS else []
        for _ in range(options.runs):
            for server in servers:  # interleaved, so that a slow spell hits all alike
                for row, figure in work(server, *picked):
                    figures.setdefault(row, {}).setdefault(server, []).append(figure)
        for row, by_server in figures.items():
            ours, *peers = (statistics.median(by_server[server]) for server in servers)
            medians = [
                f"{median:.3g}" if median < 1000 else f"{median:.0f}" for median in (ours, *peers)
            ]
            print_row([row.title, row.unit, *medians, ratio(row, ours, peers)])
    if not chosen:
        runs = zip(*(workloads.fakeredis_rates() for _ in range(options.runs)), strict=True)
        sets, gets = (statistics.median(rates) / 1000 for rates in runs)
        print(f"\nfakeredis over TCP: SET {sets:.1f}, GET {gets:.1f} k ops/s")


main()
