"""Changes a node between master and replica, and keeps the gate's refusals in step with its role.

A change touches both ends at once: the link to a master, the attached replicas, and the history.
"""

import time

from replnode import log
from replnode.engine.core import Engine
from replnode.persistence.service import Persistence
from replnode.replication.history.history import History
from replnode.replication.master.attached_replicas import AttachedReplicas
from replnode.replication.replica.master_link import Handover, MasterLink
from replnode.replication.states import State

_DIRECTIVES = (
    *("replica-read-only", "replica-serve-stale-data"),
    *("min-replicas-to-write", "min-replicas-max-lag"),
)


class Roles:
    def __init__(
        self,
        engine: Engine,
        persistence: Persistence,
        history: History,
        attached: AttachedReplicas,
        master_link: MasterLink,
    ) -> None:
        self._config, self._gate, self._blocking = engine.config, engine.gate, engine.blocking
        self._keyspace = engine.keyspace
        self._persistence, self._history, self._attached = persistence, history, attached
        self._master_link = master_link
        # As last counted, so that INFO and the gate agree. None while no minimum is set.
        self.good_replicas: int | None = None
        self._config.watch(_DIRECTIVES, self.update_gate)
        attached.changed.subscribe(self.update_gate)
        master_link.state_changed.subscribe(self.update_gate)
        if self._config.replicaof:  # before the load, in which a replica keeps lapsed keys
            self._enter_replica(self._config.replicaof)

    @property
    def link_is_down(self) -> bool:
        return self._history.following and self._master_link.state is not State.CONNECTED

    def sync_refusal(self) -> str | None:
        """The error for a request to sync, while this replica has no sound data to pass on."""
        if self.link_is_down:
            return "NOMASTERLINK Can't SYNC while not connected with my master"
        if divergence := self._history.provenance.divergence:
            return f"NOMASTERLINK Can't SYNC while diverged from my master: {divergence.reason}"
        return None

    def restore(self) -> None:
        """Go on from the position that the files recorded, if any."""
        history, restored = self._history, self._persistence.restored
        position = restored.position
        if position is None or position.stream_db >= len(self._keyspace.databases):
            return
        history.adopt(position, resumable=True, from_aof=restored.from_aof)
        if history.following:
            return
        # Replicas may have got further than the files did, so the old id ends here.
        history.lead()
        for db, key in restored.expired_keys:
            history.announce(b"DEL", key, db=db)
        restored.expired_keys.clear()
        self._attached.feed()

    def become_replica(self, address: tuple[str, int], handover: Handover | None = None) -> None:
        self._blocking.release_all_on_demotion(address)  # also a replica's readers, as in Redis
        if not self._history.following:
            self._history.resumable = True  # the new master may well have been our replica
        self._enter_replica(address, handover)

    def become_master(self) -> None:
        self._config.replicaof = None
        log.set_role("M")
        self._history.lead()
        self._master_link.follow(None)
        self._attached.disconnect_all(
            "this node was promoted, and its replicas must learn its new id"
        )
        self._attached.empty_since_s = time.monotonic()  # repl-backlog-ttl counts from now
        self._persistence.resume()

    def update_gate(self) -> None:
        config, gate, following = self._config, self._gate, self._history.following
        gate.is_replica = following
        gate.read_only = following and config.replica_read_only
        gate.stale = self.link_is_down and not config.replica_serve_stale_data
        wanted = config.min_replicas_to_write if config.min_replicas_max_lag else 0
        good = self.good_replicas = self._attached.good_count() if wanted else None
        gate.too_few_replicas = not following and good is not None and good < wanted

    def _enter_replica(self, address: tuple[str, int], handover: Handover | None = None) -> None:
        self._config.replicaof = address
        log.set_role("S")
        self._history.follow()
        self._master_link.follow(address, handover)
