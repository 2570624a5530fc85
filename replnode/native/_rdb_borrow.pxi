# Ways to read the data without changing a reference count.
#
# One changed count would make a forked child copy a whole page. So there is no iterator here, and
# no dict look-up, which holds the key that it compares.

cdef extern from "Python.h":
    bint dict_next "PyDict_Next"(PyObject*, Py_ssize_t*, PyObject**, PyObject**)
    PyObject* list_item "PyList_GET_ITEM"(PyObject*, Py_ssize_t)
    int compare_name "PyUnicode_CompareWithASCIIString"(PyObject*, const char*)
    int64_t as_int64 "PyLong_AsLongLong"(PyObject*) except? -1
    double as_double "PyFloat_AsDouble"(PyObject*) except? -1

cdef extern from "Python.h":
    """
    /* An object's dict of attributes, or NULL. From Python 3.14 a hash holds its attributes in
       place, and asking for that dict would make one: this then gives its only attribute. */
    #if PY_VERSION_HEX >= 0x030E0000
    static int note_dict(PyObject *visited, void *found) {
        if (PyDict_CheckExact(visited)) *(PyObject **)found = visited;
        return 0;
    }

    static PyObject *attributes_of(PyObject *owner) {
        PyObject *found = NULL;
        PyObject_VisitManagedDict(owner, note_dict, &found);
        return found;
    }
    #else
    static PyObject *attributes_of(PyObject *owner) {
        PyObject **place = _PyObject_GetDictPtr(owner);
        return place ? *place : NULL;
    }
    #endif
    """
    PyObject* attributes_of(PyObject*)

cdef extern from "structmember.h":
    """
    #define slot_offset(descriptor) (((PyMemberDescrObject*)(descriptor))->d_member->offset)
    """
    Py_ssize_t slot_offset(object descriptor)
    PyTypeObject PyMemberDescr_Type

cdef enum:
    LOOKAHEAD_KEYS = 16


cdef Py_ssize_t offset_of(type owner, str name) except -1:
    descriptor = getattr(owner, name)
    if type_of(<PyObject*>descriptor) != &PyMemberDescr_Type:
        raise TypeError(f"{owner.__name__} must keep `{name}` in a slot")
    return slot_offset(descriptor)


cdef inline PyObject* exactly(PyObject* value, type expected) except NULL:
    if value == NULL or type_of(value) != <PyTypeObject*>expected:
        raise TypeError(f"expected a {expected.__name__}")
    return value


cdef inline PyObject* slot_of(PyObject* owner, Py_ssize_t offset, type expected) except NULL:
    return exactly((<PyObject**>(<char*>owner + offset))[0], expected)


cdef PyObject* deadlines_of(PyObject* fields) except? NULL:
    """A hash's field deadlines, or NULL if it has none."""
    cdef PyObject* attributes = attributes_of(fields)
    cdef Py_ssize_t position = 0
    cdef PyObject* name
    cdef PyObject* value
    while attributes != NULL and dict_next(attributes, &position, &name, &value):
        if is_bytes(name):  # a field, so these are the deadlines themselves
            return attributes
        if value != <PyObject*>None and not compare_name(name, "deadlines"):
            return value if dict_size(exactly(value, dict)) else NULL
    return NULL


@cython.final
@cython.internal
cdef class BorrowedIndex:
    """A hash table of positions in a dict, to look keys up in: at most 12 bytes for each.

    The bits of a slot that its position does not need hold part of the key's hash.
    """

    cdef PyObject* entries
    cdef uint32_t* slots
    cdef size_t mask
    cdef uint32_t position_mask

    cdef int cover(self, PyObject* entries) except -1:
        cdef Py_ssize_t position = 0, ahead = LOOKAHEAD_KEYS
        cdef PyObject* key
        cdef size_t slot
        self.entries, self.mask, self.position_mask = entries, 0, 0
        while 2 * self.mask < 3 * <size_t>dict_size(entries):
            self.mask = 2 * self.mask + 1
        PyMem_Free(self.slots)
        self.slots = <uint32_t*>PyMem_Calloc(self.mask + 1, sizeof(uint32_t))
        if self.slots == NULL:
            raise MemoryError
        while dict_next(entries, &position, NULL, NULL):
            while self.position_mask < <uint32_t>position:
                self.position_mask = 2 * self.position_mask + 1
        position = 0
        while dict_next(entries, &position, &key, NULL):
            self.prefetch_next(entries, &ahead)
            slot = hash_of(key) & self.mask
            while self.slots[slot]:
                slot = (slot + 1) & self.mask
            self.slots[slot] = self.tag(hash_of(key)) | position  # one past the entry: never 0

    def __dealloc__(self):
        PyMem_Free(self.slots)

    cdef inline uint32_t tag(self, uint64_t hashed) noexcept:
        return (hashed >> 32) & ~self.position_mask

    cdef inline int prefetch_next(self, PyObject* items, Py_ssize_t* position) except -1:
        cdef PyObject* key
        if dict_next(items, position, &key, NULL):
            prefetch(&self.slots[hash_of(key) & self.mask])

    cdef PyObject* find(self, PyObject* key) except? NULL:
        cdef Py_ssize_t position
        cdef PyObject* candidate
        cdef PyObject* value
        cdef Py_hash_t hashed = hash_of(key)
        cdef size_t slot = hashed & self.mask
        while self.slots[slot]:
            position = (self.slots[slot] & self.position_mask) - 1
            if (
                self.slots[slot] & ~self.position_mask == self.tag(hashed)
                and dict_next(self.entries, &position, &candidate, &value)
                and (candidate == key or same_text(span_of(candidate), span_of(key)))
            ):
                return value
            slot = (slot + 1) & self.mask
        return NULL
