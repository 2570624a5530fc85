"""`replnode tail` prints each event as a line of text, or as a line of JSON.

Both forms hand the line to `write` in small pieces, so that a large value is never held twice.
"""

import base64
import codecs
import json
import math
from collections.abc import Callable, Iterable, Iterator
from json.encoder import encode_basestring_ascii as _json_string
from typing import Any

from replnode.harness.tap.events import (
    Command,
    Position,
    Resumed,
    SnapshotEnd,
    SnapshotKey,
    SnapshotLibrary,
    SnapshotStart,
    TapEvent,
)
from replnode.harness.tap.values import Pairs
from replnode.harness.tap.words import PIECE_BYTES, Write, write_word, write_words

_EVENT_NAMES = {
    SnapshotStart: "snapshot-start",
    SnapshotKey: "key",
    SnapshotLibrary: "library",
    SnapshotEnd: "snapshot-end",
    Resumed: "resumed",
    Command: "command",
}


def write_text(write: Write, event: TapEvent) -> None:
    match event:
        case Command(db, args, offset):
            write(f"{offset} db{'?' if db is None else db} ")
            write_words(write, args)
        case SnapshotKey(db, key, kind, value, deadline_ms, field_deadlines_ms):
            write(f"key db{db} {kind} ")
            write_word(write, key)
            write(" ")
            _text(write, "(opaque)" if event.opaque else value)
            if deadline_ms is not None:
                write(f" deadline_ms {deadline_ms}")
            if field_deadlines_ms:
                write(" field_deadlines_ms ")
                _text(write, field_deadlines_ms)
        case SnapshotLibrary(name, code):
            write("library ")
            write_words(write, [name, code])
        case SnapshotStart(replid, offset):
            write(f"snapshot-start {replid}:{offset}")
        case SnapshotEnd(position) | Resumed(position):
            write(f"{_EVENT_NAMES[type(event)]} {position}")


def write_json(write: Write, event: TapEvent) -> None:
    fields = {name: getattr(event, name) for name in event.__slots__}
    if isinstance(event, SnapshotKey) and event.opaque:
        fields["opaque"] = True
    _json(write, {"event": _EVENT_NAMES[type(event)], **fields})


def _text(write: Write, value: Any) -> None:
    match value:
        case bytes():
            write_word(write, value)
        case dict() | Pairs():
            _pairs(write, value, _text)
        case list() | Iterator():
            write("[")
            write_words(write, value)
            write("]")
        case _:
            write(str(value))


def _json(write: Write, value: Any) -> None:
    match value:
        case bytes():
            _json_bytes(write, value)
        case str() | Position():
            write(_json_string(str(value)))
        case list() | tuple():
            _json_array(write, value)
        case dict() if type(next(iter(value), None)) is str:
            _pairs(write, value, _json)
        case dict() | Pairs():  # its names are data, which JSON's keys cannot always hold
            _json_array(write, value.items())
        case Iterator():
            _json_array(write, value)
        case float() if not math.isfinite(value):
            write(f'"{value}"')
        case None | bool():
            write("null" if value is None else json.dumps(value))
        case _:
            write(repr(value))


def _pairs(write: Write, value: dict[Any, Any] | Pairs, show: Callable[[Write, Any], None]) -> None:
    write("{")
    for index, (name, item) in enumerate(value.items()):
        if index:
            write(", ")
        show(write, name)
        write(": ")
        show(write, item)
    write("}")


def _json_array(write: Write, items: Iterable[Any]) -> None:
    write("[")
    for index, item in enumerate(items):
        if index:
            write(", ")
        _json(write, item)
    write("]")


def _json_bytes(write: Write, data: bytes) -> None:
    """A string if the bytes are UTF-8, and `{"base64": ...}` if they are not."""
    try:
        if len(data) <= PIECE_BYTES:
            write(_json_string(data.decode()))
            return
        for _ in codecs.iterdecode(_pieces(data), "utf-8"):
            pass  # nothing may be written until the last byte is known to be text
    except UnicodeDecodeError:
        write('{"base64": "')
        for piece in _pieces(data):
            write(base64.b64encode(piece).decode())
        write('"}')
        return
    write('"')
    for text in codecs.iterdecode(_pieces(data), "utf-8"):
        write(_json_string(text)[1:-1])
    write('"')


def _pieces(data: bytes) -> Iterator[bytes]:
    return (data[start : start + PIECE_BYTES] for start in range(0, len(data), PIECE_BYTES))
