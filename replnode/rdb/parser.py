"""The parser of a snapshot, which takes the bytes in pieces of any size and reports each key.

It reads the records that frame the keys, and leaves each value to `read_values`.
"""

import copy
import re
from collections.abc import Callable
from typing import NamedTuple

from replnode.imitation import REPLNODE, Server
from replnode.rdb import opaque
from replnode.rdb.format import (
    FIRST_WITH_CHECKSUM,
    FIRST_WITH_STREAM_IDMP,
    HEADER_BYTES,
    UINT64_MASK,
    VALKEY_VERSION,
    Opcode,
    RdbError,
    Unsupported,
    parse_header,
    show,
)
from replnode.rdb.read_values import is_empty, read_value
from replnode.rdb.source import Reading, Source
from replnode.resp.quoting import split_words
from replnode.store.values import Value

FIRST_OPCODE = min(Opcode)
MAX_AUX_FIELDS = 1024


class Entry(NamedTuple):
    db: int
    key: bytes
    value: Value
    deadline_ms: int | None
    kind: int  # the type byte, which also tells the encoding


class OpaqueKey(NamedTuple):
    """A key whose value a node cannot hold: an array, or a module's data."""

    db: int
    key: bytes
    type_name: str
    deadline_ms: int | None


def add_library(libraries: dict[bytes, bytes], code: bytes) -> None:
    """Only the name is checked here. The scripting engine judges the rest."""
    try:
        words = split_words(code[: code.index(b"\n")])
    except ValueError:
        words = []
    names = [word[5:] for word in words if re.fullmatch(rb"(?i)name=\w+", word)]
    if not code.startswith(b"#!") or len(names) != 1:
        raise RdbError("Function library without valid metadata")
    if names[0] in libraries:
        raise RdbError(f"Duplicate function library {show(names[0])}")
    libraries[names[0]] = code


class Parser:
    """Call `feed` until `done`, and `finish` if the input ends first, or `close` to give up.

    - `on_entry` gets each key as soon as its value is whole. Nothing else keeps it.
    - `on_opaque` gets each key that a node cannot hold. Without it, such a key is `Unsupported`.
    - `version`, `aux`, `libraries` and `offset` follow the input. Once `done`, `leftover` holds
      the bytes that were fed after the checksum, and `offset` is the snapshot's size.
    - Versions that the imitated `server` does not read are refused.
    - After an `RdbError` the parser is spent, and raises the same error again.
    """

    def __init__(
        self,
        on_entry: Callable[[Entry], object],
        *,
        on_opaque: Callable[[OpaqueKey], object] | None = None,
        verify_checksum: bool = True,
        server: Server = REPLNODE,
    ) -> None:
        self.version: int | None = None
        self.aux: dict[bytes, bytes] = {}
        self.libraries: dict[bytes, bytes] = {}
        self.checksum = 0  # as stored; 0 when the writer made none
        self.empty_keys = 0  # skipped, as Redis skips them
        self.skipped_modules: list[str] = []  # those with records that belong to no key
        self.done = False
        self.leftover = b""
        self._on_entry = on_entry
        self._on_opaque = on_opaque
        self._verify_checksum = verify_checksum
        self._server = server
        self._source = Source(verify_checksum)
        self._db = 0
        self._key: bytes | None = None
        self._usage: dict[int, int] = {}  # the IDLE and FREQUENCY of the key that follows
        self._error: RdbError | None = None
        self._steps = self._parse()

    @property
    def offset(self) -> int:
        return self._source.offset

    def feed(self, piece: bytes | bytearray | memoryview) -> None:
        if self._error is not None:
            raise copy.copy(self._error)
        if self.done:
            self.leftover += piece
            return
        self._source.refill(bytes(piece))
        try:
            next(self._steps, None)
        except RdbError as error:
            raise self._fail(error) from None
        except MemoryError:
            raise self._fail(RdbError("Out of memory")) from None
        if self.done:
            self.close()

    def finish(self) -> None:
        """The input has ended. Raises unless the snapshot was whole."""
        self.feed(b"")
        if not self.done:
            raise self._fail(RdbError("Unexpected EOF reading RDB file"))

    def close(self) -> None:
        """Give up on the input, and free any half-read value without waiting for the collector."""
        self._steps.close()
        self._source.refill(b"")

    def _fail(self, error: RdbError) -> RdbError:
        error.key = self._key
        if error.offset is None:
            error.offset = self.offset
        self._error = copy.copy(error)  # without the traceback, which holds the half-read value
        self.close()
        return error

    def _parse(self) -> Reading[None]:
        source = self._source
        self.version = version = parse_header((yield from source.take(HEADER_BYTES)), self._server)
        deadline_ms = None
        while True:
            while deadline_ms is None and not self._usage and self._between_records():
                yield from source.extend()
            kind = yield from source.byte()
            if kind < FIRST_OPCODE:
                yield from self._read_entry(kind, version, deadline_ms)
                deadline_ms = None
            elif kind == Opcode.KEY_METADATA:
                yield from self._read_entry_with_metadata(version, deadline_ms)
                deadline_ms = None
            elif kind == Opcode.DEADLINE_MS:
                deadline_ms = yield from source.integer(8)
            elif kind == Opcode.DEADLINE_SECONDS:
                deadline_ms = 1000 * (yield from source.integer(4))
            elif kind == Opcode.END:
                break
            else:
                yield from self._read_record(kind)
        if version >= FIRST_WITH_CHECKSUM:
            yield from self._read_checksum()
        self._complete()

    def _read_entry(self, kind: int, version: int, deadline_ms: int | None) -> Reading[None]:
        source = self._source
        self._key = key = yield from source.string()
        deadline_ms = None if deadline_ms == -1 else deadline_ms
        if opaque.is_opaque(kind, version):
            type_name = yield from opaque.read_type_name(source, kind)
            if self._on_opaque is None:
                raise opaque.refusal(kind, type_name)
            yield from opaque.skip_value(source, kind, type_name)
            self._on_opaque(OpaqueKey(self._db, key, type_name, deadline_ms))
        elif is_empty(value := (yield from read_value(source, kind, version))):
            self.empty_keys += 1
        else:
            self._on_entry(Entry(self._db, key, value, deadline_ms, kind))
        self._key = None
        self._usage.clear()

    def _read_entry_with_metadata(self, version: int, deadline_ms: int | None) -> Reading[None]:
        if version == VALKEY_VERSION:
            raise Unsupported("Cluster mode is not supported: found a slot import in progress")
        if version < FIRST_WITH_STREAM_IDMP:
            raise RdbError(f"Unknown RDB type {Opcode.KEY_METADATA}")
        required = yield from opaque.skip_key_metadata(self._source)
        kind = yield from self._source.byte()
        # Whoever takes opaque keys only looks at the data, and can do without the metadata.
        if required is not None and self._on_opaque is None:
            self._key = yield from self._source.string()
            raise Unsupported(f"Modules are not supported: found metadata of class '{required}'")
        yield from self._read_entry(kind, version, deadline_ms)

    def _read_record(self, opcode: int) -> Reading[None]:
        source = self._source
        match opcode:
            case Opcode.SELECT_DB:
                self._select((yield from source.length()))
            case Opcode.RESIZE_DB:
                for _ in range(2):  # claimed sizes, which never allocate
                    yield from source.length()
            case Opcode.AUX:
                name = yield from source.string()
                value = yield from source.string()
                if len(self.aux) < MAX_AUX_FIELDS:
                    self.aux[name] = value
            case Opcode.FUNCTION:
                add_library(self.libraries, (yield from source.string()))
            case Opcode.IDLE:
                self._usage[opcode] = yield from source.length()
            case Opcode.FREQUENCY:
                self._usage[opcode] = yield from source.byte()
            case Opcode.SLOT_INFO:
                for _ in range(3):
                    yield from source.length()
            case Opcode.MODULE_AUX:
                module = yield from opaque.skip_module_record(source)
                if len(self.skipped_modules) < MAX_AUX_FIELDS:
                    self._skipped(module)
            case Opcode.FUNCTION_PRERELEASE:
                raise RdbError("Pre-release function format not supported")

    def _read_checksum(self) -> Reading[None]:
        computed, offset = self._source.checksum(), self.offset
        self.checksum = (yield from self._source.integer(8)) & UINT64_MASK
        if self._verify_checksum and self.checksum not in (0, computed):
            cause = f"Wrong RDB checksum expected: ({self.checksum:x}) got: ({computed:x})"
            raise RdbError(f"RDB CRC error: {cause}", offset=offset)

    def _select(self, db: int) -> None:
        self._db = db

    def _skipped(self, module: str) -> None:
        if module not in self.skipped_modules:
            self.skipped_modules.append(module)

    def _between_records(self) -> bool:
        """A subclass may consume whole entries here, and ask to go on once more has arrived."""
        return False

    def _complete(self) -> None:
        self.leftover = self._source.piece[self._source.position :]
        self.done = True
