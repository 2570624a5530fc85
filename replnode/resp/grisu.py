"""Grisu2 (Loitsch, 2010), the digits that Redis 7.2 prints for a double.

About once in a thousand doubles these are not the shortest digits, which `repr` gives. Replies and
DEBUG DIGEST would then differ from Redis's.
"""

import functools
import math
from fractions import Fraction

_SMALLEST_POWER, _POWER_STEP = -348, 8


def format_grisu(number: float) -> bytes:
    """Plain notation for moderate exponents, scientific for the rest."""
    if number == 0 or not math.isfinite(number):
        return b"%g" % number
    digits, scale = _decimal_digits(abs(number))
    exponent = scale + len(digits) - 1
    if scale >= 0 and exponent < len(digits) + 7:
        body = digits + "0" * scale
    elif scale < 0 and (scale > -7 or abs(exponent) < 4):
        padded = digits.zfill(1 - scale)
        body = f"{padded[:scale]}.{padded[scale:]}"
    else:
        fraction = digits[1 : 17 if number < 0 else 18]
        body = f"{digits[0]}{'.' if fraction else ''}{fraction}e{exponent:+d}"
    return (f"-{body}" if number < 0 else body).encode()


@functools.cache
def _power_of_ten(power: int) -> tuple[int, int]:
    """10**power as a 64-bit significand and a binary exponent."""
    exponent = math.floor(power * math.log2(10)) - 63
    return round(Fraction(10) ** power / Fraction(2) ** exponent), exponent


@functools.cache
def scale_for(exponent: int) -> tuple[int, int, int]:
    """A power of ten, its significand, and the 32 to 60 fraction bits that scaling by it leaves."""
    guess = int(-(exponent + 87) * math.log10(2))
    power = guess - (guess - _SMALLEST_POWER) % _POWER_STEP
    while True:
        significand, binary_exponent = _power_of_ten(power)
        fraction_bits = -(exponent + binary_exponent + 64)
        if 32 <= fraction_bits <= 60:
            return power, significand, fraction_bits
        power += _POWER_STEP if fraction_bits > 60 else -_POWER_STEP


@functools.lru_cache(maxsize=4096)
def _decimal_digits(number: float) -> tuple[str, int]:
    """For a positive finite double: `(digits, scale)` that read back as digits * 10**scale."""
    exponent = max(math.frexp(number)[1] - 53, -1074)
    quarters = int(math.ldexp(number, -exponent)) * 4
    # The midpoints to the neighbouring doubles; the gap below a power of two is half as wide.
    below, above = quarters - (1 if quarters == 1 << 54 else 2), quarters + 2
    shift = 64 - above.bit_length()
    power, significand, bits = scale_for(exponent - 2 - shift)
    low, target, high = (
        ((point << shift) * significand + (1 << 63)) >> 64 for point in (below, quarters, above)
    )
    low, high = low + 1, high - 1  # stay clear of the rounding error

    # Find the coarsest decimal place that has a multiple inside the interval.
    place = len(str(high >> bits)) - 1
    unit = 10**place << bits
    while high % unit > high - low:
        if place > 0:
            unit //= 10
        else:
            low, target, high = low * 10, target * 10, high * 10
        place -= 1
    digits = high // unit
    while (lower := (digits - 1) * unit) >= low and abs(lower - target) < digits * unit - target:
        digits -= 1
    return str(digits), place - power
