"""Chooses the key that `maxmemory-policy` gives up next.

As in Redis, the choice is approximate. Each pick compares `maxmemory-samples` random keys of every
database with the best candidates that earlier picks left over.
"""

from typing import Any

from replnode.config import Config
from replnode.store import positions
from replnode.store.keyspace import Database, Keyspace
from replnode.store.memory.ledger import Ledger

_CANDIDATES_KEPT = 16


class Victims:
    def __init__(self, keyspace: Keyspace, config: Config, ledger: Ledger) -> None:
        self._keyspace, self._config, self._ledger = keyspace, config, ledger
        self._candidates: list[tuple[int, int, bytes]] = []  # worth, database and key

    def pick(self) -> tuple[Database, bytes] | None:
        """None if the policy allows no key to go."""
        scope, _, rule = self._config.maxmemory_policy.partition("-")
        rng, databases = self._keyspace.random, self._keyspace.databases
        tables: dict[Database, dict[bytes, Any]] = (
            {db: db.deadlines for db in databases if db.deadlines}
            if scope == "volatile"
            else {db: db.values for db in databases if db.values}
        )
        if scope == "noeviction" or not tables:
            return None
        if rule == "random":
            db = rng.choice(list(tables))
            return db, positions.choice(tables[db], rng)
        candidates = self._candidates
        del candidates[:-_CANDIDATES_KEPT]
        for db, table in tables.items():
            drawn = positions.sample(table, rng, self._config.maxmemory_samples)
            candidates += [(self._worth(rule, db, key), db.index, key) for key in drawn]
        candidates.sort(reverse=True)
        while True:  # a candidate from an earlier pick may since have gone, or been used
            worth, index, key = candidates.pop()
            db = databases[index]
            if key in tables.get(db, ()) and self._worth(rule, db, key) <= worth:
                return db, key

    def _worth(self, rule: str, db: Database, key: bytes) -> int:
        if rule == "ttl":
            return db.deadlines[key]
        if rule == "lfu":
            return self._ledger.frequency(db, key)
        return db.usage.used_ms.get(key, db.usage.first_seen_ms)
