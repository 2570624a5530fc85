"""Computes DEBUG DIGEST and DEBUG DIGEST-VALUE, with the same results as Redis 7.2.

Ordered things are chained through SHA-1, and unordered ones are combined with XOR. A deadline
counts by its presence alone. Keys past their deadline count until they are deleted.
"""

from collections.abc import Iterable
from hashlib import sha1

from replnode.resp.grisu import format_grisu
from replnode.store.keyspace import Database, Keyspace
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Stream
from replnode.store.values import Hash, List, Set, String

DIGEST_BYTES = 20
TYPE_NUMBERS = {bytes: 0, bytearray: 0, List: 1, Set: 2, SortedSet: 3, Hash: 4, Stream: 6}


def digest(keyspace: Keyspace) -> str:
    """In hex; all zeros for an empty keyspace."""
    state = 0
    for db in keyspace.databases:
        if db.values:
            state = _chain(state, [db.index.to_bytes(4)])
        for key in db.values:
            state ^= _hash(_add_value(_chain(0, [key]), db, key).to_bytes(DIGEST_BYTES))
    return state.to_bytes(DIGEST_BYTES).hex()


def digest_value(db: Database, key: bytes) -> str:
    """In hex; all zeros for a missing key. The key's name does not count."""
    state = _add_value(0, db, key) if key in db.values else 0
    return state.to_bytes(DIGEST_BYTES).hex()


def _hash(data: String) -> int:
    return int.from_bytes(sha1(data, usedforsecurity=False).digest())


def _chain(state: int, items: Iterable[String]) -> int:
    for item in items:
        state = _hash((state ^ _hash(item)).to_bytes(DIGEST_BYTES))
    return state


KEY_DEADLINE = _hash(b"!!expire!!")
FIELD_DEADLINE = _hash(b"!!hexpire!!")


def _add_value(state: int, db: Database, key: bytes) -> int:
    value = db.peek(key)
    state = _chain(state, [TYPE_NUMBERS[type(value)].to_bytes(4)])
    match value:
        case bytes() | bytearray():
            state = _chain(state, [value])
        case List():
            state = _chain(state, value)
        case Set():
            for member in value:
                state ^= _hash(member)
        case SortedSet():
            for member, score in value.scores.items():
                state ^= _hash(_chain(0, (member, format_grisu(score))).to_bytes(DIGEST_BYTES))
        case Hash():
            expiring = value.deadlines or ()
            for pair in value.items():
                mark = FIELD_DEADLINE if pair[0] in expiring else 0
                state ^= _hash((_chain(0, pair) ^ mark).to_bytes(DIGEST_BYTES))
        case Stream():
            for entry_id, fields in value.entries.items():
                state = _chain(state, [b"%d.%d" % entry_id, *fields])
    return state ^ KEY_DEADLINE if key in db.deadlines else state
