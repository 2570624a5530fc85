# Building listpacks: the twin of `replnode.rdb.listpack.pack_listpack`, byte for byte.

from libc.math cimport fabs, isinf, rint, signbit

cdef enum:
    LISTPACK_ITEM_SPARE_BYTES = 16  # more than any item's header and trailer, and the end mark


cdef inline bint parse_integer(Span text, int64_t* number) noexcept:
    """Whether a 64-bit number prints as exactly this text."""
    cdef size_t index, negative = text.size > 1 and text.start[0] == c'-'
    cdef uint64_t total = 0
    if not 0 < text.size - negative <= 19 or (text.start[negative] == c'0' and text.size > 1):
        return False
    for index in range(negative, text.size):
        if not c'0' <= text.start[index] <= c'9':
            return False
        total = total * 10 + (text.start[index] - c'0')
    number[0] = <int64_t>(0 - total if negative else total)
    return total <= <uint64_t>INT64_MAX + negative


cdef inline bint fits_bytes(int64_t number, size_t size) noexcept:
    return size == 8 or (~number if number < 0 else number) >> (8 * size - 1) == 0


cdef inline bint is_short_score(double score) noexcept:
    if rint(score) == score:
        return isinf(score) or (fabs(score) < 1e15 and (score or not signbit(score)))
    return fabs(score) < 1e9 and rint(score * 1e6) / 1e6 == score


@cython.final
@cython.internal
cdef class Listpack:
    """A listpack that is being built. `finish` leaves it empty for the next."""

    cdef Scratch memory
    cdef size_t body_bytes, count

    def __cinit__(self):
        self.memory = Scratch()

    cdef inline uint8_t* reserve(self, size_t size) except NULL:
        cdef size_t used = LISTPACK_HEADER_BYTES + self.body_bytes
        return self.memory.reserve(used + size + LISTPACK_ITEM_SPARE_BYTES) + used

    cdef inline void close_item(self, uint8_t* item, size_t size) noexcept:
        self.body_bytes += size + store_trailer(item + size, size)
        self.count += 1

    cdef int add_integer(self, int64_t number) except -1:
        cdef uint8_t* at = self.reserve(0)
        cdef size_t size = 2
        if 0 <= number < 128:
            at[0], size = number, 0
        elif -4096 <= number < 4096:
            at[0], at[1], size = 0xC0 | (number >> 8) & 0x1F, <uint8_t>number, 1
        else:
            while not fits_bytes(number, size):
                size = 8 if size == 4 else size + 1
            at[0] = 0xF4 if size == 8 else 0xEF + size
            store_little(at + 1, number, size)
        self.close_item(at, 1 + size)

    cdef int add(self, Span text) except -1:
        cdef int64_t number
        if parse_integer(text, &number):
            return self.add_integer(number)
        cdef uint8_t* at = self.reserve(text.size)
        cdef size_t header = 1
        if text.size < 64:
            at[0] = 0x80 | text.size
        elif text.size < 4096:
            at[0], at[1], header = 0xE0 | text.size >> 8, <uint8_t>text.size, 2
        else:
            at[0], header = 0xF0, 5
            store_little(at + 1, text.size, 4)
        memcpy(at + header, text.start, text.size)
        self.close_item(at, header + text.size)

    @cython.cdivision(True)
    cdef int add_short_score(self, double score) except -1:
        if isinf(score):
            return self.add(Span(<const uint8_t*>b"-inf" + (score > 0), 3 + (score < 0)))
        if rint(score) == score:
            return self.add_integer(<int64_t>score)
        cdef uint8_t[INTEGER_TEXT_BYTES] text
        cdef uint64_t rest = <uint64_t>rint(fabs(score) * 1e6)
        cdef size_t start = INTEGER_TEXT_BYTES, end = INTEGER_TEXT_BYTES
        cdef size_t point = INTEGER_TEXT_BYTES - 7
        while rest or start >= point:
            start -= 1
            if start == point:
                text[start] = c'.'
            else:
                text[start], rest = c'0' + rest % 10, rest // 10
        if score < 0:
            start -= 1
            text[start] = c'-'
        while text[end - 1] == c'0':
            end -= 1
        self.add(Span(&text[start], end - start))

    cdef Span finish(self) except *:
        self.reserve(0)[0] = LISTPACK_END
        cdef size_t size = LISTPACK_HEADER_BYTES + self.body_bytes + 1
        store_little(self.memory.start, size, 4)
        store_little(self.memory.start + 4, min(self.count, <size_t>LISTPACK_UNKNOWN_COUNT), 2)
        self.body_bytes = self.count = 0
        return Span(self.memory.start, size)


def pack_listpack(items):
    cdef Listpack listpack = Listpack()
    for item in items:
        if isinstance(item, int):
            listpack.add_integer(item)
        else:
            listpack.add(span_of(<PyObject*>item))
    return copy_of(listpack.finish())
