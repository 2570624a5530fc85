"""Stream ids as text."""

import re

from replnode.resp.replies import CommandError, Reply
from replnode.store.stream import MAX_ID, MAX_ID_PART, MIN_ID, Stream, StreamId

_ID = re.compile(rb"\s*\+?(\d+)(?:-\s*\+?(\d+))?")
_LONGEST_ID = 127
_EXTREMES = {b"-": MIN_ID, b"+": MAX_ID}


def format_id(entry_id: StreamId) -> bytes:
    return b"%d-%d" % entry_id


def entry_reply(stream: Stream, entry_id: StreamId) -> Reply:
    return (b"%d-%d" % entry_id, stream.entries[entry_id])


def match_id(word: bytes, default_sequence: int = 0) -> StreamId | None:
    match = _ID.fullmatch(word) if len(word) <= _LONGEST_ID else None
    if match is None:
        return None
    entry_id = int(match[1]), int(match[2] or default_sequence)
    return entry_id if max(entry_id) <= MAX_ID_PART else None


def parse_id(word: bytes, default_sequence: int = 0) -> StreamId:
    entry_id = match_id(word, default_sequence)
    if entry_id is None:
        raise CommandError("ERR Invalid stream ID specified as stream command argument")
    return entry_id


def parse_position(word: bytes, default_sequence: int = 0) -> StreamId:
    """An id, or `-` or `+` for the lowest or the highest."""
    return _EXTREMES.get(word) or parse_id(word, default_sequence)


def parse_start(word: bytes) -> StreamId:
    """The first id of an interval. A leading `(` leaves the given one out."""
    if not word.startswith(b"("):
        return parse_position(word)
    excluded = parse_id(word[1:])
    if excluded == MAX_ID:
        raise CommandError("ERR invalid start ID for the interval")
    return step_id(excluded, 1)


def parse_end(word: bytes) -> StreamId:
    if not word.startswith(b"("):
        return parse_position(word, MAX_ID_PART)
    excluded = parse_id(word[1:], MAX_ID_PART)
    if excluded == MIN_ID:
        raise CommandError("ERR invalid end ID for the interval")
    return step_id(excluded, -1)


def step_id(entry_id: StreamId, step: int) -> StreamId:
    carry, sequence = divmod(entry_id[1] + step, MAX_ID_PART + 1)
    return entry_id[0] + carry, sequence
