# Splitting requests. The reference is `resp.requests.split_commands_in_python`.

include "_numbers.pxi"
include "_replies.pxi"
include "_fast_path.pxi"

cdef enum:
    SPLIT_WINDOW_BYTES = 256 * 1024
    MAX_LENGTH_DIGITS = 9
    SMALLEST_BULK_BYTES = 6


cdef inline Py_ssize_t read_length(
    const char* data, Py_ssize_t* position, Py_ssize_t size, char mark
) noexcept:
    """The number in a whole, canonical `<mark><digits>CRLF` line, or -1."""
    cdef Py_ssize_t at = position[0], first = at + 1, number = 0
    if at >= size or data[at] != mark:
        return -1
    at = first
    while at < size and at - first < MAX_LENGTH_DIGITS and c'0' <= data[at] <= c'9':
        number = number * 10 + data[at] - c'0'
        at += 1
    if at == first or (data[first] == c'0' and at - first > 1):
        return -1
    if size - at < 2 or data[at] != c'\r' or data[at + 1] != c'\n':
        return -1
    position[0] = at + 2
    return number


cdef Py_ssize_t split_into(
    list commands, bytes source, Py_ssize_t start, list ends, Py_ssize_t base
) except? -1:
    cdef const char* data = source
    cdef Py_ssize_t size = len(source), at, count, length
    cdef Py_ssize_t window_end = start + SPLIT_WINDOW_BYTES
    cdef list args
    while 0 <= start < window_end:
        at = start
        count = read_length(data, &at, size, c'*')
        if count <= 0 or count > (size - at) // SMALLEST_BULK_BYTES:
            break
        args = []
        while count:
            length = read_length(data, &at, size, c'$')
            if length < 0 or size - at < length + 2:
                return start
            if data[at + length] != c'\r' or data[at + length + 1] != c'\n':
                return start
            args.append(PyBytes_FromStringAndSize(data + at, length))
            at += length + 2
            count -= 1
        commands.append(args)
        start = at
        if ends is not None:
            ends.append(base + start)
    return start


def split_commands(bytes source not None, Py_ssize_t start, list ends, Py_ssize_t base):
    cdef list commands = []
    return commands, split_into(commands, source, start, ends, base)
