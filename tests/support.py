"""What tests in every area share, besides the fixtures in conftest.py."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from replnode.harness import ReplyError, ServerNotFoundError, differences, wait_until
from replnode.harness.backends.process.programs import find_program

__all__ = ["ReplyError", "wait_until"]

ROOT = Path(__file__).resolve().parent.parent
REAL_SERVERS = ("redis", "valkey")
SERVERS = ("replnode", *REAL_SERVERS)
# What `make peers` installs, and the Valkey that comes with the dev dependencies.
PEERS = ("redis-6.2", "redis-7.2", "redis-7.4", "redis-8.6", "redis-8.8", "valkey-9")
# As a node's `server`, this starts a fresh interpreter, which sees variables read at import.
REPLNODE_COMMAND = (sys.executable, "-m", "replnode")


def missing(reason):
    """Skip for want of a peer or a tool; under CI, where all are installed, fail."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require_server(server):
    try:
        find_program(server)
    except ServerNotFoundError as error:
        missing(str(error))


def require_tool(name):
    """The path of a program such as redis-cli."""
    return shutil.which(name) or missing(f"{name} is not installed")


def rdb_fixtures():
    """The folder of RDB files written by real servers, which is kept beside the repository."""
    folder = Path(os.environ.get("REPLNODE_RDB_FIXTURES", ROOT.parent / "shared/fixtures/rdb"))
    return folder if folder.is_dir() else missing(f"{folder} does not exist")


def wait_in_sync(master, *replicas, timeout=30):
    """Wait until the replicas, at any depth, have applied all that `master` has written so far."""
    offset = master.info("replication")["master_repl_offset"]

    def caught_up(replica):
        info = replica.info("replication")
        return (
            info.get("master_link_status") == "up"
            and info["master_replid"] == master.info("replication")["master_replid"]
            and info["slave_repl_offset"] >= offset
        )

    wait_until(
        lambda: all(map(caught_up, replicas)),
        lambda: "\n".join(
            [f"replicas to reach offset {offset}"]
            + [f"{node}: {node.info('replication')}" for node in (master, *replicas)]
        ),
        timeout=timeout,
    )


def assert_same_data(first, *others):
    """Equal values, deadlines and consumer groups, whichever servers the nodes run."""
    __tracebackhide__ = True
    found = [line for other in others for line in differences(first, other)]
    assert not found, "\n".join(["the nodes hold different data:", *found])


def assert_no_traceback(node, since=0):
    """`since` is how many characters of the log have been checked before."""
    __tracebackhide__ = True
    log = node.log()[since:]
    if (start := log.find("Traceback (most recent call last)")) >= 0:
        pytest.fail(f"{node} logged a traceback:\n{log[start:][:8000]}", pytrace=False)
