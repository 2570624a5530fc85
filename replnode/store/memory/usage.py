"""What is known about the use and the size of one database's keys.

It lies beside the values and is swapped with them. All of it stays empty unless the node tracks
its keys, which it does for `maxmemory` and its policies.
"""


class Usage:
    __slots__ = (
        "first_seen_ms",
        "frequencies",
        "sizes",
        "told_idle_time",
        "total_bytes",
        "unmeasured",
        "unmeasured_mean_bytes",
        "used_ms",
    )

    def __init__(self) -> None:
        self.used_ms: dict[bytes, int] = {}  # when each key was last used, in Unix milliseconds
        self.told_idle_time = False  # by RESTORE, which makes the node track its keys
        self.first_seen_ms = 0  # stands in for the keys that `used_ms` lacks
        self.frequencies: dict[bytes, int] = {}  # Redis's logarithmic counter, from 0 to 255
        self.sizes: dict[bytes, int] = {}
        self.total_bytes = 0  # the sum of `sizes`
        self.unmeasured: dict[bytes, object] = {}  # its keys have yet to get into `sizes`
        self.unmeasured_mean_bytes = 0.0
