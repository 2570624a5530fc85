# Redis's CRC-64. The twin is `replnode.rdb.checksum.portable_crc64`.

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    #include <wmmintrin.h>
    #define can_fold() __builtin_cpu_supports("pclmul")

    /* Reduce whole blocks of 16 bytes to one block with the same checksum. Each step multiplies
       the two halves so far by what moves them 16 bytes on, and adds the next block. */
    __attribute__((target("pclmul"))) static void
    fold(const uint8_t *at, size_t size, uint64_t crc, const uint64_t *shifts, uint8_t *result) {
        const __m128i by = _mm_loadu_si128((const __m128i *)shifts);
        __m128i sum = _mm_loadu_si128((const __m128i *)at) ^ _mm_cvtsi64_si128(crc);
        for (size_t done = 16; done < size; done += 16)
            sum = _mm_clmulepi64_si128(sum, by, 0x00) ^ _mm_clmulepi64_si128(sum, by, 0x11)
                ^ _mm_loadu_si128((const __m128i *)(at + done));
        _mm_storeu_si128((__m128i *)result, sum);
    }
    #else
    #define can_fold() 0
    #define fold(at, size, crc, shifts, result)
    #endif
    """
    bint can_fold()
    void fold(const uint8_t* at, size_t size, uint64_t crc, const uint64_t* shifts, uint8_t* result)

cdef enum:
    MIN_FOLDED_BYTES = 256


cdef uint64_t times_x(uint64_t crc, int power) noexcept:
    cdef int _bit
    for _bit in range(power):
        crc = crc >> 1 ^ (0x95AC9329AC4BC9B5ULL if crc & 1 else 0)
    return crc


# The bits are reflected, so the top one is 1, and a carry-less product has a factor x too many.
cdef uint64_t[2] fold_shifts = [times_x(1ULL << 63, 191), times_x(1ULL << 63, 127)]
# Row n holds the effect of a byte that n more bytes follow, so 16 bytes take one step.
cdef uint64_t[16][256] crc_rows


cdef void fill_crc_rows() noexcept:
    cdef uint64_t crc
    cdef int byte, row
    for byte in range(256):
        crc = byte
        for row in range(16):
            crc_rows[row][byte] = crc = times_x(crc, 8)


fill_crc_rows()


cdef inline uint64_t crc_of_four(const uint8_t* at, uint64_t crc, int last_row) noexcept:
    return (
        crc_rows[last_row + 3][at[0] ^ <uint8_t>crc]
        ^ crc_rows[last_row + 2][at[1] ^ <uint8_t>(crc >> 8)]
        ^ crc_rows[last_row + 1][at[2] ^ <uint8_t>(crc >> 16)]
        ^ crc_rows[last_row][at[3] ^ <uint8_t>(crc >> 24)]
    )


def crc64(data, uint64_t crc):
    cdef Span span = span_of(<PyObject*>data)
    cdef size_t whole = span.size & ~<size_t>15
    cdef uint8_t[16] folded
    if whole >= MIN_FOLDED_BYTES and can_fold():
        fold(span.start, whole, crc, fold_shifts, folded)
        crc = crc_by_table(Span(&folded[0], 16), 0)
        span = Span(span.start + whole, span.size - whole)
    return crc_by_table(span, crc)


cdef uint64_t crc_by_table(Span span, uint64_t crc) noexcept:
    cdef const uint8_t* at = span.start
    cdef const uint8_t* end = at + span.size
    while end - at >= 16:
        crc = (crc_of_four(at + 8, 0, 4) ^ crc_of_four(at + 12, 0, 0)) ^ (
            crc_of_four(at, crc, 12) ^ crc_of_four(at + 4, crc >> 32, 8)
        )
        at += 16
    while at < end:
        crc = crc_rows[0][at[0] ^ <uint8_t>crc] ^ crc >> 8
        at += 1
    return crc
