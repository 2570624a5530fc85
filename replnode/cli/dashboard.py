"""Runs `replnode dashboard`, which serves the live page for any nodes and changes nothing."""

import argparse
import os
import socket
import sys

import trio

from replnode.dashboard import running
from replnode.dashboard.watch.fleet import MAX_NODES
from replnode.dashboard.watch.monitor import Monitor
from replnode.dashboard.watch.target import Target, parse_target


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="replnode dashboard",
        description="Serve a live page on loopback for replnode, Redis or Valkey nodes and "
        "Sentinels. It changes nothing on them.",
        epilog="REDISCLI_AUTH gives the password for URLs that have none.",
    )
    add = parser.add_argument
    add("urls", nargs="+", metavar="URL", help="[NAME=]redis[s]://[[user]:password@]host[:port]")
    add(
        "--port", type=int, help=f"the page's port (default: {running.DEFAULT_PORT}, or a free one)"
    )
    add("--no-discover", action="store_true", help="leave out the nodes that these ones name")
    options = parser.parse_intermixed_args(arguments)
    try:
        targets = _targets(options.urls)
    except ValueError as error:
        parser.error(str(error))
    if not running.has_web_stack():
        print(f"replnode dashboard: {running.HOW_TO_GET_THE_PAGE}", file=sys.stderr)
        return 1
    try:
        listener = running.listen(options.port)
    except OSError as error:
        print(f"replnode dashboard: {error}", file=sys.stderr)
        return 1
    running.run_until_signalled(lambda: _run(listener, targets, not options.no_discover))
    return 0


def _targets(urls: list[str]) -> list[Target]:
    if len(urls) > MAX_NODES:
        raise ValueError(f"the page shows at most {MAX_NODES} nodes")
    targets: list[Target] = []
    for number, url in enumerate(urls, 1):
        try:
            target = parse_target(url, os.environ.get("REDISCLI_AUTH", ""))
        except ValueError as error:
            raise ValueError(f"URL {number} is not valid: {error}") from None
        if any(t.label == target.label or t.address == target.address for t in targets):
            raise ValueError(f"URL {number} repeats an earlier name or address")
        targets.append(target)
    return targets


async def _run(listener: socket.socket, targets: list[Target], discover: bool) -> None:
    from replnode.dashboard.web import serve

    monitor = Monitor(targets, discover=discover)
    print(f"The dashboard is at {running.page_url(listener)} until Ctrl-C.", flush=True)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(monitor.run)
        nursery.start_soon(serve, listener, monitor, None)
