"""The store's values as built-in ones, so that the store stays free to change."""

from collections import deque
from typing import Any

from replnode.harness.tap.events import SnapshotKey
from replnode.rdb import Entry
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import UNKNOWN, Group, Stream, StreamId
from replnode.store.values import TYPE_NAMES, Hash, Set, Value


def plain_key(entry: Entry) -> SnapshotKey:
    db, key, value, deadline_ms, _ = entry
    field_deadlines_ms = dict(value.deadlines or {}) if type(value) is Hash else {}
    kind = TYPE_NAMES[type(value)]
    return SnapshotKey(db, key, kind, _plain(value), deadline_ms, field_deadlines_ms)


def _plain(value: Value) -> Any:
    match value:
        case bytes() | bytearray():
            return bytes(value)
        case deque():
            return list(value)
        case Set():
            return set(value)
        case Hash():
            return dict(value)
        case SortedSet():
            return {member: score for score, member in value.order}
        case Stream():
            return {
                "entries": {_id(at): list(fields) for at, fields in value.entries.items()},
                "last_id": _id(value.last_id),
                "max_deleted_id": _id(value.max_deleted_id),
                "entries_added": value.entries_added,
                "groups": {name: _group(group) for name, group in value.groups.items()},
            }


def _id(entry_id: StreamId) -> bytes:
    return b"%d-%d" % entry_id


def _group(group: Group) -> dict[str, Any]:
    return {
        "last_id": _id(group.last_id),
        "entries_read": None if group.entries_read == UNKNOWN else group.entries_read,
        "consumers": {
            name: {"seen_ms": consumer.seen_ms, "active_ms": consumer.active_ms}
            for name, consumer in group.consumers.items()
        },
        "pending": {
            _id(at): {"consumer": it.consumer, "delivered_ms": it.delivered_ms, "count": it.count}
            for at, it in group.pending.items()
        },
    }
