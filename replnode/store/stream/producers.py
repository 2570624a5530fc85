"""What a stream remembers of its idempotent producers.

With `XADD key IDMP producer item ...` a producer names each message. For a while the stream
remembers which entry each name became, so that a message that is sent again is not added twice.
A name's age is that of its entry's id, so every copy of a stream forgets it at the same time and
nothing has to be replicated for that.
"""

from collections import OrderedDict
from dataclasses import dataclass, field, replace

import xxhash

from replnode.store.stream.ids import MAX_ID_PART, StreamId

DEFAULT_DURATION_S, LONGEST_DURATION_S = 100, 86_400
DEFAULT_MAX_ITEMS, MOST_ITEMS = 100, 10_000

Items = OrderedDict[bytes, StreamId]  # oldest first


@dataclass(slots=True)
class Producers:
    duration_s: int = DEFAULT_DURATION_S
    max_items: int = DEFAULT_MAX_ITEMS  # for each producer
    # The producer that has been silent for longest comes first.
    items: OrderedDict[bytes, Items] = field(default_factory=OrderedDict)
    item_count: int = 0
    added: int = 0
    duplicates: int = 0

    @property
    def is_configured(self) -> bool:
        return (self.duration_s, self.max_items) != (DEFAULT_DURATION_S, DEFAULT_MAX_ITEMS)

    def copy(self) -> "Producers":
        items = OrderedDict((name, known.copy()) for name, known in self.items.items())
        return replace(self, items=items)

    def find(self, producer: bytes, item: bytes, now_ms: int) -> StreamId | None:
        """The entry that an item became, if that is still remembered."""
        if self.items:  # so that producers who never come back are forgotten too
            self._forget_old_of(next(iter(self.items)), now_ms)
        if producer in self.items:
            self._forget_old_of(producer, now_ms)
        return self.items[producer].get(item) if producer in self.items else None

    def record(self, producer: bytes, item: bytes, entry_id: StreamId) -> None:
        known = self.items.setdefault(producer, OrderedDict())
        self.items.move_to_end(producer)
        self.item_count -= len(known)
        known[item] = entry_id
        known.move_to_end(item)
        if len(known) > self.max_items:
            known.popitem(last=False)
        self.item_count += len(known)
        self.added += 1

    def forget_old(self, now_ms: int) -> None:
        for producer in list(self.items):
            self._forget_old_of(producer, now_ms)

    def forget_all(self) -> None:
        self.items.clear()
        self.item_count = 0

    def _forget_old_of(self, producer: bytes, now_ms: int) -> None:
        known, cutoff_ms = self.items[producer], now_ms - self.duration_s * 1000
        while known and next(iter(known.values()))[0] <= cutoff_ms:
            known.popitem(last=False)
            self.item_count -= 1
        if not known:
            del self.items[producer]


def name_of_content(fields: list[bytes]) -> bytes:
    """The name that IDMPAUTO gives a message, whatever the order of its fields.

    It is Redis's hash, so that a duplicate is still known after a failover to or from Redis.
    """
    sums, mixes = [0, 0], [0, 0]
    for name, value in zip(fields[::2], fields[1::2], strict=True):
        digest = xxhash.xxh3_128_intdigest(name + len(name).to_bytes(8, "little") + value)
        for half, part in enumerate((digest & MAX_ID_PART, digest >> 64)):
            sums[half] += part
            mixes[half] ^= part
    return b"".join(
        ((total ^ (mix << 1 | mix >> 63)) & MAX_ID_PART).to_bytes(8, "little")
        for total, mix in zip(sums, reversed(mixes), strict=True)
    )
