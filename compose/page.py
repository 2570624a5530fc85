"""Serves the dashboard, whose buttons go through the nodes' supervisors and the Sentinels."""

import contextlib
import os

import trio
from layout import (
    HOST,
    MASTER_NAME,
    NODES,
    PAGE_PORT,
    SENTINELS,
    WRITER,
    find_master,
    supervisor_of,
)

from replnode.dashboard.demo.controls import ActionError
from replnode.dashboard.demo.ledger import Tally
from replnode.dashboard.demo.show import Show
from replnode.dashboard.demo.traffic import snapshot_bytes
from replnode.dashboard.running import listen, run_until_signalled
from replnode.dashboard.watch.connection import Command, ask
from replnode.dashboard.watch.monitor import Monitor
from replnode.dashboard.watch.target import Address, Target
from replnode.dashboard.web import serve
from replnode.harness import ReplyError

_FAILOVER_TIMEOUT_S = 30
_POLL_S = 0.2
_MORE_REPLICAS_THAN_ANY = 1000


class ComposeStage:
    async def tally(self) -> Tally:
        acknowledged, lost, port = await ask(WRITER, ("TALLY",))
        return Tally(acknowledged, lost, (HOST, port) if port else None)

    async def kill(self, node: Address) -> None:
        await _tell_supervisor(node, "KILL")

    async def start(self, node: Address) -> None:
        await _tell_supervisor(node, "START")

    async def fail_over(self, master: Address | None, heir: Address) -> None:
        """SENTINEL FAILOVER alone would lose the writes that the old master takes meanwhile."""
        if master is None:
            raise ActionError("The master is down, so the Sentinels fail over by themselves.")
        await ask(master, _needing_replicas(_MORE_REPLICAS_THAN_ANY))
        try:
            with trio.move_on_after(_FAILOVER_TIMEOUT_S):
                await _catch_up(master, heir)
                await _have_elected(heir)
                await _insist(master, ("REPLICAOF", *heir))
                return
            raise ActionError("The Sentinels did not fail over in time.")
        finally:
            with trio.move_on_after(5, shield=True):
                await _insist(master, _needing_replicas(0))


def _needing_replicas(count: int) -> Command:
    return "CONFIG", "SET", "min-replicas-to-write", count


async def _catch_up(master: Address, heir: Address) -> None:
    offset = (await ask(master, ("ROLE",)))[1]
    while (role := await ask(heir, ("ROLE",)))[0] == b"slave" and role[4] < offset:
        await trio.sleep(_POLL_S)


async def _have_elected(heir: Address) -> None:
    """A Sentinel refuses until its next INFO shows that the heir may be promoted."""
    while not await _a_sentinel_accepts():
        await trio.sleep(_POLL_S)
    while True:
        with contextlib.suppress(ConnectionError):
            if await find_master() == heir:
                return
        await trio.sleep(_POLL_S)


async def _a_sentinel_accepts() -> bool:
    for sentinel in SENTINELS.values():
        with contextlib.suppress(OSError):
            try:
                return bool(await ask(sentinel, ("SENTINEL", "FAILOVER", MASTER_NAME)))
            except ReplyError as error:
                if error.code != "NOGOODSLAVE":
                    raise
    return False


async def _insist(node: Address, command: Command) -> None:
    """Sentinel's CLIENT KILL can land between a request and its reply."""
    while True:
        with contextlib.suppress(OSError):
            await ask(node, command)
            return
        await trio.sleep(_POLL_S)


async def _tell_supervisor(node: Address, order: str) -> None:
    try:
        await ask(supervisor_of(node), (order,))
    except OSError:
        raise ActionError("Its container is stopped; use `docker compose start`.") from None


async def main() -> None:
    targets = [Target(address, name) for name, address in (NODES | SENTINELS).items()]
    monitor = Monitor(targets, snapshot_bytes=snapshot_bytes())
    listener = listen(PAGE_PORT, "0.0.0.0")  # the host publishes it on loopback only
    print(f"The dashboard is at http://127.0.0.1:{os.environ.get('DASHBOARD_PORT', PAGE_PORT)}/")
    show = Show(monitor, ComposeStage())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(show.run)
        nursery.start_soon(monitor.run)
        nursery.start_soon(serve, listener, monitor, show)


if __name__ == "__main__":
    run_until_signalled(main)
