# This is what the loops that read and write RDB files share. The numbers are those of
# `replnode.rdb.format`.

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Realloc
from cpython.object cimport PyObject, PyTypeObject
from libc.stdint cimport INT32_MAX, INT32_MIN, INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

# Declared on bare pointers, so that Cython leaves reference counts alone.
cdef extern from "Python.h":
    PyTypeObject* type_of "Py_TYPE"(PyObject*)
    bint is_bytes "PyBytes_CheckExact"(PyObject*)
    bint is_bytearray "PyByteArray_CheckExact"(PyObject*)
    char* bytes_start "PyBytes_AS_STRING"(PyObject*)
    char* bytearray_start "PyByteArray_AS_STRING"(PyObject*)
    Py_ssize_t size_of "Py_SIZE"(PyObject*)
    Py_ssize_t dict_size "PyDict_GET_SIZE"(PyObject*)
    Py_hash_t hash_of "PyObject_Hash"(PyObject*) except -1

cdef enum:
    KIND_STRING = 0
    KIND_LIST = 1
    KIND_SET = 2
    KIND_HASH = 4
    KIND_ZSET = 5
    KIND_SET_INTSET = 11
    KIND_HASH_LISTPACK = 16
    KIND_ZSET_LISTPACK = 17
    KIND_LIST_QUICKLIST_2 = 18
    KIND_SET_LISTPACK = 20
    KIND_VALKEY_HASH_DEADLINES = 22
    KIND_HASH_DEADLINES = 24
    KIND_HASH_LISTPACK_DEADLINES = 25
    VALKEY_VERSION = 80
    OPCODE_IDLE = 248
    OPCODE_FREQUENCY = 249
    OPCODE_DEADLINE_MS = 252
    LENGTH_14_BITS = 0x40
    LENGTH_32_BITS = 0x80
    LENGTH_64_BITS = 0x81
    STRING_INT8 = 0xC0
    STRING_INT32 = 0xC2
    STRING_LZF = 0xC3
    PLAIN_NODE = 1
    PACKED_NODE = 2
    LISTPACK_HEADER_BYTES = 6
    LISTPACK_END = 0xFF
    LISTPACK_UNKNOWN_COUNT = 0xFFFF
    INTSET_HEADER_BYTES = 8
    INTEGER_TEXT_BYTES = 20

cdef enum:  # of `replnode.store.values.Packed`
    TYPE_LIST = 0
    TYPE_SET = 1
    TYPE_HASH = 2
    TYPE_ZSET = 3
    HAS_DEADLINES = 4
    COMPRESSED = 8
    # Unpacking more than this would be a pause that a client could notice.
    MAX_KEPT_ITEMS = 16384
    MAX_KEPT_BYTES = 1 << 20
    MAX_KEPT_NODES = 256

cdef struct Span:
    const uint8_t* start
    size_t size

cdef union DoubleBits:
    double number
    uint64_t bits


@cython.final
@cython.internal
cdef class Scratch:
    """Memory that is used again and again, and grows as it is needed."""

    cdef uint8_t* start
    cdef size_t capacity

    def __dealloc__(self):
        PyMem_Free(self.start)

    cdef inline uint8_t* reserve(self, size_t size) except NULL:
        """Room for `size` bytes. It keeps what it holds, but may move."""
        cdef void* grown
        if size >= self.capacity:
            grown = PyMem_Realloc(self.start, size + size // 4 + 64)
            if grown == NULL:
                raise MemoryError
            self.start, self.capacity = <uint8_t*>grown, size + size // 4 + 64
        return self.start


cdef inline Span span_of(PyObject* text) except *:
    if is_bytes(text):
        return Span(<const uint8_t*>bytes_start(text), size_of(text))
    if is_bytearray(text):
        return Span(<const uint8_t*>bytearray_start(text), size_of(text))
    raise TypeError("expected bytes")


cdef inline bytes copy_of(Span span):
    return PyBytes_FromStringAndSize(<const char*>span.start, span.size)


cdef inline bint same_text(Span left, Span right) noexcept:
    return left.size == right.size and memcmp(left.start, right.start, left.size) == 0


cdef inline uint64_t load_little(const uint8_t* at, size_t size) noexcept:
    cdef uint64_t number = 0
    cdef size_t index
    for index in range(size):
        number |= <uint64_t>at[index] << 8 * index
    return number


cdef inline void store_little(uint8_t* at, uint64_t number, size_t size) noexcept:
    cdef size_t index
    for index in range(size):
        at[index] = <uint8_t>(number >> 8 * index)


cdef inline bint is_disputed(size_t text_bytes) noexcept:
    """Whether Redis and Valkey pack such an item differently: `listpack.DISPUTED_SIZES`."""
    return text_bytes + 5 in (0x3FFF, 0x1FFFFF, 0xFFFFFFF)


cdef inline size_t store_trailer(uint8_t* at, size_t size) noexcept:
    """A listpack item's size, readable backwards. Returns its length, at most 5."""
    if size < 128:
        at[0] = size
        return 1
    cdef size_t index, groups = 2 + (size >= 0x3FFF) + (size >= 0x1FFFFF) + (size >= 0xFFFFFFF)
    for index in range(groups):
        at[index] = (size >> 7 * (groups - 1 - index)) & 0x7F | (0x80 if index else 0)
    return groups
