# Checks an encoded collection so that it can be kept as it is, and builds it when it is needed.
#
# One walk does both, so whatever passed the check can be built. The twin of the building is
# `replnode.rdb.read_values`, which also reads all that the check turns down.

cdef extern from "Python.h":
    object allocate_instance "PyType_GenericAlloc"(PyTypeObject*, Py_ssize_t)

cdef enum:
    REMEMBERED_FIELDS = 128
    NO_DEADLINE = -1

cdef struct Element:
    Span name
    Span value  # of a hash
    double score
    int64_t deadline_ms

cdef uint64_t fingerprint_seed = hash(b"differs from one process to the next")


cdef inline uint64_t fingerprint(Span text) noexcept:
    """Never zero."""
    cdef uint64_t word, mixed = fingerprint_seed + text.size * 0xD6E8FEB86659FD93ULL
    while text.size >= 8:
        memcpy(&word, take(&text, 8), 8)
        mixed = (mixed ^ word) * 0x9E3779B97F4A7C15ULL
        mixed ^= mixed >> 29
    return (mixed ^ load_little(text.start, text.size)) * 0x9E3779B97F4A7C15ULL | 1


cdef inline bint sorts_before(Span left, Span right) noexcept:
    cdef int order = memcmp(left.start, right.start, min(left.size, right.size))
    return order < 0 if order else left.size < right.size


cdef inline int type_of_kind(int kind) noexcept:
    """-1 for what is not a collection in one of today's encodings."""
    if kind in (KIND_LIST, KIND_LIST_QUICKLIST_2):
        return TYPE_LIST
    if kind in (KIND_SET, KIND_SET_INTSET, KIND_SET_LISTPACK):
        return TYPE_SET
    if kind in (KIND_ZSET, KIND_ZSET_LISTPACK):
        return TYPE_ZSET
    if kind in (KIND_HASH, KIND_HASH_LISTPACK, KIND_VALKEY_HASH_DEADLINES):
        return TYPE_HASH
    return TYPE_HASH if kind in (KIND_HASH_DEADLINES, KIND_HASH_LISTPACK_DEADLINES) else -1


cdef inline bint version_has(int version, int kind) noexcept:
    if kind == KIND_VALKEY_HASH_DEADLINES:
        return version == VALKEY_VERSION
    if kind > KIND_VALKEY_HASH_DEADLINES:
        return 12 <= version < VALKEY_VERSION
    return version >= (11 if kind == KIND_SET_LISTPACK else 10 if kind > KIND_SET_INTSET else 1)


cdef object make_packed(type packed_type, int flags, int kind, int64_t earliest_ms, Span body):
    cdef size_t header = 2 if earliest_ms == NO_DEADLINE else 10
    packed = allocate_instance(<PyTypeObject*>packed_type, header + body.size)
    cdef uint8_t* at = <uint8_t*>bytes_start(<PyObject*>packed)
    at[0], at[1] = flags | type_of_kind(kind) | (HAS_DEADLINES if header > 2 else 0), kind
    store_little(at + 2, earliest_ms, header - 2)
    memcpy(at + header, body.start, body.size)
    return untracked(packed)


cdef inline Span packed_body(PyObject* packed) except *:
    cdef Span body = Span(<const uint8_t*>bytes_start(packed), size_of(packed))
    if body.size < 2 or take(&body, 10 if body.start[0] & HAS_DEADLINES else 2) == NULL:
        raise ValueError("not a packed value")
    return body


cdef inline bint take_compressed(Span* input, Span* packed, uint64_t* size) noexcept:
    cdef uint64_t packed_size
    if not (take_length(input, &packed_size) and take_length(input, size)):
        return False
    packed[0] = Span(take(input, packed_size), packed_size)
    cdef uint64_t most = min(packed_size * LZF_MAX_RATIO, <uint64_t>INT32_MAX - 1)
    return packed.start != NULL and 0 < size[0] <= most


cdef inline bint take_base(Span* input, int64_t* base_ms) noexcept:
    """What the deadlines of a KIND_HASH_DEADLINES count from."""
    if not take_signed(input, 8, base_ms) or base_ms[0] < 0:
        return False
    base_ms[0] -= 1
    return True


cdef inline bint take_deadline(Span* input, int64_t base_ms, int64_t* deadline_ms) noexcept:
    cdef uint64_t stored
    if not take_length(input, &stored) or stored > <uint64_t>INT64_MAX - max(base_ms, 0):
        return False
    deadline_ms[0] = base_ms + <int64_t>stored if stored else NO_DEADLINE
    return True


cdef inline bint take_valkey_deadline(Span* input, int64_t* deadline_ms) noexcept:
    return take_signed(input, 8, deadline_ms) and deadline_ms[0] >= NO_DEADLINE


cdef inline bint take_score(Span* input, double* score) noexcept:
    cdef DoubleBits stored
    if not take_signed(input, 8, <int64_t*>&stored.bits):
        return False
    score[0] = stored.number
    return not isnan(stored.number)


@cython.final
cdef class ValueReader:
    cdef type set_type, hash_type, sorted_set_type, packed_type
    cdef list fields  # of the last hash: the next often has the same, and can share them
    cdef Scratch first_text, second_text, fingerprints
    # The rest is about the collection that is being walked.
    cdef object items  # None while it is only checked
    cdef dict deadlines
    cdef int value_type, flags
    cdef size_t count, text_bytes
    cdef int slot_bits
    cdef int64_t earliest_ms

    def __cinit__(self, tuple types):
        self.set_type, self.hash_type, self.sorted_set_type, self.packed_type = types
        self.fields = [b""] * REMEMBERED_FIELDS
        self.first_text, self.second_text, self.fingerprints = Scratch(), Scratch(), Scratch()

    cdef object keep(self, Span* input, int kind):
        """The next value, packed. None unless it is sound, whole and small enough."""
        cdef const uint8_t* start = input.start
        if not self.walk(input, kind) or not self.count or self.text_bytes > MAX_KEPT_BYTES:
            return None
        cdef Span body = Span(start, input.start - start)
        return make_packed(self.packed_type, self.flags, kind, self.earliest_ms, body)

    def unpack(self, packed):
        if type(packed) is not self.packed_type:
            raise TypeError("expected a packed value")
        return self.build(<PyObject*>packed)

    cdef object build(self, PyObject* packed):
        cdef Span body = packed_body(packed)
        cdef int kind = <uint8_t>bytes_start(packed)[1], value_type = type_of_kind(kind)
        if value_type == TYPE_LIST or value_type == TYPE_ZSET:
            items = List() if value_type == TYPE_LIST else {}
        else:
            items = self.set_type() if value_type == TYPE_SET else self.hash_type()
        self.items = items
        try:
            if not self.walk(&body, kind):
                raise ValueError("not a packed value")
            if self.deadlines is not None:
                items.deadlines = self.deadlines
        finally:
            self.items = self.deadlines = None
        if value_type == TYPE_ZSET:
            return self.sorted_set_type(items)
        return items

    cdef bint walk(self, Span* input, int kind) except -1:
        self.value_type, self.earliest_ms = type_of_kind(kind), NO_DEADLINE
        self.count = self.text_bytes = self.flags = 0
        if kind == KIND_LIST_QUICKLIST_2:
            return self.quicklist(input)
        if kind == KIND_SET_INTSET:
            return self.intset(input)
        if kind == KIND_HASH_LISTPACK_DEADLINES:
            return take(input, 8) != NULL and self.listpack(input, 3)
        if kind in (KIND_HASH_LISTPACK, KIND_ZSET_LISTPACK, KIND_SET_LISTPACK):
            return self.listpack(input, 1 if kind == KIND_SET_LISTPACK else 2)
        return self.value_type >= 0 and self.plain(input, kind)

    cdef bint expect(self, uint64_t count) except -1:
        """Prepare for this many elements, and no more."""
        if self.items is not None:
            return True
        if count > MAX_KEPT_ITEMS - self.count:
            return False
        if self.value_type != TYPE_LIST:
            self.slot_bits = 2
            while 1ULL << self.slot_bits < 2 * count:
                self.slot_bits += 1
            memset(self.fingerprints.reserve(8 << self.slot_bits), 0, 8 << self.slot_bits)
        return True

    cdef inline bint add(self, Element* element) except -1:
        self.count += 1
        if self.items is not None:
            self.insert(element)
            return True
        if <uint64_t>element.deadline_ms < <uint64_t>self.earliest_ms:  # none counts as the latest
            self.earliest_ms = element.deadline_ms
        return self.value_type == TYPE_LIST or self.is_new(element.name)

    cdef inline bint is_new(self, Span name) noexcept:
        """Two names with one fingerprint count as equal, and Python then takes a closer look."""
        cdef uint64_t* slots = <uint64_t*>self.fingerprints.start
        cdef uint64_t mark = fingerprint(name), slot = mark >> (64 - self.slot_bits)
        while slots[slot]:
            if slots[slot] == mark:
                return False
            slot = (slot + 1) & ((1ULL << self.slot_bits) - 1)
        slots[slot] = mark
        return True

    cdef int insert(self, Element* element) except -1:
        if self.value_type == TYPE_LIST:
            (<List>self.items).push(element.name)
        elif self.value_type == TYPE_SET:
            PyDict_SetDefault(self.items, copy_of(element.name), None)
        elif self.value_type == TYPE_ZSET:
            PyDict_SetDefault(self.items, copy_of(element.name), element.score)
        else:
            name = self.fields[self.count % REMEMBERED_FIELDS]
            if not same_text(span_of(<PyObject*>name), element.name):
                name = copy_of(element.name)
                if element.name.size <= 64:
                    self.fields[self.count % REMEMBERED_FIELDS] = name
            PyDict_SetDefault(self.items, name, copy_of(element.value))
            if element.deadline_ms != NO_DEADLINE:
                if self.deadlines is None:
                    self.deadlines = {}
                self.deadlines[name] = element.deadline_ms

    cdef inline bint text(self, Span* input, Span* text, Scratch scratch) except -1:
        """A string. It lies in the input, or in `scratch` if it had to be worked out."""
        cdef uint64_t size
        cdef int64_t number
        cdef Span packed
        if not input.size or not STRING_INT8 <= input.start[0] <= STRING_LZF:
            if not take_length(input, &size):
                return False
            text[0] = Span(take(input, size), size)
        elif input.start[0] != STRING_LZF:
            if not take_signed(input, 1 << (take(input, 1)[0] - STRING_INT8), &number):
                return False
            text[0] = integer_span(number, scratch.reserve(INTEGER_TEXT_BYTES))
        else:
            take(input, 1)
            if not take_compressed(input, &packed, &size):
                return False
            if self.items is None and self.text_bytes + size > MAX_KEPT_BYTES:
                return False
            if not lzf_expand(packed, scratch.reserve(size), size):
                return False
            text[0] = Span(scratch.start, size)
            self.flags = COMPRESSED
        self.text_bytes += text.size
        return text.start != NULL

    cdef bint plain(self, Span* input, int kind) except -1:
        cdef Element element = Element(Span(NULL, 0), Span(NULL, 0), 0, NO_DEADLINE)
        cdef int64_t base_ms = 0
        cdef uint64_t count, _index
        if kind == KIND_HASH_DEADLINES and not take_base(input, &base_ms):
            return False
        if not (take_length(input, &count) and self.expect(count)):
            return False
        for _index in range(count):
            if not (
                (kind != KIND_HASH_DEADLINES or take_deadline(input, base_ms, &element.deadline_ms))
                and self.text(input, &element.name, self.first_text)
                and (
                    self.value_type != TYPE_HASH
                    or self.text(input, &element.value, self.second_text)
                )
                and (kind != KIND_ZSET or take_score(input, &element.score))
                and (
                    kind != KIND_VALKEY_HASH_DEADLINES
                    or take_valkey_deadline(input, &element.deadline_ms)
                )
                and self.add(&element)
            ):
                return False
        return True

    cdef bint listpack(self, Span* input, size_t width) except -1:
        """`width` items make an element. Redis trusts their order, so that is checked too."""
        cdef Element element = Element(Span(NULL, 0), Span(NULL, 0), 0, NO_DEADLINE), previous
        cdef uint8_t[3][INTEGER_TEXT_BYTES] digits  # of two names in turn, and of a value
        cdef Span body
        cdef Item item
        cdef size_t index
        if not self.text(input, &body, self.first_text):
            return False
        cdef Py_ssize_t count = enter_listpack(&body)
        if count <= 0 or count % width or not self.expect(count // width):
            return False
        for index in range(count // width):
            previous = element
            if not take_item(&body, &item) or is_disputed(item.text.size):
                return False
            element.name = item_span(&item, digits[index & 1])
            if width > 1 and (not take_item(&body, &item) or is_disputed(item.text.size)):
                return False
            if self.value_type == TYPE_ZSET:
                if not item_score(&item, &element.score):
                    return False
                if index and not (
                    sorts_before(previous.name, element.name)
                    if previous.score == element.score
                    else previous.score < element.score
                ):
                    return False
            elif width > 1 and self.items is not None:
                element.value = item_span(&item, digits[2])
            if width == 3:
                if not take_item(&body, &item) or item.text.start != NULL or item.number < 0:
                    return False
                element.deadline_ms = item.number if item.number else NO_DEADLINE
                if index and <uint64_t>element.deadline_ms < <uint64_t>previous.deadline_ms:
                    return False
            if not self.add(&element):
                return False
        return not body.size

    cdef bint quicklist(self, Span* input) except -1:
        cdef Element element = Element(Span(NULL, 0), Span(NULL, 0), 0, NO_DEADLINE)
        cdef uint64_t nodes, container, _node
        if not take_length(input, &nodes) or (nodes > MAX_KEPT_NODES and self.items is None):
            return False
        for _node in range(nodes):
            if not take_length(input, &container):
                return False
            if container == PACKED_NODE:
                if not self.listpack(input, 1):
                    return False
            elif not (
                container == PLAIN_NODE
                and self.expect(1)
                and self.text(input, &element.name, self.first_text)
                and element.name.size
                and self.add(&element)
            ):
                return False
        return True

    cdef bint intset(self, Span* input) except -1:
        cdef Element element = Element(Span(NULL, 0), Span(NULL, 0), 0, NO_DEADLINE)
        cdef uint8_t[INTEGER_TEXT_BYTES] digits
        cdef int64_t number, previous = 0
        cdef Span body
        if not self.text(input, &body, self.first_text):
            return False
        cdef const uint8_t* header = take(&body, INTSET_HEADER_BYTES)
        cdef uint64_t width = 0 if header == NULL else load_little(header, 4)
        if width not in (2, 4, 8) or width * load_little(header + 4, 4) != body.size:
            return False
        while take_signed(&body, width, &number):
            if self.count and number <= previous:
                return False
            previous = number
            self.count += 1
            if self.items is not None:
                element.name = integer_span(number, digits)
                self.insert(&element)
        return self.count <= MAX_KEPT_ITEMS
