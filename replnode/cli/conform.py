"""The `replnode conform` command plays master to a replication client and judges it."""

import argparse
import contextlib
import signal
import sys
from pathlib import Path

from replnode.harness.backends.process.ports import LOOPBACK
from replnode.harness.conformance import report
from replnode.harness.conformance.master.products import PRODUCTS, REDIS_7, Product
from replnode.harness.conformance.program import PLACEHOLDERS, CommandLine, fill
from replnode.harness.conformance.runner import FRESH_TARGET, Settings, run
from replnode.harness.conformance.scenarios import SCENARIOS
from replnode.harness.conformance.scenarios.scenario import Scenario
from replnode.harness.conformance.selection import select
from replnode.harness.conformance.target import Target
from replnode.harness.conformance.verdicts import Result, Verdict
from replnode.harness.errors import HarnessError
from replnode.output import printable

_DESCRIPTION = """\
Play master to a replication client, and judge it from the wire and from the
data that it writes to a target. Exits with 1 if a scenario failed or none
passed, and with 2 if the run could not be made."""


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        master = PRODUCTS[options.master or REDIS_7.name]
        lists_all = options.list and not (options.master or options.only)
        scenarios = select(options.only or ["*"], None if lists_all else master)
        if options.list:
            _list(scenarios, master)
            return 0
        settings = _settings(options, master)
        report.write_junit(options.junit, b"")  # find a bad path now, and leave no older report
        results = _run(scenarios, settings, options.verbose)
        if not options.only:
            _mention_other_masters(master)
        report.write_junit(options.junit, report.junit_xml(results))
    except (HarnessError, ValueError) as error:
        print(f"replnode conform: {printable(str(error))}", file=sys.stderr)
        return 2
    verdicts = {result.verdict for result in results}
    fatal = {Verdict.FAILED, Verdict.NOT_JUDGED} if options.strict else {Verdict.FAILED}
    return 1 if verdicts & fatal or Verdict.PASSED not in verdicts else 0


def _parse(arguments: list[str]) -> argparse.Namespace:
    placeholders = [f"  {f'{{{name}}}':<15}{meaning}" for name, meaning in PLACEHOLDERS.items()]
    parser = argparse.ArgumentParser(
        prog="replnode conform",
        description=_DESCRIPTION,
        epilog="\n".join(["placeholders in COMMAND:", *placeholders]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--run", metavar="COMMAND", help="the client to start, such as 'client {host} {port}'")
    add("--port", type=int, default=0, help="listen here; without --run, attach a client yourself")
    add("--host", default=LOOPBACK, help="the address to listen on (default: %(default)s)")
    add("--password", default="", help="require it in every scenario")
    add("--user", default="", help="the ACL user that --password belongs to")
    add(
        "--target",
        metavar="URL",
        help="the empty server that the client writes to; the URL may hold {spare_port}, and "
        f"'{FRESH_TARGET}' starts a server for each scenario",
    )
    add("--flush-target", action="store_true", help="erase ALL of the target's data")
    add(
        "--master",
        choices=PRODUCTS,
        help=f"the server to play; newer ones have more scenarios (default: {REDIS_7.name})",
    )
    add("--list", action="store_true", help="name the scenarios, and stop")
    for name, meaning in (
        ("--only", "run only these"),
        ("--unsupported", "the client lacks these"),
    ):
        split = lambda text: text.split(",")  # noqa: E731
        add(name, metavar="NAMES", type=split, action="extend", help=f"{meaning}: a,b,rdb-*")
    add("--junit", metavar="FILE", type=Path, help="also write JUnit XML")
    add("--strict", action="store_true", help="exit with 1 if anything was not judged")
    add("--timeout", metavar="S", type=float, default=15, help="for each step (default: 15)")
    add(
        "--repl-timeout",
        metavar="S",
        type=float,
        default=60,
        help="how long the master lets a client be silent (default: 60)",
    )
    add("--jobs", metavar="N", type=int, default=8, help="scenarios at a time (default: 8)")
    add("--verbose", action="store_true", help="print every transcript, not only a failure's")
    options = parser.parse_args(arguments)
    if not (options.list or options.run is not None or options.port):
        parser.error("give --run to start a client, or --port to attach one yourself")
    if not (0 <= options.port < 65536 and 0 < options.timeout <= 3600 and options.jobs > 0):
        parser.error("--port must be a port, --timeout 0 to 3600, and --jobs at least 1")
    if not 1 <= options.repl_timeout <= 3600:
        parser.error("--repl-timeout must be 1 to 3600")
    if options.user and not options.password:
        parser.error("--user needs --password")
    return options


def _list(scenarios: list[Scenario], master: Product) -> None:
    for scenario in scenarios:
        needs = ["--target"] if scenario.needs_target else []
        if master not in scenario.masters:
            needs.append("--master " + " or ".join(each.name for each in scenario.masters))
        note = f" (needs {' and '.join(needs)})" if needs else ""
        print(f"{scenario.name:<26}{scenario.summary}{note}")


def _mention_other_masters(master: Product) -> None:
    for other in PRODUCTS.values():
        more = [it.name for it in SCENARIOS if other in it.masters and master not in it.masters]
        if more:
            print(f"--master {other.name} also runs {', '.join(more)}")


def _settings(options: argparse.Namespace, master: Product) -> Settings:
    program = None if options.run is None else CommandLine(options.run)
    settings = Settings(
        program=program,
        host=options.host,
        port=options.port,
        user=options.user,
        password=options.password,
        target=options.target,
        flush_target=options.flush_target,
        unsupported=frozenset(scenario.name for scenario in select(options.unsupported or [])),
        timeout_s=options.timeout,
        jobs=options.jobs,
        master=master,
        repl_timeout_s=options.repl_timeout,
    )
    _check_placeholders(settings)
    return settings


def _check_placeholders(settings: Settings) -> None:
    target = settings.target

    def takes(*names: str) -> bool:
        return settings.program is not None and any(map(settings.program.takes, names))

    if not (settings.port or takes("port", "url")):
        raise ValueError("the command needs {port} or {url}, to find the master")
    if target is None and takes("target", "target_host", "target_port"):
        raise ValueError("the command names a target, but there is no --target")
    if target == FRESH_TARGET and not takes("target", "target_port"):
        raise ValueError(f"--target {target} needs {{target}} or {{target_port}} in the command")
    if target and "{spare_port}" in target and not takes("spare_port", "target", "target_port"):
        raise ValueError("the target is on {spare_port}, which the command does not use")
    if target is not None and target != FRESH_TARGET:
        Target(fill(target, {"spare_port": "1"}), settings.timeout_s)
    if settings.flush_target and not settings.shared_target:
        raise ValueError("--flush-target needs a --target that outlasts the scenarios")


def _run(scenarios: list[Scenario], settings: Settings, verbose: bool) -> list[Result]:
    if settings.program is None:
        print(
            f"Attach the client to {settings.host}:{settings.port}, and keep it reconnecting. "
            f"Each scenario waits {settings.timeout_s:g} s for it.\n"
        )
    print(report.row("scenario", "result", "judged from, or reason"), flush=True)
    results = []
    with contextlib.closing(run(scenarios, settings)) as outcomes:
        for result in outcomes:
            print(
                report.row(result.scenario, result.verdict.value, report.remark(result)), flush=True
            )
            results.append(result)
    for result in results:
        if result.verdict is Verdict.FAILED or (verbose and result.transcript):
            print(f"\n--- {result.scenario}: {printable(result.reason)}\n{report.evidence(result)}")
    print(f"\n{report.summary(results)}")
    return results
