# Numbers as text. The references are in `resp.numbers` and `resp.grisu`.

from libc.math cimport fabs, frexp, ldexp

cdef enum:
    DOUBLE_TEXT_BYTES = 32
    EXACT_DIGITS = 15  # so many digits, and their power of ten, are exact as doubles

cdef object parse_float_in_python = None
cdef object format_float_in_python = None
cdef object scale_for = None


def set_number_fallbacks(parse, format, scale):
    global parse_float_in_python, format_float_in_python, scale_for
    parse_float_in_python, format_float_in_python, scale_for = parse, format, scale


def parse_int(data):
    cdef Span text = span_of(<PyObject*>data)
    cdef size_t at, first = text.size > 1 and text.start[0] == c'-'
    cdef uint64_t number = 0
    if not 0 < text.size - first < 20 or (text.start[first] == c'0' and text.size > 1):
        return None
    for at in range(first, text.size):
        if not c'0' <= text.start[at] <= c'9':
            return None
        number = number * 10 + (text.start[at] - c'0')
    if number > <uint64_t>INT64_MAX + first:
        return None
    return <int64_t>(0 - number if first else number)


def parse_float(data):
    """Short plain decimals, for which one division rounds rightly. Python reads the others."""
    cdef Span text = span_of(<PyObject*>data)
    cdef size_t at, digits = 0, first = text.size > 0 and text.start[0] == c'-'
    cdef double number = 0, divisor = 1
    cdef bint after_point = False
    for at in range(first, text.size):
        if c'0' <= text.start[at] <= c'9' and digits < EXACT_DIGITS:
            number, digits = number * 10 + (text.start[at] - c'0'), digits + 1
            divisor *= 10 if after_point else 1
        elif text.start[at] == c'.' and not after_point:
            after_point = True
        else:
            return parse_float_in_python(data)
    if not digits:
        return None
    return -(number / divisor) if first else number / divisor


cdef inline uint64_t rounded_product(uint64_t left, uint64_t right) noexcept:
    """The upper half of a 128-bit product."""
    cdef uint64_t a = left >> 32, b = <uint32_t>left, c = right >> 32, d = <uint32_t>right
    cdef uint64_t middle = (b * d >> 32) + <uint32_t>(a * d) + <uint64_t><uint32_t>(b * c)
    return a * c + (a * d >> 32) + (b * c >> 32) + ((middle + (1ULL << 31)) >> 32)


@cython.cdivision(True)
cdef uint64_t decimal_digits(double number, int* scale) except? 0:
    cdef int exponent, shift = 0, power, bits, place = 0
    cdef uint64_t significand, step = 1, digits = 0, unit, rest
    frexp(number, &exponent)
    exponent = max(exponent - 53, -1074)
    cdef uint64_t quarters = <uint64_t>ldexp(number, -exponent) * 4
    cdef uint64_t below = quarters - (1 if quarters == 1ULL << 54 else 2)
    while not (quarters + 2) << shift >> 63:
        shift += 1
    power, significand, bits = scale_for(exponent - 2 - shift)
    cdef uint64_t high = rounded_product((quarters + 2) << shift, significand) - 1
    cdef uint64_t width = high - (rounded_product(below << shift, significand) + 1)
    cdef uint64_t excess = high - rounded_product(quarters << shift, significand)
    while step * 10 <= high >> bits:
        step, place = step * 10, place + 1
    unit, rest = step << bits, high
    while True:
        digits, rest = digits * 10 + rest // unit, rest % unit
        if rest <= width:
            break
        if place > 0:
            unit //= 10
        else:
            rest, width, excess = rest * 10, width * 10, excess * 10
        place -= 1
    while rest < excess and width - rest >= unit and (
        rest + unit <= excess or rest + unit - excess < excess - rest
    ):
        digits, rest = digits - 1, rest + unit
    scale[0] = place - power
    return digits


@cython.cdivision(True)
cdef int store_double(char* text, double number) except -1:
    """Fills DOUBLE_TEXT_BYTES from their end, and returns the length. 0: it is left to Python."""
    cdef int scale = 0, at = DOUBLE_TEXT_BYTES
    cdef uint64_t digits
    if not 1e-3 <= fabs(number) <= 2.0**62:  # beyond these the notation may be scientific
        return 0
    digits = <uint64_t>fabs(number)
    if digits != fabs(number):
        digits = decimal_digits(fabs(number), &scale)
        if scale >= 0 or (scale < -6 and fabs(number) >= 9999):
            return 0
    while digits or scale <= 0:
        at -= 1
        text[at] = c'0' + digits % 10
        digits, scale = digits // 10, scale + 1
        if not scale:
            at -= 1
            text[at] = c'.'
    if number < 0:
        at -= 1
        text[at] = c'-'
    return DOUBLE_TEXT_BYTES - at


def format_float(double number):
    cdef char[DOUBLE_TEXT_BYTES] text
    cdef int size = store_double(text, number)
    if not size:
        return format_float_in_python(number)
    return PyBytes_FromStringAndSize(text + DOUBLE_TEXT_BYTES - size, size)
