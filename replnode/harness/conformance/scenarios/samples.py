"""The values that snapshots carry. Each type comes in every size that changes its encoding."""

import math
import random
from collections import deque
from collections.abc import Callable

from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Consumer, Group, Stream
from replnode.store.values import Hash, Set, Value

Samples = dict[bytes, Value]

DAY_MS = 24 * 3600 * 1000
_BINARY = b"\x00\xff\r\n*1\r\n$EOF:\xc3\x28"
# Each side of each limit of the packed integer encodings, and texts that only look like numbers.
_LIMITS = (0, 13, 2**7, 2**12, 2**15, 2**23, 2**31, 2**63 - 1)
_NUMBERS = [b"%d" % n for n in sorted({n for top in _LIMITS for n in (-top - 1, top - 1, top)})]
_ITEMS = [*_NUMBERS, b"007", b"-0", b"9223372036854775808", b"", _BINARY, b"x" * 64]
_MANY = [b"item:%d" % index for index in range(600)]


def _noise(size: int) -> bytes:
    return random.Random(size).randbytes(size)


def strings() -> Samples:
    sized = {b"%d-bytes" % size: _noise(size) for size in (0, 63, 64, 16383, 16384, 100_000)}
    numbers = {b"number:" + number: number for number in _NUMBERS}
    return {**sized, **numbers, _BINARY: _BINARY, b"zeros": b"007", b"lzf": b"squeeze " * 2000}


def lists() -> Samples:
    return {
        b"list:small": deque(_ITEMS),
        b"list:many-nodes": deque(_MANY * 3),
        b"list:long-items": deque([b"a", _noise(300), b"b", _noise(5000), _noise(20_000), b"c"]),
    }


def sets() -> Samples:
    members = {
        **{b"set:int%d" % bits: [b"1", b"%d" % -(2 ** (bits - 1))] for bits in (16, 32, 64)},
        b"set:small": _ITEMS,
        b"set:large": [*_MANY, *_ITEMS],
    }
    return {name: Set(dict.fromkeys(items)) for name, items in members.items()}


def hashes() -> Samples:
    return {
        b"hash:small": Hash(zip(_ITEMS, reversed(_ITEMS), strict=True)),
        b"hash:large": Hash({item: item.upper() for item in [*_MANY, *_ITEMS]}),
    }


def sorted_sets() -> Samples:
    edges = {b"top": math.inf, b"bottom": -math.inf}
    awkward = {b"seventh": 1 / 7, b"huge": 1e300, b"tiny": -1e-300}
    small = {item: index / 4 - 2 for index, item in enumerate(_ITEMS)}
    large = {item: index / 3 for index, item in enumerate(_MANY)}
    return {
        b"zset:small": SortedSet(small | edges),
        b"zset:large": SortedSet(large | edges | awkward),
    }


def streams() -> Samples:
    stream, start_ms = Stream(), 1_700_000_000_000
    for index in range(150):
        extra = [_BINARY, b"-1"] if index % 7 == 3 else []
        stream.append((start_ms + index // 2, index % 2), [b"n", b"%d" % index, *extra])
    stream.groups[b"idle"] = Group((0, 0))
    stream.groups[b"busy"] = group = Group((start_ms + 1, 0))
    for name, entry_id in zip((b"ann", b"bob"), stream.entries, strict=False):
        group.consumers[name] = Consumer(name, start_ms + 500, start_ms + 500)
        group.assign(entry_id, group.consumers[name], start_ms + 500, 2)
    return {b"stream:groups": stream, b"stream:empty": Stream()}


def shortened_stream() -> Samples:
    """Its last id is above that of any entry. It takes RDB 10 to count what was deleted."""
    stream = Stream()
    for sequence in (1, 2, 3):
        stream.append((5, sequence), [b"field", b"value"])
    stream.delete((5, 3))
    return {b"stream:shortened": stream}


def expiring_hashes(now_ms: int) -> Samples:
    found: Samples = {}
    for name, fields in ((b"hash:small-expiring", _MANY[:3]), (b"hash:large-expiring", _MANY)):
        found[name] = value = Hash(dict.fromkeys(fields, b"value"))
        value.deadlines = {fields[0]: now_ms + DAY_MS, fields[2]: now_ms + 2 * DAY_MS}
    return found


BY_TYPE: dict[str, Callable[[], Samples]] = {
    "string": strings,
    "list": lists,
    "set": sets,
    "hash": hashes,
    "zset": sorted_sets,
    "stream": streams,
}
