"""The directives about the memory limit, and about measuring latency."""

from dataclasses import dataclass

from replnode.config import compound, kinds
from replnode.config.directive import choice, flag, integer, long, setting


@dataclass(init=False, repr=False, eq=False)
class Memory:
    """Memory limit"""

    maxmemory: int = setting(
        kinds.Size(0, 2**64 - 1),
        "0",
        "Most memory that the data may take, as Redis would count it.",
    )
    maxmemory_policy: str = choice(
        "noeviction",
        "volatile-lru volatile-lfu volatile-random volatile-ttl volatile-lrm "
        "allkeys-lru allkeys-lfu allkeys-random allkeys-lrm noeviction",
        "Which keys are evicted at the limit.",
    )
    maxmemory_samples: int = integer(5, "Keys of each database compared for one eviction.", 1)
    maxmemory_eviction_tenacity: int = integer(
        10, "How long a command waits for evictions; with 100, until they are done.", 0, 100
    )
    replica_ignore_maxmemory: bool = flag(
        "yes", "Leave eviction to the master.", alias="slave-ignore-maxmemory"
    )
    lfu_log_factor: int = integer(10, "The higher, the more uses it takes to raise a frequency.")
    lfu_decay_time: int = integer(1, "Idle minutes that lower a frequency by one; 0 for never.")
    lazyfree_lazy_eviction: bool = flag("no", "Replicate an eviction as UNLINK instead of DEL.")


@dataclass(init=False, repr=False, eq=False)
class Latency:
    """Latency"""

    latency_monitor_threshold: int = long(
        0, "Milliseconds from which LATENCY records an event; 0 for never."
    )
    latency_tracking: bool = flag("yes", "Show the commands' latency percentiles and histograms.")
    latency_tracking_info_percentiles: str = setting(
        compound.Percentiles(), "50 99 99.9", "The percentiles of `INFO latencystats`."
    )
