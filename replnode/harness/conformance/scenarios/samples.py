"""These are the values that the kit's snapshots carry.

Each type comes in every size that changes its encoding.
"""

import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass

from replnode.rdb.format import (
    FIRST_WITH_FIELD_DEADLINES,
    FIRST_WITH_LISTPACKS,
    FIRST_WITH_STREAM_IDMP,
    FIRST_WITH_STREAM_NACKS,
    VALKEY_VERSION,
)
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Consumer, Group, Stream
from replnode.store.stream.producers import Producers
from replnode.store.values import Hash, List, Set, Value

Samples = dict[bytes, Value]

DAY_MS = 24 * 3600 * 1000
_FIRST_WITH_STREAMS = 9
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
        b"list:small": List(_ITEMS),
        b"list:many-nodes": List(_MANY * 3),
        b"list:long-items": List([b"a", _noise(300), b"b", _noise(5000), _noise(20_000), b"c"]),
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


def streams(version: int) -> Samples:
    stream, start_ms = Stream(), 1_700_000_000_000
    for index in range(150):
        extra = [_BINARY, b"-1"] if index % 7 == 3 else []
        stream.append((start_ms + index // 2, index % 2), [b"n", b"%d" % index, *extra])
    stream.groups[b"idle"] = Group((0, 0))
    stream.groups[b"busy"] = group = Group((start_ms + 1, 0))
    for name, entry_id in zip((b"ann", b"bob"), stream.entries, strict=False):
        group.consumers[name] = Consumer(name, start_ms + 500, start_ms + 500)
        group.assign(entry_id, group.consumers[name], start_ms + 500, 2)
    found: Samples = {b"stream:groups": stream, b"stream:empty": Stream()}
    return found | shortened_stream() if version >= FIRST_WITH_LISTPACKS else found


def shortened_stream() -> Samples:
    """Its last id is above that of any entry. It takes RDB 10 to count what was deleted."""
    stream = Stream()
    for sequence in (1, 2, 3):
        stream.append((5, sequence), [b"field", b"value"])
    stream.delete((5, 3))
    return {b"stream:shortened": stream}


def read_stream() -> Stream:
    """The entries 1-1 to 4-1, which the group `g` has all delivered to `ann`."""
    stream = Stream()
    stream.groups[b"g"] = group = Group((4, 1))
    group.consumers[b"ann"] = Consumer(b"ann", 5, 5)
    for ms in range(1, 5):
        stream.append((ms, 1), [b"f", b"v"])
        group.assign((ms, 1), group.consumers[b"ann"], 5, 1)
    return stream


def released_entries() -> Samples:
    stream = read_stream()
    for ms in (3, 2):
        stream.groups[b"g"].release((ms, 1), 1)
    return {b"stream:released": stream}


def idempotent_stream() -> Stream:
    """Its last entry is new, since a producer's item is forgotten as its entry grows old."""
    stream, latest = Stream(), (int(time.time() * 1000), 0)
    for entry_id in ((1, 1), latest):
        stream.append(entry_id, [b"f", b"v"])
    stream.producers = producers = Producers(86400, 7)
    producers.record(b"producer", b"item", latest)
    return stream


def expiring_hashes() -> Samples:
    found: Samples = {}
    now_ms = int(time.time() * 1000)
    for name, fields in ((b"hash:small-expiring", _MANY[:3]), (b"hash:large-expiring", _MANY)):
        found[name] = value = Hash(dict.fromkeys(fields, b"value"))
        value.deadlines = {fields[0]: now_ms + DAY_MS, fields[2]: now_ms + 2 * DAY_MS}
    return found


@dataclass(frozen=True, slots=True)
class SampleType:
    name: str
    summary: str
    make: Callable[[int], Samples]  # takes the RDB version
    least_version: int = 0

    @property
    def scenario(self) -> str:
        return f"type-{self.name}"

    @property
    def base_scenario(self) -> str:
        """That of the type which this one adds to, or else its own."""
        return f"type-{self.name.partition('-')[0]}"

    def is_among(self, scenarios: frozenset[str]) -> bool:
        return self.scenario in scenarios or self.base_scenario in scenarios

    def fits(self, version: int) -> bool:
        """Valkey's format holds what Redis's version 12 does."""
        like = FIRST_WITH_FIELD_DEADLINES if version == VALKEY_VERSION else version
        return like >= self.least_version


TYPES = (
    SampleType("string", "each encoding of a string", lambda _: strings()),
    SampleType("list", "each encoding of a list", lambda _: lists()),
    SampleType("set", "each encoding of a set", lambda _: sets()),
    SampleType("hash", "each encoding of a hash", lambda _: hashes()),
    SampleType("zset", "each encoding of a sorted set", lambda _: sorted_sets()),
    SampleType("stream", "streams, with their groups", streams, _FIRST_WITH_STREAMS),
    SampleType(
        "hash-deadlines",
        "hashes whose fields have deadlines",
        lambda _: expiring_hashes(),
        FIRST_WITH_FIELD_DEADLINES,
    ),
    SampleType(
        "stream-idmp",
        "a stream that remembers its idempotent producers",
        lambda _: {b"stream:idmp": idempotent_stream()},
        FIRST_WITH_STREAM_IDMP,
    ),
    SampleType(
        "stream-nack",
        "a group with entries that XNACK released",
        lambda _: released_entries(),
        FIRST_WITH_STREAM_NACKS,
    ),
)
