"""Runs `replnode demo`, in which two replicas share a full sync and then follow the stream."""

import argparse
import contextlib
import socket
import sys
from collections.abc import Callable

import trio

from replnode.dashboard import running
from replnode.dashboard.demo import traffic
from replnode.dashboard.demo.cast import FIRST_REPLICAS
from replnode.dashboard.demo.controls import LINK_BYTES_PER_S, slow_down
from replnode.dashboard.demo.local import LocalStage
from replnode.dashboard.demo.show import Show
from replnode.dashboard.demo.terminal import Terminal
from replnode.dashboard.watch.monitor import Monitor
from replnode.dashboard.watch.probe import PERIOD_S
from replnode.dashboard.watch.target import address_text
from replnode.dashboard.watch.words import size
from replnode.harness import HarnessError, ReplyError


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="replnode demo",
        description="Start a master and two replicas on free loopback ports, and show them "
        "sharing one diskless full sync and then following the live stream. Ctrl-C stops them "
        "and removes their files.",
    )
    parser.add_argument(
        "--port", type=int, help=f"the page's port (default: {running.DEFAULT_PORT}, or a free one)"
    )
    port = parser.parse_args(arguments).port
    terminal = Terminal(sys.stdout)
    try:
        listener = running.listen(port) if running.has_web_stack() else None
        with contextlib.closing(LocalStage()) as stage:
            running.run_until_signalled(lambda: _run(stage, terminal, listener))
    except BrokenPipeError:
        raise
    except (HarnessError, ReplyError, OSError) as error:
        print(f"replnode demo: {error}", file=sys.stderr)
        return 1
    with contextlib.suppress(OSError):  # after SIGHUP there is no terminal
        terminal.say("Stopped the nodes and removed their files.")
    return 0


async def _run(stage: LocalStage, terminal: Terminal, listener: socket.socket | None) -> None:
    page = f"Watch it, and break it, at {running.page_url(listener)}" if listener else ""
    terminal.say(page or f"No live page: {running.HOW_TO_GET_THE_PAGE}", "action")
    master = await stage.start_master()
    terminal.say(f"\n1. A master on {address_text(master.address)} gets its data", "heading")
    await traffic.fill(master.address)
    await slow_down(master.address)
    monitor = Monitor([master], snapshot_bytes=traffic.snapshot_bytes())
    show = Show(monitor, stage)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(show.run)
        nursery.start_soon(monitor.run)
        if listener:
            from replnode.dashboard.web import serve

            nursery.start_soon(serve, listener, monitor, show)
        nursery.start_soon(traffic.keep_writing, stage.find_master, stage.ledger)
        nursery.start_soon(terminal.follow, monitor, show)
        await _until(lambda: bool(monitor.timeline.events))
        terminal.tell_news(monitor)
        await _show_full_sync(stage, terminal, monitor)
        terminal.say("\n3. Every write now streams to both; an offset counts its bytes", "heading")
        terminal.say("   The writer counts its acked writes, and those that get lost.", "quiet")
        if listener:
            terminal.say('   Press "Crash and fail over" to lose acknowledged writes.', "action")
        terminal.say(f"   Ctrl-C stops it all. {page}".rstrip(), "action")


async def _show_full_sync(stage: LocalStage, terminal: Terminal, monitor: Monitor) -> None:
    terminal.say("\n2. Two replicas share one diskless full sync, while writes go on", "heading")
    terminal.say(f"   Links are slowed to {size(LINK_BYTES_PER_S)}/s, and loads too.", "quiet")
    for name in FIRST_REPLICAS:
        monitor.fleet.add(replica := await stage.start_replica(name))
        await slow_down(replica.address)
        await trio.sleep(1)  # so that the second is seen to arrive within the window
    streaming = ["stream"] * len(FIRST_REPLICAS)
    await _until(lambda: [link.state for link in monitor.links] == streaming)
    terminal.tell_news(monitor)
    stats = monitor.links[0].theirs
    counts = "  ".join(f"{name}:{stats.number(name)}" for name in ("sync_full", "total_forks"))
    terminal.say(f"   The master's INFO says  {counts}")


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():
        await trio.sleep(PERIOD_S / 4)
