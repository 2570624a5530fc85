"""`node.faults`: a typed face for `DEBUG FAULT`, which goes to a replnode node or to a relay."""

from collections.abc import Callable
from typing import Any, Literal, Protocol

from replnode.harness.client import Argument, Client
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.relay.fault_commands import INSIDE_THE_SERVER
from replnode.harness.relay.relay import Relay
from replnode.harness.waiting import DEFAULT_TIMEOUT_S, wait_until
from replnode.resp.replies import CommandError

SyncPhase = Literal["window", "forked", "transfer", "load", "loading"]
DiskOperation = Literal["write", "fsync"]


class _Target(Protocol):
    name: str
    is_replnode: bool

    @property
    def running(self) -> bool: ...

    @property
    def _relay(self) -> Relay | None: ...

    def client(self, **options: Any) -> Client: ...

    def log_tail(self) -> str: ...


class Faults:
    """This is `node.faults`, which sets faults inside one node. A fault lasts until it is healed or
    the process ends.

    Clock, disk, memory and sync faults act inside the server, so on Redis and Valkey they raise
    `HarnessError`. Behind a relay those servers take `heal`, `status` and the other `inject`s.
    """

    def __init__(self, node: _Target, command: Callable[..., Any]) -> None:
        self._node = node
        self._command = command

    def stop_sync(self, phase: SyncPhase) -> None:
        """Make the next full sync stop at `phase`.

        `window`, `forked` and `transfer` are a master's. A replica has `load`, just before it
        loads, and `loading`, at which it answers `-LOADING`.
        """
        self.inject("SYNC", "STOP", phase)

    def wait_sync_stopped(self, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """Wait until a full sync has reached the phase given to `stop_sync`."""
        self._require_replnode("sync")
        wait_until(
            lambda: self.status().get("sync_stopped_at"),
            lambda: f"a full sync to stop on {self._node.name}\n{self._node.log_tail()}",
            timeout=timeout,
        )

    def release_sync(self) -> None:
        """Let a full sync that is stopped go on."""
        self.inject("SYNC", "RELEASE")

    def fail_disk(
        self, operation: DiskOperation = "write", error: Literal["ENOSPC", "EIO"] = "ENOSPC"
    ) -> None:
        """Make every write, or every fsync, of the node's files fail with this error."""
        self.inject("DISK", operation, "FAIL", error)

    def slow_disk(self, operation: DiskOperation, seconds: float) -> None:
        """Make every write, or every fsync, of the node's files take this much longer."""
        self.inject("DISK", operation, "SLOW", milliseconds(seconds))

    def out_of_memory(self) -> None:
        """Answer `-OOM` to all that Redis refuses at `maxmemory`, and evict nothing."""
        self.inject("MEMORY", "FULL")

    def heal(self) -> None:
        """End every fault that this node holds. The clock stays where it is."""
        self.inject("HEAL")

    def status(self) -> dict[str, Any]:
        """Return what `DEBUG FAULT STATUS` says, with strings decoded."""
        self._require_network_faults()
        relay, status = self._node._relay, {}
        if self._node.is_replnode:
            with self._node.client(protocol=3) as client:
                status = client.execute("DEBUG", "FAULT", "STATUS")
        return dict(decoded(status | (relay.obey("STATUS") if relay else {})))

    def inject(self, *args: Argument) -> None:
        """Run `DEBUG FAULT` with these arguments."""
        node, kind = self._node, str(decoded(args[0]) if args else "").lower()
        if kind in INSIDE_THE_SERVER:
            self._require_replnode(kind)
        self._require_network_faults()
        try:
            if node._relay is None or kind in INSIDE_THE_SERVER:
                self._command("DEBUG", "FAULT", *args)
            elif kind != "heal" and not node.running:
                raise HarnessError(f"{node.name} is not running, so it cannot take a fault")
            else:
                node._relay.obey(*args)
                if kind == "heal" and node.is_replnode and node.running:
                    self._command("DEBUG", "FAULT", *args)
        except (ReplyError, CommandError) as error:
            raise HarnessError(f"{node.name} refused the fault: {error}") from None
        except ConnectionRefusedError as error:
            raise HarnessError(f"{error.strerror}, so it cannot take a fault") from None

    def _require_network_faults(self) -> None:
        if not (self._node.is_replnode or self._node._relay):
            raise HarnessError(
                f"{self._node.name} is a real server; only replnode takes faults by itself. "
                "Cluster(relay=True) gives real servers link and client faults"
            )

    def _require_replnode(self, kind: str) -> None:
        if not self._node.is_replnode:
            raise HarnessError(
                f"{self._node.name} is a real server; only replnode takes {kind} faults, with or "
                "without a relay" + ". Use CONFIG SET maxmemory 1" * (kind == "memory")
            )


def milliseconds(seconds: float) -> int:
    if not isinstance(seconds, int | float) or not 0 <= seconds < float("inf"):
        raise HarnessError(f"a duration must be zero or more seconds, not {seconds!r}")
    return round(seconds * 1000)


def decoded(reply: Any) -> Any:
    if isinstance(reply, bytes):
        return reply.decode(errors="replace")
    if isinstance(reply, dict):
        return {decoded(key): decoded(value) for key, value in reply.items()}
    return [decoded(item) for item in reply] if isinstance(reply, list) else reply
