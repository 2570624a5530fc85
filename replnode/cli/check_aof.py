"""`replnode check-aof`: validate an AOF, cut off its damage, or take it back to a point in time.

The report's lines and the exit codes are those of redis-check-aof, since scripts read them.
"""

import argparse
import gc
import os
import re
from dataclasses import dataclass
from typing import BinaryIO

from replnode import rdb
from replnode.aof.annotations import Annotation
from replnode.aof.manifest import ManifestError
from replnode.aof.reader import AofError, AofReader
from replnode.cli.check_rdb import parse_file
from replnode.cli.progress import Progress
from replnode.persistence.aof.folder import is_in_use, keep_tail, read_manifest
from replnode.persistence.aof.rehearsal import Rehearsal
from replnode.persistence.disk import Disk, reason
from replnode.persistence.loading import LoadError

_READ_BYTES = 256 << 10
_MANIFEST_START = re.compile(rb"(#.*\n)*file")


class Refusal(Exception):
    """The last line of the report, for a run that exits with 1."""


@dataclass
class Findings:
    valid_bytes: int
    problem: str | None = None
    later_from: int | None = None  # where the commands after the wanted time start


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="replnode check-aof",
        description="Validate or repair an AOF. What is cut off is kept in FILE.bak. "
        "Exits 0 if the AOF is sound at the end, else 1.",
    )
    parser.add_argument("file", metavar="FILE|MANIFEST", help="one AOF file, or a manifest")
    parser.add_argument("--fix", action="store_true", help="cut at the first damage; asks first")
    parser.add_argument(
        "--truncate-to-timestamp",
        type=int,
        metavar="T",
        help="drop the commands after Unix time T; needs aof-timestamp-enabled",
    )
    try:
        options = parser.parse_args(arguments)
    except SystemExit as stop:
        return int(bool(stop.code))
    gc.disable()  # reading makes no cycles
    try:
        Checker(options.fix, options.truncate_to_timestamp).check(options.file)
    except BrokenPipeError:
        raise
    except OSError as error:
        print(f"Cannot use file {error.filename or options.file}: {reason(error)}, aborting...")
    except (Refusal, ManifestError) as error:
        print(error)
    else:
        return 0
    return 1


class Checker:
    def __init__(self, fix: bool, timestamp: int | None) -> None:
        self._fix = fix
        self._timestamp = timestamp
        self._rehearsal = Rehearsal()

    def check(self, path: str) -> None:
        if path.endswith(".manifest") or _MANIFEST_START.match(_start_of(path)):
            self._check_parts(path)
        else:
            print("Start checking Old-Style AOF")
            self._check_file("AOF", path, path, is_last=True)

    def _check_parts(self, manifest_path: str) -> None:
        print("Start checking Multi Part AOF")
        manifest = read_manifest(manifest_path)
        paths = [os.path.join(os.path.dirname(manifest_path), p.name) for p in manifest.parts]
        sizes = list(map(os.path.getsize, paths))
        for index, (part, path) in enumerate(zip(manifest.parts, paths, strict=True)):
            if part == manifest.base:
                encoding = "RDB" if rdb.is_snapshot(_start_of(path)) else "RESP"
                print(f"Start to check BASE AOF ({encoding} format).")
            elif part == manifest.increments[0]:
                print("Start to check INCR files.")
            kind = "BASE AOF" if part == manifest.base else "INCR AOF"
            self._check_file(kind, part.name, path, is_last=not any(sizes[index + 1 :]))
        print("All AOF files and manifest are valid")

    def _check_file(self, kind: str, name: str, path: str, is_last: bool) -> None:
        size = os.path.getsize(path)
        if size == 0:
            print(f"{kind} {name} is empty")
            return
        with open(path, "rb") as file:
            if rdb.is_snapshot(_start_of(path)):
                self._check_preamble(file, name)
            findings = self._read_commands(file, size)
        if findings.later_from is not None:
            self._go_back_in_time(name, path, findings.later_from, is_last)
            self._check_understood(name, path)
            return
        valid_bytes = findings.valid_bytes
        if findings.problem:
            print(findings.problem)
        print(
            f"AOF analyzed: filename={name}, size={size}, ok_up_to={valid_bytes}, "
            f"ok_up_to_line={_line_at(path, valid_bytes)}, diff={size - valid_bytes}"
        )
        if valid_bytes < size:
            self._repair(name, path, valid_bytes, is_last)
        self._check_understood(name, path)
        if valid_bytes < size:
            return
        if self._timestamp is not None:
            print(f"Truncate nothing in AOF {name} to timestamp {self._timestamp}")
        print(f"{kind} {name} is valid")

    def _check_understood(self, name: str, path: str) -> None:
        try:
            with open(path, "rb") as file, Progress("Replaying", os.path.getsize(path)) as progress:
                self._rehearsal.replay(file, name, progress.update)
        except LoadError as error:
            raise Refusal(
                f"{error}\nAOF {name} is not valid for replnode, which would refuse to start. It "
                "is not damaged, so --fix leaves it: load it with the server that wrote it."
            ) from None

    def _check_preamble(self, file: BinaryIO, name: str) -> None:
        parser = rdb.Parser(lambda entry: None)
        try:
            parse_file(file, parser)
        except rdb.RdbError as error:
            raise Refusal(f"{error}\nRDB preamble of AOF file is not sane, aborting.") from None
        written = parser.aux.get(b"ctime", b"")[:18]
        if self._timestamp is not None and written.isdigit() and int(written) > self._timestamp:
            raise Refusal(f"The snapshot in {name} is from {int(written)}, too late, aborting...")
        print("RDB preamble is OK, proceeding with AOF tail...")
        file.seek(parser.offset)

    def _read_commands(self, file: BinaryIO, size: int) -> Findings:
        reader = AofReader(file.read, file.tell())
        try:
            with Progress("Checking", size) as progress:
                for item in reader:
                    progress.update(reader.offset)
                    if isinstance(item, Annotation) and self._is_too_late(item):
                        return Findings(size, later_from=min(item.start, reader.valid_bytes))
        except AofError as error:
            return Findings(reader.valid_bytes, str(error))
        if reader.in_transaction:
            return Findings(reader.valid_bytes, "Reached EOF before reading EXEC for MULTI")
        torn = reader.valid_bytes < size
        return Findings(reader.valid_bytes, "The file ends inside a command" if torn else None)

    def _is_too_late(self, annotation: Annotation) -> bool:
        return self._timestamp is not None and (annotation.timestamp or 0) > self._timestamp

    def _go_back_in_time(self, name: str, path: str, offset: int, is_last: bool) -> None:
        if offset == 0:
            raise Refusal(f"AOF {name} has nothing before timestamp {self._timestamp}, aborting...")
        if not is_last:
            raise Refusal(
                f"Failed to truncate AOF {name} to timestamp {self._timestamp} to offset {offset} "
                "because it is not the last file.\n"
                "To go that far back, take the later files out of the manifest first."
            )
        self._cut(path, offset)
        print(f"Successfully truncated AOF {name} to timestamp {self._timestamp}")

    def _repair(self, name: str, path: str, offset: int, is_last: bool) -> None:
        if not self._fix:
            raise Refusal(f"AOF {name} is not valid. Use the --fix option to try fixing it.")
        if not is_last:
            raise Refusal(
                f"Failed to truncate AOF {name} because it is not the last file\n"
                "To give up all that follows, take the later files out of the manifest first."
            )
        size = os.path.getsize(path)
        print(
            f"This will shrink the AOF {name} from {size} bytes, "
            f"with {size - offset} bytes, to {offset} bytes"
        )
        if not _confirmed():
            raise Refusal("Aborting...")
        self._cut(path, offset)
        print(f"Successfully truncated AOF {name}")

    def _cut(self, path: str, offset: int) -> None:
        if is_in_use(path):
            raise Refusal("A running node is using this AOF: stop it first. Aborting...")
        disk = Disk()
        backup_path = keep_tail(disk, path, offset)
        disk.truncate(path, offset)
        print(f"The {os.path.getsize(backup_path)} bytes that were cut are in {backup_path}")


def _confirmed() -> bool:
    try:
        return input("Continue? [y/N]: ").lower().startswith("y")
    except (EOFError, UnicodeDecodeError):
        return False


def _start_of(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(4096)


def _line_at(path: str, offset: int) -> int:
    line = 1
    with open(path, "rb") as file:
        while piece := file.read(min(_READ_BYTES, offset - file.tell())):
            line += piece.count(b"\n")
    return line
