"""The faults that a replnode node can put on itself: a typed face for `DEBUG FAULT`."""

from collections.abc import Callable
from typing import Any, Literal, Protocol

from replnode.harness.client import Argument, Client
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.waiting import DEFAULT_TIMEOUT_S, wait_until

SyncPhase = Literal["window", "forked", "transfer", "load"]
DiskOperation = Literal["write", "fsync"]


class _Target(Protocol):
    name: str
    is_replnode: bool

    def client(self, **options: Any) -> Client: ...

    def log_tail(self) -> str: ...


class Faults:
    """`node.faults`. A fault lasts until it is healed or the process ends.

    Redis and Valkey have none of these, so on them each method raises `HarnessError`.
    """

    def __init__(self, node: _Target, command: Callable[..., Any]) -> None:
        self._node = node
        self._command = command

    def stop_sync(self, phase: SyncPhase) -> None:
        """Make the next full sync stop at `phase`: `load` on a replica, the others on a master."""
        self.inject("SYNC", "STOP", phase)

    def wait_sync_stopped(self, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """Wait until a full sync has reached the phase given to `stop_sync`."""
        wait_until(
            lambda: self.status().get("sync_stopped_at"),
            lambda: f"a full sync to stop on {self._node.name}\n{self._node.log_tail()}",
            timeout=timeout,
        )

    def release_sync(self) -> None:
        self.inject("SYNC", "RELEASE")

    def fail_disk(
        self, operation: DiskOperation = "write", error: Literal["ENOSPC", "EIO"] = "ENOSPC"
    ) -> None:
        self.inject("DISK", operation, "FAIL", error)

    def slow_disk(self, operation: DiskOperation, seconds: float) -> None:
        self.inject("DISK", operation, "SLOW", milliseconds(seconds))

    def heal(self) -> None:
        """End every link, sync and disk fault that this node holds."""
        self.inject("HEAL")

    def status(self) -> dict[str, Any]:
        """What `DEBUG FAULT STATUS` says, with strings decoded."""
        self._require_replnode()
        with self._node.client(protocol=3) as client:
            return dict(decoded(client.execute("DEBUG", "FAULT", "STATUS")))

    def inject(self, *args: Argument) -> None:
        """Run `DEBUG FAULT` with these arguments."""
        self._require_replnode()
        try:
            self._command("DEBUG", "FAULT", *args)
        except ReplyError as error:
            raise HarnessError(f"{self._node.name} refused the fault: {error}") from None
        except ConnectionRefusedError as error:
            raise HarnessError(f"{error.strerror}, so it cannot take a fault") from None

    def _require_replnode(self) -> None:
        if not self._node.is_replnode:
            raise HarnessError(f"{self._node.name} is a real server; only replnode takes faults")


def milliseconds(seconds: float) -> int:
    if not 0 <= seconds < float("inf"):
        raise HarnessError(f"a duration must be zero or more seconds, not {seconds}")
    return round(seconds * 1000)


def decoded(reply: Any) -> Any:
    if isinstance(reply, bytes):
        return reply.decode(errors="replace")
    if isinstance(reply, dict):
        return {decoded(key): decoded(value) for key, value in reply.items()}
    return [decoded(item) for item in reply] if isinstance(reply, list) else reply
