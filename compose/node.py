"""Runs a service's node in the role that the Sentinels give it, and lets the page kill it.

A node that took its role from a file would come back from a failover as a second master.
"""

import contextlib
import subprocess
import sys

import trio
from layout import NODES, find_master, is_master_trusted, supervisor_of

from replnode.dashboard.demo.cast import DIRECTIVES, NAME_OF_SERVICE
from replnode.dashboard.demo.controls import slow_down
from replnode.dashboard.running import run_until_signalled
from replnode.dashboard.watch.connection import ask
from replnode.dashboard.watch.target import Address
from replnode.harness import ReplyError
from replnode.harness.node.directives import normalise, render

_POLL_S = 0.25
_IN_A_CONTAINER = {
    "bind": "0.0.0.0",
    "protected_mode": False,  # published ports arrive from the engine's address
    "enable_debug_command": "local",  # which leaves DEBUG to the dashboard
}


class Supervisor:
    """Ends with its node, unless the page killed that; then it waits to be told to start."""

    def __init__(self, name: str) -> None:
        self._address, self._directives = NODES[name], DIRECTIVES[name]
        self._process: trio.Process | None = None
        self._was_killed = False
        self._restart = trio.Event()

    @property
    def exit_code(self) -> int:
        code = self._process.returncode if self._process and not self._was_killed else 0
        return 128 - code if code and code < 0 else code or 0

    async def run(self) -> None:
        host, port = supervisor_of(self._address)
        listeners = await trio.open_tcp_listeners(port, host=host)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.serve_listeners, self._obey, listeners)
            await self._run_node()
            while self._was_killed:
                await self._restart.wait()
                self._process, self._was_killed = None, False
                await self._run_node()
            nursery.cancel_scope.cancel()

    async def _run_node(self) -> None:
        master = await _wait_for_master()
        directives = {**self._directives, **_IN_A_CONTAINER, "port": self._address[1]}
        if master != self._address:
            # Its data may be old. Promoted now, it would wipe out all that came after.
            directives |= {"replicaof": master, "replica_priority": 0}
        self._process = process = await trio.lowlevel.open_process(
            ["replnode", "-"], stdin=subprocess.PIPE
        )
        try:
            assert process.stdin is not None
            async with process.stdin:
                await process.stdin.send_all(render(normalise(directives)).encode())
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._admit)
                await process.wait()
                nursery.cancel_scope.cancel()
        finally:
            process.terminate()
            with trio.CancelScope(shield=True):
                await process.wait()

    async def _admit(self) -> None:
        """Let the node stand for election once it has the master's data.

        A master that was slow to start may have set off an election, which must find no candidate.
        """
        priority = self._directives["replica_priority"]
        while True:
            with contextlib.suppress(OSError, ReplyError):
                await ask(self._address, ("PING",))  # refused until its own files are loaded
                await slow_down(self._address)
                role = await ask(self._address, ("ROLE",))
                if role[0] == b"master" or (role[3] == b"connected" and await is_master_trusted()):
                    await ask(self._address, ("CONFIG", "SET", "replica-priority", priority))
                    return
            await trio.sleep(_POLL_S)

    async def _obey(self, stream: trio.SocketStream) -> None:
        """Takes KILL or START as a RESP command, which arrives in one piece."""
        with contextlib.suppress(trio.BrokenResourceError), trio.move_on_after(5):
            async with stream:
                request = await stream.receive_some(64)
                if request.endswith(b"\nKILL\r\n") and self._process and not self._was_killed:
                    self._was_killed, self._restart = True, trio.Event()
                    self._process.kill()
                elif request.endswith(b"\nSTART\r\n") and self._was_killed:
                    self._restart.set()
                else:
                    await stream.send_all(b"-it is already so, or waits for the Sentinels\r\n")
                    return
                await stream.send_all(b"+OK\r\n")


async def _wait_for_master() -> Address:
    print("Asking the Sentinels which node is the master")
    while True:
        with contextlib.suppress(ConnectionError):
            return await find_master()
        await trio.sleep(_POLL_S)


if __name__ == "__main__":
    node_name = NAME_OF_SERVICE[sys.argv[1]]
    print(f"This service runs the node {node_name}")
    supervisor = Supervisor(node_name)
    run_until_signalled(supervisor.run)
    sys.exit(supervisor.exit_code)
