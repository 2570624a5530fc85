"""Turns the values of a snapshot into built-in ones.

A tap's users never see the store's own classes, so those stay free to change.
"""

from collections.abc import Callable, Iterable
from typing import Any

from replnode.harness.tap.events import SnapshotKey
from replnode.rdb import Entry, OpaqueKey
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import UNKNOWN, Delivery, Group, Stream, StreamId
from replnode.store.values import TYPE_NAMES, Hash, List, Set, Value


class Pairs:
    """Stands for a dict, whose items are made as they are read, and only once."""

    def __init__(self, pairs: Iterable[tuple[bytes, Any]]) -> None:
        self._pairs = pairs

    def items(self) -> Iterable[tuple[bytes, Any]]:
        return self._pairs


Collect = Callable[[Iterable[tuple[bytes, Any]]], Any]  # `dict` or `Pairs`


def plain_key(entry: Entry | OpaqueKey) -> SnapshotKey:
    return _key(entry, _plain)


def one_pass_key(entry: Entry | OpaqueKey) -> SnapshotKey:
    """A key to print. Nothing is copied: each dict is `Pairs`, and a list or set is an iterator."""
    return _key(entry, _one_pass)


def _key(entry: Entry | OpaqueKey, convert: Callable[[Value], Any]) -> SnapshotKey:
    if isinstance(entry, OpaqueKey):
        return SnapshotKey(entry.db, entry.key, entry.type_name, None, entry.deadline_ms, {})
    db, key, value, deadline_ms, _ = entry
    field_deadlines_ms = (value.deadlines or {}) if type(value) is Hash else {}
    kind = TYPE_NAMES[type(value)]
    return SnapshotKey(db, key, kind, convert(value), deadline_ms, field_deadlines_ms)


def _plain(value: Value) -> Any:
    match value:
        case bytes() | bytearray():
            return bytes(value)
        case List():
            return list(value)
        case Set():
            return set(value)
    return _mapping(value, dict)


def _one_pass(value: Value) -> Any:
    match value:
        case bytes() | bytearray():
            return bytes(value)
        case List():
            return iter(value)
        case Set():
            return iter(sorted(value))
    return _mapping(value, Pairs)


def _mapping(value: Hash | SortedSet | Stream, collect: Collect) -> Any:
    match value:
        case Hash():
            return collect(value.items())
        case SortedSet():
            return collect((member, score) for score, member in value)
    return _stream(value, collect)


def _id(entry_id: StreamId) -> bytes:
    return b"%d-%d" % entry_id


def _stream(stream: Stream, collect: Collect) -> dict[str, Any]:
    described = {
        "entries": collect((_id(at), fields) for at, fields in stream.entries.items()),
        "last_id": _id(stream.last_id),
        "max_deleted_id": _id(stream.max_deleted_id),
        "entries_added": stream.entries_added,
        "groups": {name: _group(group, collect) for name, group in stream.groups.items()},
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


def _group(group: Group, collect: Collect) -> dict[str, Any]:
    released = dict.fromkeys(group.released)
    described = {
        "last_id": _id(group.last_id),
        "entries_read": None if group.entries_read == UNKNOWN else group.entries_read,
        "consumers": {
            name: {"seen_ms": consumer.seen_ms, "active_ms": consumer.active_ms}
            for name, consumer in group.consumers.items()
        },
        "pending": collect(
            (_id(at), _delivery(sent, at in released)) for at, sent in group.pending.items()
        ),
    }
    return {**described, "released": list(map(_id, released))} if released else described


def _delivery(sent: Delivery, is_released: bool) -> dict[str, Any]:
    consumer = None if is_released else sent.consumer
    return {"consumer": consumer, "delivered_ms": sent.delivered_ms, "count": sent.count}
