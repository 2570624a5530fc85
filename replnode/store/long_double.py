"""INCRBYFLOAT computes in x87 long doubles, with 64 bits of mantissa, and so does this module.

With Python's 53-bit floats, 10.5 + 0.1 would print as 10.59999999999999964. Values here are
exact fractions, rounded wherever the hardware would round, so every platform gives the results
of Redis on x86-64.
"""

import re
from decimal import Decimal

# A numerator and a denominator, which is 0 for the two infinities. `Fraction` would spend most of
# its time reducing them.
LongDouble = tuple[int, int]

_MANTISSA_BITS = 64
_MIN_EXPONENT = -16445  # of the smallest denormal
_MAX_EXPONENT = 16384
_MAX_TEXT_BYTES = 5 * 1024 - 1
_HOPELESS_EXPONENT = 50_000  # no text that fits can bring such a power back into range
_PRINTED_DECIMALS = 17
_PRINTED_UNITS = 10**_PRINTED_DECIMALS
_PLAIN_DIGITS = 600  # `int` and `str` may refuse longer numbers, which go through Decimal
LARGEST = (2**_MANTISSA_BITS - 1) << (_MAX_EXPONENT - _MANTISSA_BITS)

_INFINITY = re.compile(rb"[+-]?inf(inity)?", re.IGNORECASE)
_DECIMAL = re.compile(rb"([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?", re.IGNORECASE)
_HEXADECIMAL = re.compile(
    rb"([+-]?)0x(?=\.?[0-9a-f])([0-9a-f]*)(?:\.([0-9a-f]*))?(?:p([+-]?\d+))?", re.IGNORECASE
)


def parse(text: bytes | bytearray) -> LongDouble | None:
    """None if the text is not a number, or is too large or too small to hold."""
    if len(text) > _MAX_TEXT_BYTES:
        return None
    if match := _DECIMAL.fullmatch(text):
        sign, whole, fraction, exponent = match.groups(b"")
        return _scaled(_integer(sign + whole + fraction), 10, -len(fraction), exponent)
    if match := _HEXADECIMAL.fullmatch(text):
        sign, whole, fraction, exponent = match.groups(b"")
        return _scaled(int(sign + whole + fraction, 16), 2, -4 * len(fraction), exponent)
    if _INFINITY.fullmatch(text):
        return -1 if text.startswith(b"-") else 1, 0
    return None


def is_finite(number: LongDouble) -> bool:
    return number[1] != 0


def add(left: LongDouble, right: LongDouble) -> LongDouble:
    """The rounded sum. What would be no number at all counts as infinite too."""
    denominator = left[1] * right[1]
    numerator = left[0] * right[1] + right[0] * left[1]
    return _rounded(numerator, denominator) if denominator else (1, 0)


def to_text(number: LongDouble) -> bytes:
    """A finite number as Redis stores it."""
    numerator, denominator = number
    whole, part = divmod(_nearest(abs(numerator) * _PRINTED_UNITS, denominator), _PRINTED_UNITS)
    text = b"%d" % whole if whole.bit_length() < _PLAIN_DIGITS else str(Decimal(whole)).encode()
    if part:
        text += (b".%017d" % part).rstrip(b"0")
    return b"-" + text if numerator < 0 and (whole or part) else text


def _integer(digits: bytes) -> int:
    return int(digits) if len(digits) < _PLAIN_DIGITS else int(Decimal(digits.decode()))


def _scaled(digits: int, base: int, power: int, exponent_text: bytes) -> LongDouble | None:
    if not digits:
        return 0, 1
    if exponent_text:
        exponent = _integer(exponent_text)
        if abs(exponent) > _HOPELESS_EXPONENT:
            return None
        power += exponent
    number = _rounded(digits, base**-power) if power < 0 else _rounded(digits * base**power, 1)
    return number if number[0] and number[1] else None


def _rounded(numerator: int, denominator: int) -> LongDouble:
    """The nearest long double."""
    size, sign = abs(numerator), -1 if numerator < 0 else 1
    # Doubling it `shift` times gives the quotient a mantissa's bits, or one more.
    shift = _MANTISSA_BITS - size.bit_length() + denominator.bit_length()
    if shift > -_MIN_EXPONENT:
        shift = -_MIN_EXPONENT
    if shift >= 0:
        size <<= shift
    else:
        denominator <<= -shift
    if size >> _MANTISSA_BITS >= denominator:
        denominator, shift = denominator << 1, shift - 1
    mantissa = sign * _nearest(size, denominator)
    if shift >= 0:
        return mantissa, 1 << shift
    return (sign, 0) if mantissa.bit_length() - shift > _MAX_EXPONENT else (mantissa << -shift, 1)


def _nearest(numerator: int, denominator: int) -> int:
    """The nearest integer to a positive quotient, with ties going to the even one."""
    quotient, rest = divmod(numerator, denominator)
    return quotient + (2 * rest + (quotient & 1) > denominator)
