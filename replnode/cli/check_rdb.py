"""The `replnode check-rdb` subcommand validates an RDB file, and summarises or lists its keys."""

import argparse
import gc
import json
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import BinaryIO

from replnode import rdb
from replnode.cli.progress import Progress
from replnode.rdb.format import show
from replnode.rdb.listing import describe_entry, describe_opaque, describe_string
from replnode.store.clock import Clock
from replnode.store.values import TYPE_NAMES

READ_BYTES = 256 * 1024
NAMED_OPAQUE_KEYS = 20

Key = rdb.Entry | rdb.OpaqueKey


class Tally:
    """Keeps each key's name, since a server refuses a file that repeats one, but no value."""

    def __init__(self) -> None:
        self.keys: defaultdict[int, set[bytes]] = defaultdict(set)
        self.types: defaultdict[int, Counter[str]] = defaultdict(Counter)
        self.expires = self.expired = self.opaque_count = 0
        self.first_opaque: list[rdb.OpaqueKey] = []
        self._now_ms = Clock().now_ms()

    @property
    def key_count(self) -> int:
        return sum(map(len, self.keys.values()))

    def add(self, entry: Key) -> None:
        if entry.key in self.keys[entry.db]:
            raise rdb.RdbError(f"Duplicate key in DB {entry.db}")
        self.keys[entry.db].add(entry.key)
        if isinstance(entry, rdb.OpaqueKey):
            self.types[entry.db][entry.type_name] += 1
            self.opaque_count += 1
            if self.opaque_count <= NAMED_OPAQUE_KEYS:
                self.first_opaque.append(entry)
        else:
            self.types[entry.db][TYPE_NAMES[type(entry.value)]] += 1
        if entry.deadline_ms is not None:
            self.expires += 1
            self.expired += entry.deadline_ms < self._now_ms


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="replnode check-rdb",
        description="Validate an RDB file and summarise it. Exits 0 if it is sound, else 1.",
    )
    parser.add_argument("file", help="the RDB file, or an AOF that starts with one")
    parser.add_argument("--json", action="store_true", help="list the contents, one key a line")
    try:
        options = parser.parse_args(arguments)
    except SystemExit as stop:
        return 1 if stop.code else 0  # redis-check-rdb has no other exit code
    gc.disable()  # nothing here makes cycles, and the sets of keys grow large
    try:
        with open(options.file, "rb") as file:
            error = _list(file) if options.json else _summarise(file)
    except BrokenPipeError:
        raise
    except OSError as failure:
        print(f"Cannot read {options.file}: {failure.strerror}", file=sys.stderr)
        return 1
    return 0 if error is None else 1


def parse_file(file: BinaryIO, parser: rdb.Parser, show_progress: bool = True) -> None:
    """Feed `parser` to the end of the snapshot, which need not be the end of the file."""
    total_bytes = os.fstat(file.fileno()).st_size if show_progress else 0
    with Progress("Checking the RDB", total_bytes) as progress:
        while not parser.done and (piece := file.read(READ_BYTES)):
            parser.feed(piece)
            progress.update(parser.offset)
    parser.finish()


def _read(
    file: BinaryIO, on_entry: Callable[[Key], None], show_progress: bool = True
) -> tuple[rdb.Parser, rdb.RdbError | None]:
    parser = rdb.Parser(on_entry, on_opaque=on_entry)
    try:
        parse_file(file, parser, show_progress)
    except rdb.RdbError as error:
        return parser, error
    return parser, None


def _summarise(file: BinaryIO) -> rdb.RdbError | None:
    print(f"[offset 0] Checking RDB file {show(os.fsencode(file.name))}", flush=True)
    tally = Tally()
    parser, error = _read(file, tally.add)
    if parser.version is not None:
        print(f"[info] RDB version {parser.version}")
    for name, value in parser.aux.items():
        print(f"[info] AUX FIELD {show(name)[1:-1]} = {show(value)}")
    for name in parser.libraries:
        print(f"[info] function library {show(name)}")
    for db, types in tally.types.items():
        print(f"[info] DB {db}:", ", ".join(f"{count} {name}" for name, count in types.items()))
    for module in parser.skipped_modules:
        print(f"[info] skipped data of module '{module}', which belongs to no key")
    for db, key, type_name, _ in tally.first_opaque:
        print(f"[info] opaque key {show(key)} of type {type_name} in DB {db}")
    if tally.opaque_count:
        print(f"[info] {tally.opaque_count} opaque keys, which replnode cannot load")
    if error is None:
        print(f"[offset {parser.offset}]", "Checksum OK" if parser.checksum else "No checksum")
        if parser.leftover or file.read(1):
            print(f"[offset {parser.offset}] More bytes follow the RDB, and were not checked")
        print(f"[offset {parser.offset}] \\o/ RDB looks OK! \\o/")
    else:
        print(f"--- RDB ERROR DETECTED ---\n[offset {error.offset}] {error.cause}")
        if error.key is not None:
            print(f"[additional info] Reading key {show(error.key)}")
    print(f"[info] {tally.key_count} keys read")
    print(f"[info] {tally.expires} expires")
    print(f"[info] {tally.expired} already expired")
    return error


def _list(file: BinaryIO) -> rdb.RdbError | None:
    """One JSON object, streamed. It is complete even for a damaged file, with `error` set."""
    tally = Tally()

    def print_entry(entry: Key) -> None:
        separator = ",\n" if tally.keys else "\n"
        tally.add(entry)
        readable = describe_entry(entry) if isinstance(entry, rdb.Entry) else describe_opaque(entry)
        sys.stdout.write(separator + json.dumps(readable))

    sys.stdout.write('{"keys": [')
    parser, error = _read(file, print_entry, show_progress=not sys.stdout.isatty())
    rest = {
        "version": parser.version,
        "aux": [list(map(describe_string, pair)) for pair in parser.aux.items()],
        "libraries": {
            name.decode(): describe_string(code) for name, code in parser.libraries.items()
        },
        "error": None if error is None else str(error),
    }
    print("\n], " + json.dumps(rest).removeprefix("{"))
    if error is not None:
        print(f"{file.name}: {error}", file=sys.stderr)
    return error
