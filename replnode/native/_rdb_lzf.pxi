# LZF, with no Python call and no copy for each string. The `lzf` library is its twin.
#
# The data is a series of steps. A first byte below 32 is followed by that many literal bytes and
# one more. Any other holds a length in its top 3 bits (7: add the next byte) and, with the byte
# that follows, a distance: the length plus 2 bytes are repeated from the distance plus 1 back.

cdef enum:
    LZF_MAX_RATIO = 88
    LZF_MAX_LITERALS = 32
    LZF_MAX_DISTANCE = 8192
    LZF_MAX_REPEAT = 264
    LZF_TABLE_BITS = 12
    LZF_WORD_BYTES = 4

# Where each word was last seen. What an earlier string left here is only a bad guess.
cdef uint32_t[1 << LZF_TABLE_BITS] lzf_last_seen


cdef bint lzf_expand(Span packed, uint8_t* output, size_t size) noexcept:
    """Whether `packed` is sound and gives exactly `size` bytes."""
    cdef size_t at = 0, done = 0, length, distance, index
    cdef uint8_t first
    while at < packed.size:
        first = packed.start[at]
        at += 1
        if first < LZF_MAX_LITERALS:
            length = first + 1
            if length > packed.size - at or length > size - done:
                return False
            if packed.size - at >= LZF_MAX_LITERALS and size - done >= LZF_MAX_LITERALS:
                memcpy(output + done, packed.start + at, LZF_MAX_LITERALS)  # a fixed size is quick
            else:
                memcpy(output + done, packed.start + at, length)
            at += length
        else:
            length = (first >> 5) + 2
            if packed.size - at < 1 + <size_t>(length == 9):
                return False
            if length == 9:
                length += packed.start[at]
                at += 1
            distance = ((first & 31) << 8 | packed.start[at]) + 1
            at += 1
            if distance > done or length > size - done:
                return False
            if distance >= 8 and size - done >= length + 8:
                for index in range(0, length, 8):
                    memcpy(output + done + index, output + done + index - distance, 8)
            else:
                for index in range(done, done + length):
                    output[index] = output[index - distance]
        done += length
    return done == size


cdef inline uint32_t word_at(const uint8_t* at) noexcept:
    cdef uint32_t word
    memcpy(&word, at, LZF_WORD_BYTES)
    return word


cdef inline size_t lzf_room(size_t size) noexcept:
    return size + size // LZF_MAX_LITERALS + 8


cdef inline uint8_t* lzf_literals(uint8_t* output, const uint8_t* start, size_t count) noexcept:
    cdef size_t part
    while count:
        part = min(count, <size_t>LZF_MAX_LITERALS)
        output[0] = part - 1
        memcpy(output + 1, start, part)
        output, start, count = output + 1 + part, start + part, count - part
    return output


cdef size_t lzf_shrink(Span text, uint8_t* output) noexcept:
    """Gives the size of the result. `text` is under 2 GiB, and `output` has `lzf_room` for it."""
    cdef const uint8_t* start = text.start
    cdef uint8_t* end = output
    cdef size_t at = 0, done = 0, earlier, length, longest, distance
    cdef uint32_t word, slot
    while at + LZF_WORD_BYTES <= text.size:
        word = word_at(start + at)
        slot = <uint32_t>(word * 2654435761U) >> (32 - LZF_TABLE_BITS)
        earlier, lzf_last_seen[slot] = lzf_last_seen[slot], at
        distance = at - earlier - 1
        if distance >= LZF_MAX_DISTANCE or word_at(start + earlier) != word:
            at += 1 + min((at - done) >> 6, <size_t>15)  # hurry through what does not repeat
            continue
        length, longest = LZF_WORD_BYTES, min(text.size - at, <size_t>LZF_MAX_REPEAT)
        while length + 8 <= longest:
            if memcmp(start + earlier + length, start + at + length, 8):
                break
            length += 8
        while length < longest and start[earlier + length] == start[at + length]:
            length += 1
        end = lzf_literals(end, start + done, at - done)
        end[0] = min(length - 2, <size_t>7) << 5 | distance >> 8
        if length >= 9:
            end += 1
            end[0] = length - 9
        end[1] = <uint8_t>distance
        end += 2
        at = done = at + length
    return lzf_literals(end, start + done, text.size - done) - output
