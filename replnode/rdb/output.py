"""Writes the lengths and strings that an RDB is made of, and hands them on in bounded chunks."""

from collections.abc import Callable

import lzf

from replnode.rdb.format import (
    LENGTH_14_BITS,
    LENGTH_32_BITS,
    LENGTH_64_BITS,
    STRING_INT8,
    STRING_LZF,
    UINT64_MASK,
)
from replnode.rdb.source import LZF_MAX_BYTES
from replnode.store.stream.items import as_integer

CHUNK_BYTES = 64 * 1024
MAX_INTEGER_TEXT_BYTES = 11
MIN_COMPRESSED_BYTES = 21
MIN_SAVED_BYTES = 4


class Output:
    """With `exact`, a value gets the very encoding that Redis picks, even where that is slower."""

    def __init__(
        self, write: Callable[[bytes], object], version: int, compression: bool, exact: bool = False
    ) -> None:
        self.version = version
        self.exact = exact
        self.compression = compression
        self._write = write
        self._buffer = bytearray()

    def flush(self) -> None:
        if self._buffer:
            self._write(bytes(self._buffer))
            self._buffer.clear()

    def byte(self, byte: int) -> None:
        self._buffer.append(byte)

    def raw(self, data: bytes | bytearray) -> None:
        if len(self._buffer) + len(data) <= CHUNK_BYTES:
            self._buffer += data
            return
        for start in range(0, len(data), CHUNK_BYTES):
            self.flush()
            self._buffer += data[start : start + CHUNK_BYTES]

    def time(self, unix_ms: int) -> None:
        self.raw((unix_ms & UINT64_MASK).to_bytes(8, "little"))

    def length(self, length: int) -> None:
        if length < 2**6:
            self._buffer.append(length)
        elif length < 2**14:
            self.raw((LENGTH_14_BITS << 8 | length).to_bytes(2, "big"))
        elif length < 2**32:
            self.raw((LENGTH_32_BITS << 32 | length).to_bytes(5, "big"))
        else:
            self.raw((LENGTH_64_BITS << 64 | length).to_bytes(9, "big"))

    def string(self, text: bytes | bytearray) -> None:
        size = len(text)
        if size <= MAX_INTEGER_TEXT_BYTES:
            number = as_integer(bytes(text))
            if number is not None and -(2**31) <= number < 2**31:
                self._integer(number)
                return
        elif self.compression and MIN_COMPRESSED_BYTES <= size <= LZF_MAX_BYTES:
            packed = lzf.compress(bytes(text), size - MIN_SAVED_BYTES)
            if packed is not None:
                self.byte(STRING_LZF)
                self.length(len(packed))
                self.length(size)
                self.raw(packed)
                return
        self.length(size)
        self.raw(text)

    def _integer(self, number: int) -> None:
        form = 0 if -128 <= number < 128 else 1 if -32768 <= number < 32768 else 2
        self.byte(STRING_INT8 + form)
        self.raw(number.to_bytes(1 << form, "little", signed=True))
