"""Works out what Redis would say of a value: its encoding, and the order of a small set.

An encoding follows from what the value holds now, whereas Redis remembers that it was once large.
"""

from collections.abc import Iterable
from itertools import chain

from replnode.config import Config
from replnode.resp.numbers import parse_int
from replnode.store.sorted_set import SortedSet
from replnode.store.values import Hash, List, Set, Value

_MAX_EMBEDDED_BYTES = 44
_LIST_NODE_BYTES = (4096, 8192, 16384, 32768, 65536)  # for list-max-listpack-size -1 to -5
_COUNTED_LIST_NODE_BYTES = 8192
_LISTPACK_FRAME_BYTES = 7


def encoding_of(value: Value, config: Config) -> str:
    """Looks at no more items than the configured thresholds."""
    if isinstance(value, bytearray):
        return "raw"
    if isinstance(value, bytes):
        if parse_int(value) is not None:
            return "int"
        return "embstr" if len(value) <= _MAX_EMBEDDED_BYTES else "raw"
    if isinstance(value, List):
        return "listpack" if _fits_one_node(value, config.list_max_listpack_size) else "quicklist"
    if isinstance(value, Set):
        return _set_encoding(value, config)
    if isinstance(value, Hash):
        return _hash_encoding(value, config)
    if isinstance(value, SortedSet):
        few = len(value) <= config.zset_max_listpack_entries
        packed = few and _longest(value.scores) <= config.zset_max_listpack_value
        return "listpack" if packed else "skiplist"
    return "stream"


def set_order(members: Iterable[bytes], config: Config) -> list[bytes]:
    """A few integers in ascending order, as an intset gives them; anything else as it is."""
    listed = list(members)
    if len(listed) <= config.set_max_intset_entries:
        try:
            return sorted(listed, key=int)
        except ValueError:
            pass
    return listed


def _set_encoding(value: Set, config: Config) -> str:
    if len(value) <= config.set_max_intset_entries and None not in map(parse_int, value):
        return "intset"
    few = len(value) <= config.set_max_listpack_entries
    return "listpack" if few and _longest(value) <= config.set_max_listpack_value else "hashtable"


def _hash_encoding(value: Hash, config: Config) -> str:
    few = len(value) <= config.hash_max_listpack_entries
    if not few or _longest(chain(value, value.values())) > config.hash_max_listpack_value:
        return "hashtable"
    return "listpackex" if value.deadlines else "listpack"


def _longest(strings: Iterable[bytes]) -> int:
    return max(map(len, strings), default=0)


def _fits_one_node(items: List, setting: int) -> bool:
    if setting >= 0 and len(items) > max(setting, 1):
        return False
    room = _COUNTED_LIST_NODE_BYTES if setting >= 0 else _LIST_NODE_BYTES[min(-setting, 5) - 1]
    return len(items) < room and _LISTPACK_FRAME_BYTES + sum(map(_packed_bytes, items)) <= room


def _packed_bytes(item: bytes) -> int:
    """An item's size in a listpack, with its header and its back length."""
    number = parse_int(item)
    if number is None:
        size = len(item) + (1 if len(item) < 64 else 2 if len(item) < 4096 else 5)
    elif 0 <= number < 128:
        size = 1
    else:
        widths = ((13, 2), (16, 3), (24, 4), (32, 5), (64, 9))
        size = next(width for bits, width in widths if max(number, ~number).bit_length() < bits)
    return size + (size.bit_length() + 6) // 7
