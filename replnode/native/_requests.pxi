# The request loop. The references are `resp.requests.split_commands_in_python`,
# `resp.encoder.encode_reply_in_python` and `engine.fast_path.run_fast_path_in_python`.

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_GET_SIZE, PyByteArray_Resize
from cpython.dict cimport PyDict_GetItem
from cpython.long cimport PyLong_AsLongLongAndOverflow
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

cdef enum:
    SPLIT_WINDOW_BYTES = 256 * 1024
    OUTPUT_STEP_BYTES = 256 * 1024
    MAX_LENGTH_DIGITS = 9
    HEADER_ROOM = 24  # a mark, a 64-bit number and CRLF
    SMALLEST_BULK_BYTES = 6
    FEW_COMMANDS = 4
    LONG_KEY_BYTES = 256

cdef object encode_in_python = None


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


cdef inline int put_bulk(bytearray out, bytes data) except -1:
    cdef char[HEADER_ROOM] header
    cdef Py_ssize_t size = len(data), length = format_header(header, c'$', size)
    cdef char* at = extend(out, length + size + 2)
    memcpy(at, header + HEADER_ROOM - length, length)
    memcpy(at + length, <const char*>data, size)
    memcpy(at + length + size, b"\r\n", 2)
    return 0


cdef int put_reply(bytearray out, object reply, int protocol, int depth) except -1:
    """The common replies. The rest, and deep nesting, go to the Python encoder."""
    cdef int overflow
    cdef long long number
    if type(reply) is bytes:
        return put_bulk(out, <bytes>reply)
    if type(reply) is str and <str>reply == "OK":
        memcpy(extend(out, 5), b"+OK\r\n", 5)
        return 0
    if reply is None and protocol == 2:
        return put_header(out, c'$', -1)
    if type(reply) is int:
        number = PyLong_AsLongLongAndOverflow(reply, &overflow)
        if not overflow:
            return put_header(out, c':', number)
    elif type(reply) is list and depth < 8:
        put_header(out, c'*', len(<list>reply))
        for item in <list>reply:
            put_reply(out, item, protocol, depth + 1)
        return 0
    encode_in_python(out, reply, protocol)
    return 0


def set_fallback_encoder(encoder):
    global encode_in_python
    encode_in_python = encoder


def encode_reply(bytearray out not None, reply, int protocol):
    put_reply(out, reply, protocol, 0)


cdef inline long long monotonic_ns() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec * 1_000_000_000LL + now.tv_nsec


cdef int prefetch_keys(dict values, list commands) except -1:
    """The first argument is nearly always a key, and it keeps the hash that is computed here."""
    cdef Py_hash_t[BATCH_KEYS] hashes
    cdef size_t count = 0
    cdef list args
    for args in commands:
        if count < BATCH_KEYS and len(args) > 1 and len(<bytes?>args[1]) < LONG_KEY_BYTES:
            hashes[count] = hash(args[1])
            count += 1
    prefetch_probes(values, hashes, count, True)
    return 0


@cython.final
cdef class FastPathRun:
    """What holds for every session until one of them needs `Executor.conclude`."""

    cdef object executor, keyspace, journal, stats, block_type, dirty
    cdef object handler, index, command
    cdef dict ready
    cdef tuple entry
    cdef Py_ssize_t arity
    cdef long long slow_ns, calls, spent_ns
    cdef bint has_sinks, concluded
    cdef bint wrote  # whether the last session's commands had effects

    def __cinit__(self, executor, stats, block_type):
        self.executor, self.stats, self.block_type = executor, stats, block_type
        self.keyspace, self.journal = executor.keyspace, executor.journal
        self.ready, self.slow_ns = executor.blocking.ready, executor.slow_ns
        self.has_sinks, self.dirty = self.journal.sinks, self.keyspace.dirty

    cdef int count_calls(self) except -1:
        """The counters are kept here for as long as one command repeats."""
        if self.calls:
            self.stats.calls[self.index] += self.calls
            self.stats.nanoseconds[self.index] += self.spent_ns
            self.calls = self.spent_ns = 0
        return 0

    cdef Py_ssize_t run(
        self, session, dict allowed, list commands, Py_ssize_t position, bytearray out
    ) except -1:
        keyspace, journal = self.keyspace, self.journal
        cdef bint recording = self.has_sinks and session.targets, changed, unusual
        cdef int protocol = session.protocol
        cdef Py_ssize_t count, enough_bytes = (0 if out is None else len(out)) + OUTPUT_STEP_BYTES
        cdef PyObject* found
        cdef PyObject* previous = NULL
        cdef list args
        cdef long long started_ns = monotonic_ns(), ended_ns, elapsed_ns
        self.wrote = False
        while position < len(commands):
            if position % BATCH_KEYS == 0 and len(commands) - position > FEW_COMMANDS:
                prefetch_keys(<dict?>session.db.values, commands[position : position + BATCH_KEYS])
            args = commands[position]
            count = len(args)
            found = PyDict_GetItem(allowed, args[0]) if count else NULL
            if found == NULL:
                break
            if found != previous:
                if found != <PyObject*>self.entry:
                    self.count_calls()
                    self.entry = <tuple?>found
                    self.handler, self.arity, self.index, self.command = self.entry
                previous, session.last_command = found, self.command
            if count != self.arity and not 0 < -self.arity <= count:
                break
            position += 1
            try:
                reply = self.handler(session, args)
                unusual = type(reply) is self.block_type or isinstance(reply, Exception)
            except Exception as error:
                reply, unusual = error, True
            ended_ns = monotonic_ns()
            elapsed_ns, started_ns = ended_ns - started_ns, ended_ns
            dirty, self.dirty = self.dirty, keyspace.dirty
            changed = recording and self.dirty is not dirty and self.dirty != dirty
            if (
                unusual
                or session.effects is not None
                or len(<list?>journal.pending)
                or len(self.ready)
                or elapsed_ns >= self.slow_ns
                or changed and (journal.db != session.db.index or journal.targets != session.targets)
            ):
                before = journal.flushes, len(journal.buffer)
                self.executor.conclude(session, self.command, args, reply, dirty, elapsed_ns)
                self.wrote |= before != (journal.flushes, len(journal.buffer))
                self.concluded = True
                break
            self.calls += 1
            self.spent_ns += elapsed_ns
            if changed:
                self.wrote = True
                try:
                    put_reply(<bytearray?>journal.buffer, args, 2, 0)
                except MemoryError:
                    journal.give_up()
            if out is not None:
                put_reply(out, reply, protocol, 0)
                if PyByteArray_GET_SIZE(out) > enough_bytes:
                    break
        return position


def run_fast_path(
    executor, session, dict allowed not None, list commands not None, Py_ssize_t position,
    bytearray out, block_type,
):
    cdef FastPathRun fast = FastPathRun(executor, executor.stats_for(session), block_type)
    position = fast.run(session, allowed, commands, position, out)
    fast.count_calls()
    return position
