"""Carries out what the demos' buttons ask for, mostly through the nodes' own commands."""

from typing import Protocol

import trio

from replnode.dashboard.demo import sync_loop
from replnode.dashboard.demo.ledger import Tally
from replnode.dashboard.watch.connection import ask
from replnode.dashboard.watch.links import SYNC_PHASES
from replnode.dashboard.watch.monitor import Monitor
from replnode.dashboard.watch.probe import Probe
from replnode.dashboard.watch.target import Address
from replnode.harness.errors import HarnessError, ReplyError

LINK_BYTES_PER_S = 600_000
_KEY_LOAD_DELAY_US = 30
_UNREPLICATED_S = 2

_ON_NODE = {
    "kill": "killed {}",
    "start": "started {}",
    "hold": "held the link to {}",
    "cut": "cut the link to {}",
    "heal": "healed the link to {}",
}
_ON_ALL = {
    "sync-diskless": "forced a diskless full sync",
    "sync-disk": "forced a disk-based full sync",
    "sync-loop": "staged the full-sync loop",
    "failover": "asked for a failover",
    "crash": "staged a crash",
}


class ActionError(Exception):
    """A button could not do its job. The message is for the page."""


class Stage(Protocol):
    """What takes more than a command: each demo runs its processes in its own way."""

    async def tally(self) -> Tally:
        """The writer's count. Raises `OSError` if the writer is away."""

    async def kill(self, node: Address) -> None: ...

    async def start(self, node: Address) -> None: ...

    async def fail_over(self, master: Address | None, heir: Address) -> None:
        """`master` is None if none answers."""


async def slow_down(node: Address) -> None:
    """Make the full syncs that this node sends or loads slow enough to watch."""
    throttle = "DEBUG", "FAULT", "LINK", "*", "THROTTLE", LINK_BYTES_PER_S
    await ask(node, throttle, ("CONFIG", "SET", "key-load-delay", _KEY_LOAD_DELAY_US))


class Controls:
    def __init__(self, monitor: Monitor, stage: Stage) -> None:
        self._monitor, self._stage = monitor, stage
        self._busy = trio.Lock()

    async def perform(self, action: str, name: str) -> None:
        """Raises `ActionError`. `name` is a node's, for the actions that take one."""
        node = next((probe for probe in self._nodes() if probe.name == name), None)
        if action not in _ON_NODE | _ON_ALL:
            raise ActionError("There is no such action.")
        if action in _ON_NODE and node is None:
            raise ActionError("There is no such node.")
        if self._busy.locked():
            raise ActionError("The last action is still under way.")
        async with self._busy:
            try:
                await self._dispatch(action, node)
            except (OSError, ReplyError, HarnessError) as error:
                reason = str(error).partition("\n")[0]
                raise ActionError(f"That did not work: {reason}") from None

    async def _dispatch(self, action: str, node: Probe | None) -> None:
        if action == "failover":
            await self._fail_over()
        elif action == "crash":
            await self._crash()
        elif action == "sync-loop":
            await self._stage_loop()
        elif action in _ON_ALL:
            await self._force_full_sync(action)
        elif node:
            await self._act_on(node, action)

    async def _act_on(self, node: Probe, action: str) -> None:
        address = node.target.address
        if action == "kill":
            await self._stage.kill(address)
        elif action == "start":
            await self._stage.start(address)
        elif node.now.role != "replica":
            raise ActionError(f"{node.name} is not a running replica.")
        else:
            await _fault_link(node, action)
        self._announce(_ON_NODE[action].format(node.name))

    async def _ready_for_full_sync(self) -> tuple[Probe, list[Probe]]:
        master, replicas = self._master(), self._nodes("replica")
        if master is None or not replicas:
            raise ActionError("A full sync needs a running master and a running replica.")
        if any(replica.now.is_loading for replica in replicas):
            raise ActionError("A replica is still loading.")
        if any(link.state in SYNC_PHASES for link in self._monitor.links):
            raise ActionError("A full sync is already under way.")
        for node in (master, *replicas):
            await slow_down(node.target.address)
        return master, replicas

    async def _force_full_sync(self, action: str) -> None:
        master, replicas = await self._ready_for_full_sync()
        address = master.target.address
        diskless = "yes" if action == "sync-diskless" else "no"
        await ask(address, ("CONFIG", "SET", "repl-diskless-sync", diskless))
        self._announce(_ON_ALL[action])
        for replica in replicas:
            await sync_loop.start_over(replica.target.address, address)

    async def _stage_loop(self) -> None:
        master, replicas = await self._ready_for_full_sync()
        if not all(map(_is_streaming, replicas)):
            raise ActionError("Heal the links first.")
        self._announce(_ON_ALL["sync-loop"])
        await sync_loop.stage_and_cure(self._monitor, master, replicas[0])

    async def _fail_over(self) -> None:
        heir, master = self._heir(), self._master()
        self._announce(_ON_ALL["failover"])
        await self._stage.fail_over(master.target.address if master else None, heir.target.address)
        if "link master" in heir.now.faults:
            await _fault_link(heir, "heal")  # or it would come back when the node next follows

    async def _crash(self) -> None:
        """Kill the master at a moment when it has acknowledged writes that its heir lacks."""
        if (master := self._master()) is None:
            raise ActionError("There is no master to crash.")
        heir = self._heir()
        await _fault_link(heir, "cut")
        try:
            plan = f"{heir.name} is cut off for {_UNREPLICATED_S} s, and then {master.name} dies"
            self._announce(f"{_ON_ALL['crash']}: {plan}")
            await trio.sleep(_UNREPLICATED_S)
            await self._stage.kill(master.target.address)
        finally:
            await _fault_link(heir, "heal")
        if not any(probe.last.role == "sentinel" for probe in self._monitor.fleet.probes):
            await self._stage.fail_over(None, heir.target.address)

    def _heir(self) -> Probe:
        heirs = [probe for probe in self._nodes("replica") if probe.now.number("slave_priority")]
        if not heirs:
            raise ActionError("No replica can take over: it must be running and keep data on disk.")
        heir, master = max(heirs, key=lambda probe: probe.now.offset), self._master()
        if master and not _is_streaming(heir):
            raise ActionError(f"{heir.name} is next in line, but its link is not streaming.")
        return heir

    def _master(self) -> Probe | None:
        masters = self._nodes("master")
        return max(masters, key=lambda probe: probe.now.number("connected_slaves"), default=None)

    def _nodes(self, role: str | None = None) -> list[Probe]:
        nodes = [probe for probe in self._monitor.fleet.probes if probe.last.role != "sentinel"]
        return [probe for probe in nodes if role in (None, probe.now.role)]

    def _announce(self, deed: str) -> None:
        self._monitor.timeline.add("action", f"You {deed}")


def _is_streaming(replica: Probe) -> bool:
    return replica.now.link_is_up and "link master" not in replica.now.faults


async def _fault_link(replica: Probe, fault: str) -> None:
    """The replica holds the fault, so it lasts through a change of master."""
    await ask(replica.target.address, ("DEBUG", "FAULT", "LINK", "MASTER", fault))
