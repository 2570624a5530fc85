"""The `replnode` command. It runs a subcommand, or else starts a node as `redis-server` would.

A subcommand is the module of its name, with `main(arguments) -> exit code`.
"""

import gc
import importlib
import os
import sys

from replnode import REDIS_VERSION, __version__, output

SUBCOMMANDS = {
    "demo": "start a master and two replicas, and show them syncing",
    "cluster": "run a cluster for tests in any language, and print its addresses",
    "dashboard": "serve a live page for any nodes, real Redis included",
    "tail": "attach to a master as a replica, and print what it sends",
    "conform": "play master to a replication client, and judge it",
    "explore": "try a fault at every request of a program, and check each outcome",
    "chaos": "run a program, or writers whose history is checked, through seeded faults",
    "check-rdb": "validate and summarise an RDB file",
    "check-aof": "validate or repair an AOF",
}

USAGE = """\
Usage: replnode [/path/to/redis.conf] [--directive value ...] [-]
       replnode SUBCOMMAND [--help]
       replnode --version

Examples:
       replnode --port 7777
       replnode --port 7778 --replicaof 127.0.0.1 7777
       replnode redis.conf --loglevel verbose
       echo 'appendonly yes' | replnode -

Subcommands:"""


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    first = arguments[0] if arguments else ""
    _protect_output(arguments)
    if first in ("-h", "--help"):
        print(USAGE)
        for name, summary in SUBCOMMANDS.items():
            print(f"  {name:<11}{summary}")
        return 0
    if first in ("-v", "--version"):
        print(f"replnode {__version__} (Redis server v={REDIS_VERSION})")
        return 0
    if meant := _mistyped_subcommand(first):
        print(f"replnode: no file or subcommand {first!r}; did you mean {meant}?", file=sys.stderr)
        return 1
    try:
        if first not in SUBCOMMANDS:
            return _run_node(arguments)
        module = importlib.import_module(f"replnode.cli.{first.replace('-', '_')}")
        return int(module.main(arguments[1:]))
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader went away (`| head`); Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _protect_output(arguments: list[str]) -> None:
    """Keep passwords out of every message and out of `ps`, whichever subcommand runs."""
    passwords = output.passwords_in(arguments)
    for password in passwords:
        output.keep_secret(password)
    output.guard_standard_streams(output_is_data=not {"--json", "--control"}.isdisjoint(arguments))
    if passwords:
        os.environ.setdefault("SPT_NOENV", "1")  # or the title overwrites /proc/PID/environ
        from setproctitle import setproctitle

        setproctitle(output.printable(" ".join(["replnode", *output.redacted(arguments)])))


def _run_node(arguments: list[str]) -> int:
    gc.disable()  # as the node would anyway; its imports go faster
    from replnode.server.main import main as run_node

    return run_node(arguments)


def _mistyped_subcommand(word: str) -> str | None:
    if word in SUBCOMMANDS or not word[:1].isalpha() or "." in word or os.path.lexists(word):
        return None
    import difflib  # here, since a node's start would pay for it

    return next(iter(difflib.get_close_matches(word, SUBCOMMANDS, n=1)), None)
