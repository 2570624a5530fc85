"""Makes snapshots in the encodings that the servers of each RDB version write.

A node writes versions 9 and up, and in 9 only plain encodings. A client also has to meet the
ziplists of Redis 2.8 to 6.2, so those are made here.
"""

import io
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from replnode.harness.conformance.master.products import Product
from replnode.rdb import VALKEY_VERSION, Entry
from replnode.rdb.checksum import crc64
from replnode.rdb.format import (
    FIRST_WITH_FIELD_DEADLINES,
    FIRST_WITH_LISTPACKS,
    Kind,
    Opcode,
    make_header,
)
from replnode.rdb.output import Output
from replnode.rdb.packed import END, WIDE_LENGTH, ZIPLIST_HEADER, ZIPLIST_INTEGER_SIZES
from replnode.rdb.write_values import MAX_PACKED_ITEM_BYTES, MAX_PACKED_ITEMS, write_value
from replnode.rdb.writer import write_libraries
from replnode.store.sorted_set import SortedSet
from replnode.store.stream.items import as_integer
from replnode.store.values import Hash, List

WRITERS = {
    6: "Redis 2.8.24",
    7: "Redis 3.2.13",
    8: "Redis 4.0.14",
    9: "Redis 6.2.14",
    10: "Redis 7.0.15",
    11: "Redis 7.2.6",
    12: "Redis 7.4.1",
    13: "Redis 8.6.2",
    14: "Redis 8.8.0",
    VALKEY_VERSION: "Valkey 9.1.2",
}
UNASSIGNED_KIND = 100
_FIRST_WITH_QUICKLISTS = 7  # also auxiliary fields, and the sizes of a database
_FIRST_WITH_BINARY_SCORES = 8
_SCORE_BYTES = {b"inf": 254, b"-inf": 255}


def writes_version(product: Product, version: int) -> bool:
    """Whether the product, or an older server of its line, does. Valkey's line forks at 11."""
    if product.rdb_version == VALKEY_VERSION:
        return version == VALKEY_VERSION or version < FIRST_WITH_FIELD_DEADLINES
    return version <= product.rdb_version


def encode_snapshot(
    version: int, entries: Iterable[Entry], libraries: dict[bytes, bytes], aux: Mapping[str, object]
) -> bytes:
    """An entry's `kind` is ignored, unless it is `UNASSIGNED_KIND`."""
    file = io.BytesIO()
    out = Output(file.write, version, compression=True, exact=True)
    out.raw(make_header(version))
    product, release = WRITERS[version].lower().split()
    for name, value in {f"{product}-ver": release, "redis-bits": 64, **aux}.items():
        if version >= _FIRST_WITH_QUICKLISTS:
            out.byte(Opcode.AUX)
            out.string(name.encode())
            out.string(str(value).encode())
    write_libraries(out, libraries)
    ordered = sorted(entries, key=lambda entry: entry.db)
    sizes = Counter(entry.db for entry in ordered)
    expiring = Counter(entry.db for entry in ordered if entry.deadline_ms)
    for db, in_db in itertools.groupby(ordered, lambda entry: entry.db):
        out.byte(Opcode.SELECT_DB)
        out.length(db)
        if version >= _FIRST_WITH_QUICKLISTS:
            out.byte(Opcode.RESIZE_DB)
            out.length(sizes[db])
            out.length(expiring[db])
        for entry in in_db:
            _write_entry(out, entry)
    out.byte(Opcode.END)
    out.flush()
    return file.getvalue() + crc64(file.getvalue(), 0).to_bytes(8, "little")


def _write_entry(out: Output, entry: Entry) -> None:
    if entry.deadline_ms is not None:
        out.byte(Opcode.DEADLINE_MS)
        out.time(entry.deadline_ms)
    key, value, is_old = entry.key, entry.value, out.version < FIRST_WITH_LISTPACKS
    if entry.kind == UNASSIGNED_KIND:
        _write_strings(out, UNASSIGNED_KIND, key, b"a value from the future")
    elif is_old and type(value) is List:
        _write_old_list(out, key, value)
    elif is_old and type(value) is SortedSet:
        _write_old_sorted_set(out, key, value)
    elif is_old and type(value) is Hash and len(value) <= MAX_PACKED_ITEMS:
        _write_strings(out, Kind.HASH_ZIPLIST, key, _ziplist([*itertools.chain(*value.items())]))
    else:
        write_value(out, value, key)


def _write_strings(out: Output, kind: int, *strings: bytes) -> None:
    out.byte(kind)
    for string in strings:
        out.string(string)


def _write_old_list(out: Output, key: bytes, value: List) -> None:
    items = list(value)
    if out.version >= _FIRST_WITH_QUICKLISTS:
        starts = range(0, len(items), MAX_PACKED_ITEMS)
        _write_strings(out, Kind.LIST_QUICKLIST, key)
        out.length(len(starts))
        for start in starts:
            out.string(_ziplist(items[start : start + MAX_PACKED_ITEMS]))
    elif len(items) <= MAX_PACKED_ITEMS and max(map(len, items)) <= MAX_PACKED_ITEM_BYTES:
        _write_strings(out, Kind.LIST_ZIPLIST, key, _ziplist(items))
    else:
        write_value(out, value, key)


def _write_old_sorted_set(out: Output, key: bytes, value: SortedSet) -> None:
    pairs = [(member, b"%.17g" % score) for score, member in value]
    if len(pairs) <= MAX_PACKED_ITEMS:
        _write_strings(out, Kind.ZSET_ZIPLIST, key, _ziplist([*itertools.chain(*pairs)]))
    elif out.version >= _FIRST_WITH_BINARY_SCORES:
        write_value(out, value, key)
    else:
        _write_strings(out, Kind.ZSET_TEXT, key)
        out.length(len(pairs))
        for member, score in pairs:
            out.string(member)
            out.raw(bytes([_SCORE_BYTES[score]] if score in _SCORE_BYTES else [len(score), *score]))


def _ziplist(items: Sequence[bytes]) -> bytes:
    body, size = bytearray(), 0
    for item in items:
        wide = bytes([WIDE_LENGTH]) + size.to_bytes(4, "little")
        packed = (bytes([size]) if size < WIDE_LENGTH else wide) + _ziplist_item(item)
        body += packed
        size = len(packed)
    end = ZIPLIST_HEADER.size + len(body)
    return ZIPLIST_HEADER.pack(end + 1, end - size, len(items)) + body + bytes([END])


def _ziplist_item(item: bytes) -> bytes:
    if (number := as_integer(item)) is None:
        if len(item) < 2**6:
            return bytes([len(item)]) + item
        if len(item) < 2**14:
            return (0x4000 | len(item)).to_bytes(2, "big") + item
        return b"\x80" + len(item).to_bytes(4, "big") + item
    if 0 <= number <= 12:
        return bytes([0xF1 + number])
    bits = max(number, ~number).bit_length()
    first, size = next(form for form in ZIPLIST_INTEGER_SIZES.items() if bits < 8 * form[1])
    return bytes([first]) + number.to_bytes(size, "little", signed=True)
