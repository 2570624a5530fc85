"""A replnode master and real masters side by side, each with a replica of the other kind."""

import contextlib

from tests.differential.vocabulary import DATABASES, KEYS, MEMBERS
from tests.differential.witness import Outcome, Witness
from tests.support import assert_same_data, wait_in_sync, wait_until

_MASTER = {
    "repl_ping_replica_period": 3600,
    "repl_timeout": 7200,
    "lazyfree_lazy_expire": False,
    "lazyfree_lazy_server_del": False,
}
# Deletes the lapsed keys, which some servers never store and a reload drops.
_SWEEP = [command for db in DATABASES for command in (["SELECT", db], ["EXISTS", *KEYS])]


class Rig(contextlib.ExitStack):
    """`servers` are the references. `followers` are more real servers, which only replicate ours.

    `events` is every master's notify-keyspace-events, and `directives` are for our master alone,
    such as `imitate`.
    """

    def __init__(self, start_node, servers, followers=(), events="AEnm", **directives):
        super().__init__()
        master = {**_MASTER, "notify_keyspace_events": events}
        self.ours = start_node(**{"appendonly": True, "appendfsync": "no", **master, **directives})
        self.theirs = [start_node(server, name=server, **master) for server in servers]
        self.pairs = [
            (self.ours, start_node(server, replicaof=self.ours.address, repl_timeout=7200))
            for server in dict.fromkeys([*servers, *followers])
        ]
        for theirs in self.theirs:
            self.pairs.append((theirs, start_node(replicaof=theirs.address, repl_timeout=7200)))
        self._witnesses = []
        for master, replica in self.pairs:
            wait_in_sync(master, replica)
        for master in (self.ours, *self.theirs):
            master.execute("DEBUG", "SET-ACTIVE-EXPIRE", 0)
            self._witnesses.append(self.enter_context(Witness(master)))
        self._full_syncs = self._count_full_syncs()

    def reset(self, protocol):
        self._run([[["HELLO", protocol], ["SELECT", 0], ["FLUSHALL"]]])

    def compare(self, steps, aspects=Outcome._fields):
        """Each aspect of each step must be what one of the real servers shows."""
        for step, (ours, *theirs) in zip(steps, self._run(steps), strict=True):
            for aspect in aspects:
                seen, accepted = getattr(ours, aspect), [getattr(each, aspect) for each in theirs]
                assert seen in accepted, "\n".join(
                    [f"the {aspect} of {step} differ", f"replnode: {seen}"]
                    + [f"{n.name}: {each}" for n, each in zip(self.theirs, accepted, strict=True)]
                )

    def rewrite_aof(self):
        self.ours.execute("BGREWRITEAOF")
        wait_until(
            lambda: not self.ours.info("persistence")["aof_rewrite_in_progress"], "the AOF rewrite"
        )

    def assert_all_equal(self, field_deadlines=False):
        self._run([[*_SWEEP, ["SELECT", 0]]])
        for master, replica in self.pairs:
            wait_in_sync(master, replica)
        others = [*self.theirs, *(replica for _, replica in self.pairs)]
        _assert_equal(self.ours, others, field_deadlines)
        for reload in ("LOADAOF", "RELOAD"):
            self.ours.execute("DEBUG", reload)
            _assert_equal(self.ours, self.theirs[:1], field_deadlines)

    def assert_no_resync(self):
        """A full sync would have repaired a replica that had diverged."""
        assert self._count_full_syncs() == self._full_syncs

    def assert_no_write_refused(self):
        """A later write may have hidden that a replica could not apply one."""
        for _, replica in self.pairs:
            assert not replica.info("stats")["unexpected_error_replies"], replica.log()[-2000:]

    def _count_full_syncs(self):
        return [master.info("stats")["sync_full"] for master in (self.ours, *self.theirs)]

    def _run(self, steps):
        return list(zip(*(witness.run(steps) for witness in self._witnesses), strict=True))


def _assert_equal(first, others, field_deadlines):
    assert_same_data(first, *others)
    for other in others if field_deadlines else ():
        assert _field_deadlines(other) == _field_deadlines(first), other


def _field_deadlines(node):
    with node.client() as client:
        queries = [("HPEXPIRETIME", key, "FIELDS", len(MEMBERS), *MEMBERS) for key in KEYS]
        return list(map(str, client.pipeline(queries, raise_errors=False)))
