"""The data as plain commands: the base of an AOF with `aof-use-rdb-preamble no`."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from replnode.resp.encoder import encode_command
from replnode.store.keyspace import Keyspace
from replnode.store.packed import unpacked
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Group, Stream, StreamId
from replnode.store.values import Hash, Set, Stored, Value

_WORDS_PER_COMMAND = 128  # even, so that pairs stay together
_FILLER = (b"x", b"y")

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
    if isinstance(value, deque):
        return _in_batches(b"RPUSH", key, value)
    if isinstance(value, Set):
        return _in_batches(b"SADD", key, value)
    if isinstance(value, SortedSet):
        pairs = ((repr(score).encode(), member) for member, score in value.scores.items())
        return _in_batches(b"ZADD", key, chain.from_iterable(pairs))
    if isinstance(value, Hash):
        return _hash_commands(key, value)
    return _stream_commands(key, value)


def _in_batches(name: bytes, key: bytes, words: Iterable[bytes]) -> Iterator[Command]:
    remaining = iter(words)
    while batch := tuple(islice(remaining, _WORDS_PER_COMMAND)):
        yield (name, key, *batch)


def _hash_commands(key: bytes, fields: Hash) -> Iterator[Command]:
    yield from _in_batches(b"HMSET", key, chain.from_iterable(fields.items()))
    for field, deadline_ms in (fields.deadlines or {}).items():
        yield (b"HPEXPIREAT", key, b"%d" % deadline_ms, b"FIELDS", b"1", field)


def _stream_commands(key: bytes, stream: Stream) -> Iterator[Command]:
    # XCLAIM needs the entry to exist, so one that is pending but gone is added and removed again.
    pending = {entry_id for group in stream.groups.values() for entry_id in group.pending}
    gone = {entry_id for entry_id in pending if entry_id not in stream.entries}
    if not stream.entries and not gone:
        gone = {(0, 1)}  # only XADD creates a stream with no group
    for entry_id in sorted(chain(stream.entries, gone)):
        yield (b"XADD", key, _id(entry_id), *stream.entries.get(entry_id, _FILLER))
    for name, group in stream.groups.items():
        yield from _group_commands(key, name, group)
    if gone:
        yield from _removal_commands(key, stream, gone)
    added, deleted = b"%d" % stream.entries_added, _id(stream.max_deleted_id)
    yield (b"XSETID", key, _id(stream.last_id), b"ENTRIESADDED", added, b"MAXDELETEDID", deleted)


def _removal_commands(key: bytes, stream: Stream, gone: set[StreamId]) -> Iterator[Command]:
    """Trims where it can: XDEL moves the highest deleted id, which XSETID cannot set to zero."""
    if not stream.entries:
        yield (b"XTRIM", key, b"MAXLEN", b"0")
        return
    first_id = next(iter(stream.entries))
    yield (b"XTRIM", key, b"MINID", _id(first_id))
    yield from _in_batches(b"XDEL", key, (_id(each) for each in sorted(gone) if each > first_id))


def _group_commands(key: bytes, name: bytes, group: Group) -> Iterator[Command]:
    read = b"%d" % group.entries_read
    yield (b"XGROUP", b"CREATE", key, name, _id(group.last_id), b"ENTRIESREAD", read)
    for consumer in group.consumers:
        yield (b"XGROUP", b"CREATECONSUMER", key, name, consumer)
    for entry_id, delivery in group.pending.items():
        claim = (b"XCLAIM", key, name, delivery.consumer, b"0", _id(entry_id))
        history = (b"TIME", b"%d" % delivery.delivered_ms, b"RETRYCOUNT", b"%d" % delivery.count)
        yield (*claim, *history, b"JUSTID", b"FORCE")


def _id(entry_id: StreamId) -> bytes:
    return b"%d-%d" % entry_id
