"""One replication link of a cluster, with a method for each fault that it can take."""

from typing import Self

from replnode.harness.client import Argument
from replnode.harness.errors import HarnessError
from replnode.harness.node import roles
from replnode.harness.node.faults import SyncPhase, milliseconds
from replnode.harness.node.node import Node


class Link:
    """A link carries `upstream`'s stream to `replica`.

    A fault is held by the upstream node if that is replnode or has a relay, and otherwise by the
    replica. It outlasts reconnects, but not the process that holds it. Each method returns the
    link, which as a context manager heals on the way out: `with cluster.link(replica).hold(): ...`.
    """

    def __init__(self, upstream: Node, replica: Node) -> None:
        self.upstream = upstream
        self.replica = replica
        self._stopped_node: Node | None = None

    def __repr__(self) -> str:
        return f"<Link {self.upstream.name} -> {self.replica.name}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.heal()

    def hold(self) -> Self:
        """Keep the link up, but deliver nothing until it is healed."""
        return self._fault("HOLD")

    def delay(self, seconds: float) -> Self:
        """Deliver every byte this much later."""
        return self._fault("DELAY", milliseconds(seconds))

    def throttle(self, bytes_per_second: int) -> Self:
        """Deliver the stream at no more than this rate."""
        return self._fault("THROTTLE", bytes_per_second)

    def fragment(self, size: int = 1) -> Self:
        """Deliver the stream in pieces of at most `size` bytes."""
        return self._fault("FRAGMENT", size)

    def cut(self) -> Self:
        """Close the link, and keep it down until it is healed."""
        return self._fault("CUT")

    def drop(self) -> Self:
        """Close the link once; the replica reconnects."""
        return self._fault("DROP")

    def cut_after(self, size: int) -> Self:
        """Deliver `size` more bytes, then close the link once."""
        return self._fault("CUT-AFTER", size)

    def blackhole(self) -> Self:
        """Pass nothing either way and close nothing, so that only `repl-timeout` notices."""
        return self._fault("BLACKHOLE")

    def full_sync(self, stop_at: SyncPhase | None = None) -> Self:
        """Make the replica ask for a full sync. This works on real servers too.

        With `stop_at`, return once the sync stands still at that phase; `heal` lets it go on.
        """
        if stop_at:
            node = self.replica if stop_at in ("load", "loading") else self.upstream
            node.faults.stop_sync(stop_at)
            self._stopped_node = node
        # A moment as master gives the replica a history that its upstream has never heard of.
        roles.become_master(self.replica)
        roles.become_replica(self.replica, self.upstream)
        if stop_at:
            node.faults.wait_sync_stopped()
        return self

    def heal(self) -> Self:
        """End this link's faults, and release a sync that its `full_sync` stopped."""
        stopped, self._stopped_node = self._stopped_node, None
        if stopped and stopped.running:
            stopped.faults.release_sync()
        if (holder := self._holder()) and holder.running:
            self._fault("HEAL")
        return self

    def _holder(self) -> Node | None:
        if self.upstream.is_replnode or self.upstream._relay:
            return self.upstream
        return self.replica if self.replica.is_replnode else None

    def _fault(self, *args: Argument) -> Self:
        if (holder := self._holder()) is None:
            raise HarnessError(
                f"{self.upstream.name} and {self.replica.name} are both real servers; "
                "a link takes faults only with replnode at one end, or with Cluster(relay=True)"
            )
        target = self.replica._announced_port if holder is self.upstream else "MASTER"
        holder.faults.inject("LINK", target, *args)
        return self
