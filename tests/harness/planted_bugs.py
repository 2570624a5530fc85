"""`python planted_bugs.py BUG [redis.conf ...]`: replnode with one bug, for chaos to find."""

import sys

from replnode.replication.failover import Failover
from replnode.replication.master.wait import Waiting
from replnode.replication.replica.applier import Applier
from replnode.replication.wire.stream import StreamReader
from replnode.server.main import main


def replace(owner, name, method):
    assert hasattr(owner, name), f"{owner.__name__}.{name} is gone; plant the bug elsewhere"
    setattr(owner, name, method)


def hasty_failover():
    """FAILOVER hands over without waiting for its target to catch up."""
    replace(Failover, "_caught_up", lambda self, request: self._attached.find(*request.target))


def lying_wait():
    """WAIT counts every replica that is connected, however far behind."""
    replace(Waiting, "_offset_of", lambda self, session: 0)


def piecemeal_transactions():
    """A replica applies a transaction's commands as they come."""
    apply = Applier._apply

    def apply_unwrapped(self, failures, batch, start):
        batch.commands = [args for args in batch.commands if args not in ([b"MULTI"], [b"EXEC"])]
        apply(self, failures, batch, start)

    replace(StreamReader, "_note", lambda self, index: None)
    replace(Applier, "_apply", apply_unwrapped)


def repeated_writes():
    """A replica applies the first writes of each link twice, as if it resumed too early."""
    apply, seen = Applier._apply, set()

    def apply_twice(self, failures, batch, start):
        if failures not in seen and any(args[:1] == [b"RPUSH"] for args in batch.commands):
            seen.add(failures)
            batch.commands *= 2
        apply(self, failures, batch, start)

    replace(Applier, "_apply", apply_twice)


if __name__ == "__main__":
    bugs = hasty_failover, lying_wait, piecemeal_transactions, repeated_writes
    {bug.__name__.replace("_", "-"): bug for bug in bugs}[sys.argv[1]]()
    sys.exit(main(sys.argv[2:]))
