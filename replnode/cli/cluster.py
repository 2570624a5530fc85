"""`replnode cluster` runs a cluster for tests in any language, and takes commands that steer it."""

import argparse
import inspect
import os
import signal
import sys
import time
from collections.abc import Iterator
from typing import Any

from replnode.harness import Cluster, HarnessError
from replnode.harness.backends.process.ports import LOOPBACK
from replnode.harness.control.commands import COMMANDS, help_lines
from replnode.harness.control.control import FAILURES, Control, as_json
from replnode.harness.control.endpoint import ControlEndpoint
from replnode.output import printable_lines
from replnode.resp.quoting import split_words

_MAX_LINE_BYTES = 1024
_SIGNAL_CHECK_S = 0.5
_PASSWORD_VARIABLE = "REPLNODE_CONTROL_PASSWORD"
_CONTROL_HELP = """\
The cluster runs until SIGINT or SIGTERM, or with --control until standard input ends. Any Redis
client can send the commands below to its control endpoint. With --control, each line of standard
input is such a command too, and is answered by one line of JSON.
"""
_PASSED_ON = (
    *("replicas", "sentinel", "master_name", "server", "relay", "tls"),
    *("sentinel_password", "first_port", "first_sentinel_port"),
)


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        cluster = Cluster(**_settings(options))
        password = options.control_password or os.environ.get(_PASSWORD_VARIABLE)
        endpoint = ControlEndpoint(cluster, options.control_bind, options.control_port, password)
        with endpoint, cluster:
            endpoint.start()
            control = endpoint.control
            print(as_json(control.status()) if options.json else _table(control), flush=True)
            while not options.control:
                # signal.pause() would miss a signal that came just before it, or to a thread.
                time.sleep(_SIGNAL_CHECK_S)
            for line in _input_lines():
                print(as_json(_answer(control, line)), flush=True)
    except (HarnessError, AssertionError) as error:
        print(f"replnode cluster: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        pass
    return 0


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="replnode cluster",
        description="Run a master and replicas, and print their addresses once they are in sync.",
        epilog="\n  ".join([_CONTROL_HELP, *help_lines(COMMANDS)]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--replicas", type=int, default=2, metavar="N", help="default: 2")
    add("--chain", action="store_true", help="each replica follows the node before it")
    add(
        "--sentinel",
        nargs="?",
        const=True,
        default=False,
        type=lambda word: int(word) if word.isdecimal() else word,
        metavar="N|real",
        help="add one steered Sentinel endpoint, N of them, or three real Sentinels",
    )
    add("--master-name", default="mymaster", metavar="NAME", help="default: mymaster")
    add(
        "--server",
        default="replnode",
        help="replnode (the default), redis, valkey, a version such as redis-8.8, or a path",
    )
    add("--relay", action="store_true", help="let real servers take link and client faults")
    add(
        "--set",
        nargs=2,
        action="append",
        default=[],
        metavar=("DIRECTIVE", "VALUE"),
        help="a directive for every node; may be repeated",
    )
    add("--json", action="store_true", help="print the addresses as one line of JSON")

    add = parser.add_argument_group("security").add_argument
    add("--tls", action="store_true", help="use TLS, with certificates made for this run")
    add("--user", metavar="NAME", help="switch the default user off, and add this one")
    add("--password", help="the password of --user, or else of the default user")
    add("--sentinel-password", metavar="PASSWORD", help="what the Sentinels ask of clients")

    add = parser.add_argument_group("addresses (default: free ports on loopback)").add_argument
    add("--bind", metavar="ADDRESS", help="where nodes and Sentinels listen, such as 0.0.0.0")
    add("--announce-host", metavar="HOST", help="the name under which clients reach them")
    add("--first-port", type=int, metavar="PORT", help="node-0's port; the others count up")
    add("--first-sentinel-port", type=int, metavar="PORT", help="the same for the Sentinels")

    add = parser.add_argument_group("control").add_argument
    add("--control", action="store_true", help="also take commands on standard input")
    add("--control-port", type=int, metavar="PORT", help="default: a free one")
    add("--control-bind", default=LOOPBACK, metavar="ADDRESS", help=f"default: {LOOPBACK}")
    add(
        "--control-password",
        metavar="PASSWORD",
        help=f"needed anywhere but on loopback; default: ${_PASSWORD_VARIABLE}",
    )
    options = parser.parse_args(arguments)
    for name, _ in options.set:
        if name.lower().replace("-", "_") in inspect.signature(Cluster.__init__).parameters:
            parser.error(f"{name} is not a directive")
    if options.user and not options.password:
        parser.error("--user needs --password")
    return options


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    settings = _directives(options.set) | {name: getattr(options, name) for name in _PASSED_ON}
    settings["topology"] = "chain" if options.chain else "star"
    settings["announce_host"] = options.announce_host
    if options.bind:
        settings["bind"] = options.bind
        own_name = LOOPBACK if options.bind in ("*", "0.0.0.0") else options.bind
        settings["announce_host"] = options.announce_host or own_name
    if options.user:
        settings["login"] = options.user, options.password
    elif options.password:
        settings["requirepass"] = options.password
    return settings


def _directives(pairs: list[list[str]]) -> dict[str, Any]:
    """One that is given twice gets two lines in the file, as `user` needs."""
    values: dict[str, list[str]] = {}
    for name, value in pairs:
        values.setdefault(name, []).append(value)
    return {name: lines if len(lines) > 1 else lines[0] for name, lines in values.items()}


def _input_lines() -> Iterator[bytes]:
    """Those that are not blank. Of an overlong line, only enough is kept to show that it is."""
    while sys.stdin and (line := sys.stdin.buffer.readline(_MAX_LINE_BYTES + 1)):
        rest = line
        while rest and not rest.endswith(b"\n"):
            rest = sys.stdin.buffer.readline(_MAX_LINE_BYTES)
        if line.strip() or len(line) > _MAX_LINE_BYTES:
            yield line


def _table(control: Control) -> str:
    cluster, status = control.cluster, control.status()
    master = cluster.master
    rows = [(n.name, "master" if n is master else "replica", n.url) for n in cluster.nodes]
    rows += [("sentinel", cluster.master_name, f"{s.host}:{s.port}") for s in cluster.sentinels]
    rows += [("control", "", "{host}:{port}".format(**status["control"]))]
    rows += [("ca-file", "", status["ca_file"])] if "ca_file" in status else []
    return "\n".join(f"{name:<9} {role:<9} {address}" for name, role, address in rows)


def _answer(control: Control, line: bytes) -> dict[str, Any]:
    if len(line) > _MAX_LINE_BYTES:
        return {"ok": False, "error": f"the line is longer than {_MAX_LINE_BYTES} bytes"}
    try:
        result = control.obey(split_words(line) or [line])
    except (*FAILURES, ValueError) as error:
        return {"ok": False, "error": printable_lines(str(error))}
    return {"ok": True, **control.status(), **({} if result is None else {"result": result})}
