"""Remembers which keys each session WATCHes, and whether any has changed since."""

from replnode.engine.session import Session
from replnode.store.keyspace import Database

Place = tuple[Database, bytes]


class Watches:
    """Observes the keyspace. A session whose key has changed gets CLIENT LIST's flag `d`."""

    def __init__(self) -> None:
        # For each watcher: whether the key had already lapsed, so that its deletion is no change.
        self._watchers: dict[Place, dict[Session, bool]] = {}
        self._watched: dict[Session, list[Place]] = {}

    def info(self) -> dict[str, int]:
        return {"watching_clients": len(self._watched), "total_watched_keys": len(self._watchers)}

    def watch(self, session: Session, key: bytes) -> None:
        db = session.db
        watchers = self._watchers.setdefault((db, key), {})
        if session not in watchers:
            watchers[session] = db.is_due(key)
            self._watched.setdefault(session, []).append((db, key))
            db.observe(key)

    def overtaken(self, session: Session) -> bool:
        """Whether one of the session's keys has changed or lapsed, so that EXEC must fail."""
        return "d" in session.flags or any(
            db.is_due(key) and not self._watchers[db, key][session]
            for db, key in self._watched.get(session, ())
        )

    def discard_transaction(self, session: Session) -> None:
        session.transaction = None
        self.unwatch(session)

    def key_changed(self, db: Database, key: bytes) -> None:
        watchers = self._watchers.get((db, key), {})
        for session, had_lapsed in watchers.items():
            if had_lapsed and key not in db.values:
                watchers[session] = False
            else:
                session.flags.add("d")

    def replacing(self, db: Database, incoming: Database) -> None:
        for key in db.observed:
            watchers = self._watchers.get((db, key), {})
            arrives = key in incoming.values and not incoming.is_due(key)
            for session, had_lapsed in watchers.items():
                if arrives or (key in db.values and not had_lapsed):
                    session.flags.add("d")
                watchers[session] = incoming.is_due(key)

    def unwatch(self, session: Session) -> None:
        session.flags.discard("d")
        for db, key in self._watched.pop(session, ()):
            db.unobserve(key)
            del self._watchers[db, key][session]
            if not self._watchers[db, key]:
                del self._watchers[db, key]
