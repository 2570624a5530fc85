"""These commands treat a string as a HyperLogLog, which counts distinct elements in 12 KB."""

import math
import random

from replnode.engine.session import Session
from replnode.engine.table import command, key, key_range
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store import hyperloglog
from replnode.store.keyspace import Expiry
from replnode.store.values import String

_STANDARD_ERROR = 1.04 / math.sqrt(hyperloglog.REGISTERS)
_SELF_TEST_SIZES = (1, 10, 100, 1_000, 10_000, 100_000)


@command("pfadd", -2, "write denyoom fast", acl="hyperloglog", keys=key(1))
def pfadd(session: Session, args: Args) -> Reply:
    """Add elements to a HyperLogLog."""
    counter, created = _editable(session, args[1])
    observations = map(hyperloglog.observe, args[2:])
    raised = hyperloglog.record(counter, observations, session.config.hll_sparse_max_bytes)
    if raised or created:
        hyperloglog.mark_stale(counter)
        session.db.changed(args[1], "$", "pfadd", raised + created)
    return int(raised > 0 or created)


@command(
    "pfcount",
    -2,
    "readonly may_replicate",
    acl="hyperloglog",
    keys=key_range(1),
)
def pfcount(session: Session, args: Args) -> Reply:
    """Estimate the number of distinct elements in the union of some HyperLogLogs."""
    counters = _read_counters(session, args[1:])
    if len(args) > 2 or not counters:
        return hyperloglog.estimate(_union(counters))
    count = hyperloglog.cached_count(counters[0])
    if count is None:
        count = hyperloglog.estimate(_union(counters))
        hyperloglog.cache_count(_editable(session, args[1])[0], count)
        session.db.touch(args[1])
        # The count is kept in the string, so replicas must work it out too. On a replica it is no
        # write of the node's own: it follows from the registers, which are still the master's.
        if session.keyspace.expiry is not Expiry.HIDE:
            session.keyspace.dirty += 1
            session.replicate(*args)
    return count


@command(
    "pfmerge", -2, "write denyoom", acl="hyperloglog", keys=[key(1, "rw"), key_range(2, access="r")]
)
def pfmerge(session: Session, args: Args) -> Reply:
    """Add the elements of some HyperLogLogs to another."""
    counters = _read_counters(session, args[1:])
    merged = _union(counters)
    counter, _ = _editable(session, args[1])
    if all(map(hyperloglog.is_sparse, counters)):
        observations = (pair for pair in enumerate(merged) if pair[1])
        hyperloglog.record(counter, observations, session.config.hll_sparse_max_bytes)
    else:
        hyperloglog.make_dense(counter, merged)
    hyperloglog.mark_stale(counter)
    session.db.changed(args[1], "$", "pfadd")
    return OK


@command("pfdebug", 3, "write denyoom admin", acl="hyperloglog", keys=key(2, "r"))
def pfdebug(session: Session, args: Args) -> Reply:
    """Look inside a HyperLogLog: GETREG, DECODE, ENCODING or TODENSE."""
    if session.db.find(args[2]) is None:
        raise CommandError("ERR The specified key does not exist")
    counter, _ = _editable(session, args[2])
    action, sparse = args[1].lower(), hyperloglog.is_sparse(counter)
    if action == b"encoding":
        return "sparse" if sparse else "dense"
    if action == b"decode":
        if not sparse:
            raise CommandError("ERR HLL encoding is not sparse")
        return hyperloglog.describe_runs(counter)
    if action not in (b"getreg", b"todense"):
        raise CommandError(f"ERR Unknown PFDEBUG subcommand '{text(args[1])}'")
    if sparse:
        hyperloglog.make_dense(counter)
        session.keyspace.dirty += 1
    return list(hyperloglog.registers(counter)) if action == b"getreg" else int(sparse)


@command(
    "pfselftest",
    1,
    "admin",
    acl="hyperloglog",
    differs="It counts to 100,000, where Redis counts to 10 million.",
)
def pfselftest(session: Session, args: Args) -> Reply:
    """Check that both HyperLogLog encodings agree, and that their estimates are close."""
    _check_packing(session.keyspace.random)
    sparse, dense = hyperloglog.new(), hyperloglog.new()
    hyperloglog.make_dense(dense)
    counted = 0
    for size in _SELF_TEST_SIZES:
        observations = [hyperloglog.observe(b"%d" % number) for number in range(counted, size)]
        counted = size
        for counter in (sparse, dense):
            hyperloglog.record(counter, observations, session.config.hll_sparse_max_bytes)
        values = hyperloglog.registers(dense)
        if values != hyperloglog.registers(sparse):
            raise CommandError("ERR TESTFAILED dense/sparse disagree")
        error = abs(hyperloglog.estimate(values) - size)
        if error > math.ceil(6 * _STANDARD_ERROR * size):
            raise CommandError(f"ERR TESTFAILED Too big error. card:{size} abserr:{error}")
    return OK


def _check_packing(rng: random.Random) -> None:
    """Registers written one at a time must read back in bulk."""
    values = bytes(byte & 63 for byte in rng.randbytes(hyperloglog.REGISTERS))
    counter = hyperloglog.new()
    hyperloglog.make_dense(counter)
    hyperloglog.record(counter, enumerate(values), 0)
    if hyperloglog.registers(counter) != values:
        raise CommandError("ERR TESTFAILED registers do not read back as they were written")


def _checked(data: String) -> String:
    if not hyperloglog.is_counter(data):
        raise CommandError("WRONGTYPE Key is not a valid HyperLogLog string value.")
    return data


def _read_counters(session: Session, names: Args) -> list[String]:
    return [_checked(data) for data in map(session.db.read_string, names) if data is not None]


def _union(counters: list[String]) -> bytes:
    return hyperloglog.union(map(hyperloglog.registers, counters))


def _editable(session: Session, name: bytes) -> tuple[bytearray, bool]:
    """The key's counter, to be changed in place, and whether it is new."""
    found = session.db.find_string(name)
    counter = hyperloglog.new() if found is None else _checked(found)
    if not isinstance(counter, bytearray):
        counter = bytearray(counter)
    if counter is not found:
        session.db.put(name, counter, keep_deadline=found is not None)
    return counter, found is None
