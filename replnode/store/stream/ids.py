"""The id of a stream's entry, as a pair of numbers and as 16 bytes that sort in the same order."""

import struct

StreamId = tuple[int, int]  # milliseconds, sequence
RawId = bytes

MAX_ID_PART = (1 << 64) - 1
MIN_ID: StreamId = (0, 0)
MAX_ID: StreamId = (MAX_ID_PART, MAX_ID_PART)

_RAW = struct.Struct(">QQ")
ID_BYTES = _RAW.size
pack_id, unpack_id = _RAW.pack, _RAW.unpack_from

# Real servers ignore `XSETID ... MAXDELETEDID 0-0`. They read this spelling as 0-1, the nearest
# that they can be told, and a replnode that gets it from its master or its AOF reads it as 0-0.
NEVER_DELETED = b"0-01"


def format_id(entry_id: StreamId) -> bytes:
    return b"%d-%d" % entry_id


def step_id(entry_id: StreamId, step: int) -> StreamId:
    """The id that is `step` further on. The caller keeps it between MIN_ID and MAX_ID."""
    carry, sequence = divmod(entry_id[1] + step, MAX_ID_PART + 1)
    return entry_id[0] + carry, sequence
