"""Reads back the server that the client writes to, and compares it with the master's data.

The kit removes only keys and libraries with its own prefix, unless it is allowed to flush.
"""

import contextlib
import reprlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import hiredis

from replnode.harness.client import Client, as_dict
from replnode.harness.conformance.master.history import PREFIX
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.info import parse_info
from replnode.harness.tap.events import SnapshotKey
from replnode.harness.urls import parse_url

# A client may turn a deadline into a time to live, which loses the time that it took.
_DEADLINE_SLACK_MS = 60_000
_READS: dict[str, tuple[str, *tuple[str | int, ...]]] = {
    "string": ("GET",),
    "list": ("LRANGE", 0, -1),
    "set": ("SMEMBERS",),
    "hash": ("HGETALL",),
    "zset": ("ZRANGE", 0, -1, "WITHSCORES"),
    "stream": ("XRANGE", "-", "+"),
}

_brief = reprlib.Repr()
_brief.maxother = _brief.maxstring = 70


class UnusableTarget(HarnessError):
    """It cannot be reached, or refuses a command."""


@dataclass(frozen=True, slots=True)
class Difference:
    text: str
    is_surplus: bool = False  # a key that the master does not have

    def __str__(self) -> str:
        return self.text


class Target:
    def __init__(self, url: str, timeout_s: float) -> None:
        self.url, self._timeout_s = parse_url(url), timeout_s
        if self.url.tls:
            raise ValueError("a target cannot be rediss://")

    def make_ready(self, may_flush: bool) -> None:
        """A client replaces all of its target's data, so none of it may be anyone else's."""
        with self._connected() as client:
            if not may_flush and (found := _foreign_data(client)):
                raise HarnessError(
                    f"the target {self.url} holds {found}, and a full sync may erase it. "
                    "Use an empty server, or allow the kit to empty it with --flush-target"
                )
            if may_flush and _is_master(client):
                client.execute("FLUSHALL")
                for name in _libraries(client):
                    client.execute("FUNCTION", "DELETE", name)

    def remove_own_data(self) -> None:
        with self._connected() as client:
            if not _is_master(client):
                return
            for _ in _each_db(client):
                client.pipeline(("DEL", key) for key in set(_scan(client, PREFIX)))
            for name in _libraries(client):
                if name.startswith(PREFIX):
                    client.execute("FUNCTION", "DELETE", name)

    def stall_writes(self, duration_s: float) -> bool:
        """False if it cannot be done. A replica's own master is never paused."""
        with self._connected() as client, contextlib.suppress(ReplyError):
            if _is_master(client):
                client.execute("CLIENT", "PAUSE", int(duration_s * 1000), "WRITE")
                return True
        return False

    def release_writes(self) -> None:
        with self._connected() as client:
            client.execute("CLIENT", "UNPAUSE")

    def replconf_calls(self) -> int:
        """0 for a target that is itself the client, and so has to run REPLCONF."""
        with self._connected() as client:
            stats = parse_info(client.execute("INFO", "commandstats"))
            calls: int = stats.get("cmdstat_replconf", {}).get("calls", 0)
            return calls if _is_master(client) else 0

    def first_difference(
        self, prefix: bytes, keys: Iterable[SnapshotKey], libraries: dict[bytes, bytes]
    ) -> Difference | None:
        expected = {(key.db, key.key): key for key in keys}
        with self._connected() as client:
            held = {(db, key) for db in _each_db(client) for key in _scan(client, prefix)}
            for db, key in sorted(held ^ expected.keys()):
                state = "should not exist" if (db, key) in held else "is missing"
                return Difference(f"{_name(db, key, prefix)} {state}", (db, key) in held)
            for db in _each_db(client):
                in_db = [key for key in expected.values() if key.db == db]
                for sample, difference in _compare(client, in_db):
                    return Difference(f"{_name(db, sample.key, prefix)} has {difference}")
            if libraries and not libraries.items() <= _libraries(client).items():
                return Difference("the function library is missing, or its code differs")
        return None

    @contextlib.contextmanager
    def _connected(self) -> Iterator[Client]:
        url = self.url
        try:
            with Client(url.host, url.port, timeout=self._timeout_s) as client:
                if url.password:
                    client.execute("AUTH", *filter(None, [url.user]), url.password)
                yield client
        except (OSError, ReplyError, hiredis.ProtocolError) as error:
            cause = str(error).partition(", with args")[0]  # which could quote the password
            raise UnusableTarget(f"cannot use the target {url}: {cause}") from None


def _is_master(client: Client) -> bool:
    return bool(parse_info(client.execute("INFO", "replication")).get("role") == "master")


def _each_db(client: Client) -> Iterator[int]:
    for name in parse_info(client.execute("INFO", "keyspace")):
        client.execute("SELECT", name[2:])
        yield int(name[2:])


def _scan(client: Client, prefix: bytes) -> Iterator[bytes]:
    cursor = None
    while cursor != b"0":
        cursor, keys = client.execute("SCAN", cursor or 0, "MATCH", prefix + b"*", "COUNT", 1000)
        yield from keys


def _libraries(client: Client) -> dict[bytes, bytes]:
    try:
        listed = map(as_dict, client.execute("FUNCTION", "LIST", "WITHCODE"))
    except ReplyError as error:
        if "unknown command" in str(error):
            return {}
        raise
    return {library[b"library_name"]: library[b"library_code"] for library in listed}


def _foreign_data(client: Client) -> str | None:
    for db in _each_db(client):
        for key in _scan(client, b""):
            if not key.startswith(PREFIX):
                return _name(db, key, b"")
    names = [name for name in _libraries(client) if not name.startswith(PREFIX)]
    return f"the function library {_brief.repr(names[0])}" if names else None


def _name(db: int, key: bytes, prefix: bytes) -> str:
    return f"key {_brief.repr(key.removeprefix(prefix))[1:]} in db {db}"


def _compare(client: Client, keys: list[SnapshotKey]) -> Iterator[tuple[SnapshotKey, str]]:
    reads = [(_READS[key.type][0], key.key, *_READS[key.type][1:]) for key in keys]
    values = client.pipeline(reads, raise_errors=False)
    ttls_ms = client.pipeline(("PTTL", key.key) for key in keys)
    for key, reply, ttl_ms in zip(keys, values, ttls_ms, strict=True):
        if isinstance(reply, ReplyError):
            yield key, f"no {key.type}: {reply}"
        elif (found := _value(client, key, reply)) != (wanted := _comparable(key)):
            yield key, _contrast(found, wanted)
        elif not _is_on_time(ttl_ms, key.deadline_ms):
            yield key, f"the wrong deadline (PTTL gives {ttl_ms})"
        elif key.field_deadlines_ms and not _fields_are_on_time(client, key):
            yield key, "the wrong field deadlines"


def _value(client: Client, key: SnapshotKey, reply: Any) -> Any:
    match key.type:
        case "set":
            return set(reply)
        case "hash":
            return as_dict(reply)
        case "zset":
            return {member: float(score) for member, score in as_dict(reply).items()}
        case "stream":
            info = as_dict(client.execute("XINFO", "STREAM", key.key))
            return {
                "entries": dict(reply),
                "last_id": info[b"last-generated-id"],
                "groups": _groups(client, key.key),
                "idmp": {it: info.get(it) for it in _idmp_info(key.value.get("idmp"))},
            }
    return reply


def _groups(client: Client, key: bytes) -> dict[bytes, Any]:
    groups = {}
    for group in map(as_dict, client.execute("XINFO", "GROUPS", key)):
        pending = client.execute("XPENDING", key, group[b"name"], "-", "+", 1000)
        owners = {entry_id: consumer for entry_id, consumer, *_ in pending}
        groups[group[b"name"]] = {"last_id": group[b"last-delivered-id"], "pending": owners}
    return groups


def _comparable(key: SnapshotKey) -> Any:
    """A stream's counters and times are left out, since older targets cannot be given them."""
    if key.type != "stream":
        return key.value
    groups = {
        name: {
            "last_id": group["last_id"],
            "pending": {at: sent["consumer"] or b"" for at, sent in group["pending"].items()},
        }
        for name, group in key.value["groups"].items()
    }
    kept = {name: key.value[name] for name in ("entries", "last_id")}
    return {**kept, "groups": groups, "idmp": _idmp_info(key.value.get("idmp"))}


def _idmp_info(idmp: dict[str, Any] | None) -> dict[bytes, int]:
    """What XINFO STREAM should say of a stream's producers."""
    if idmp is None:
        return {}
    return {
        b"idmp-duration": idmp["duration_s"],
        b"idmp-maxsize": idmp["max_size"],
        b"pids-tracked": len(idmp["producers"]),
        b"iids-tracked": sum(map(len, idmp["producers"].values())),
    }


def _contrast(found: Any, wanted: Any) -> str:
    """Narrows two large values down to a part that differs."""
    if type(found) is type(wanted) is dict:
        name = next(name for name in {**wanted, **found} if found.get(name) != wanted.get(name))
        return f"at {_brief.repr(name)} {_contrast(found.get(name), wanted.get(name))}"
    if type(found) is type(wanted) is set:
        return f"{_brief.repr(found - wanted)} too many, {_brief.repr(wanted - found)} too few"
    if type(found) is type(wanted) is list:
        return _contrast(dict(enumerate(found)), dict(enumerate(wanted)))
    sides = ("nothing" if side is None else _brief.repr(side) for side in (found, wanted))
    return " instead of ".join(sides)


def _is_on_time(ttl_ms: int, deadline_ms: int | None) -> bool:
    if deadline_ms is None:
        return ttl_ms == -1
    return abs(time.time() * 1000 + ttl_ms - deadline_ms) < _DEADLINE_SLACK_MS


def _fields_are_on_time(client: Client, key: SnapshotKey) -> bool:
    fields = list(key.value)
    ttls_ms = client.execute("HPTTL", key.key, "FIELDS", len(fields), *fields)
    return all(map(_is_on_time, ttls_ms, map(key.field_deadlines_ms.get, fields)))
