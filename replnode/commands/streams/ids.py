"""Reading the stream ids that commands are given."""

import re

from replnode.resp.replies import CommandError
from replnode.store.stream import MAX_ID, MAX_ID_PART, MIN_ID, StreamId
from replnode.store.stream.ids import step_id

_ID = re.compile(rb"\s*\+?(\d+)(?:-\s*\+?(\d+))?")
_LONGEST_ID = 127
_NEVER_OVERFLOWS = 21  # with a dash and two numbers, neither of them can have 20 digits
_EXTREMES = {b"-": MIN_ID, b"+": MAX_ID}


def match_id(word: bytes, default_sequence: int = 0) -> StreamId | None:
    match = _ID.fullmatch(word) if len(word) <= _LONGEST_ID else None
    if match is None:
        return None
    entry_id = int(match[1]), int(match[2] or default_sequence)
    return entry_id if entry_id[0] <= MAX_ID_PART >= entry_id[1] else None


def parse_id(word: bytes, default_sequence: int = 0) -> StreamId:
    time_ms, _, sequence = word.partition(b"-")
    if len(word) <= _NEVER_OVERFLOWS and time_ms.isdigit() and sequence.isdigit():
        return int(time_ms), int(sequence)
    entry_id = match_id(word, default_sequence)
    if entry_id is None:
        raise CommandError("ERR Invalid stream ID specified as stream command argument")
    return entry_id


def parse_position(word: bytes, default_sequence: int = 0) -> StreamId:
    """An id, or `-` or `+` for the lowest or the highest."""
    return _EXTREMES.get(word) or parse_id(word, default_sequence)


def parse_start(word: bytes) -> StreamId:
    """The first id of an interval. A leading `(` leaves the given one out."""
    if word[:1] != b"(":
        return _EXTREMES.get(word) or parse_id(word)
    excluded = parse_id(word[1:])
    if excluded == MAX_ID:
        raise CommandError("ERR invalid start ID for the interval")
    return step_id(excluded, 1)


def parse_end(word: bytes) -> StreamId:
    if word[:1] != b"(":
        return _EXTREMES.get(word) or parse_id(word, MAX_ID_PART)
    excluded = parse_id(word[1:], MAX_ID_PART)
    if excluded == MIN_ID:
        raise CommandError("ERR invalid end ID for the interval")
    return step_id(excluded, -1)
