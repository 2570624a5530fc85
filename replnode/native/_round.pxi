# The three steps of a round, for resting clients (see `server.client_loop`). Each does the common
# case, and leaves any other to the `server.connection.Connection` method that is its reference.

from libc.errno cimport errno

from time import monotonic

cdef extern from "sys/socket.h":
    Py_ssize_t recv(int descriptor, void* buffer, size_t size, int flags)
    Py_ssize_t send(int descriptor, const void* buffer, size_t size, int flags)

cdef enum:
    READ_BYTES = 64 * 1024  # less than any proto-max-bulk-len, so that needs no check

cdef char[READ_BYTES] read_buffer


def read_round(list events not None, dict resting not None, dict handlers not None, arrive):
    """Calls `arrive(client)` for those with whole requests. Returns the bytes that it took."""
    cdef Py_ssize_t size, end, total = 0
    cdef bytes data
    cdef list commands, lone_commands = []  # a pipeline's keys are prefetched as it runs
    now_s = monotonic()
    for descriptor, ready in events:
        client = resting.get(descriptor)
        if client is None:
            if descriptor in handlers:
                handlers[descriptor](ready)
            continue
        size = recv(descriptor, read_buffer, READ_BYTES, 0)
        if size <= 0:
            client.read_nothing(errno if size else 0)
            continue
        try:
            data = PyBytes_FromStringAndSize(read_buffer, size)
            commands = []
            end = split_into(commands, data, 0, None, 0)
            rest = data[end:] if end < size else None
        except MemoryError:
            client.drop_for_lack_of_memory()
            continue
        total += end
        client.commands = commands
        if rest is None:
            session = client.session
            session.last_active_s = now_s
            arrive(client)
            if len(commands) == 1:
                lone_commands.append(commands[0])
        else:
            client.take_input(rest)
    if len(lone_commands) > FEW_COMMANDS:
        prefetch_keys(<dict?>session.db.values, lone_commands)
    return total


def run_round(
    executor, block_type, arrived, dict resting not None, dict unflushed not None,
    Py_ssize_t output_limit, list writers not None,
):
    """Takes clients from the front of `arrived`, and leaves the first that it cannot finish."""
    cdef FastPathRun fast = FastPathRun(executor, executor.stats, block_type)
    cdef Py_ssize_t position
    cdef list commands
    cdef bytearray out
    fast_path_for, take_first = executor.fast_path_for, arrived.popleft
    while arrived:
        client = arrived[0]
        if resting.get(client.descriptor) is not client:
            break
        session = executor.current = client.session
        allowed = fast_path_for(session)
        if allowed is None:
            break
        commands, out = client.commands, client.output
        position = fast.run(session, allowed, commands, 0, out)
        if fast.wrote:
            writers.append(session)
        if fast.concluded or position < len(commands) or len(out) >= output_limit:
            client.position = position
            client.enforce_output_limit()
            break
        del commands[:]
        unflushed[take_first()] = None


def write_round(dict clients not None, dict resting not None):
    """Returns the bytes that it sent."""
    cdef Py_ssize_t sent, total = 0
    cdef bytearray out
    for client in clients:
        descriptor = client.descriptor
        if resting.get(descriptor) is client:
            out = <bytearray?>client.output
            sent = send(descriptor, PyByteArray_AS_STRING(out), len(out), 0)
            if sent > 0:
                total += sent
                if sent == len(out):
                    PyByteArray_Resize(out, 0)
                    continue
                del out[:sent]
        client.flush()
    return total
