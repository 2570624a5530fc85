# The smallest steps of reading an RDB: lengths, numbers and the items of a listpack.
#
# All input passes through `take`, which checks the bounds. Each step gives False, NULL or None
# where the input is damaged or ends.

from cpython.dict cimport PyDict_SetDefault
from cpython.exc cimport PyErr_Clear
from libc.math cimport isnan

cdef extern from "Python.h":
    double PyOS_string_to_double(const char*, char**, PyObject*)

cdef enum:
    MAX_SCORE_BYTES = 63

cdef struct Item:  # of a listpack
    Span text  # starts at NULL for a number
    int64_t number


cdef inline const uint8_t* take(Span* input, uint64_t size) noexcept:
    if size > input.size:
        return NULL
    input.start += size
    input.size -= size
    return input.start - size


cdef inline bint take_signed(Span* input, size_t size, int64_t* number) noexcept:
    cdef const uint8_t* at = take(input, size)
    cdef uint64_t sign = <uint64_t>1 << (8 * size - 1)
    if at != NULL:
        number[0] = <int64_t>((load_little(at, size) ^ sign) - sign)
    return at != NULL


cdef inline bint take_length(Span* input, uint64_t* length) noexcept:
    cdef const uint8_t* at = take(input, 1)
    if at == NULL or at[0] > LENGTH_64_BITS:
        return False
    length[0] = at[0] & 0x3F if at[0] < LENGTH_32_BITS else 0
    if at[0] < LENGTH_14_BITS:
        return True
    cdef size_t index, size = 1 if at[0] < LENGTH_32_BITS else 4 if at[0] == LENGTH_32_BITS else 8
    at = take(input, size)
    if at == NULL:
        return False
    for index in range(size):
        length[0] = length[0] << 8 | at[index]
    return True


@cython.cdivision(True)
cdef inline Span integer_span(int64_t number, uint8_t* digits) noexcept:
    """`digits` has room for INTEGER_TEXT_BYTES."""
    cdef size_t start = INTEGER_TEXT_BYTES
    cdef uint64_t rest = 0 - <uint64_t>number if number < 0 else <uint64_t>number
    while rest or start == INTEGER_TEXT_BYTES:
        start -= 1
        digits[start] = c'0' + rest % 10
        rest //= 10
    if number < 0:
        start -= 1
        digits[start] = c'-'
    return Span(&digits[start], INTEGER_TEXT_BYTES - start)


cdef bytes integer_text(int64_t number):
    cdef uint8_t[INTEGER_TEXT_BYTES] digits
    return copy_of(integer_span(number, digits))


cdef inline Span item_span(Item* item, uint8_t* digits) noexcept:
    return integer_span(item.number, digits) if item.text.start == NULL else item.text


cdef inline bytes item_text(Item* item):
    return integer_text(item.number) if item.text.start == NULL else copy_of(item.text)


cdef inline bint parse_decimal(Span text, double* score) noexcept:
    """For a few digits around a point. Both operands are exact, so the quotient rounds right."""
    cdef size_t index, negative = text.size > 0 and text.start[0] == c'-'
    cdef double digits = 0, scale = 0
    if not negative < text.size <= 15:
        return False
    for index in range(negative, text.size):
        if c'0' <= text.start[index] <= c'9':
            digits, scale = digits * 10 + (text.start[index] - c'0'), scale * 10
        elif text.start[index] == c'.' and not scale and index > negative:
            scale = 1
        else:
            return False
    score[0] = (-digits if negative else digits) / max(scale, 1)
    return True


cdef bint item_score(Item* item, double* score) noexcept:
    cdef char[MAX_SCORE_BYTES + 1] text
    cdef char* end
    if item.text.start == NULL:
        score[0] = <double>item.number
        return True
    if parse_decimal(item.text, score):
        return True
    if item.text.size > MAX_SCORE_BYTES:
        return False
    memcpy(text, item.text.start, item.text.size)
    text[item.text.size] = 0
    score[0] = PyOS_string_to_double(text, &end, NULL)
    if end == text:
        PyErr_Clear()
        return False
    return end == &text[item.text.size] and not isnan(score[0])


cdef inline bint take_item(Span* body, Item* item) noexcept:
    cdef const uint8_t* first = take(body, 1)
    cdef int64_t more = 0
    cdef uint8_t[5] expected
    if first == NULL or first[0] > 0xF4:
        return False
    item.text = Span(NULL, 0)
    if first[0] < 0x80:
        item.number = first[0]
    elif first[0] > 0xF0:
        if not take_signed(body, 8 if first[0] == 0xF4 else first[0] - 0xEF, &item.number):
            return False
    elif first[0] >= 0xC0 and not take_signed(body, 4 if first[0] == 0xF0 else 1, &more):
        return False
    elif 0xC0 <= first[0] < 0xE0:
        item.number = (((first[0] & 0x1F) << 8 | <uint8_t>more) ^ 4096) - 4096
    else:
        if first[0] < 0xC0:
            item.text.size = first[0] & 0x3F
        elif first[0] < 0xF0:
            item.text.size = (first[0] & 0x0F) << 8 | <uint8_t>more
        else:
            item.text.size = <uint32_t>more
        item.text.start = take(body, item.text.size)
        if item.text.start == NULL:
            return False
    cdef size_t size = store_trailer(expected, body.start - first)
    cdef const uint8_t* trailer = take(body, size)
    if trailer == NULL:
        return False
    return trailer[0] == expected[0] if size == 1 else memcmp(trailer, expected, size) == 0


cdef Py_ssize_t open_listpack(bytes blob, Span* body) except -2:
    if blob is None:
        return -1
    body[0] = span_of(<PyObject*>blob)
    return enter_listpack(body)


cdef inline Py_ssize_t enter_listpack(Span* body) noexcept:
    """Narrows a listpack to its items. Gives the number of them that it claims, or -1."""
    cdef size_t size = body.size
    cdef const uint8_t* header = take(body, LISTPACK_HEADER_BYTES)
    if header == NULL or not body.size or body.start[body.size - 1] != LISTPACK_END:
        return -1
    body.size -= 1
    if load_little(header, 4) != size:
        return -1
    return load_little(header + 4, 2)


def unpack_listpack(bytes blob):
    cdef Span body
    cdef Item item
    cdef Py_ssize_t count = open_listpack(blob, &body)
    cdef list items = []
    if count < 0:
        return None
    while body.size:
        if not take_item(&body, &item):
            return None
        items.append(item_text(&item))
    return items if count == len(items) or count == LISTPACK_UNKNOWN_COUNT else None


def extend_from_listpack(List items not None, bytes blob):
    """False, with nothing added, unless the listpack is sound."""
    cdef Span body
    cdef Item item
    cdef uint8_t[INTEGER_TEXT_BYTES] digits
    cdef Py_ssize_t before = items.count, count = open_listpack(blob, &body)
    while count >= 0 and body.size:
        if take_item(&body, &item):
            items.push(item_span(&item, digits))
        else:
            count = -1
    if count == items.count - before or count == LISTPACK_UNKNOWN_COUNT:
        return True
    items.keep(0, before)
    return False


cdef inline bint add_new(object items, object key, object value) except -1:
    cdef Py_ssize_t before = dict_size(<PyObject*>items)
    PyDict_SetDefault(items, key, value)
    return dict_size(<PyObject*>items) > before
