"""What a stream remembers of its idempotent producers.

With `XADD key IDMP producer item ...` a producer names each message. For a while the stream
remembers which entry each name became, so that a message that is sent again is not added twice.
"""

from dataclasses import dataclass, field

from replnode.store.stream_blocks import StreamId

DEFAULT_DURATION_S = 100
DEFAULT_MAX_ITEMS = 100


@dataclass(slots=True)
class Producers:
    duration_s: int = DEFAULT_DURATION_S
    max_items: int = DEFAULT_MAX_ITEMS  # for each producer
    items: dict[bytes, dict[bytes, StreamId]] = field(default_factory=dict)  # oldest first
    added: int = 0
    duplicates: int = 0
