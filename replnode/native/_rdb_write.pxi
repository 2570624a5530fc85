# Writes keys and values: the twin of `replnode.rdb.write_values`, byte for byte but for LZF.
#
# It only borrows the data, as `_rdb_borrow.pxi` explains. A packed value is copied as it is.

from libc.stdlib cimport qsort

cdef extern from "Python.h":
    PyObject* dict_item "PyDict_GetItem"(object, object)
    Py_ssize_t reference_count "Py_REFCNT"(PyObject*)

cdef enum:
    CHUNK_BYTES = 65536
    MIN_COMPRESSED_BYTES = 21
    MIN_SAVED_BYTES = 4
    TRIAL_BYTES = 32 * 1024
    UNTRIED_BYTES = 15 * TRIAL_BYTES
    WORTHWHILE_SHARE = 8  # an eighth saved
    MAX_PACKED_ITEMS = 128
    MAX_PACKED_FIELDS = 512
    MAX_PACKED_ITEM_BYTES = 64
    MAX_INTSET_MEMBERS = 512
    LIST_NODE_BYTES = 8192
    LIST_ITEM_OVERHEAD_BYTES = 4
    FIRST_WITH_LISTPACKS = 10
    FIRST_WITH_SET_LISTPACKS = 11
    PACKING_VERSION = 12
    NEW_KEY_FREQUENCY = 5


cdef int compare_integers(const void* left, const void* right) noexcept nogil:
    cdef int64_t first = (<int64_t*>left)[0], second = (<int64_t*>right)[0]
    return (first > second) - (first < second)


cdef bint is_small(PyObject* items, bint is_hash) except -1:
    cdef Py_ssize_t position = 0
    cdef PyObject* key
    cdef PyObject* value
    if dict_size(items) > (MAX_PACKED_FIELDS if is_hash else MAX_PACKED_ITEMS):
        return False
    while dict_next(items, &position, &key, &value):
        if span_of(key).size > MAX_PACKED_ITEM_BYTES:
            return False
        if is_hash and span_of(value).size > MAX_PACKED_ITEM_BYTES:
            return False
    return True


def unshared_value(dict values not None, key):
    """A key's value, or None if it has none or something else refers to it too."""
    cdef PyObject* value = dict_item(values, key)
    return <object>value if value != NULL and reference_count(value) == 1 else None


@cython.final
cdef class EntryWriter:
    """Either `write` a database or `pack` values, but not both with one writer."""

    cdef readonly size_t keys_written
    cdef object emit, write_other
    cdef ValueReader reader
    cdef Py_ssize_t scores_offset, member_blocks_offset, score_blocks_offset
    cdef int version
    cdef bint compression, keep_compressed, exact
    cdef Listpack listpack
    cdef BorrowedIndex field_deadlines
    cdef Scratch chunk, compressed
    cdef size_t node_bytes, used
    cdef size_t tried_bytes, saved_bytes, untried_bytes
    cdef int kind, flags  # of the last value
    cdef int64_t earliest_ms

    def __cinit__(
        self,
        ValueReader reader not None,
        int version=PACKING_VERSION,
        bint compression=True,
        bint keep_compressed=True,
        bint exact=False,
    ):
        self.keep_compressed, self.exact = keep_compressed, exact
        self.reader, self.version, self.compression = reader, version, compression
        self.scores_offset = offset_of(reader.sorted_set_type, "scores")
        self.member_blocks_offset = offset_of(reader.sorted_set_type, "member_blocks")
        self.score_blocks_offset = offset_of(reader.sorted_set_type, "score_blocks")
        self.listpack, self.field_deadlines = Listpack(), BorrowedIndex()
        self.chunk, self.compressed = Scratch(), Scratch()

    def write(self, db, int usage_opcode, int64_t now_ms, emit, write_other):
        """Hands chunks to `emit`. What it does not know goes to `write_other(key, value)`.

        `usage_opcode` is IDLE, FREQUENCY or 0. No callback may change the data.
        """
        cdef dict values = <dict?>db.values, deadlines = <dict?>db.deadlines
        cdef dict usage = <dict?>(
            db.usage.used_ms if usage_opcode == OPCODE_IDLE else db.usage.frequencies
        )
        cdef BorrowedIndex deadline_index = BorrowedIndex(), usage_index = BorrowedIndex()
        cdef Py_ssize_t position = 0, ahead = LOOKAHEAD_KEYS
        cdef PyObject* key
        cdef PyObject* value
        cdef PyObject* found
        self.emit, self.write_other = emit, write_other
        deadline_index.cover(<PyObject*>deadlines)
        if usage_opcode:
            usage_index.cover(<PyObject*>usage)
        while dict_next(<PyObject*>values, &position, &key, &value):
            if deadlines:
                deadline_index.prefetch_next(<PyObject*>values, &ahead)
                found = deadline_index.find(key)
                if found != NULL:
                    self.number(OPCODE_DEADLINE_MS, as_int64(found), 8)
            if usage_opcode:
                self.usage(usage_opcode, usage_index.find(key), now_ms)
            self.entry(key, value)
            self.keys_written += 1
        self.flush()
        self.emit = self.write_other = None

    def append(self, bytes data not None):
        """For `write_other`, whose bytes must land in order."""
        self.raw(span_of(<PyObject*>data))

    def append_string(self, text):
        self.string(span_of(<PyObject*>text))

    def pack(self, value, int flags):
        """The packed form, or None for all but a collection that is neither empty nor large."""
        if not self.is_packable(value):
            return None
        self.used, self.flags, self.earliest_ms = 0, flags, NO_DEADLINE
        self.entry(NULL, <PyObject*>value)
        cdef Span body = Span(self.chunk.start, self.used)
        return make_packed(self.reader.packed_type, self.flags, self.kind, self.earliest_ms, body)

    cdef bint is_packable(self, items) except -1:
        cdef Py_ssize_t position = 0, text_bytes = 0
        cdef Place place = Place(0, 0)
        cdef PyObject* name
        cdef PyObject* value
        cdef bint is_hash = type(items) is self.reader.hash_type
        if type(items) is self.reader.sorted_set_type:
            items = <object>slot_of(<PyObject*>items, self.scores_offset, dict)
        elif not (is_hash or type(items) is self.reader.set_type or type(items) is List):
            return False
        if not 0 < len(items) <= MAX_KEPT_ITEMS:
            return False
        if type(items) is List:
            while place.node < (<List>items).node_count:
                text_bytes += (<List>items).next_item(&place).size
        while dict_next(<PyObject*>items, &position, &name, &value):
            text_bytes += span_of(name).size + (span_of(value).size if is_hash else 0)
        return text_bytes <= MAX_KEPT_BYTES

    cdef int usage(self, int opcode, PyObject* known, int64_t now_ms) except -1:
        if opcode == OPCODE_FREQUENCY:
            return self.number(opcode, NEW_KEY_FREQUENCY if known == NULL else as_int64(known), 1)
        self.number(opcode, 0, 0)
        self.length(0 if known == NULL else max(now_ms - as_int64(known), 0) // 1000)

    cdef int flush(self) except -1:
        cdef size_t size = self.used
        self.used = 0
        if size:
            self.emit(copy_of(Span(self.chunk.start, size)))

    cdef inline uint8_t* claim(self, size_t size) except NULL:
        if self.used + size > CHUNK_BYTES and self.emit is not None:
            self.flush()
        self.used += size
        return self.chunk.reserve(self.used) + self.used - size

    cdef inline int raw(self, Span data) except -1:
        cdef size_t part
        while data.size:
            part = min(data.size, <size_t>CHUNK_BYTES)
            memcpy(self.claim(part), data.start, part)
            data = Span(data.start + part, data.size - part)

    cdef inline int number(self, uint8_t first, uint64_t number, size_t size) except -1:
        cdef uint8_t* at = self.claim(1 + size)
        at[0] = first
        store_little(at + 1, number, size)

    cdef inline int length(self, uint64_t length) except -1:
        if length < 64:
            return self.number(length, 0, 0)
        if length < 16384:
            return self.number(LENGTH_14_BITS | length >> 8, length, 1)
        cdef size_t index, size = 8 if length >> 32 else 4
        cdef uint8_t* at = self.claim(1 + size)
        at[0] = LENGTH_32_BITS if size == 4 else LENGTH_64_BITS
        for index in range(size):
            at[size - index] = <uint8_t>(length >> 8 * index)

    cdef int string(self, Span text) except -1:
        cdef int64_t number
        cdef int form
        cdef size_t size
        if parse_integer(text, &number) and INT32_MIN <= number <= INT32_MAX:
            form = 0 if fits_bytes(number, 1) else 1 if fits_bytes(number, 2) else 2
            return self.number(STRING_INT8 + form, number, 1 << form)
        if MIN_COMPRESSED_BYTES <= text.size < INT32_MAX and self.compression:
            size = self.shrink(text)
            if size <= text.size - MIN_SAVED_BYTES:
                self.flags |= COMPRESSED
                self.number(STRING_LZF, 0, 0)
                self.length(size)
                self.length(text.size)
                return self.raw(Span(self.compressed.start, size))
        self.length(text.size)
        self.raw(text)

    cdef size_t shrink(self, Span text) except 0:
        """LZF takes most of a save's time, so a trial that saves little is followed by a rest."""
        if text.size <= self.untried_bytes:
            self.untried_bytes -= text.size
            return text.size
        cdef size_t size = lzf_shrink(text, self.compressed.reserve(lzf_room(text.size)))
        self.untried_bytes = 0
        self.tried_bytes += text.size
        self.saved_bytes += text.size - min(size, text.size)
        if self.tried_bytes >= TRIAL_BYTES:
            if self.saved_bytes * WORTHWHILE_SHARE < self.tried_bytes and not self.exact:
                self.untried_bytes = UNTRIED_BYTES
            self.tried_bytes = self.saved_bytes = 0
        return size

    cdef inline int begin(self, uint8_t kind, PyObject* key) except -1:
        """A value that is being packed has no key."""
        self.kind = kind
        if key != NULL:
            self.number(kind, 0, 0)
            self.string(span_of(key))

    cdef int entry(self, PyObject* key, PyObject* value) except -1:
        cdef PyTypeObject* kind = type_of(value)
        if is_bytes(value) or is_bytearray(value):
            self.begin(KIND_STRING, key)
            self.string(span_of(value))
        elif kind == <PyTypeObject*>self.reader.packed_type:
            self.packed(key, value)
        elif kind == <PyTypeObject*>self.reader.hash_type:
            self.hash(key, value)
        elif kind == <PyTypeObject*>self.reader.set_type:
            self.set(key, value)
        elif kind == <PyTypeObject*>self.reader.sorted_set_type:
            self.sorted_set(key, value)
        elif kind == <PyTypeObject*>List:
            self.list(key, value)
        else:
            self.write_other(<object>key, <object>value)

    cdef int packed(self, PyObject* key, PyObject* value) except -1:
        cdef Span body = packed_body(value)
        cdef uint8_t flags = bytes_start(value)[0], kind = bytes_start(value)[1]
        cdef bint may_differ = kind <= KIND_ZSET or kind == KIND_HASH_DEADLINES  # from Redis's pick
        if (
            version_has(self.version, kind)
            and (self.keep_compressed or not flags & COMPRESSED)
            and not (self.exact and may_differ)
        ):
            self.begin(kind, key)
            return self.raw(body)
        unpacked = self.reader.build(value)
        self.entry(key, <PyObject*>unpacked)

    cdef int hash(self, PyObject* key, PyObject* fields) except -1:
        cdef PyObject* deadlines = deadlines_of(fields)
        if deadlines == NULL:
            if self.version >= FIRST_WITH_LISTPACKS and is_small(fields, True):
                return self.packed_dict(KIND_HASH_LISTPACK, key, fields)
            return self.plain_dict(KIND_HASH, key, fields)
        if self.version == VALKEY_VERSION or (
            version_has(self.version, KIND_HASH_DEADLINES)
            and not (self.exact and is_small(fields, True))
        ):
            return self.hash_with_deadlines(key, fields, deadlines)
        self.write_other(<object>key, <object>fields)

    cdef int hash_with_deadlines(
        self, PyObject* key, PyObject* fields, PyObject* deadlines
    ) except -1:
        cdef bint for_valkey = self.version == VALKEY_VERSION
        cdef Py_ssize_t position = 0
        cdef PyObject* name
        cdef PyObject* value
        cdef PyObject* due
        self.earliest_ms = INT64_MAX
        while dict_next(deadlines, &position, NULL, &due):
            self.earliest_ms = min(self.earliest_ms, as_int64(due))
        self.field_deadlines.cover(deadlines)
        self.begin(KIND_VALKEY_HASH_DEADLINES if for_valkey else KIND_HASH_DEADLINES, key)
        if not for_valkey:
            store_little(self.claim(8), self.earliest_ms, 8)
        self.length(dict_size(fields))
        position = 0
        while dict_next(fields, &position, &name, &value):
            due = self.field_deadlines.find(name)
            if not for_valkey:
                self.length(0 if due == NULL else <uint64_t>as_int64(due) - self.earliest_ms + 1)
            self.string(span_of(name))
            self.string(span_of(value))
            if for_valkey:
                store_little(self.claim(8), -1 if due == NULL else as_int64(due), 8)

    cdef int plain_dict(self, uint8_t kind, PyObject* key, PyObject* items) except -1:
        cdef Py_ssize_t position = 0
        cdef PyObject* name
        cdef PyObject* value
        self.begin(kind, key)
        self.length(dict_size(items))
        while dict_next(items, &position, &name, &value):
            self.string(span_of(name))
            if kind == KIND_HASH:
                self.string(span_of(value))

    cdef int packed_dict(self, uint8_t kind, PyObject* key, PyObject* items) except -1:
        cdef Py_ssize_t position = 0
        cdef PyObject* name
        cdef PyObject* value
        self.begin(kind, key)
        while dict_next(items, &position, &name, &value):
            self.listpack.add(span_of(name))
            if kind == KIND_HASH_LISTPACK:
                self.listpack.add(span_of(value))
        self.string(self.listpack.finish())

    cdef int set(self, PyObject* key, PyObject* members) except -1:
        cdef int64_t[MAX_INTSET_MEMBERS] numbers
        cdef Py_ssize_t position = 0, count = 0
        cdef PyObject* member
        while count < MAX_INTSET_MEMBERS and dict_next(members, &position, &member, NULL):
            if not parse_integer(span_of(member), &numbers[count]):
                break
            count += 1
        if 0 < count == dict_size(members):
            self.intset(key, numbers, count)
        elif self.version >= FIRST_WITH_SET_LISTPACKS and is_small(members, False):
            self.packed_dict(KIND_SET_LISTPACK, key, members)
        else:
            self.plain_dict(KIND_SET, key, members)

    cdef int intset(self, PyObject* key, int64_t* numbers, size_t count) except -1:
        cdef uint8_t[INTSET_HEADER_BYTES + 8 * MAX_INTSET_MEMBERS] blob
        cdef size_t index, width = 2
        qsort(numbers, count, sizeof(int64_t), compare_integers)
        while not (fits_bytes(numbers[0], width) and fits_bytes(numbers[count - 1], width)):
            width *= 2
        store_little(blob, width | <uint64_t>count << 32, INTSET_HEADER_BYTES)
        for index in range(count):
            store_little(&blob[INTSET_HEADER_BYTES + index * width], numbers[index], width)
        self.begin(KIND_SET_INTSET, key)
        self.string(Span(&blob[0], INTSET_HEADER_BYTES + count * width))

    cdef int sorted_set(self, PyObject* key, PyObject* value) except -1:
        """As Redis has it: a listpack counts up, and the plain encoding counts down."""
        cdef PyObject* by_member = slot_of(value, self.scores_offset, dict)
        cdef PyObject* member_blocks = slot_of(value, self.member_blocks_offset, list)
        cdef PyObject* score_blocks = slot_of(value, self.score_blocks_offset, list)
        cdef bint small = self.version >= FIRST_WITH_LISTPACKS and is_small(by_member, False)
        cdef Py_ssize_t step, block, index, position = 0
        cdef PyObject* members
        cdef PyObject* scores
        cdef DoubleBits score
        while small and dict_next(by_member, &position, NULL, &scores):
            small = is_short_score(as_double(scores))
            if self.exact and not small:
                self.write_other(<object>key, <object>value)
                return 0
        self.begin(KIND_ZSET_LISTPACK if small else KIND_ZSET, key)
        if not small:
            self.length(dict_size(by_member))
        for step in range(min(size_of(member_blocks), size_of(score_blocks))):
            block = step if small else min(size_of(member_blocks), size_of(score_blocks)) - 1 - step
            members = exactly(list_item(member_blocks, block), list)
            scores = exactly(list_item(score_blocks, block), list)
            if size_of(members) != size_of(scores):
                raise ValueError("a sorted set's blocks must be parallel")
            if small:
                for index in range(size_of(members)):
                    self.listpack.add(span_of(list_item(members, index)))
                    self.listpack.add_short_score(as_double(list_item(scores, index)))
                continue
            for index in reversed(range(size_of(members))):
                if index >= LOOKAHEAD_KEYS:
                    prefetch(bytes_start(list_item(members, index - LOOKAHEAD_KEYS)))
                    prefetch(list_item(scores, index - LOOKAHEAD_KEYS))
                self.string(span_of(list_item(members, index)))
                score.number = as_double(list_item(scores, index))
                store_little(self.claim(8), score.bits, 8)
        if small:
            self.string(self.listpack.finish())

    cdef int list(self, PyObject* key, PyObject* items) except -1:
        cdef Place place = Place(0, 0)
        cdef size_t nodes = 0
        if self.version < FIRST_WITH_LISTPACKS:
            self.begin(KIND_LIST, key)
            self.length((<List>items).count)
            while place.node < (<List>items).node_count:
                self.string((<List>items).next_item(&place))
            return 0
        self.node_bytes = LIST_NODE_BYTES
        while place.node < (<List>items).node_count:
            nodes += self.starts_node((<List>items).next_item(&place))
        self.begin(KIND_LIST_QUICKLIST_2, key)
        self.length(nodes)
        self.node_bytes, place = LIST_NODE_BYTES, Place(0, 0)
        while place.node < (<List>items).node_count:
            self.node_item((<List>items).next_item(&place))
        self.end_node()

    cdef inline bint starts_node(self, Span item) noexcept:
        self.node_bytes += item.size + LIST_ITEM_OVERHEAD_BYTES
        if self.node_bytes <= LIST_NODE_BYTES:
            return False
        self.node_bytes = item.size + LIST_ITEM_OVERHEAD_BYTES
        return True

    cdef int node_item(self, Span item) except -1:
        if self.starts_node(item):
            self.end_node()
        if not is_disputed(item.size):
            return self.listpack.add(item)
        self.length(PLAIN_NODE)
        self.string(item)

    cdef int end_node(self) except -1:
        if self.listpack.count:
            self.length(PACKED_NODE)
            self.string(self.listpack.finish())
