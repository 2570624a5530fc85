"""Which key `maxmemory-policy` gives up next.

As in Redis, the choice is approximate. Each pick compares `maxmemory-samples` random keys of every
database with the best candidates that earlier picks left over.
"""

from replnode.config import Config
from replnode.store import positions
from replnode.store.keyspace import Database, Keyspace
from replnode.store.memory.ledger import Ledger

Place = tuple[Database, bytes]
_CANDIDATES_KEPT = 16


class Victims:
    def __init__(self, keyspace: Keyspace, config: Config, ledger: Ledger) -> None:
        self._keyspace, self._config, self._ledger = keyspace, config, ledger
        self._candidates: list[Place] = []

    def pick(self) -> Place | None:
        """None if the policy allows no key to go."""
        scope, _, rule = self._config.maxmemory_policy.partition("-")
        if scope == "noeviction":
            return None
        rng, databases = self._keyspace.random, self._keyspace.databases
        tables = {db: db.deadlines if scope == "volatile" else db.values for db in databases}
        filled = [db for db in databases if tables[db]]
        if not filled:
            return None
        if rule == "random":
            db = rng.choice(filled)
            return db, positions.choice(tables[db], rng)
        candidates = [(db, key) for db, key in self._candidates if key in tables[db]]
        for db in filled:
            drawn = positions.sample(tables[db], rng, self._config.maxmemory_samples)
            candidates += [(db, key) for key in drawn]
        ranked = sorted(dict.fromkeys(candidates), key=lambda place: self._worth(rule, *place))
        victim, *self._candidates = ranked[: _CANDIDATES_KEPT + 1]
        return victim

    def _worth(self, rule: str, db: Database, key: bytes) -> int:
        if rule == "ttl":
            return db.deadlines[key]
        if rule == "lfu":
            return self._ledger.frequency(db, key)
        return -self._ledger.idle_ms(db, key)
