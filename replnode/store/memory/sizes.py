"""What a key would take on a real server, worked out from its contents alone.

The figures follow the structures of Redis 7.2 and its allocator's size classes. Newer servers pack
keys more tightly, and stay well within a factor of two. Nothing here looks at Python's own
objects, so the same data always has the same size.
"""

from collections.abc import Iterator, Reversible
from itertools import islice

from replnode.config import Config
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Stream
from replnode.store.values import Hash, List, Set, Value

EMPTY_SERVER_BYTES = 900_000
TABLE_ENTRY_BYTES = 32  # an entry of a hash table, and its share of the buckets
DEFAULT_SAMPLES = 64

_OBJECT_BYTES = 16
_STRING_HEADER_BYTES = 4
_PACKED_HEADER_BYTES = 7
_PACKED_ITEM_BYTES = 2
_PACKED_SCORE_BYTES = 6
_INTEGER_BYTES = 4
_SKIPLIST_NODE_BYTES = 48
_CONTAINER_BYTES = 80


def key_bytes(key: bytes, value: Value, config: Config, samples: int = DEFAULT_SAMPLES) -> int:
    """The size of a key and its value. A collection is judged by its last `samples` items."""
    size = TABLE_ENTRY_BYTES + _OBJECT_BYTES + _allocation(len(key) + 2)
    if isinstance(value, bytes | bytearray):
        is_number = len(value) < 19 and value.isdigit()  # which the object itself holds
        return size if is_number else size + _string_bytes(len(value))
    if isinstance(value, Stream):
        return size + value.size_bytes
    if isinstance(value, List):
        return size + _packed_bytes(len(value), _mean_length(value, samples) + _PACKED_ITEM_BYTES)
    if isinstance(value, Hash):
        return size + _hash_bytes(value, config, samples)
    if isinstance(value, Set):
        return size + _set_bytes(value, config, samples)
    return size + _sorted_set_bytes(value, config, samples)


def _hash_bytes(value: Hash, config: Config, samples: int) -> int:
    name, item = _mean_length(value, samples), _mean_length(value.values(), samples)
    count, deadline_bytes = len(value), 2 * _OBJECT_BYTES * len(value.deadlines or ())
    few = count <= config.hash_max_listpack_entries
    if few and max(name, item) <= config.hash_max_listpack_value:
        return deadline_bytes + _packed_bytes(count, name + item + 2 * _PACKED_ITEM_BYTES)
    return deadline_bytes + _table_bytes(count, _string_bytes(name) + _string_bytes(item))


def _set_bytes(value: Set, config: Config, samples: int) -> int:
    count, member = len(value), _mean_length(value, samples)
    if count <= config.set_max_intset_entries and all(map(bytes.isdigit, _last(value, samples))):
        return _packed_bytes(count, _INTEGER_BYTES)
    if count <= config.set_max_listpack_entries and member <= config.set_max_listpack_value:
        return _packed_bytes(count, member + _PACKED_ITEM_BYTES)
    return _table_bytes(count, _string_bytes(member) - _OBJECT_BYTES)  # its entries have no value


def _sorted_set_bytes(value: SortedSet, config: Config, samples: int) -> int:
    count, member = len(value), _mean_length(value.scores, samples)
    if count <= config.zset_max_listpack_entries and member <= config.zset_max_listpack_value:
        return _packed_bytes(count, member + _PACKED_ITEM_BYTES + _PACKED_SCORE_BYTES)
    return _table_bytes(count, _string_bytes(member) + _SKIPLIST_NODE_BYTES)


def _last(items: Reversible[bytes], samples: int) -> Iterator[bytes]:
    """A dict that is drained oldest first has a long run of holes at its head."""
    return islice(reversed(items), samples)


def _mean_length(items: Reversible[bytes], samples: int) -> int:
    lengths = list(map(len, _last(items, samples)))
    return -(-sum(lengths) // (len(lengths) or 1))


def _packed_bytes(count: int, item_bytes: int) -> int:
    return _allocation(_PACKED_HEADER_BYTES + count * item_bytes)


def _table_bytes(count: int, item_bytes: int) -> int:
    return _CONTAINER_BYTES + count * (TABLE_ENTRY_BYTES + item_bytes)


def _string_bytes(length: int) -> int:
    return _allocation(length + _STRING_HEADER_BYTES)


def _allocation(size: int) -> int:
    """The allocator has four sizes to each doubling. Large lists are many small blocks."""
    step = min(max(8, 1 << max((size - 1).bit_length() - 3, 0)), 4096)
    return -(-size // step) * step
