"""The `replnode tail` command attaches to a master as a replica, and prints what it sends."""

import argparse
import ssl
import sys
from collections import deque

from replnode.cli.tail_formats import write_json, write_text
from replnode.cli.tail_output import Output
from replnode.harness.errors import HarnessError
from replnode.harness.tap.events import Command, SnapshotEnd, SnapshotKey, TapError, TapEvent
from replnode.harness.tap.tap import OnePassTap, Tap
from replnode.output import printable

_IDLE_CHECK_S = 0.5


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    output = Output()
    try:
        with OnePassTap(
            options.url,
            resume=options.resume,
            retry=options.retry,
            timeout=options.timeout,
            ssl_context=_tls_context(options),
            rdb_channel=options.rdb_channel,
            dual_channel=options.dual_channel,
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
    add("--rdb-channel", action="store_true", help="offer Redis 8's second connection")
    add("--dual-channel", action="store_true", help="offer Valkey's second connection")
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
    show = write_json if options.json else write_text
    printed = tap.position
    try:
        while True:
            events = _next_events(tap)
            last = type(events[-1]) if events else None
            # Asking for an event acknowledges the one before, which must be out by then. A key
            # has no position, so its line may wait in the buffer.
            with output.uninterrupted():
                while events:  # emptied, so that a large value is gone before the next arrives
                    show(output.write, events.popleft())
                    output.end_line()
                if last is not SnapshotKey:
                    output.flush()
                printed = tap.position
            if options.snapshot_only and last is SnapshotEnd:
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


def _next_events(tap: Tap) -> deque[TapEvent]:
    """One event, or all of a transaction, which has no position inside it. None while idle."""
    events: deque[TapEvent] = deque()
    while (event := tap.poll(_IDLE_CHECK_S)) is not None:
        events.append(event)
        if not (isinstance(event, Command) and event.position.offset < event.offset):
            break
    return events
