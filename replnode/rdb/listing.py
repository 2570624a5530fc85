"""Describes a key of a snapshot as JSON values, for `check-rdb --json`.

A string is text when it is valid UTF-8, and `{"base64": ...}` otherwise. Fields and members
therefore come as pairs, not as the keys of an object.
"""

import base64
import math
from typing import Any

from replnode.rdb.parser import Entry, OpaqueKey
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Group, Producers, Stream, StreamId
from replnode.store.values import TYPE_NAMES, Hash, List, Set, String, Value


def describe_entry(entry: Entry) -> dict[str, Any]:
    value = entry.value
    described = {
        "db": entry.db,
        "key": describe_string(entry.key),
        "type": TYPE_NAMES[type(value)],
        "deadline_ms": entry.deadline_ms,
        "value": _value(value),
    }
    if type(value) is Hash and value.deadlines:
        deadlines = value.deadlines.items()
        described["field_deadlines_ms"] = [[describe_string(name), at] for name, at in deadlines]
    return described


def describe_opaque(entry: OpaqueKey) -> dict[str, Any]:
    return {
        "db": entry.db,
        "key": describe_string(entry.key),
        "type": entry.type_name,
        "deadline_ms": entry.deadline_ms,
        "opaque": True,
        "value": None,
    }


def describe_string(data: String) -> str | dict[str, str]:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(data).decode()}


def _value(value: Value) -> Any:
    match value:
        case Hash():
            return [list(map(describe_string, pair)) for pair in value.items()]
        case Set() | List():
            return list(map(describe_string, value))
        case SortedSet():
            return [
                [describe_string(member), score if math.isfinite(score) else str(score)]
                for score, member in value
            ]
        case Stream():
            return _stream(value)
    return describe_string(value)


def _id(entry_id: StreamId) -> str:
    return f"{entry_id[0]}-{entry_id[1]}"


def _stream(stream: Stream) -> dict[str, Any]:
    return {
        "entries": [
            [_id(entry_id), list(map(describe_string, fields))]
            for entry_id, fields in stream.entries.items()
        ],
        "last_id": _id(stream.last_id),
        "max_deleted_id": _id(stream.max_deleted_id),
        "entries_added": stream.entries_added,
        "groups": [_group(name, group) for name, group in stream.groups.items()],
        **_idempotency(stream.producers or Producers()),
    }


def _idempotency(producers: Producers) -> dict[str, Any]:
    if not producers.items and not producers.is_configured:
        return {}
    records = [
        [describe_string(producer), describe_string(item), _id(entry_id)]
        for producer, items in producers.items.items()
        for item, entry_id in items.items()
    ]
    limits = {"duration_s": producers.duration_s, "max_items": producers.max_items}
    return {"idempotency": {**limits, "records": records}}


def _group(name: bytes, group: Group) -> dict[str, Any]:
    return {
        "name": describe_string(name),
        "last_id": _id(group.last_id),
        "entries_read": None if group.entries_read < 0 else group.entries_read,
        "consumers": [
            {
                "name": describe_string(consumer.name),
                "seen_ms": consumer.seen_ms,
                "active_ms": consumer.active_ms,
                "pending": [
                    {"id": _id(entry_id), "delivered_ms": sent.delivered_ms, "count": sent.count}
                    for entry_id, sent in consumer.pending.items()
                ],
            }
            for consumer in group.consumers.values()
        ],
        **({"released": list(map(_id, group.released))} if group.released_count else {}),
    }
