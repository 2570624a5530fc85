"""This package turns values into the bytes of Redis's RDB format and back, with no I/O.

- `choose_version`, then `write_snapshot`, saves a keyspace.
- `Loader` loads one, and `Parser` only reports each `Entry`. Both take pieces of any size.
- `dump_value` and `restore_value` are DUMP's payloads; `dump_libraries` and `restore_libraries`
  are FUNCTION DUMP's.
- A version is an int: 1 to 14, or `VALKEY_VERSION`.
- Every failure is an `RdbError`. It is `Unsupported` if the input is sound but can never load.
"""

from replnode.rdb.format import (
    DEFAULT_VERSION,
    HEADER_BYTES,
    VALKEY_VERSION,
    RdbError,
    Unsupported,
    is_snapshot,
    parse_header,
)
from replnode.rdb.loader import Loader
from replnode.rdb.parser import Entry, OpaqueKey, Parser
from replnode.rdb.payload import (
    BadFooter,
    dump_libraries,
    dump_value,
    restore_libraries,
    restore_value,
)
from replnode.rdb.versions import choose_version, version_for_replica
from replnode.rdb.writer import write_snapshot

__all__ = [
    "DEFAULT_VERSION",
    "HEADER_BYTES",
    "VALKEY_VERSION",
    "BadFooter",
    "Entry",
    "Loader",
    "OpaqueKey",
    "Parser",
    "RdbError",
    "Unsupported",
    "choose_version",
    "dump_libraries",
    "dump_value",
    "is_snapshot",
    "parse_header",
    "restore_libraries",
    "restore_value",
    "version_for_replica",
    "write_snapshot",
]
