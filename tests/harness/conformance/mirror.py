"""A client that copies a master to a target, from nothing but the tap's public events."""

from itertools import chain

from replnode.harness import Command, SnapshotKey, SnapshotLibrary, SnapshotStart, Tap


def mirror(values, target, cleanup):
    for event in cleanup.enter_context(Tap(values["url"], rdb_channel=True, dual_channel=True)):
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
            return [("SELECT", db), *as_from_a_client(args)]
    return []


def as_from_a_client(args):
    """Only a master may give XADD both a producer and the entry's id."""
    if args[0] == b"XADD" and args[2] == b"IDMP":
        _, key, _, producer, item, entry_id, *fields = args
        return [("XADD", key, entry_id, *fields), ("XIDMPRECORD", key, producer, item, entry_id)]
    return [args]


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
            if sent["consumer"] is None:
                continue
            delivery = "TIME", sent["delivered_ms"], "RETRYCOUNT", sent["count"]
            yield "XCLAIM", key, name, sent["consumer"], 0, entry_id, *delivery, "FORCE", "JUSTID"
        for entry_id in group.get("released", ()):
            count = group["pending"][entry_id]["count"]
            yield "XNACK", key, name, "FAIL", "IDS", 1, entry_id, "RETRYCOUNT", count, "FORCE"
    if idmp := stream.get("idmp"):
        yield "XCFGSET", key, "IDMP-DURATION", idmp["duration_s"], "IDMP-MAXSIZE", idmp["max_size"]
        for producer, items in idmp["producers"].items():
            for item, entry_id in items.items():
                yield "XIDMPRECORD", key, producer, item, entry_id


def _deadlines(event):
    if event.deadline_ms is not None:
        yield "PEXPIREAT", event.key, event.deadline_ms
    for field, deadline_ms in event.field_deadlines_ms.items():
        yield "HPEXPIREAT", event.key, deadline_ms, "FIELDS", 1, field
