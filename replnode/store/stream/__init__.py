"""A stream, with its consumer groups and its idempotent producers.

The entries and the pending lists are packed into a few large byte arrays, not held as an object
for each item. That keeps a stream about as small as it is in Redis, makes saving and loading it
mostly a copy, and lets a forked child read it without touching the pages that hold it.
"""

from replnode.store.stream.entries import Entries, Entry
from replnode.store.stream.groups import UNKNOWN, Consumer, Delivery, Group
from replnode.store.stream.ids import MAX_ID, MAX_ID_PART, MIN_ID, StreamId
from replnode.store.stream.producers import Producers
from replnode.store.stream.stream import Stream

__all__ = [
    "MAX_ID",
    "MAX_ID_PART",
    "MIN_ID",
    "UNKNOWN",
    "Consumer",
    "Delivery",
    "Entries",
    "Entry",
    "Group",
    "Producers",
    "Stream",
    "StreamId",
]
