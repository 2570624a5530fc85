"""Keeps the recent refusals for ACL LOG, newest first, with repeats folded into one entry."""

import itertools
import time
from collections import Counter, deque
from dataclasses import dataclass

from replnode.commands.acl.selector import Reason
from replnode.commands.admin.clients import describe
from replnode.config import Config
from replnode.engine.session import Session
from replnode.resp.replies import Reply, raw

_FOLD_WITHIN_MS = 60_000
_FOLD_AMONG_ENTRIES = 10
_MAX_NAME_BYTES = 4096  # a refused client must not be able to park a huge key here
_COUNTERS = {
    Reason.DATABASE: "acl_access_denied_db",
    Reason.AUTH: "acl_access_denied_auth",
    Reason.COMMAND: "acl_access_denied_cmd",
    Reason.KEY: "acl_access_denied_key",
    Reason.CHANNEL: "acl_access_denied_channel",
}


@dataclass(slots=True, eq=False)
class _Entry:
    id: int
    event: tuple[Reason, str, bytes, bytes]  # reason, context, object and user
    created_ms: int
    updated_ms: int = 0
    count: int = 0
    client: str = ""

    def reply(self, now_ms: int) -> Reply:
        reason, context, subject, user = self.event
        return {
            b"count": self.count,
            b"reason": reason.name.lower().encode(),
            b"context": context.encode(),
            b"object": subject,
            b"username": user,
            b"age-seconds": (now_ms - self.updated_ms) / 1000,
            b"client-info": raw(self.client),
            b"entry-id": self.id,
            b"timestamp-created": self.created_ms,
            b"timestamp-last-updated": self.updated_ms,
        }


class DenialLog:
    def __init__(self, config: Config, counts: Counter[str]) -> None:
        self._config, self._counts = config, counts
        self._entries: deque[_Entry] = deque()
        self._ids = itertools.count()

    def add(
        self, session: Session, reason: Reason, context: str, subject: bytes, user: bytes
    ) -> None:
        self._counts[_COUNTERS[reason]] += 1
        now_ms = _now_ms()
        event = (reason, context, subject[:_MAX_NAME_BYTES], user[:_MAX_NAME_BYTES])
        for entry in itertools.islice(self._entries, _FOLD_AMONG_ENTRIES):
            if entry.event == event and abs(now_ms - entry.updated_ms) <= _FOLD_WITHIN_MS:
                self._entries.remove(entry)
                break
        else:
            entry = _Entry(next(self._ids), event, now_ms)
        entry.count += 1
        # A script's refusal is logged with the client that ran the script.
        entry.updated_ms, entry.client = now_ms, describe(session.caller or session)
        self._entries.appendleft(entry)
        while len(self._entries) > self._config.acllog_max_len:
            self._entries.pop()

    def latest(self, count: int) -> list[Reply]:
        now_ms = _now_ms()
        return [entry.reply(now_ms) for entry in itertools.islice(self._entries, max(count, 0))]

    def clear(self) -> None:
        self._entries.clear()


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
