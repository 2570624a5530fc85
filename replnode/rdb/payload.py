"""Makes and reads the payloads of DUMP and FUNCTION DUMP.

A payload is a value or some libraries as an RDB has them, then the RDB version and a checksum.
"""

import io
from collections.abc import Callable
from typing import TypeVar

from replnode.imitation import REPLNODE, Server
from replnode.rdb import opaque
from replnode.rdb.checksum import crc64
from replnode.rdb.format import (
    FIRST_WITH_LISTPACKS,
    Opcode,
    RdbError,
    is_readable,
)
from replnode.rdb.output import Output
from replnode.rdb.parser import add_library
from replnode.rdb.read_values import is_empty, read_value
from replnode.rdb.source import Reading, Source
from replnode.rdb.versions import exact_version
from replnode.rdb.write_values import write_value
from replnode.rdb.writer import write_libraries
from replnode.store.values import Value

T = TypeVar("T")

VERSION_BYTES, CHECKSUM_BYTES = 2, 8
FOOTER_BYTES = VERSION_BYTES + CHECKSUM_BYTES


class BadFooter(RdbError):
    """The payload's version or checksum is wrong, so its body was not looked at."""


def dump_value(
    value: Value, configured: int | None = None, compression: bool = True, server: Server = REPLNODE
) -> bytes:
    """`configured` is the `rdb-version` directive. Raises if that is too old for the value."""
    version = configured or server.rdb_version or max(exact_version(value), FIRST_WITH_LISTPACKS)
    return _seal(lambda out: write_value(out, value), version, compression, server)


def restore_value(payload: bytes, server: Server = REPLNODE) -> Value:
    source, version = _unseal(payload, server)
    kind = _read_now(source.byte())
    if kind == Opcode.KEY_METADATA and not _read_now(opaque.skip_key_metadata(source)):
        kind = _read_now(source.byte())
    if opaque.is_opaque(kind, version):
        raise opaque.refusal(kind, _read_now(opaque.read_type_name(source, kind)))
    value = _read_now(read_value(source, kind, version))
    if is_empty(value):
        raise RdbError("Empty collection")
    return value


def payload_version(payload: bytes) -> int:
    return int.from_bytes(payload[-FOOTER_BYTES:-CHECKSUM_BYTES], "little")


def dump_libraries(
    libraries: dict[bytes, bytes],
    configured: int | None = None,
    compression: bool = True,
    server: Server = REPLNODE,
) -> bytes:
    version = configured or server.rdb_version or FIRST_WITH_LISTPACKS
    return _seal(lambda out: write_libraries(out, libraries), version, compression, server)


def restore_libraries(payload: bytes, server: Server = REPLNODE) -> dict[bytes, bytes]:
    """Library name to source."""
    source, _ = _unseal(payload, server)
    libraries: dict[bytes, bytes] = {}
    while source.position < len(source.piece):
        opcode = _read_now(source.byte())
        if opcode == Opcode.FUNCTION_PRERELEASE:
            raise RdbError("Pre-GA function format not supported")
        if opcode != Opcode.FUNCTION:
            raise RdbError("given type is not a function")
        add_library(libraries, _read_now(source.string()))
    return libraries


def _seal(
    write_body: Callable[[Output], None], version: int, compression: bool, server: Server
) -> bytes:
    payload = io.BytesIO()
    out = Output(payload.write, version, compression, exact=server is not REPLNODE)
    write_body(out)
    out.raw(version.to_bytes(VERSION_BYTES, "little"))
    out.flush()
    payload.write(crc64(payload.getvalue(), 0).to_bytes(CHECKSUM_BYTES, "little"))
    return payload.getvalue()


def _unseal(payload: bytes, server: Server) -> tuple[Source, int]:
    version = payload_version(payload)
    checksum = int.from_bytes(payload[-CHECKSUM_BYTES:], "little")
    if (
        len(payload) < FOOTER_BYTES
        or not is_readable(version, server)
        or checksum != crc64(payload[:-CHECKSUM_BYTES], 0)
    ):
        raise BadFooter("DUMP payload version or checksum are wrong")
    source = Source()
    source.refill(payload[:-FOOTER_BYTES])
    return source, version


def _read_now(reading: Reading[T]) -> T:
    try:
        next(reading)
    except StopIteration as finished:
        result: T = finished.value
        return result
    raise RdbError("The payload ends early")
