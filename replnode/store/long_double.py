"""The arithmetic of INCRBYFLOAT: x87 long doubles, which have 64 bits of mantissa.

With Python's 53-bit floats, 10.5 + 0.1 would print as 10.59999999999999964. Values here are
exact fractions, rounded wherever the hardware would round, so every platform gives the results
of Redis on x86-64.
"""

import math
import re
from decimal import Decimal
from fractions import Fraction

LongDouble = Fraction | int | float  # a float is one of the two infinities

_MANTISSA_BITS = 64
_MIN_EXPONENT = -16445  # of the smallest denormal
_MAX_EXPONENT = 16384
_MAX_TEXT_BYTES = 5 * 1024 - 1
_HOPELESS_EXPONENT = 50_000  # no text that fits can bring such a power back into range
_PRINTED_DECIMALS = 17
LARGEST = (2**_MANTISSA_BITS - 1) << (_MAX_EXPONENT - _MANTISSA_BITS)

_INFINITY = re.compile(rb"[+-]?inf(inity)?", re.IGNORECASE)
_DECIMAL = re.compile(rb"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:e([+-]?\d+))?", re.IGNORECASE)
_HEXADECIMAL = re.compile(
    rb"([+-]?)0x(?=\.?[0-9a-f])([0-9a-f]*)(?:\.([0-9a-f]*))?(?:p([+-]?\d+))?", re.IGNORECASE
)


def parse(text: bytes | bytearray) -> LongDouble | None:
    """None if the text is not a number, or is too large or too small to hold."""
    if len(text) > _MAX_TEXT_BYTES:
        return None
    if match := _DECIMAL.fullmatch(text):
        return _scaled(Fraction(Decimal(match[1].decode())), 10, match[2])
    if match := _HEXADECIMAL.fullmatch(text):
        sign, whole, fraction = match[1], match[2], match[3] or b""
        return _scaled(Fraction(int(sign + whole + fraction, 16), 16 ** len(fraction)), 2, match[4])
    return float(text) if _INFINITY.fullmatch(text) else None


def add(left: LongDouble, right: LongDouble) -> bytes | None:
    """The sum as Redis stores it, or None if it is not finite."""
    if isinstance(left, float) or isinstance(right, float):
        return None
    total = rounded_sum(left, right)
    return None if isinstance(total, float) else to_text(total)


def rounded_sum(left: LongDouble, right: LongDouble) -> LongDouble:
    """The sum of two finite numbers, which may be infinite."""
    return _rounded(Fraction(left + right))


def to_text(total: LongDouble) -> bytes:
    """A finite number as Redis stores it."""
    # Through Decimal, since `str` refuses an int of thousands of digits.
    digits = str(Decimal(round(abs(total) * 10**_PRINTED_DECIMALS))).zfill(_PRINTED_DECIMALS + 1)
    text = f"{digits[:-_PRINTED_DECIMALS]}.{digits[-_PRINTED_DECIMALS:]}".rstrip("0").rstrip(".")
    return ("-" + text if total < 0 and text != "0" else text).encode()


def _scaled(digits: Fraction, base: int, exponent_text: bytes | None) -> Fraction | None:
    if not digits:
        return digits
    if exponent_text:
        exponent = Decimal(exponent_text.decode())
        if abs(exponent) > _HOPELESS_EXPONENT:
            return None
        digits *= Fraction(base) ** int(exponent)
    value = _rounded(digits)
    return value if isinstance(value, Fraction) and value else None


def _rounded(value: Fraction) -> LongDouble:
    """The nearest long double, ties to even."""
    numerator, denominator = value.as_integer_ratio()
    if denominator == 1 and numerator.bit_length() <= _MANTISSA_BITS:
        return value
    bits = numerator.bit_length() - denominator.bit_length()
    if abs(value) >= Fraction(2) ** bits:
        bits += 1
    unit_exponent = max(bits - _MANTISSA_BITS, _MIN_EXPONENT)
    unit = Fraction(2) ** unit_exponent
    mantissa = round(value / unit)
    if mantissa.bit_length() + unit_exponent > _MAX_EXPONENT:
        return math.inf if mantissa > 0 else -math.inf
    return mantissa * unit
