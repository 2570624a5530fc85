"""Writes one value, in the encoding that Redis would pick with its default limits.

A client under test therefore meets the encodings that Redis sends. Version 9, which has no
listpacks, gets the plain ones. So do a sorted set with a score of many digits and a hash with field
deadlines, unless the output is `exact`, as it is when the node imitates a server.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

from replnode.rdb.format import (
    FIRST_WITH_LISTPACKS,
    FIRST_WITH_SET_LISTPACKS,
    PACKED_NODE,
    PLAIN_NODE,
    VALKEY_HASH_DEADLINES,
    VALKEY_VERSION,
    Kind,
)
from replnode.rdb.listpack import LONG_TEXT_HEADER_BYTES, pack_listpack
from replnode.rdb.output import Output
from replnode.rdb.packed import pack_intset
from replnode.rdb.source import DOUBLE
from replnode.rdb.versions import check_fits
from replnode.rdb.write_streams import stream_kind, write_stream
from replnode.resp.grisu import format_grisu
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Stream
from replnode.store.stream.items import DISPUTED_SIZES, as_integer
from replnode.store.values import Hash, List, Set, String, Value

MAX_PACKED_ITEMS = 128
MAX_PACKED_FIELDS = 512
MAX_PACKED_ITEM_BYTES = 64
MAX_INTSET_MEMBERS = 512
LIST_NODE_BYTES = 8192
LIST_ITEM_OVERHEAD_BYTES = 4


def write_value(out: Output, value: Value, key: bytes | None = None) -> None:
    """The type byte, the key unless it is None, and the value."""

    def begin(kind: int) -> None:
        out.byte(kind)
        if key is not None:
            out.string(key)

    if type(value) is not bytes:
        check_fits(value, out.version, key)
    WRITERS[type(value)](out, value, begin)


Begin = Callable[[int], None]


def _is_small(items: Collection[bytes], limit: int = MAX_PACKED_ITEMS) -> bool:
    return len(items) <= limit and max(map(len, items), default=0) <= MAX_PACKED_ITEM_BYTES


def _strings(out: Output, items: Collection[bytes]) -> None:
    out.length(len(items))
    for item in items:
        out.string(item)


def _string(out: Output, value: String, begin: Begin) -> None:
    begin(Kind.STRING)
    out.string(value)


def _list(out: Output, items: List, begin: Begin) -> None:
    if out.version < FIRST_WITH_LISTPACKS:
        begin(Kind.LIST)
        _strings(out, items)
        return
    begin(Kind.LIST_QUICKLIST_2)
    counts = list(_node_counts(items))
    out.length(len(counts))
    remaining = iter(items)
    for count in counts:
        node = list(itertools.islice(remaining, count))
        # An item that large is alone in its node.
        disputed = len(node[0]) + LONG_TEXT_HEADER_BYTES in DISPUTED_SIZES
        out.length(PLAIN_NODE if disputed else PACKED_NODE)
        out.string(node[0] if disputed else pack_listpack(node))


def _node_counts(items: List) -> Iterator[int]:
    count = node_bytes = 0
    for item in items:
        item_bytes = len(item) + LIST_ITEM_OVERHEAD_BYTES
        if count and node_bytes + item_bytes > LIST_NODE_BYTES:
            yield count
            count = node_bytes = 0
        count += 1
        node_bytes += item_bytes
    if count:
        yield count


def _set(out: Output, members: Set, begin: Begin) -> None:
    if numbers := _intset_numbers(members):
        begin(Kind.SET_INTSET)
        out.string(pack_intset(numbers))
    elif out.version >= FIRST_WITH_SET_LISTPACKS and _is_small(members):
        begin(Kind.SET_LISTPACK)
        out.string(pack_listpack(list(members)))
    else:
        begin(Kind.SET)
        _strings(out, members)


def _intset_numbers(members: Set) -> list[int] | None:
    if len(members) > MAX_INTSET_MEMBERS:
        return None
    numbers = []
    for member in members:
        if (number := as_integer(member)) is None:
            return None
        numbers.append(number)
    return numbers


def _hash(out: Output, fields: Hash, begin: Begin) -> None:
    if fields.deadlines and out.version == VALKEY_VERSION:
        begin(VALKEY_HASH_DEADLINES)
        _valkey_hash(out, fields, fields.deadlines)
    elif fields.deadlines and out.exact and _is_small_hash(fields):
        begin(Kind.HASH_LISTPACK_DEADLINES)
        _listpack_with_deadlines(out, fields, fields.deadlines)
    elif fields.deadlines:
        begin(Kind.HASH_DEADLINES)
        _hash_with_deadlines(out, fields, fields.deadlines)
    elif out.version >= FIRST_WITH_LISTPACKS and _is_small_hash(fields):
        begin(Kind.HASH_LISTPACK)
        out.string(pack_listpack(list(itertools.chain.from_iterable(fields.items()))))
    else:
        begin(Kind.HASH)
        out.length(len(fields))
        for field, value in fields.items():
            out.string(field)
            out.string(value)


def _is_small_hash(fields: Hash) -> bool:
    return all(_is_small(side, MAX_PACKED_FIELDS) for side in (fields, fields.values()))


def _listpack_with_deadlines(out: Output, fields: Hash, deadlines: dict[bytes, int]) -> None:
    """Redis keeps such fields in order of deadline, with those that have none last."""
    out.time(min(deadlines.values()))
    items: list[bytes | int] = []
    for field in sorted(fields, key=lambda field: deadlines.get(field, 2**63)):
        items += field, fields[field], deadlines.get(field, 0)
    out.string(pack_listpack(items))


def _hash_with_deadlines(out: Output, fields: Hash, deadlines: dict[bytes, int]) -> None:
    earliest_ms = min(deadlines.values())
    out.time(earliest_ms)
    out.length(len(fields))
    for field, value in fields.items():
        out.length(deadlines[field] - earliest_ms + 1 if field in deadlines else 0)
        out.string(field)
        out.string(value)


def _valkey_hash(out: Output, fields: Hash, deadlines: dict[bytes, int]) -> None:
    out.length(len(fields))
    for field, value in fields.items():
        out.string(field)
        out.string(value)
        out.time(deadlines.get(field, -1))


def _sorted_set(out: Output, value: SortedSet, begin: Begin) -> None:
    scores = value.scores
    if (
        out.version >= FIRST_WITH_LISTPACKS
        and _is_small(scores)
        and (out.exact or all(map(_is_short, scores.values())))
    ):
        begin(Kind.ZSET_LISTPACK)
        items: list[bytes] = []
        for score, member in value:
            items += member, _score_text(score)
        out.string(pack_listpack(items))
        return
    begin(Kind.ZSET)
    out.length(len(scores))
    for score, member in reversed(value):
        out.string(member)
        out.raw(DOUBLE.pack(score))


def _score_text(score: float) -> bytes:
    return (b"%.6f" % score).rstrip(b"0").rstrip(b".") if _is_short(score) else format_grisu(score)


def _is_short(score: float) -> bool:
    """Whether six decimals give it exactly. Finding more digits would dominate a save."""
    if math.isinf(score):
        return True
    if score == int(score):
        return abs(score) < 1e15 and (score != 0 or math.copysign(1, score) > 0)
    return abs(score) < 1e9 and round(score * 1e6) / 1e6 == score


def _stream(out: Output, stream: Stream, begin: Begin) -> None:
    begin(stream_kind(out.version))
    write_stream(out, stream)


WRITERS: dict[type, Callable[[Output, Any, Begin], None]] = {
    bytes: _string,
    bytearray: _string,
    List: _list,
    Set: _set,
    Hash: _hash,
    SortedSet: _sorted_set,
    Stream: _stream,
}
