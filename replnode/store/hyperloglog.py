"""A HyperLogLog estimates how many distinct elements it has seen. These have Redis's bytes.

A counter is a 16-byte header and 16,384 registers. The header is `HYLL`, an encoding byte, three
spare bytes and the last count, little-endian, whose top bit is set once it is stale.

- Dense: six bits a register, packed from the least significant bit up.
- Sparse: runs of equal registers. `00xxxxxx` is 1-64 zeros, `01xxxxxx xxxxxxxx` is 1-16,384
  zeros, and `1vvvvvxx` is 1-4 registers of a value from 1 to 32.

The same registers have many sparse spellings. A replica must arrive at its master's, so runs are
split and joined exactly where Redis does it.
"""

import base64
import bisect
import math
import re
import string
import struct
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache
from itertools import accumulate

from replnode.resp.replies import CommandError
from replnode.store.values import String

_INDEX_BITS = 14
REGISTERS = 1 << _INDEX_BITS
_MAX_RANK = 64 - _INDEX_BITS + 1

_MAGIC = b"HYLL"
_ENCODING_AT, _DENSE, _SPARSE = 4, 0, 1
_COUNT_AT, _HEADER_BYTES = 8, 16
_STALE = 0x80
_DENSE_BYTES = _HEADER_BYTES + REGISTERS * 6 // 8

_RUN = re.compile(rb"[\x40-\x7f].|.", re.DOTALL)
_LONG_RUN = re.compile(rb"[\x40-\x7f].?", re.DOTALL)
_MAX_SHORT_ZEROS, _MAX_RUN_VALUE, _MAX_RUN_LENGTH = 64, 32, 4
_JOIN_ATTEMPTS = 5

# Base64 is a six-bit packing too, so the standard library unpacks the registers at C speed.
_BASE64 = (string.ascii_uppercase + string.ascii_lowercase + string.digits + "+/").encode()
_FROM_BASE64 = bytes.maketrans(_BASE64, bytes(range(64)))
_TO_BASE64 = bytes.maketrans(bytes(range(64)), _BASE64)
_TOP_BITS = int.from_bytes(b"\x80" * REGISTERS)

_MASK_64 = (1 << 64) - 1
_MURMUR_FACTOR = 0xC6A4A7935BD1E995
_MURMUR_SEED = 0xADC83B19

Observation = tuple[int, int]  # a register's index, and a value that it must reach


class CorruptCounterError(CommandError):
    """The sparse runs do not add up to 16,384 registers."""

    def __init__(self) -> None:
        super().__init__("INVALIDOBJ Corrupted HLL object detected")


def new() -> bytearray:
    return bytearray(_MAGIC + bytes([_SPARSE])).ljust(_HEADER_BYTES, b"\0") + _run(0, REGISTERS)


def is_counter(data: String) -> bool:
    if len(data) < _HEADER_BYTES or not data.startswith(_MAGIC):
        return False
    return is_sparse(data) or (data[_ENCODING_AT] == _DENSE and len(data) == _DENSE_BYTES)


def is_sparse(counter: String) -> bool:
    return counter[_ENCODING_AT] == _SPARSE


def observe(element: bytes) -> Observation:
    """The hash's low bits choose a register; the rest count for the place of their lowest one."""
    hashed = _murmur_64a(element)
    rest = (hashed >> _INDEX_BITS) | (1 << (_MAX_RANK - 1))
    return hashed & (REGISTERS - 1), (rest & -rest).bit_length()


def record(counter: bytearray, observations: Iterable[Observation], sparse_max_bytes: int) -> int:
    """Raise registers, and return how many times one rose. An error changes nothing."""
    remaining = iter(observations)
    raised = 0
    if is_sparse(counter):
        runs = _Runs(counter, sparse_max_bytes)
        raised, overflow = runs.record(remaining)
        if overflow is not None:
            _store_dense(counter, _expand(runs.data))
            raised += _raise_dense(counter, *overflow)
        elif raised:
            counter[_HEADER_BYTES:] = runs.data
    for index, value in remaining:
        raised += _raise_dense(counter, index, value)
    return raised


def registers(counter: String) -> bytes:
    """One byte a register."""
    if is_sparse(counter):
        return _expand(counter[_HEADER_BYTES:])
    return base64.b64encode(counter[: _HEADER_BYTES - 1 : -1]).translate(_FROM_BASE64)[::-1]


def union(all_registers: Iterable[bytes]) -> bytes:
    """The highest value of each register, compared all at once in one large integer."""
    highest = 0
    for other in map(int.from_bytes, all_registers):
        # A byte's top bit survives the subtraction where `highest` is not the smaller.
        keep = ((((highest | _TOP_BITS) - other) & _TOP_BITS) >> 7) * 0xFF
        highest = (highest & keep) | (other & ~keep)
    return highest.to_bytes(REGISTERS)


def make_dense(counter: bytearray, values: bytes | None = None) -> None:
    """Change the encoding, and the registers too if `values` is given."""
    _store_dense(counter, registers(counter) if values is None else values)


def describe_runs(counter: String) -> bytes:
    words = []
    for run in _RUN.findall(counter, _HEADER_BYTES):
        if _value(run):
            words.append(b"v:%d,%d" % (_value(run), _length(run)))
        else:
            words.append(b"%s:%d" % (b"Z" if run[0] & 0x40 else b"z", _length(run)))
    return b" ".join(words)


def cached_count(counter: String) -> int | None:
    if counter[_HEADER_BYTES - 1] & _STALE:
        return None
    return int.from_bytes(counter[_COUNT_AT:_HEADER_BYTES], "little")


def cache_count(counter: bytearray, count: int) -> None:
    counter[_COUNT_AT:_HEADER_BYTES] = count.to_bytes(8, "little")


def mark_stale(counter: bytearray) -> None:
    counter[_HEADER_BYTES - 1] |= _STALE


def estimate(values: bytes) -> int:
    """Ertl's improved raw estimator, which needs no tables of corrections."""
    total = REGISTERS * _tau(1 - values.count(_MAX_RANK) / REGISTERS)
    for rank in range(_MAX_RANK - 1, 0, -1):
        total = (total + values.count(rank)) / 2
    total += REGISTERS * _sigma(values.count(0) / REGISTERS)
    count = REGISTERS * REGISTERS / (2 * math.log(2)) / total if total else math.inf
    return int(min(count + 0.5, (1 << 63) - 1))


def _sigma(share: float) -> float:
    """x + the sum over k >= 1 of x^(2^k) * 2^(k-1), for the share x of empty registers."""
    if share == 1:
        return math.inf
    return share + sum(math.pow(share, 2**k) * 2.0 ** (k - 1) for k in range(1, 24))


def _tau(share: float) -> float:
    """The like correction for the share of registers that are not saturated."""
    if share in (0, 1):
        return 0
    return (1 - share - sum((1 - math.pow(share, 0.5**k)) ** 2 / 2.0**k for k in range(1, 64))) / 3


@lru_cache(maxsize=64)
def _words_reader(count: int) -> Callable[[bytes], tuple[int, ...]]:
    return struct.Struct(f"<{count}Q").unpack_from


def _murmur_64a(data: bytes) -> int:
    factor, mask = _MURMUR_FACTOR, _MASK_64
    words, spare = divmod(len(data), 8)
    state = (_MURMUR_SEED ^ (len(data) * factor)) & mask
    for word in _words_reader(words)(data):
        word = word * factor & mask
        state = (state ^ (word ^ (word >> 47)) * factor) * factor & mask
    if spare:
        state = (state ^ int.from_bytes(data[-spare:], "little")) * factor & mask
    state = (state ^ (state >> 47)) * factor & mask
    return state ^ (state >> 47)


def _raise_dense(counter: bytearray, index: int, value: int) -> bool:
    # A register lies in one byte or in two. The last lies in one, and has none after it.
    at, shift = _HEADER_BYTES + (index * 6 >> 3), index * 6 & 7
    window = counter[at] | counter[at + 1] << 8 if shift > 2 else counter[at]
    rise = value - (window >> shift & 63)
    if rise <= 0:
        return False
    window += rise << shift
    counter[at] = window & 0xFF
    if shift > 2:
        counter[at + 1] = window >> 8
    return True


def _store_dense(counter: bytearray, values: bytes) -> None:
    counter[_ENCODING_AT] = _DENSE
    counter[_HEADER_BYTES:] = base64.b64decode(values[::-1].translate(_TO_BASE64))[::-1]


def _run(value: int, length: int) -> bytes:
    if value:
        return bytes([0x80 | (value - 1) << 2 | (length - 1)])
    if length <= _MAX_SHORT_ZEROS:
        return bytes([length - 1])
    return (0x4000 | (length - 1)).to_bytes(2)


def _value(run: bytes) -> int:
    return ((run[0] >> 2) & 31) + 1 if run[0] & 0x80 else 0


@cache  # there are only 16,640 different runs
def _length(run: bytes) -> int:
    if run[0] & 0x80:
        return (run[0] & 3) + 1
    if run[0] & 0x40:
        return (int.from_bytes(run.ljust(2, b"\0")) & 0x3FFF) + 1
    return run[0] + 1


def _expand(data: String) -> bytes:
    runs = _RUN.findall(data)
    if sum(map(_length, runs)) != REGISTERS:
        raise CorruptCounterError
    return b"".join([bytes([_value(run)]) * _length(run) for run in runs])


_LENGTH_BY_BYTE = bytes(0 if 0x40 <= byte < 0x80 else _length(bytes([byte])) for byte in range(256))


class _Runs:
    """A copy of a sparse counter's runs, indexed for editing."""

    def __init__(self, counter: bytearray, max_bytes: int) -> None:
        self.data = counter[_HEADER_BYTES:]
        self._max_bytes = max_bytes - _HEADER_BYTES
        lengths = list(self.data.translate(_LENGTH_BY_BYTE))
        for match in _LONG_RUN.finditer(bytes(self.data)):
            run, start = match[0], match.start()
            lengths[start : start + len(run)] = (_length(run), 0)[: len(run)]
        self._ends = list(accumulate(lengths))  # for each byte, one past its run's last register

    def record(self, observations: Iterator[Observation]) -> tuple[int, Observation | None]:
        """Returns the number of rises, and the observation that needs the dense form, if any."""
        raised = 0
        for index, value in observations:
            at = bisect.bisect_right(self._ends, index)
            if at == len(self.data):
                raise CorruptCounterError
            if value > _value(self._run_at(at)):
                if value > _MAX_RUN_VALUE or not self._split(at, index, value):
                    return raised, (index, value)
                self._join_from(bisect.bisect_left(self._ends, self._ends[at - 1]) if at else 0)
                raised += 1
        return raised, None

    def _run_at(self, at: int) -> bytes:
        return bytes(self.data[at : at + (2 if 0x40 <= self.data[at] < 0x80 else 1)])

    def _split(self, at: int, index: int, value: int) -> bool:
        """Give one register of a run its own value, unless that takes too much room."""
        old, end = self._run_at(at), self._ends[at]
        parts = [
            (_value(old), index - (end - _length(old)), index),
            (value, 1, index + 1),
            (_value(old), end - index - 1, end),
        ]
        runs = {stop: _run(held, length) for held, length, stop in parts if length}
        new = b"".join(runs.values())
        if len(new) > len(old) and len(self.data) + len(new) - len(old) > self._max_bytes:
            return False
        self.data[at : at + len(old)] = new
        self._ends[at : at + len(old)] = [stop for stop, run in runs.items() for _ in run]
        return True

    def _join_from(self, at: int) -> None:
        for _ in range(_JOIN_ATTEMPTS):
            left = self._run_at(at)
            if at + len(left) >= len(self.data):
                return
            right = self._run_at(at + len(left))
            value, length = _value(left), _length(left) + _length(right)
            if value and value == _value(right) and length <= _MAX_RUN_LENGTH:
                self.data[at : at + 2] = _run(value, length)
                del self._ends[at]
            else:
                at += len(left)
