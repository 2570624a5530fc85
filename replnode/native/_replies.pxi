# Encoding replies. The reference is `resp.encoder.encode_reply_in_python`.

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_GET_SIZE, PyByteArray_Resize
from cpython.long cimport PyLong_AsLongLongAndOverflow

cdef enum:
    HEADER_ROOM = 24  # a mark, a 64-bit number and CRLF
    DEEPEST_REPLY = 8

cdef object encode_in_python = None
cdef object pairs_type = None, map_pairs_type = None, set_type = None, push_type = None


cdef inline char* extend(bytearray out, Py_ssize_t size) except NULL:
    cdef Py_ssize_t used = PyByteArray_GET_SIZE(out)
    PyByteArray_Resize(out, used + size)
    return PyByteArray_AS_STRING(out) + used


cdef inline Py_ssize_t format_header(char* header, char mark, long long number) noexcept:
    """Fills `header` from its end. Returns the length."""
    cdef unsigned long long rest = -<unsigned long long>number if number < 0 else number
    cdef Py_ssize_t at = HEADER_ROOM - 2
    header[at], header[at + 1] = c'\r', c'\n'
    while True:
        at -= 1
        header[at] = c'0' + rest % 10
        rest //= 10
        if not rest:
            break
    if number < 0:
        at -= 1
        header[at] = c'-'
    header[at - 1] = mark
    return HEADER_ROOM - at + 1


cdef inline int put_header(bytearray out, char mark, long long number) except -1:
    cdef char[HEADER_ROOM] header
    cdef Py_ssize_t length = format_header(header, mark, number)
    memcpy(extend(out, length), header + HEADER_ROOM - length, length)
    return 0


cdef inline int put_bulk(bytearray out, const char* data, Py_ssize_t size) except -1:
    cdef char[HEADER_ROOM] header
    cdef Py_ssize_t length = format_header(header, c'$', size)
    cdef char* at = extend(out, length + size + 2)
    memcpy(at, header + HEADER_ROOM - length, length)
    memcpy(at + length, data, size)
    memcpy(at + length + size, b"\r\n", 2)
    return 0


cdef int put_double(bytearray out, double number, int protocol) except -1:
    cdef char[DOUBLE_TEXT_BYTES] room
    cdef Py_ssize_t size = store_double(room, number)
    cdef const char* text = room + DOUBLE_TEXT_BYTES - size
    cdef bytes rare
    if not size:
        rare = format_float_in_python(number)
        text, size = rare, len(rare)
    if protocol != 3:
        return put_bulk(out, text, size)
    cdef char* at = extend(out, size + 3)
    at[0] = c','
    memcpy(at + 1, text, size)
    memcpy(at + 1 + size, b"\r\n", 2)
    return 0


cdef int put_aggregate(bytearray out, object reply, int protocol, int depth) except -1:
    """Returns whether the reply was an array or a map of any kind."""
    cdef char mark = c'*'
    kind = type(reply)
    if kind is dict or kind is map_pairs_type or (kind is pairs_type and protocol != 3):
        put_header(out, c'%' if protocol == 3 else mark, len(reply) * (1 if protocol == 3 else 2))
        for name, value in (reply.items() if kind is dict else reply):
            put_reply(out, name, protocol, depth)
            put_reply(out, value, protocol, depth)
        return True
    if kind is set_type or kind is push_type:
        if protocol == 3:
            mark = c'~' if kind is set_type else c'>'
    elif kind is not list and kind is not tuple and kind is not pairs_type:
        return False
    put_header(out, mark, len(reply))
    for item in reply:
        put_reply(out, item, protocol, depth)
    return True


cdef int put_reply(bytearray out, object reply, int protocol, int depth) except -1:
    """The common replies. The rest, and deep nesting, go to the Python encoder."""
    cdef int overflow
    cdef long long number
    if type(reply) is bytes:
        return put_bulk(out, <bytes>reply, len(<bytes>reply))
    if type(reply) is str and <str>reply == "OK":
        memcpy(extend(out, 5), b"+OK\r\n", 5)
        return 0
    if reply is None:
        if protocol != 3:
            return put_header(out, c'$', -1)
        memcpy(extend(out, 3), b"_\r\n", 3)
        return 0
    if type(reply) is float:
        return put_double(out, reply, protocol)
    if type(reply) is int or type(reply) is bool:
        number = PyLong_AsLongLongAndOverflow(reply, &overflow)
        if not overflow:
            return put_header(out, c':', number)
    elif depth < DEEPEST_REPLY and put_aggregate(out, reply, protocol, depth + 1):
        return 0
    encode_in_python(out, reply, protocol)
    return 0


def set_reply_types(encoder, pairs, map_pairs, set_reply, push):
    global encode_in_python, pairs_type, map_pairs_type, set_type, push_type
    encode_in_python = encoder
    pairs_type, map_pairs_type, set_type, push_type = pairs, map_pairs, set_reply, push


def encode_reply(bytearray out not None, reply, int protocol):
    put_reply(out, reply, protocol, 0)
