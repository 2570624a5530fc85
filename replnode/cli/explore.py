"""`replnode explore` tries a fault at every request of a program, and checks each outcome.

The options that describe the programs and their cluster are also those of `replnode chaos --run`.
"""

import argparse
import contextlib
import shlex
import signal
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from replnode.harness.cluster.cluster import Cluster
from replnode.harness.conformance.program import CommandLine
from replnode.harness.conformance.report import junit_xml, write_junit
from replnode.harness.conformance.verdicts import Result, Verdict
from replnode.harness.errors import HarnessError
from replnode.harness.explore.cases import FAULTS, Case
from replnode.harness.explore.explorer import Explorer
from replnode.harness.explore.programs import CHECK_ONLY, PLACEHOLDERS, Programs
from replnode.output import printable_lines

_DESCRIPTION = """\
Run a program once for each fault at each of its requests, and after each run a
check, which passes by exiting with 0. Exits with 1 if a case failed or none
passed, and with 2 if the run could not be made."""


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with started(options) as (cluster, programs):
            explorer = Explorer(cluster, programs, options.faults, options.depth, options.only)
            report = explorer.explore()
        print(report)
        for case in report.cases if options.verbose else ():
            print(f"\n--- {case.name}: {case.verdict}\n{case.story}")
        results = [_result(case) for case in report.cases or report.failures]
        write_junit(options.junit, junit_xml(results, "explore"))
    except (HarnessError, AssertionError, ValueError) as error:
        print(f"replnode explore: {printable_lines(str(error))}", file=sys.stderr)
        return 2
    return 1 if report.failures else 0


def make_parser(name: str, description: str, faults: Mapping[str, str]) -> argparse.ArgumentParser:
    lines = ["faults:", *(f"  {fault:<20}{meaning}" for fault, meaning in faults.items())]
    lines += ["", "placeholders in COMMAND:"]
    lines += [f"  {f'{{{word}}}':<20}{meaning}" for word, meaning in PLACEHOLDERS.items()]
    parser = argparse.ArgumentParser(
        prog=f"replnode {name}",
        description=description,
        epilog="\n".join(lines),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--run", metavar="COMMAND", help="the program under test, such as 'app {sentinel_port}'")
    add("--check", metavar="COMMAND", help="runs once the cluster is healed, and must exit with 0")
    add("--setup", metavar="COMMAND", help="runs first, with no fault")
    add("--faults", metavar="NAMES", help="play only these, such as lose-reply,demote")
    add("--timeout", metavar="S", type=float, default=30, help="for each command (default: 30)")
    add("--junit", metavar="FILE", type=Path, help="also write JUnit XML")
    add(
        "--server",
        type=shlex.split,
        default="replnode",
        help="replnode (the default), valkey, a version such as redis-8.8, or a command line",
    )
    add("--tls", action="store_true", help="use TLS, with certificates made for this run")
    add("--user", metavar="NAME", help="switch the default user off, and add this one")
    add("--password", help="the password of --user, or else of the default user")
    return parser


def check_options(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    if not 0 < options.timeout <= 3600:
        parser.error("--timeout must be above 0 and at most 3600")
    if options.user and not options.password:
        parser.error("--user needs --password")
    if not options.server:
        parser.error("--server is empty")
    if len(options.server) == 1:
        options.server = options.server[0]


@contextlib.contextmanager
def started(options: argparse.Namespace) -> Iterator[tuple[Cluster, Programs]]:
    """A cluster with one Sentinel, and the programs that the options name."""
    commands = _commands(options)
    write_junit(options.junit, b"")  # find a bad path now, and leave no older report
    settings: dict[str, Any] = {"tls": options.tls, "relay": options.server != "replnode"}
    if options.user:
        settings["login"] = options.user, options.password
    elif options.password:
        settings["requirepass"] = options.password
    with (
        Cluster(options.replicas, sentinel=True, server=options.server, **settings) as cluster,
        contextlib.closing(Programs(cluster, commands, options.timeout)) as programs,
    ):
        yield cluster, programs


def _commands(options: argparse.Namespace) -> dict[str, CommandLine]:
    commands = {}
    for name in ("setup", "run", "check"):
        if (text := getattr(options, name)) is not None:
            try:
                command = commands[name] = CommandLine(text)
            except ValueError as error:
                raise ValueError(f"--{name}: {error}") from None
            if name != "check" and (early := list(filter(command.takes, CHECK_ONLY))):
                raise ValueError(f"--{name} has {{{early[0]}}}, which only --check can have")
    if not any(map(commands["run"].takes, ("port", "url", "sentinel_port"))):
        raise ValueError("--run needs {sentinel_port}, {port} or {url}, to find the cluster")
    return commands


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = make_parser("explore", _DESCRIPTION, FAULTS)
    add = parser.add_argument
    add("--replicas", metavar="N", type=int, default=1, help="default: 1")
    add("--depth", metavar="N", type=int, default=1, help="the most faults in a run (default: 1)")
    add("--only", metavar="CASES", help="replay these, such as 3:lose-reply")
    add("--verbose", action="store_true", help="print every case's story, not only a failure's")
    options = parser.parse_args(arguments)
    if options.run is None or options.check is None:
        parser.error("give --run and --check")
    if not 0 <= options.replicas <= 16:
        parser.error("--replicas must be from 0 to 16")
    check_options(parser, options)
    return options


def _result(case: Case) -> Result:
    verdicts = {"passed": Verdict.PASSED, "not reached": Verdict.NOT_JUDGED}
    verdict = verdicts.get(case.verdict, Verdict.FAILED)
    return Result(case.name, verdict, case.reason or "the check", case.seconds, case.story)
