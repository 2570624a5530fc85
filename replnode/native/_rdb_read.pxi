# The load loop, which is a short cut through `replnode.rdb.parser` and `read_values`.
#
# It takes only what is common, sound, and whole in the current piece. At anything else it stops
# (None or False) and Python reads the same bytes, so every error is worded in one place.

cdef struct Prefix:  # what the records before a key say of it; -1 where they say nothing
    int64_t deadline_ms
    int64_t idle_s
    int frequency


cdef inline bytes take_string(Span* input):
    cdef uint64_t size
    cdef int64_t number
    cdef Span packed
    cdef const uint8_t* at
    if not input.size or not STRING_INT8 <= input.start[0] <= STRING_LZF:
        at = take(input, size) if take_length(input, &size) else NULL
        return None if at == NULL else copy_of(Span(at, size))
    at = take(input, 1)
    if at[0] != STRING_LZF:
        if not take_signed(input, 1 << (at[0] - STRING_INT8), &number):
            return None
        return integer_text(number)
    if not take_compressed(input, &packed, &size):
        return None
    data = PyBytes_FromStringAndSize(NULL, size)
    return data if lzf_expand(packed, <uint8_t*>bytes_start(<PyObject*>data), size) else None


cdef inline int take_prefix(Span* input, Prefix* prefix) noexcept:
    """Gives the type byte that follows, or -1."""
    cdef const uint8_t* kind = take(input, 1)
    cdef uint64_t idle_s
    prefix[0] = Prefix(-1, -1, -1)
    while kind != NULL and kind[0] >= OPCODE_IDLE:
        if kind[0] == OPCODE_IDLE and take_length(input, &idle_s) and idle_s <= INT32_MAX:
            prefix.idle_s = idle_s
        elif kind[0] == OPCODE_FREQUENCY and input.size:
            prefix.frequency = take(input, 1)[0]
        elif kind[0] != OPCODE_DEADLINE_MS or not take_signed(input, 8, &prefix.deadline_ms):
            return -1
        kind = take(input, 1)
    return -1 if kind == NULL else kind[0]


@cython.final
cdef class EntryReader:
    """Fills one database. Keys whose deadline is before `keep_from_ms` go to `dropped`."""

    cdef ValueReader reader
    cdef dict values, deadlines, expiring_hashes, used_ms, frequencies
    cdef int version
    cdef int64_t now_ms, keep_from_ms
    cdef readonly list dropped

    def __cinit__(
        self, ValueReader reader not None, db, int version, int64_t now_ms, int64_t keep_from_ms
    ):
        self.reader, self.version, self.dropped = reader, version, []
        self.now_ms, self.keep_from_ms = now_ms, keep_from_ms
        self.values, self.deadlines = <dict?>db.values, <dict?>db.deadlines
        self.expiring_hashes = db.expiring_hashes
        self.used_ms, self.frequencies = db.usage.used_ms, db.usage.frequencies

    def load(self, bytes piece not None, size_t position):
        """Take the entries that follow. Returns the position after them."""
        cdef Span input = span_of(<PyObject*>piece)
        if take(&input, position) == NULL:
            raise IndexError(position)
        expect_growth(True)
        try:
            while self.entry_batch(&input):
                pass
        finally:
            expect_growth(False)
        return len(piece) - input.size

    cdef bint entry_batch(self, Span* input) except -1:
        """Leaves `input` after the last entry that it took. False once it can take no more."""
        cdef Span rest = input[0]
        cdef Span[BATCH_KEYS] ends
        cdef Py_hash_t[BATCH_KEYS] hashes, expiring_hashes
        cdef Prefix[BATCH_KEYS] prefixes
        cdef list keys = [None] * BATCH_KEYS, found = [None] * BATCH_KEYS
        cdef size_t index, count = 0, expiring = 0
        while count < BATCH_KEYS and self.entry(&rest, keys, found, count, &prefixes[count]):
            hashes[count] = expiring_hashes[expiring] = hash_of(<PyObject*>keys[count])
            expiring += prefixes[count].deadline_ms != -1
            ends[count] = rest
            count += 1
        prefetch_probes(self.values, hashes, count, False)
        prefetch_probes(self.deadlines, expiring_hashes, expiring, False)
        for index in range(count):
            if not self.store(keys[index], found[index], &prefixes[index]):
                return False
            input[0] = ends[index]
        return count == BATCH_KEYS

    cdef bint entry(
        self, Span* input, list keys, list values, size_t index, Prefix* prefix
    ) except -1:
        cdef int kind = take_prefix(input, prefix)
        if kind != KIND_STRING and (type_of_kind(kind) < 0 or not version_has(self.version, kind)):
            return False
        keys[index] = key = take_string(input)
        if key is None:
            return False
        value = take_string(input) if kind == KIND_STRING else self.reader.keep(input, kind)
        values[index] = value
        return value is not None

    cdef inline bint store(self, key, value, Prefix* prefix) except -1:
        if prefix.deadline_ms != -1 and prefix.deadline_ms < self.keep_from_ms:
            self.dropped.append(key)
            return True
        if not add_new(self.values, key, value):
            return False
        if prefix.deadline_ms != -1:
            self.deadlines[key] = prefix.deadline_ms
        if prefix.idle_s != -1:
            self.used_ms[key] = max(self.now_ms - 1000 * prefix.idle_s, 0)
        if prefix.frequency != -1:
            self.frequencies[key] = prefix.frequency
        if not is_bytes(<PyObject*>value) and bytes_start(<PyObject*>value)[0] & HAS_DEADLINES:
            self.expiring_hashes[key] = None
        return True


def is_cut_list(bytes piece not None, size_t position):
    """Whether what follows is a list that may be small enough to keep, but goes beyond `piece`."""
    cdef Span input = span_of(<PyObject*>piece)
    cdef Prefix prefix
    cdef uint64_t nodes, container, size, plain_size, _node
    if take(&input, position) == NULL or input.size > MAX_KEPT_BYTES:
        return False
    if take_prefix(&input, &prefix) != KIND_LIST_QUICKLIST_2 or take_string(&input) is None:
        return False
    if not take_length(&input, &nodes) or nodes > MAX_KEPT_NODES:
        return False
    for _node in range(nodes):
        if not take_length(&input, &container) or not input.size:
            return False
        if input.start[0] == STRING_LZF:
            take(&input, 1)
            if not (take_length(&input, &size) and take_length(&input, &plain_size)):
                return False
        elif not take_length(&input, &size):
            return False
        if take(&input, size) == NULL:
            return size <= MAX_KEPT_BYTES
    return False


def fill_value(bytes piece not None, size_t position, int kind, items, uint64_t missing, base_ms):
    """Add up to `missing` items to a value of a plain encoding. Returns the position after them."""
    cdef Span input = span_of(<PyObject*>piece)
    if take(&input, position) == NULL:
        raise IndexError(position)
    if kind != KIND_LIST and not isinstance(items, dict):
        raise TypeError("expected a dict")
    if -1 <= base_ms <= INT64_MAX:
        expect_growth(True)
        try:
            fill_items(&input, kind, items, missing, base_ms)
        finally:
            expect_growth(False)
    return len(piece) - input.size


cdef int fill_items(Span* input, int kind, items, uint64_t missing, int64_t base_ms) except -1:
    """Leaves `input` after the last item that it added."""
    cdef Span rest = input[0]
    cdef Span[BATCH_KEYS] ends
    cdef Py_hash_t[BATCH_KEYS] hashes
    cdef int64_t[BATCH_KEYS] due_ms
    cdef list names = [None] * BATCH_KEYS, values = [None] * BATCH_KEYS
    cdef size_t index, count = BATCH_KEYS
    cdef dict deadlines = <dict?>items.deadlines if kind >= KIND_VALKEY_HASH_DEADLINES else None
    while missing and count == BATCH_KEYS:
        count = 0
        while count < min(missing, <uint64_t>BATCH_KEYS):
            if not take_plain_item(&rest, kind, names, values, count, base_ms, &due_ms[count]):
                break
            hashes[count] = 0 if kind == KIND_LIST else hash_of(<PyObject*>names[count])
            ends[count] = rest
            count += 1
        if kind != KIND_LIST:
            prefetch_probes(items, hashes, count, False)
        if deadlines is not None:
            prefetch_probes(deadlines, hashes, count, False)
        for index in range(count):
            if kind == KIND_LIST:
                items.append(names[index])
            elif not add_new(items, names[index], values[index]):
                return 0
            elif due_ms[index] != NO_DEADLINE:
                deadlines[names[index]] = due_ms[index]
            input[0] = ends[index]
        missing -= count


cdef inline bint take_plain_item(
    Span* input, int kind, list names, list values, size_t index, int64_t base_ms, int64_t* due_ms
) except -1:
    cdef double score
    due_ms[0] = NO_DEADLINE
    if kind == KIND_HASH_DEADLINES and not take_deadline(input, base_ms, due_ms):
        return False
    names[index] = name = take_string(input)
    if name is None:
        return False
    if kind == KIND_ZSET:
        if not take_score(input, &score):
            return False
        values[index] = score
    elif type_of_kind(kind) == TYPE_HASH:
        values[index] = value = take_string(input)
        if value is None:
            return False
    return kind != KIND_VALKEY_HASH_DEADLINES or take_valkey_deadline(input, due_ms)
