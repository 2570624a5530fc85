"""`replnode chaos` plays seeded faults under a program, or under writers that it checks."""

import argparse
import dataclasses
import json
import signal
import sys
import warnings
from collections.abc import Callable

from replnode.cli.explore import check_options, make_parser, started
from replnode.harness import HarnessError
from replnode.harness.chaos.play import random_seed
from replnode.harness.chaos.program import run_program
from replnode.harness.chaos.run import Result, run_chaos
from replnode.harness.chaos.schedule import FAULTS, ChaosEvent
from replnode.harness.conformance import verdicts
from replnode.harness.conformance.report import junit_xml, write_junit
from replnode.harness.conformance.verdicts import Verdict
from replnode.output import printable_lines

_DESCRIPTION = """\
Play a seeded schedule of faults, and then heal. With --run, your program is the
workload, and must exit with 0. Without it, writers of our own are, and the
servers are checked against their history. Exits with 1 on a failure, and with 2
if the run could not be made."""
# The whole history is kept, and read again at each change of master.
_MAX_SECONDS = 600
_LOST_SHOWN = 8
_NEED_RUN = ("check", "setup", "tls", "user", "password")

_OnStep = Callable[[ChaosEvent], None]


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not options.json:
        print(f"seed {options.seed}", flush=True)  # an interrupted run can then be repeated
    play = _play_under_writers if options.run is None else _play_under_a_program
    try:
        with warnings.catch_warnings(action="ignore"):  # the result says if no fault was played
            result = play(options, (lambda step: None) if options.json else _print_step)
        write_junit(options.junit, junit_xml([result], "chaos"))
    except (HarnessError, AssertionError, ValueError) as error:
        print(f"replnode chaos: {printable_lines(str(error))}", file=sys.stderr)
        return 2
    return 0 if result.verdict is Verdict.PASSED else 1


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = make_parser("chaos", _DESCRIPTION, FAULTS)
    add = parser.add_argument
    add("--seed", type=int, default=random_seed(), help="default: a random one")
    add("--seconds", type=float, default=10, help="the length of the schedule (default: 10)")
    add("--replicas", type=int, default=2, help="default: 2")
    add("--writers", type=int, default=4, help="every other one uses WAIT (default: 4)")
    add("--json", action="store_true", help="print only the result, as JSON")
    options = parser.parse_args(arguments)
    if not 0 < options.seconds <= _MAX_SECONDS:
        parser.error(f"--seconds must be above 0 and at most {_MAX_SECONDS}")
    if not 1 <= options.replicas <= 16:
        parser.error("--replicas must be from 1 to 16")
    if not 2 <= options.writers <= 64:
        parser.error("--writers must be from 2 to 64")
    if options.run is None and (given := [name for name in _NEED_RUN if getattr(options, name)]):
        parser.error(f"--{given[0]} needs --run")
    check_options(parser, options)
    return options


def _play_under_a_program(options: argparse.Namespace, on_step: _OnStep) -> verdicts.Result:
    with started(options) as (cluster, programs):
        result, events = run_program(
            cluster,
            programs,
            options.seed,
            options.faults,
            options.seconds,
            has_check=options.check is not None,
            on_step=on_step,
        )
    told = printable_lines(result.client_output)
    if options.json:
        facts = {"seed": options.seed, "verdict": result.verdict.value.lower()}
        facts |= {"reason": result.reason, "events": list(map(str, events)), "output": told}
        print(json.dumps(facts))
    else:
        why = f": {result.reason}" if result.verdict is Verdict.NOT_JUDGED else ""
        print(f"\n{told}\nseed {options.seed} {result.verdict.value}{why}")
    return result


def _play_under_writers(options: argparse.Namespace, on_step: _OnStep) -> verdicts.Result:
    write_junit(options.junit, b"")  # find a bad path now, and leave no older report
    result = run_chaos(
        options.seed,
        options.seconds,
        replicas=options.replicas,
        writers=options.writers,
        server=options.server,
        faults=options.faults,
        on_step=on_step,
    )
    print(json.dumps(dataclasses.asdict(result)) if options.json else _summary(result))
    verdict = Verdict.FAILED if result.violations else Verdict.PASSED
    reason = result.violations[0] if result.violations else "the history of the writes"
    return verdicts.Result(
        f"seed {result.seed}", verdict, reason, options.seconds, _summary(result)
    )


def _print_step(step: ChaosEvent) -> None:
    print(step.timed(), flush=True)


def _summary(result: Result) -> str:
    lines = [
        "",
        f"steps     {result.steps}, of which {result.master_changes} changed the master",
        f"writes    {result.sent} sent, {result.acknowledged} acknowledged, "
        f"{result.confirmed} confirmed by WAIT",
        f"promised  {result.confirmed_on_promoted} confirmed on a replica that was then promoted",
        f"downtime  {result.downtime_s:.2f} s, at most {result.longest_outage_s:.2f} s at a time",
    ]
    if result.lost is not None:
        examples = f", such as {' '.join(result.lost[:_LOST_SHOWN])}" if result.lost else ""
        lines.append(f"lost      {len(result.lost)} to asynchronous replication{examples}")
    lines += [f"VIOLATION {violation}" for violation in result.violations]
    lines.append(f"seed {result.seed} {'FAILED' if result.violations else 'passed'}")
    return "\n".join(lines)
