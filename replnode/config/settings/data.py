"""The directives about how values are held and announced."""

from dataclasses import dataclass

from replnode.config import compound, kinds
from replnode.config.directive import (
    flag,
    integer,
    long,
    setting,
    size,
)


@dataclass(init=False, repr=False, eq=False)
class Data:
    """Data"""

    notify_keyspace_events: str = setting(
        compound.EventClasses(), "", "Classes of keyspace event to publish."
    )
    lazyfree_lazy_expire: bool = flag("no", "Replicate an expiry as UNLINK instead of DEL.")
    lazyfree_lazy_server_del: bool = flag(
        "no", "Likewise for a key that RESTORE replaces with a lapsed one."
    )
    hash_max_listpack_entries: int = long(
        512, "Most fields in a hash that counts as a listpack.", alias="hash-max-ziplist-entries"
    )
    hash_max_listpack_value: int = size(
        "64", "Longest field or value in such a hash.", alias="hash-max-ziplist-value"
    )
    list_max_listpack_size: int = integer(
        -2,
        "Most items in a list that counts as a listpack; -1 to -5 mean 4 to 64 kB.",
        kinds.INT_MIN,
        alias="list-max-ziplist-size",
    )
    set_max_intset_entries: int = long(512, "Most members in a set that counts as an intset.")
    set_max_listpack_entries: int = long(128, "Most members in a set that counts as a listpack.")
    set_max_listpack_value: int = long(64, "Longest member in such a set.")
    zset_max_listpack_entries: int = long(
        128,
        "Most members in a sorted set that counts as a listpack.",
        alias="zset-max-ziplist-entries",
    )
    zset_max_listpack_value: int = size(
        "64", "Longest member in such a sorted set.", alias="zset-max-ziplist-value"
    )
    stream_node_max_entries: int = long(
        100, "Most entries in a stream node, the unit of `~` trimming."
    )
    stream_node_max_bytes: int = size("4096", "Most bytes in a stream node.")
    stream_idmp_duration: int = integer(
        100,
        "Seconds for which a new stream remembers the names that producers give their entries.",
        1,
        86400,
    )
    stream_idmp_maxsize: int = integer(
        100, "Most such names that a new stream remembers for each producer.", 1, 10000
    )
    hll_sparse_max_bytes: int = size("3000", "Size at which a HyperLogLog turns dense.")
