"""The vocabulary of the RDB format: its versions, opcodes and type bytes, and its errors.

A file is a header that gives the version, then records, then a checksum. A record starts with one
byte, which is either an `Opcode` or the `Kind` of a key's value.
"""

import enum

from replnode.imitation import REPLNODE, VALKEY_RDB_VERSION, Server

DEFAULT_VERSION = 11
OLDEST_WRITTEN = 9
FIRST_WITH_CHECKSUM = 5
FIRST_WITH_LISTPACKS = 10  # also function libraries, and a stream's counters
FIRST_WITH_SET_LISTPACKS = 11  # also a consumer's active time
FIRST_WITH_FIELD_DEADLINES = 12
FIRST_WITH_STREAM_IDMP = 13  # also the metadata that modules attach to keys
FIRST_WITH_STREAM_NACKS = 14  # also arrays
VALKEY_VERSION = VALKEY_RDB_VERSION  # version 11, plus Valkey's own form of field deadlines

HEADER_BYTES = 9
SHOWN_NAME_BYTES = 100


class RdbError(Exception):
    """`str()` gives one line: the cause, then the key and the offset where they are known."""

    def __init__(self, cause: str, key: bytes | None = None, offset: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.key = key
        self.offset = offset

    def __str__(self) -> str:
        key = "" if self.key is None else f" in key {show(self.key)}"
        offset = "" if self.offset is None else f" at offset {self.offset}"
        return self.cause + key + offset


class Unsupported(RdbError):
    """The input is not damaged, but holds what this node cannot, so a retry would fail too."""


class Opcode(enum.IntEnum):
    KEY_METADATA = 243  # in Valkey's files, a slot import
    SLOT_INFO = 244
    FUNCTION = 245
    FUNCTION_PRERELEASE = 246
    MODULE_AUX = 247
    IDLE = 248
    FREQUENCY = 249
    AUX = 250
    RESIZE_DB = 251
    DEADLINE_MS = 252
    DEADLINE_SECONDS = 253
    SELECT_DB = 254
    END = 255


class Kind(enum.IntEnum):
    """The type byte before a key: a value's type and its encoding."""

    STRING = 0
    LIST = 1
    SET = 2
    ZSET_TEXT = 3
    HASH = 4
    ZSET = 5
    MODULE_PRERELEASE = 6
    MODULE = 7
    HASH_ZIPMAP = 9
    LIST_ZIPLIST = 10
    SET_INTSET = 11
    ZSET_ZIPLIST = 12
    HASH_ZIPLIST = 13
    LIST_QUICKLIST = 14
    STREAM = 15
    HASH_LISTPACK = 16
    ZSET_LISTPACK = 17
    LIST_QUICKLIST_2 = 18
    STREAM_2 = 19
    SET_LISTPACK = 20
    STREAM_3 = 21
    HASH_DEADLINES_PRERELEASE = 22
    HASH_LISTPACK_DEADLINES_PRERELEASE = 23
    HASH_DEADLINES = 24
    HASH_LISTPACK_DEADLINES = 25
    STREAM_4 = 26
    STREAM_5 = 27
    ARRAY = 28


VALKEY_HASH_DEADLINES = 22  # the two families gave this number to different layouts

# The first byte of a length, or of a string that is not stored plainly.
LENGTH_14_BITS, LENGTH_32_BITS, LENGTH_64_BITS = 0x40, 0x80, 0x81
STRING_INT8, STRING_INT16, STRING_INT32, STRING_LZF = 0xC0, 0xC1, 0xC2, 0xC3

PLAIN_NODE, PACKED_NODE = 1, 2  # of a quicklist
UINT64_MASK = (1 << 64) - 1


def show(name: bytes) -> str:
    """A key or field, quoted and safe for one line of a log."""
    return repr(name[:SHOWN_NAME_BYTES])[1:] + ("..." if len(name) > SHOWN_NAME_BYTES else "")


def is_snapshot(start: bytes) -> bool:
    """Whether a file that starts with these bytes (six are enough) claims to be an RDB."""
    return start.startswith((b"REDIS", b"VALKEY"))


def is_readable(version: int, server: Server = REPLNODE) -> bool:
    if version == VALKEY_VERSION:
        return server.reads_valkey_rdb
    return 1 <= version <= server.newest_rdb_read


def holds(version: int, needed: int) -> bool:
    """Whether `version` can say all that Redis's version `needed` can."""
    return needed <= (FIRST_WITH_FIELD_DEADLINES if version == VALKEY_VERSION else version)


def make_header(version: int) -> bytes:
    return (b"VALKEY%03d" if version == VALKEY_VERSION else b"REDIS%04d") % version


def parse_header(header: bytes, server: Server = REPLNODE) -> int:
    """The version in a file's first `HEADER_BYTES`. Raises unless it is one that `server` reads."""
    digits = header[:HEADER_BYTES].removeprefix(b"REDIS").removeprefix(b"VALKEY")
    if len(header) < HEADER_BYTES or not is_snapshot(header) or not digits.isdigit():
        raise RdbError("Wrong signature trying to load DB from file", offset=0)
    if header.startswith(b"VALKEY") and not server.reads_valkey_rdb:
        raise Unsupported("Wrong signature trying to load DB from file", offset=0)
    version = int(digits)
    if not is_readable(version, server) or not header.startswith(make_header(version)):
        raise Unsupported(f"Can't handle RDB format version {version}", offset=0)
    return version
