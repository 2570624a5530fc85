"""Finds the keys on which two nodes differ.

DEBUG DIGEST settles most of it, but it leaves out deadlines, a stream's last id and groups, and
functions, and Redis 7.0 hashes some scores differently from later servers. So digests only ever
prove values equal; where they differ, the values themselves are read and compared.
"""

import itertools
import reprlib
from collections.abc import Iterable, Iterator
from typing import Any

from replnode.harness.client import Client, as_dict
from replnode.harness.cluster.stream_groups import Replicated, compare_streams
from replnode.harness.errors import ReplyError
from replnode.harness.info import parse_info
from replnode.harness.node.node import Node

_BATCH_KEYS = 1000
_MAX_DIFFERENCES = 20
# Redis 6.2 can tell only the time left, and replicates a deadline as that.
_VAGUE_DEADLINE_MS = 2000

_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 80


def differences(left: Node, right: Node) -> list[str]:
    """Return a line for each of the first differences in values, deadlines, groups and functions.

    Empty if the nodes hold the same data. Nothing should be writing to them meanwhile.
    """
    return differences_after([left, right], left, right)


def differences_after(masters: Iterable[Node], left: Node, right: Node) -> list[str]:
    """Like `differences`, for a caller that knows which nodes have taken writes."""
    found, replicated = [], Replicated.by(masters)
    with left.client() as ours, right.client() as theirs:
        for what, our_side, their_side in _compare(ours, theirs, replicated):
            sides = f"{left.name} has {_show(our_side)}, {right.name} has {_show(their_side)}"
            found.append(f"{what}: {sides}")
            if len(found) == _MAX_DIFFERENCES:
                return [*found, "(and perhaps more)"]
    return found


def _show(value: object) -> str:
    return "nothing" if value is None else _brief.repr(value)


def _compare(
    ours: Client, theirs: Client, replicated: Replicated
) -> Iterator[tuple[str, object, object]]:
    digest = _debug(ours, "DIGEST")
    same_values = digest is not None and digest == _debug(theirs, "DIGEST")
    our_libraries, their_libraries = _libraries(ours), _libraries(theirs)
    for name in sorted(our_libraries.keys() | their_libraries.keys()):
        if (code := our_libraries.get(name)) != their_libraries.get(name):
            yield f"function library {_show(name)}", code, their_libraries.get(name)
    keyspaces = [parse_info(client.execute("INFO", "keyspace")) for client in (ours, theirs)]
    for db in sorted({int(name[2:]) for keyspace in keyspaces for name in keyspace}):
        for client in (ours, theirs):
            client.execute("SELECT", db)
        expiring = any(keyspace.get(f"db{db}", {}).get("expires") for keyspace in keyspaces)
        for what, our_side, their_side in itertools.chain(
            _compare_db(ours, theirs, not same_values, expiring),
            _compare_streams(ours, theirs, replicated),
        ):
            if our_side != their_side:
                yield f"db {db} {what}", our_side, their_side


def _compare_db(
    ours: Client, theirs: Client, values: bool, deadlines: bool
) -> Iterator[tuple[str, object, object]]:
    keys = sorted(_scan(ours) | _scan(theirs)) if values or deadlines else []
    for start in range(0, len(keys), _BATCH_KEYS):
        batch = keys[start : start + _BATCH_KEYS]
        for key in _suspects(ours, theirs, batch) if values else ():
            yield f"key {_show(key)}", _value(ours, key), _value(theirs, key)
        if deadlines:
            yield from _compare_deadlines(ours, theirs, batch)
    hashes = sorted(_scan(ours, "TYPE", "hash") & _scan(theirs, "TYPE", "hash"))
    for start in range(0, len(hashes), _BATCH_KEYS):
        batch = hashes[start : start + _BATCH_KEYS]
        sides = _field_deadlines(ours, batch), _field_deadlines(theirs, batch)
        for key, field in sorted(sides[0].keys() | sides[1].keys()):
            what = f"deadline of field {_show(field)} of {_show(key)}"
            yield what, sides[0].get((key, field)), sides[1].get((key, field))


def _compare_deadlines(
    ours: Client, theirs: Client, keys: list[bytes]
) -> Iterator[tuple[str, object, object]]:
    is_exact = _has_command(ours, "PEXPIRETIME") and _has_command(theirs, "PEXPIRETIME")
    sides = (_deadlines(client, keys, is_exact) for client in (ours, theirs))
    for key, a, b in zip(keys, *sides, strict=True):
        is_near = not is_exact and min(a, b) > 0 and abs(a - b) <= _VAGUE_DEADLINE_MS
        if -2 not in (a, b) and not is_near:
            yield f"deadline of {_show(key)}", a if a > 0 else None, b if b > 0 else None


def _deadlines(client: Client, keys: list[bytes], is_exact: bool) -> list[int]:
    if is_exact:
        return client.pipeline(("PEXPIRETIME", key) for key in keys)
    (now_s, now_us), *left_ms = client.pipeline([("TIME",), *(("PTTL", key) for key in keys)])
    now_ms = int(now_s) * 1000 + int(now_us) // 1000
    return [ms if ms < 0 else now_ms + ms for ms in left_ms]


def _compare_streams(
    ours: Client, theirs: Client, replicated: Replicated
) -> Iterator[tuple[str, object, object]]:
    for key in sorted(_scan(ours, "TYPE", "stream") & _scan(theirs, "TYPE", "stream")):
        for what, our_side, their_side in compare_streams(ours, theirs, key, replicated):
            yield f"{what} of {_show(key)}", our_side, their_side


def _debug(client: Client, *args: bytes | str) -> Any:
    """None from a node that has DEBUG switched off."""
    try:
        return client.execute("DEBUG", *args)
    except ReplyError:
        return None


def _has_command(client: Client, name: str) -> bool:
    return bool(client.execute("COMMAND", "INFO", name) != [None])


def _libraries(client: Client) -> dict[bytes, bytes]:
    if not _has_command(client, "FUNCTION"):
        return {}
    libraries = map(as_dict, client.execute("FUNCTION", "LIST", "WITHCODE"))
    return {library[b"library_name"]: library[b"library_code"] for library in libraries}


def _scan(client: Client, *options: str) -> set[bytes]:
    cursor, keys = b"0", set()
    while True:
        cursor, batch = client.execute("SCAN", cursor, "COUNT", 10 * _BATCH_KEYS, *options)
        keys.update(batch)
        if cursor == b"0":
            return keys


def _suspects(ours: Client, theirs: Client, keys: list[bytes]) -> list[bytes]:
    digests = [_debug(client, "DIGEST-VALUE", *keys) for client in (ours, theirs)]
    if None in digests:
        return keys
    return [key for key, a, b in zip(keys, *digests, strict=True) if a != b]


def _value(client: Client, key: bytes) -> object:
    match kind := client.execute("TYPE", key).decode():
        case "none":
            return None
        case "string":
            return _without_cached_count(client.execute("GET", key))
        case "list":
            return client.execute("LRANGE", key, 0, -1)
        case "set":
            return set(client.execute("SMEMBERS", key))
        case "hash":
            return kind, as_dict(client.execute("HGETALL", key))
        case "zset":
            scores = as_dict(client.execute("ZRANGE", key, 0, -1, "WITHSCORES"))
            return kind, {member: float(score) for member, score in scores.items()}
        case "stream":
            return kind, client.execute("XRANGE", key, "-", "+")
        case _:
            return kind, client.execute("DUMP", key)


def _without_cached_count(value: bytes | None) -> bytes | None:
    """PFCOUNT keeps its result in a HyperLogLog's header, even on a read-only replica."""
    if value and value.startswith(b"HYLL") and len(value) >= 16:
        return value[:8] + bytes(8) + value[16:]
    return value


def _field_deadlines(client: Client, keys: list[bytes]) -> dict[tuple[bytes, bytes], int]:
    if not _has_command(client, "HPEXPIRETIME"):
        return {}
    listed = zip(keys, client.pipeline(("HKEYS", key) for key in keys), strict=True)
    hashes = {key: fields for key, fields in listed if fields}
    queries = (
        [b"HPEXPIRETIME", key, b"FIELDS", b"%d" % len(it), *it] for key, it in hashes.items()
    )
    return {
        (key, field): deadline_ms
        for (key, fields), reply in zip(hashes.items(), client.pipeline(queries), strict=True)
        for field, deadline_ms in zip(fields, reply, strict=True)
        if deadline_ms > 0
    }
