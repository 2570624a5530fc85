"""Numbers as text, by Redis's rules. Python's own parsers accept more than Redis does."""

import math
import re
from collections.abc import Callable

from replnode.native import loops
from replnode.resp.grisu import format_grisu, scale_for

INT64_MIN = -(2**63)
INT64_MAX = 2**63 - 1

_DECIMAL = re.compile(rb"[+-]?(\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_HEXADECIMAL = re.compile(rb"[+-]?0x([\da-f]+\.?[\da-f]*|\.[\da-f]+)(?:p[+-]?\d{1,9})?", re.I)
_INFINITY = re.compile(rb"[+-]?inf(?:inity)?", re.I)


def parse_int_in_python(data: bytes | bytearray) -> int | None:
    """A signed 64-bit integer in its one canonical spelling, or None."""
    if len(data) > 20:
        return None
    try:
        number = int(data)
    except ValueError:
        return None
    return number if b"%d" % number == data and INT64_MIN <= number <= INT64_MAX else None


def parse_float_in_python(data: bytes | bytearray) -> float | None:
    """A double as C reads it, or None. NaN, overflow and underflow are refused."""
    if match := _DECIMAL.fullmatch(data):
        number = float(data)
    elif match := _HEXADECIMAL.fullmatch(data):
        try:
            number = float.fromhex(data.decode())
        except OverflowError:
            return None
    else:
        return float(data) if _INFINITY.fullmatch(data) else None
    if math.isinf(number) or (number == 0 and match[1].strip(b"0.")):
        return None
    return number


def format_float_in_python(number: float) -> bytes:
    """A double as Redis 7.2 prints it."""
    if number and number.is_integer() and abs(number) <= 2**62:
        return b"%d" % number
    return format_grisu(number)


parse_int: Callable[[bytes | bytearray], int | None] = parse_int_in_python
parse_float: Callable[[bytes | bytearray], float | None] = parse_float_in_python
format_float: Callable[[float], bytes] = format_float_in_python
if loops:
    loops.set_number_fallbacks(parse_float_in_python, format_float_in_python, scale_for)
    parse_int, parse_float, format_float = loops.parse_int, loops.parse_float, loops.format_float
