"""Turns the values of a snapshot into built-in ones.

A tap's users never see the store's own classes, so those stay free to change.
"""

from collections import deque
from typing import Any

from replnode.harness.tap.events import SnapshotKey
from replnode.rdb import Entry, OpaqueKey
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import UNKNOWN, Group, Stream, StreamId
from replnode.store.values import TYPE_NAMES, Hash, Set, Value


def plain_key(entry: Entry | OpaqueKey) -> SnapshotKey:
    if isinstance(entry, OpaqueKey):
        return SnapshotKey(entry.db, entry.key, entry.type_name, None, entry.deadline_ms, {})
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
            return {member: score for score, member in value}
        case Stream():
            return _stream(value)


def _id(entry_id: StreamId) -> bytes:
    return b"%d-%d" % entry_id


def _stream(stream: Stream) -> dict[str, Any]:
    described = {
        "entries": {_id(at): list(fields) for at, fields in stream.entries.items()},
        "last_id": _id(stream.last_id),
        "max_deleted_id": _id(stream.max_deleted_id),
        "entries_added": stream.entries_added,
        "groups": {name: _group(group) for name, group in stream.groups.items()},
    }
    if (producers := stream.producers) is not None:
        described["idmp"] = {
            "duration_s": producers.duration_s,
            "max_size": producers.max_items,
            "added": producers.added,
            "duplicates": producers.duplicates,
            "producers": {
                name: {item: _id(at) for item, at in items.items()}
                for name, items in producers.items.items()
            },
        }
    return described


def _group(group: Group) -> dict[str, Any]:
    released = dict.fromkeys(group.released)
    described = {
        "last_id": _id(group.last_id),
        "entries_read": None if group.entries_read == UNKNOWN else group.entries_read,
        "consumers": {
            name: {"seen_ms": consumer.seen_ms, "active_ms": consumer.active_ms}
            for name, consumer in group.consumers.items()
        },
        "pending": {
            _id(at): {
                "consumer": None if at in released else sent.consumer,
                "delivered_ms": sent.delivered_ms,
                "count": sent.count,
            }
            for at, sent in group.pending.items()
        },
    }
    return {**described, "released": list(map(_id, released))} if released else described
