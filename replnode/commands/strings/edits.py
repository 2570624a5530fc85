"""These commands read and change part of a string, and LCS finds what two have in common."""

from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key, key_range
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.keyspace import Database
from replnode.store.subsequence import Run, common_runs
from replnode.store.values import String

_LCS_CELL_BYTES = 4  # in Redis's table, whose size decides what it refuses


@command("strlen", 2, "readonly fast", acl="string", keys=key(1, ""))
def strlen(session: Session, args: Args) -> Reply:
    """Return the length of a key's string."""
    return len(session.db.read_string(args[1]) or b"")


@command("getrange", 4, "readonly", acl="string", keys=key(1))
@command("substr", 4, "readonly", acl="string", keys=key(1))
def getrange(session: Session, args: Args) -> Reply:
    """Return the bytes of a string between two offsets, both included."""
    start, end = integer(args[2]), integer(args[3])
    value = session.db.read_string(args[1])
    if value is None or end < start < 0:
        return b""
    start, end = (max(offset + len(value), 0) if offset < 0 else offset for offset in (start, end))
    return bytes(value[start : end + 1])


@command("append", 3, "write denyoom fast", acl="string", keys=key(1))
def append(session: Session, args: Args) -> Reply:
    """Add bytes to the end of a string."""
    db, (_, name, suffix) = session.db, args
    value = db.find_string(name)
    if value is None:
        value = suffix
    else:
        _check_length(session, len(value) + len(suffix))
        value = _editable(value)
        value += suffix
    db.put(name, value, keep_deadline=True)
    db.changed(name, "$", "append")
    return len(value)


@command("setrange", 4, "write denyoom", acl="string", keys=key(1))
def setrange(session: Session, args: Args) -> Reply:
    """Overwrite part of a string, padding it with zero bytes if it is too short."""
    db, name, offset, patch = session.db, args[1], integer(args[2]), args[3]
    if offset < 0:
        raise CommandError("ERR offset is out of range")
    value = db.find_string(name) or b""
    if not patch:
        return len(value)
    end = offset + len(patch)
    _check_length(session, end)
    value = _editable(value)
    if end > len(value):
        value += bytes(end - len(value))
    value[offset:end] = patch
    db.put(name, value, keep_deadline=True)
    db.changed(name, "$", "setrange")
    return len(value)


def _editable(value: String) -> bytearray:
    """Copies a string on its first edit only."""
    return value if isinstance(value, bytearray) else bytearray(value)


def _check_length(session: Session, length: int) -> None:
    if length > session.config.proto_max_bulk_len and not session.obeyed:
        raise CommandError("ERR string exceeds maximum allowed size (proto-max-bulk-len)")


@command("lcs", -3, "readonly", acl="string", keys=key_range(1, 2))
def lcs(session: Session, args: Args) -> Reply:
    """Return the longest common subsequence of two strings, its length or its places."""
    first, second = _lcs_operands(session.db, args[1:3])
    flags, min_length = _lcs_options(args[3:])
    if (len(first) + 1) * (len(second) + 1) * _LCS_CELL_BYTES > session.config.proto_max_bulk_len:
        raise CommandError(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"
        )
    runs = common_runs(first, second)
    common = b"".join(first[start : start + length] for start, _, length in reversed(runs))
    if b"idx" not in flags:
        return len(common) if b"len" in flags else common
    with_length = b"withmatchlen" in flags
    matches = [_describe(run, with_length) for run in runs if run.length >= min_length]
    return {b"matches": matches, b"len": len(common)}


def _lcs_operands(db: Database, names: Args) -> list[bytes]:
    strings = []
    for value in [db.read(name) for name in names]:
        if value is not None and not isinstance(value, bytes | bytearray):
            raise CommandError("ERR The specified keys must contain string values")
        strings.append(bytes(value or b""))
    return strings


def _lcs_options(words: Args) -> tuple[set[bytes], int]:
    flags, min_length = set(), 0
    remaining = iter(words)
    for word in map(bytes.lower, remaining):
        if word in (b"idx", b"len", b"withmatchlen"):
            flags.add(word)
        elif word == b"minmatchlen" and (operand := next(remaining, None)) is not None:
            min_length = integer(operand)
        else:
            raise CommandError(SYNTAX_ERROR)
    if {b"idx", b"len"} <= flags:
        raise CommandError("ERR If you want both the length and indexes, please just use IDX.")
    return flags, min_length


def _describe(run: Run, with_length: bool) -> Reply:
    spans = [[start, start + run.length - 1] for start in (run.first_start, run.second_start)]
    return [*spans, run.length] if with_length else spans
