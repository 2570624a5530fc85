"""Writes to whichever node the Sentinels name, and tells the page how many writes were lost."""

import contextlib
from pathlib import Path

import trio
from layout import WRITER, find_master

from replnode.dashboard.demo.ledger import Ledger
from replnode.dashboard.demo.traffic import keep_writing
from replnode.dashboard.running import run_until_signalled

_HEALTH_FILE = Path("/tmp/wrote")


async def _touch_while_writing(ledger: Ledger) -> None:
    """The health check reads the age of this file."""
    while True:
        before = ledger.tally.acknowledged
        await trio.sleep(1)
        if ledger.tally.acknowledged > before:
            _HEALTH_FILE.touch()


async def main() -> None:
    ledger = Ledger()

    async def answer(stream: trio.SocketStream) -> None:
        """Any request gets the count, as a RESP array."""
        with contextlib.suppress(trio.BrokenResourceError), trio.move_on_after(5):
            async with stream:
                await stream.receive_some(64)
                tally = ledger.tally
                figures = tally.acknowledged, tally.lost, tally.master[1] if tally.master else 0
                await stream.send_all(b"*3\r\n:%d\r\n:%d\r\n:%d\r\n" % figures)

    listeners = await trio.open_tcp_listeners(WRITER[1], host=WRITER[0])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.serve_listeners, answer, listeners)
        nursery.start_soon(_touch_while_writing, ledger)
        await keep_writing(find_master, ledger)


if __name__ == "__main__":
    run_until_signalled(main)
