"""The data that a release's sample files hold, and the program that has a release write them.

    PYTHONPATH=CHECKOUT python tests/release/stored.py tests/release/COMMIT

Each sample is written by or for a replica, so that it records a position.
`stored.json` says what the release itself answered about the data, which is what every later
version must answer.
"""

import json
import shutil
import socket
import sys
from pathlib import Path

from replnode.harness import Node, wait_until

YEAR_2200_MS = 7_258_118_400_000
LIBRARY = "#!lua name=kept\nredis.register_function('answer', function() return 42 end)"
# Each sample's directives, and whether its format can hold functions and deadlines of fields.
SAMPLES = {
    "rdb-9": ({"rdb_version": 9}, False, False),
    "rdb-10": ({"rdb_version": 10}, True, False),
    "rdb-11": ({"rdb_version": 11}, True, False),
    "rdb-12": ({"rdb_version": 12}, True, True),
    "valkey-80": ({}, True, True),
    "aof-rdb-base": ({"appendonly": True}, True, True),
    "aof-command-base": ({"appendonly": True, "aof_use_rdb_preamble": False}, True, True),
}


def contents(node):
    """All that a client can see of the data, with bytes as Latin-1 text."""
    found = {}
    with node.client() as client:
        for db in (0, 3):
            client.execute("SELECT", db)
            for key in sorted(client.execute("KEYS", "*")):
                found[f"{db} {_plain(key)}"] = _plain(_key(client.execute, key))
        libraries = client.execute("FUNCTION", "LIST", "WITHCODE")
        found["libraries"] = _plain([library[-1] for library in libraries])
    return found


def _key(call, key):
    kind = _plain(call("TYPE", key))
    match kind:
        case "string":
            value = call("GET", key)
        case "list":
            value = call("LRANGE", key, 0, -1)
        case "set":
            value = sorted(call("SMEMBERS", key))
        case "zset":
            value = call("ZRANGE", key, 0, -1, "WITHSCORES")
        case "hash":
            value = [
                [field, call("HGET", key, field), *call("HPEXPIRETIME", key, "FIELDS", 1, field)]
                for field in sorted(call("HKEYS", key))
            ]
        case "stream":
            value = _stream(call, key)
    return [kind, call("PEXPIRETIME", key), value]


def _stream(call, key):
    def pick(pairs, *names):
        return [pairs[pairs.index(name) + 1] for name in names]

    info = call("XINFO", "STREAM", key, "FULL", "COUNT", 0)
    *state, groups = pick(
        info, b"entries", b"last-generated-id", b"max-deleted-entry-id", b"entries-added", b"groups"
    )
    for group in groups:
        *facts, consumers = pick(group, b"name", b"last-delivered-id", b"pending", b"consumers")
        state.append([*facts, [pick(consumer, b"name") for consumer in consumers]])
    return state


def _plain(reply):
    if isinstance(reply, list):
        return [_plain(item) for item in reply]
    return reply.decode("latin-1") if isinstance(reply, bytes) else reply


def _writes(prefix, has_functions, has_field_deadlines):
    long = "x" * 70  # too long for a listpack
    yield "SET", f"{prefix}text", b"\x00\xff\r\n*1\r\n"
    yield "SET", f"{prefix}compressed", "abc" * 40, "PXAT", YEAR_2200_MS
    yield "SET", f"{prefix}integer", -70_000
    yield "PFADD", f"{prefix}hyperloglog", "a", "b"
    yield "RPUSH", f"{prefix}list", "a", 1, "", long
    yield "SADD", f"{prefix}intset", 1, -5, 2**40
    yield "SADD", f"{prefix}small set", "a", 2
    yield "SADD", f"{prefix}large set", "a", long
    yield "ZADD", f"{prefix}small zset", 1.5, "a", "-inf", "b", 3, "c"
    yield "ZADD", f"{prefix}large zset", 0.1, long, "inf", "b"
    yield "HSET", f"{prefix}small hash", "a", 1, "b", "two"
    yield "HSET", f"{prefix}large hash", "a", long, "b", ""
    yield "PEXPIREAT", f"{prefix}large hash", YEAR_2200_MS + 1
    stream = f"{prefix}stream"
    for number in range(1, 5):
        yield "XADD", stream, f"{number}-1", "field", number, *["more", "x"] * (number == 3)
    yield "XGROUP", "CREATE", stream, "group", 0
    yield "XGROUP", "CREATECONSUMER", stream, "group", "idle"
    yield "XREADGROUP", "GROUP", "group", "reader", "COUNT", 2, "STREAMS", stream, ">"
    if has_functions:  # the same formats count a stream's deleted entries
        yield "XDEL", stream, "3-1"
    yield "XGROUP", "CREATE", f"{prefix}empty stream", "group", "$", "MKSTREAM"
    if has_field_deadlines:
        for name, value in (("small", "1"), ("large", long)):
            yield "HSET", f"{prefix}{name} lapsing hash", "a", value, "b", 2
            yield "HPEXPIREAT", f"{prefix}{name} lapsing hash", YEAR_2200_MS, "FIELDS", 1, "a"
    if has_functions:
        yield "FUNCTION", "LOAD", "REPLACE", LIBRARY
    yield from [("MULTI",), ("SELECT", 3), ("INCR", "elsewhere"), ("EXEC",)]


def _write_sample(folder, directives, *abilities):
    def write(prefix):
        with master.client() as client:
            for request in _writes(prefix, *abilities):
                client.execute(*request)
            assert client.execute("WAIT", 1, 10_000) == 1

    with (
        Node(repl_ping_replica_period=3600, repl_diskless_sync=False) as master,
        Node(replicaof=master.address, **directives) as replica,
    ):
        wait_until(lambda: replica.info()["master_link_status"] == "up")
        write("")
        if "appendonly" in directives:
            _wait_for_rewrite(replica)
            replica.execute("BGREWRITEAOF")
            _wait_for_rewrite(replica)
            write("later ")
        elif directives:
            replica.execute("SAVE")
        else:
            _sync_as_valkey(master, replica.dir / "dump.rdb")
        info = replica.info()
        replica.stop()
        folder.mkdir()
        for path in [*replica.dir.glob("appendonlydir/[!.]*")] or [replica.dir / "dump.rdb"]:
            shutil.copy(path, folder / path.name.replace("dump", "sample"))
    with load(Node(), folder) as reader:
        return {"position": [info["master_replid"], info["slave_repl_offset"]], **contents(reader)}


def _sync_as_valkey(master, path):
    """Valkey's format is only ever written for a Valkey replica."""
    with socket.create_connection(master.address) as link, link.makefile("rwb") as file:
        for request in (b"REPLCONF version 9.0.0", b"PSYNC ? -1"):
            file.write(request + b"\r\n")
            file.flush()
            file.readline()
        header = next(line for line in file if line.startswith(b"$"))
        path.write_bytes(file.read(int(header[1:])))


def _wait_for_rewrite(node):
    names = "aof_rewrite_in_progress", "aof_rewrite_scheduled"
    wait_until(lambda: not any(map(node.info().get, names)))


def load(node, folder, **directives):
    """Start `node` on a copy of a sample."""
    if is_aof := folder.name.startswith("aof"):
        shutil.copytree(folder, node.dir / "appendonlydir")
    else:
        shutil.copy(folder / "sample.rdb", node.dir / "dump.rdb")
    return node.start(appendonly=is_aof, **directives)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    samples = {name: _write_sample(root / name, *sample) for name, sample in SAMPLES.items()}
    (root / "stored.json").write_text(json.dumps(samples) + "\n")
