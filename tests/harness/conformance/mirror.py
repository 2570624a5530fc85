"""A client that copies a master to a target, from nothing but the tap's public events."""

from itertools import chain

from replnode.harness import Command, SnapshotKey, SnapshotLibrary, SnapshotStart, Tap


def mirror(values, target, cleanup):
    for event in cleanup.enter_context(Tap(values["url"])):
        target.pipeline(commands_for(event))
    return 0


def commands_for(event):
    match event:
        case SnapshotStart():
            return [("FLUSHALL",), ("FUNCTION", "FLUSH")]
        case SnapshotKey(db=db):
            return [("SELECT", db), *_value(event), *_deadlines(event)]
        case SnapshotLibrary(code=code):
            return [("FUNCTION", "LOAD", code)]
        case Command(db, args):
            return [("SELECT", db), args]
    return []


def _value(event):
    key, value = event.key, event.value
    match event.type:
        case "string":
            yield "SET", key, value
        case "list":
            yield "RPUSH", key, *value
        case "set":
            yield "SADD", key, *value
        case "hash":
            yield "HSET", key, *chain(*value.items())
        case "zset":
            yield "ZADD", key, *chain(*((score, member) for member, score in value.items()))
        case "stream":
            yield from _stream(key, value)


def _stream(key, stream):
    yield "XGROUP", "CREATE", key, "scaffold", 0, "MKSTREAM"
    yield "XGROUP", "DESTROY", key, "scaffold"
    for entry_id, fields in stream["entries"].items():
        yield "XADD", key, entry_id, *fields
    counters = "ENTRIESADDED", stream["entries_added"], "MAXDELETEDID", stream["max_deleted_id"]
    yield "XSETID", key, stream["last_id"], *counters
    for name, group in stream["groups"].items():
        yield "XGROUP", "CREATE", key, name, group["last_id"]
        for entry_id, sent in group["pending"].items():
            delivery = "TIME", sent["delivered_ms"], "RETRYCOUNT", sent["count"]
            yield "XCLAIM", key, name, sent["consumer"], 0, entry_id, *delivery, "FORCE", "JUSTID"


def _deadlines(event):
    if event.deadline_ms is not None:
        yield "PEXPIREAT", event.key, event.deadline_ms
    for field, deadline_ms in event.field_deadlines_ms.items():
        yield "HPEXPIREAT", event.key, deadline_ms, "FIELDS", 1, field
