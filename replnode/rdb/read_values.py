"""Reads one value in any of its encodings. A large one is built as its pieces arrive."""

import math
import re
from collections.abc import Callable, Collection
from functools import partial

from replnode.rdb.format import (
    PACKED_NODE,
    PLAIN_NODE,
    VALKEY_HASH_DEADLINES,
    VALKEY_VERSION,
    Kind,
    RdbError,
)
from replnode.rdb.listpack import extend_from_listpack, unpack_listpack
from replnode.rdb.packed import unpack_intset, unpack_ziplist, unpack_zipmap
from replnode.rdb.read_streams import read_stream
from replnode.rdb.source import DOUBLE, Reading, Source
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Stream
from replnode.store.stream.items import as_integer
from replnode.store.values import Hash, List, Set, Value

Reader = Callable[[Source], Reading[Value]]

SPECIAL_SCORES = {253: math.nan, 254: math.inf, 255: -math.inf}

_is_score = re.compile(rb"[-+]?(inf(inity)?|(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?)", re.I).fullmatch


def read_value(source: Source, kind: int, version: int) -> Reading[Value]:
    if version == VALKEY_VERSION and kind == VALKEY_HASH_DEADLINES:
        return _valkey_hash(source)
    if kind not in READERS or (version == VALKEY_VERSION and kind > VALKEY_HASH_DEADLINES):
        raise RdbError(f"Unknown RDB type {kind}")
    return READERS[kind](source)


def is_empty(value: Value) -> bool:
    """Whether this is a collection that cannot exist. Old servers could save such keys."""
    return not value and not isinstance(value, bytes | Stream)


def _distinct(collection: Collection[bytes], count: int, what: str) -> None:
    if len(collection) != count:
        raise RdbError(f"Duplicate {what} detected")


def _parse_score(text: bytes) -> float:
    if not _is_score(text):
        raise RdbError("Zset with a score that is not a number detected")
    return float(text)


def _make_set(items: list[bytes]) -> Set:
    members = Set(dict.fromkeys(items))
    _distinct(members, len(items), "set members")
    return members


def _make_hash(items: list[bytes]) -> Hash:
    if len(items) % 2:
        raise RdbError("Hash with a field that has no value detected")
    fields = Hash(zip(items[::2], items[1::2], strict=True))
    _distinct(fields, len(items) // 2, "hash fields")
    return fields


def _make_sorted_set(items: list[bytes]) -> SortedSet:
    if len(items) % 2:
        raise RdbError("Zset with a member that has no score detected")
    scores = dict(zip(items[::2], map(_parse_score, items[1::2]), strict=True))
    _distinct(scores, len(items) // 2, "zset fields")
    return SortedSet(scores)


def _packed(unpack: Callable[[bytes], list[bytes]], make: Callable[[list[bytes]], Value]) -> Reader:
    def read(source: Source) -> Reading[Value]:
        return make(unpack((yield from source.string())))

    return read


def _list(source: Source) -> Reading[Value]:
    items = List()
    count = yield from source.length()
    while source.fill(Kind.LIST, items, count):
        items.append((yield from source.string()))
    return items


def _ziplist_quicklist(source: Source) -> Reading[Value]:
    items = List()
    for _ in range((yield from source.length())):
        items.extend(unpack_ziplist((yield from source.string())))
    return items


def _listpack_quicklist(source: Source) -> Reading[Value]:
    items = List()
    for _ in range((yield from source.length())):
        container = yield from source.length()
        if container not in (PLAIN_NODE, PACKED_NODE):
            raise RdbError("Quicklist integrity check failed: unknown node type")
        node = yield from source.string()
        if container == PACKED_NODE:
            extend_from_listpack(items, node)
        else:
            items.append(node)
    return items


def _set(source: Source) -> Reading[Value]:
    members = Set()
    count = yield from source.length()
    while source.fill(Kind.SET, members, count):
        member = yield from source.string()
        if member in members:
            raise RdbError("Duplicate set members detected")
        members[member] = None
    return members


def _hash(source: Source) -> Reading[Value]:
    fields = Hash()
    count = yield from source.length()
    while source.fill(Kind.HASH, fields, count):
        field = yield from source.string()
        _add_field(fields, field, (yield from source.string()), None)
    return fields


def _text_score(source: Source) -> Reading[float]:
    size = yield from source.byte()
    if size in SPECIAL_SCORES:
        return SPECIAL_SCORES[size]
    return _parse_score((yield from source.take(size)))


def _add_member(scores: dict[bytes, float], member: bytes, score: float) -> None:
    if math.isnan(score):
        raise RdbError("Zset with NAN score detected")
    if member in scores:
        raise RdbError("Duplicate zset fields detected")
    scores[member] = score


def _sorted_set(source: Source) -> Reading[Value]:
    scores: dict[bytes, float] = {}
    count = yield from source.length()
    while source.fill(Kind.ZSET, scores, count):
        member = yield from source.string()
        _add_member(scores, member, DOUBLE.unpack((yield from source.take(DOUBLE.size)))[0])
    return SortedSet(scores)


def _sorted_set_with_text_scores(source: Source) -> Reading[Value]:
    scores: dict[bytes, float] = {}
    for _ in range((yield from source.length())):
        member = yield from source.string()
        _add_member(scores, member, (yield from _text_score(source)))
    return SortedSet(scores)


def _add_field(fields: Hash, field: bytes, value: bytes, deadline_ms: int | None) -> None:
    if field in fields:
        raise RdbError("Duplicate hash fields detected")
    fields[field] = value
    if deadline_ms is None:
        return
    if not 0 <= deadline_ms < 2**63:
        raise RdbError(f"Invalid hash field deadline {deadline_ms}")
    if fields.deadlines is None:
        fields.deadlines = {}
    fields.deadlines[field] = deadline_ms


def _hash_with_deadlines(source: Source, has_earliest: bool) -> Reading[Value]:
    fields = Hash()
    fields.deadlines = {}
    # Deadlines count from the earliest, which is stored as 1 since 0 stands for none.
    base_ms = (yield from source.integer(8)) - 1 if has_earliest else 0
    count = yield from source.length()
    while source.fill(Kind.HASH_DEADLINES, fields, count, base_ms):
        stored = yield from source.length()
        field = yield from source.string()
        _add_field(
            fields, field, (yield from source.string()), base_ms + stored if stored else None
        )
    return fields


def _listpack_with_deadlines(source: Source, has_earliest: bool) -> Reading[Value]:
    if has_earliest:
        yield from source.take(8)
    items = unpack_listpack((yield from source.string()))
    deadlines = [as_integer(item) for item in items[2::3]]
    if len(items) % 3 or None in deadlines:
        raise RdbError("Hash with a field that lacks its deadline detected")
    fields = Hash()
    for field, value, deadline_ms in zip(items[::3], items[1::3], deadlines, strict=True):
        _add_field(fields, field, value, deadline_ms or None)
    return fields


def _valkey_hash(source: Source) -> Reading[Value]:
    fields = Hash()
    fields.deadlines = {}
    count = yield from source.length()
    while source.fill(VALKEY_HASH_DEADLINES, fields, count):
        field = yield from source.string()
        value = yield from source.string()
        deadline_ms = yield from source.integer(8)
        _add_field(fields, field, value, None if deadline_ms == -1 else deadline_ms)
    return fields


READERS: dict[int, Reader] = {
    Kind.STRING: Source.string,
    Kind.LIST: _list,
    Kind.LIST_ZIPLIST: _packed(unpack_ziplist, List),
    Kind.LIST_QUICKLIST: _ziplist_quicklist,
    Kind.LIST_QUICKLIST_2: _listpack_quicklist,
    Kind.SET: _set,
    Kind.SET_INTSET: _packed(unpack_intset, _make_set),
    Kind.SET_LISTPACK: _packed(unpack_listpack, _make_set),
    Kind.ZSET: _sorted_set,
    Kind.ZSET_TEXT: _sorted_set_with_text_scores,
    Kind.ZSET_ZIPLIST: _packed(unpack_ziplist, _make_sorted_set),
    Kind.ZSET_LISTPACK: _packed(unpack_listpack, _make_sorted_set),
    Kind.HASH: _hash,
    Kind.HASH_ZIPMAP: _packed(unpack_zipmap, _make_hash),
    Kind.HASH_ZIPLIST: _packed(unpack_ziplist, _make_hash),
    Kind.HASH_LISTPACK: _packed(unpack_listpack, _make_hash),
    Kind.HASH_DEADLINES: partial(_hash_with_deadlines, has_earliest=True),
    Kind.HASH_DEADLINES_PRERELEASE: partial(_hash_with_deadlines, has_earliest=False),
    Kind.HASH_LISTPACK_DEADLINES: partial(_listpack_with_deadlines, has_earliest=True),
    Kind.HASH_LISTPACK_DEADLINES_PRERELEASE: partial(_listpack_with_deadlines, has_earliest=False),
    Kind.STREAM: partial(read_stream, kind=Kind.STREAM),
    Kind.STREAM_2: partial(read_stream, kind=Kind.STREAM_2),
    Kind.STREAM_3: partial(read_stream, kind=Kind.STREAM_3),
    Kind.STREAM_4: partial(read_stream, kind=Kind.STREAM_4),
    Kind.STREAM_5: partial(read_stream, kind=Kind.STREAM_5),
}
