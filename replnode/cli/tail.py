"""`replnode tail`: attach to a master as a replica, and print what it sends."""

import argparse
import json
import math
import ssl
import sys
from typing import Any

from replnode.cli.tail_output import Output
from replnode.harness.errors import HarnessError
from replnode.harness.printable import printable, show_words
from replnode.harness.tap.events import (
    Command,
    Position,
    Resumed,
    SnapshotEnd,
    SnapshotKey,
    SnapshotLibrary,
    SnapshotStart,
    TapError,
    TapEvent,
)
from replnode.harness.tap.tap import Tap
from replnode.rdb.listing import describe_string

_IDLE_CHECK_S = 0.5
_EVENT_NAMES = {
    SnapshotStart: "snapshot-start",
    SnapshotKey: "key",
    SnapshotLibrary: "library",
    SnapshotEnd: "snapshot-end",
    Resumed: "resumed",
    Command: "command",
}


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    output = Output()
    try:
        with Tap(
            options.url,
            resume=options.resume,
            retry=options.retry,
            timeout=options.timeout,
            ssl_context=_tls_context(options),
        ) as tap:
            _print_events(tap, output, options)
    except (HarnessError, ValueError) as error:
        print(f"replnode tail: {printable(str(error))}", file=sys.stderr)
        return 1 if isinstance(error, HarnessError) else 2
    return 0


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="replnode tail",
        description="Attach to a master as a replica. Print the keys of its snapshot, and then "
        "each command with its offset and database.",
    )
    add = parser.add_argument
    add("url", metavar="URL", help="redis://[[user]:password@]host[:port], or rediss:// for TLS")
    add("--json", action="store_true", help="one JSON object a line")
    add("--resume", metavar="ID:OFFSET[:DB]", help="a position that an earlier run printed")
    add("--snapshot-only", action="store_true", help="stop at the end of the snapshot")
    add("--retry", type=float, default=30, metavar="S", help="after a lost link (default: 30)")
    add("--timeout", type=float, default=60, metavar="S", help="of a silent master (default: 60)")
    add("--cacert", metavar="FILE", help="the authority to trust (default: the system's)")
    add("--cert", metavar="FILE", help="a certificate to present")
    add("--key", metavar="FILE", help="its private key, unless --cert holds it")
    options = parser.parse_args(arguments)
    if options.key and not options.cert:
        parser.error("--key needs --cert")
    if options.resume and options.snapshot_only:
        parser.error("--resume skips the snapshot that --snapshot-only asks for")
    return options


def _tls_context(options: argparse.Namespace) -> ssl.SSLContext | None:
    if not (options.cacert or options.cert):
        return None
    loading = options.cacert
    try:
        context = ssl.create_default_context(cafile=options.cacert)
        if options.cert:
            loading = " and ".join(filter(None, [options.cert, options.key]))
            context.load_cert_chain(options.cert, options.key)
    except OSError as error:
        raise ValueError(f"cannot load {loading}: {error}") from None
    return context


def _print_events(tap: Tap, output: Output, options: argparse.Namespace) -> None:
    show = _as_json if options.json else _as_text
    printed = tap.position
    try:
        while True:
            if (event := tap.poll(_IDLE_CHECK_S)) is not None:
                output.add(show(event))
            # Asking for an event acknowledges the one before, which must be out by then.
            if not _is_partway(event) or (output.is_full and isinstance(event, SnapshotKey)):
                with output.uninterrupted():
                    output.flush()
                    printed = tap.position
            if options.snapshot_only and isinstance(event, SnapshotEnd):
                return
    except BrokenPipeError:
        printed = None  # there is no telling how much the reader took
        raise
    except TapError:
        output.flush()  # the keys that came before the damage
        raise
    finally:
        if printed is not None:
            print(f"replnode tail: continue with --resume {printed}", file=sys.stderr)


def _is_partway(event: TapEvent | None) -> bool:
    """Inside a snapshot or a transaction, which the tap holds whole. Neither has a position."""
    if isinstance(event, Command):
        return event.position.offset < event.offset
    return isinstance(event, SnapshotKey)


def _as_json(event: TapEvent) -> str:
    fields = {name: _jsonable(getattr(event, name)) for name in event.__slots__}
    return json.dumps({"event": _EVENT_NAMES[type(event)], **fields})


def _jsonable(value: Any) -> Any:
    match value:
        case bytes():
            return describe_string(value)
        case list() | tuple():
            return list(map(_jsonable, value))
        case set():
            return _jsonable(sorted(value))
        case dict() if type(next(iter(value), None)) is str:
            return {name: _jsonable(item) for name, item in value.items()}
        case dict():  # its names are data, which JSON's keys cannot always hold
            return _jsonable(list(value.items()))
        case Position():
            return str(value)
        case float() if not math.isfinite(value):
            return str(value)
    return value


def _as_text(event: TapEvent) -> str:
    match event:
        case Command(db, args, offset):
            return f"{offset} db{'?' if db is None else db} {show_words(args)}"
        case SnapshotKey(db, key, kind, value, deadline_ms, field_deadlines_ms):
            line = f"key db{db} {kind} {_show(key)} {_show(value)}"
            line += "" if deadline_ms is None else f" deadline_ms {deadline_ms}"
            fields = f" field_deadlines_ms {_show(field_deadlines_ms)}"
            return line + fields if field_deadlines_ms else line
        case SnapshotLibrary(name, code):
            return f"library {show_words([name, code])}"
        case SnapshotStart(replid, offset):
            return f"snapshot-start {replid}:{offset}"
        case SnapshotEnd(position) | Resumed(position):
            return f"{_EVENT_NAMES[type(event)]} {position}"


def _show(value: Any) -> str:
    match value:
        case bytes():
            return show_words([value])
        case list() | set():
            return f"[{show_words(sorted(value) if isinstance(value, set) else value)}]"
        case dict():
            return "{" + ", ".join(f"{_show(k)}: {_show(v)}" for k, v in value.items()) + "}"
    return str(value)
