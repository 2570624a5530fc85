"""Writes the data as the commands that make it, for an AOF with `aof-use-rdb-preamble no`."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from replnode.resp.encoder import encode_command
from replnode.store.keyspace import Keyspace
from replnode.store.packed import unpacked
from replnode.store.sorted_set import SortedSet
from replnode.store.stream.as_commands import stream_commands
from replnode.store.values import Hash, List, Set, Stored, Value

_WORDS_PER_COMMAND = 128  # even, so that pairs stay together

Command = tuple[bytes, ...]


def encode_select(index: int) -> bytes:
    return encode_command((b"SELECT", b"%d" % index))


def encode_libraries(keyspace: Keyspace) -> bytes:
    sources = keyspace.libraries.values()
    return b"".join(encode_command((b"FUNCTION", b"LOAD", source)) for source in sources)


def encode_key(key: bytes, value: Stored, deadline_ms: int | None) -> Iterator[bytes]:
    """The commands that create one key."""
    yield from map(encode_command, _value_commands(key, unpacked(value)))
    if deadline_ms is not None:
        yield encode_command((b"PEXPIREAT", key, b"%d" % deadline_ms))


def _value_commands(key: bytes, value: Value) -> Iterable[Command]:
    if isinstance(value, bytes | bytearray):
        return [(b"SET", key, bytes(value))]
    if isinstance(value, List):
        return _in_batches(b"RPUSH", key, value)
    if isinstance(value, Set):
        return _in_batches(b"SADD", key, value)
    if isinstance(value, SortedSet):
        pairs = ((repr(score).encode(), member) for member, score in value.scores.items())
        return _in_batches(b"ZADD", key, chain.from_iterable(pairs))
    if isinstance(value, Hash):
        return _hash_commands(key, value)
    return stream_commands(key, value)


def _in_batches(name: bytes, key: bytes, words: Iterable[bytes]) -> Iterator[Command]:
    remaining = iter(words)
    while batch := tuple(islice(remaining, _WORDS_PER_COMMAND)):
        yield (name, key, *batch)


def _hash_commands(key: bytes, fields: Hash) -> Iterator[Command]:
    yield from _in_batches(b"HMSET", key, chain.from_iterable(fields.items()))
    for field, deadline_ms in (fields.deadlines or {}).items():
        yield (b"HPEXPIREAT", key, b"%d" % deadline_ms, b"FIELDS", b"1", field)
