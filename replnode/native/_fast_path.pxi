# The fast path. The reference is `engine.fast_path.run_fast_path_in_python`.

from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.dict cimport PyDict_GetItem
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

cdef enum:
    OUTPUT_STEP_BYTES = 256 * 1024
    FEW_COMMANDS = 4
    LONG_KEY_BYTES = 256
    TICK_NS = 250_000
    DURATION_BUCKETS = 256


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


cdef long long* counters_of(array) except NULL:
    """The arrays of `Stats` never change size, so the address holds while they live."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_WRITABLE)
    cdef long long* counters = <long long*>view.buf
    PyBuffer_Release(&view)
    return counters


cdef inline Py_ssize_t duration_bucket(long long elapsed_ns) noexcept:
    """The twin of `engine.stats.duration_bucket`."""
    cdef Py_ssize_t doublings = 0
    if elapsed_ns < 1024:
        return 0
    elapsed_ns >>= 7
    while elapsed_ns >= 16:
        elapsed_ns, doublings = elapsed_ns >> 1, doublings + 1
    return min(8 * doublings + elapsed_ns - 7, DURATION_BUCKETS - 1)


@cython.final
cdef class FastPathRun:
    """What holds for every session until one of them needs `Executor.conclude`."""

    cdef object executor, keyspace, journal, stats, block_type, dirty
    cdef object handler, command
    cdef dict ready
    cdef list pending
    cdef bytearray buffer
    cdef tuple entry
    cdef Py_ssize_t arity, index, journal_db
    cdef int attached, journal_targets
    cdef long long slow_ns, ticked_ns
    cdef long long* calls
    cdef long long* nanoseconds
    cdef long long* durations
    cdef bint ticking, concluded
    cdef bint wrote  # whether the last session's commands had effects

    def __cinit__(self, executor, stats, block_type):
        self.executor, self.stats, self.block_type = executor, stats, block_type
        self.keyspace, self.journal = executor.keyspace, executor.journal
        self.ready, self.slow_ns = executor.blocking.ready, executor.slowlog.threshold_ns
        self.dirty, self.ticking = self.keyspace.dirty, not executor.depth
        self.pending, self.buffer = self.journal.pending, self.journal.buffer
        self.attached, self.journal_db = self.journal.attached, self.journal.db
        self.journal_targets = self.journal.targets & self.attached
        self.calls, self.nanoseconds = counters_of(stats.calls), counters_of(stats.nanoseconds)
        self.durations = counters_of(stats.durations)

    cdef int journal_lone_effect(self, session, list args, bint changed) except -1:
        """The twin of `engine.fast_path._journal_lone_effect`."""
        cdef Py_ssize_t db
        cdef int targets
        effects = session.effects
        if self.pending:
            if changed or effects is not None or len(self.pending) > 1:
                return False
            db, effect, targets = self.pending[0]
        elif effects is not None and len(<list?>effects) != 1:
            return False
        elif effects is None and not changed:
            return True
        elif not self.attached:
            session.effects = None
            return True
        else:
            db, targets = session.db.index, session.targets
            effect = args if effects is None else (<list>effects)[0]
        if targets & self.attached:
            if db != self.journal_db or targets & self.attached != self.journal_targets:
                return False
            self.wrote = True
            try:
                put_reply(self.buffer, effect, 2, 0)
            except MemoryError:
                self.journal.give_up()
        if effects is not None:
            session.effects = None
        elif self.pending:
            del self.pending[:]
        return True

    cdef Py_ssize_t run(
        self, session, dict allowed, list commands, Py_ssize_t position, bytearray out
    ) except -1:
        keyspace, journal = self.keyspace, self.journal
        cdef bint changed, unusual
        cdef int protocol = session.protocol
        cdef Py_ssize_t count, enough_bytes = (0 if out is None else len(out)) + OUTPUT_STEP_BYTES
        cdef PyObject* found
        cdef PyObject* previous = NULL
        cdef list args
        cdef long long started_ns, elapsed_ns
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
                    self.entry = <tuple?>found
                    self.handler, self.arity, self.index, self.command = self.entry
                previous, session.last_command = found, self.command
            if count != self.arity and not 0 < -self.arity <= count:
                break
            position += 1
            started_ns = monotonic_ns()
            if started_ns - self.ticked_ns > TICK_NS and self.ticking:
                self.ticked_ns = started_ns
                keyspace.tick()
            try:
                reply = self.handler(session, args)
                unusual = type(reply) is self.block_type or isinstance(reply, Exception)
            except Exception as error:
                reply, unusual = error, True
            elapsed_ns = monotonic_ns() - started_ns
            dirty, self.dirty = self.dirty, keyspace.dirty
            changed = self.attached and self.dirty is not dirty and self.dirty != dirty
            if (
                unusual
                or len(self.ready)
                or elapsed_ns >= self.slow_ns
                or not self.journal_lone_effect(session, args, changed)
            ):
                before = journal.flushes, len(self.buffer)
                self.executor.conclude(session, self.command, args, reply, dirty, elapsed_ns)
                self.wrote |= before != (journal.flushes, len(self.buffer))
                self.concluded = True
                break
            self.calls[self.index] += 1
            self.nanoseconds[self.index] += elapsed_ns
            self.durations[self.index * DURATION_BUCKETS + duration_bucket(elapsed_ns)] += 1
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
    return fast.run(session, allowed, commands, position, out)
