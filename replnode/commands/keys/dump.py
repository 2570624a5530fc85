"""DUMP and RESTORE."""

from replnode import rdb
from replnode.commands.common import deletes_at_once
from replnode.config import Config
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.values import Value

ADVICE_RANGES = {b"idletime": (INT64_MAX, ">= 0"), b"freq": (255, ">= 0 and <= 255")}
IGNORED_ADVICE = "IDLETIME and FREQ are checked and then ignored, since nothing is evicted."


def payload_of(value: Value, config: Config) -> bytes:
    try:
        return rdb.dump_value(value, config.rdb_version, config.rdbcompression)
    except rdb.RdbError as error:
        raise CommandError(f"ERR {error}") from None


@command(
    "dump",
    2,
    "readonly",
    acl="keyspace",
    keys=key(1),
    differs="Unless `rdb-version` is set, the payload is version 10, which Redis 7.0 also reads; "
    "11 for a stream with consumers, and 12 for a hash with field deadlines.",
)
def dump(session: Session, args: Args) -> Reply:
    """Serialise a value for RESTORE."""
    value = session.db.read(args[1])
    return None if value is None else payload_of(value, session.config)


@command(
    "restore-asking",
    -4,
    "write denyoom asking",
    acl="keyspace dangerous",
    keys=key(1),
    differs=IGNORED_ADVICE,
)
@command(
    "restore", -4, "write denyoom", acl="keyspace dangerous", keys=key(1), differs=IGNORED_ADVICE
)
def restore(session: Session, args: Args) -> Reply:
    """Create a key from what DUMP gave."""
    db, name = session.db, args[1]
    options = _restore_options(args)
    if b"replace" not in options and db.find(name) is not None:
        raise CommandError("BUSYKEY Target key name already exists.")
    deadline_ms = _deadline(args[2], 0 if b"absttl" in options else db.keyspace.now_ms)
    value = _value_of(args[3])

    replaced = db.find(name) is not None
    if replaced:
        db.remove(name)
    if deadline_ms and deletes_at_once(session, deadline_ms):
        if replaced:
            db.changed(name, "g", "del")
            session.replicate(
                b"UNLINK" if session.config.lazyfree_lazy_server_del else b"DEL", name
            )
        return OK
    db.put(name, value)
    if deadline_ms:
        db.set_deadline(name, deadline_ms)
        if b"absttl" not in options:
            session.replicate(args[0], name, b"%d" % deadline_ms, *args[3:], b"ABSTTL")
    db.changed(name, "g", "restore")
    return OK


def _restore_options(args: Args) -> set[bytes]:
    options: set[bytes] = set()
    words = iter(args[4:])
    for word in words:
        options.add(option := word.lower())
        if option in (b"replace", b"absttl"):
            continue
        operand = next(words, None)
        if option not in ADVICE_RANGES or operand is None or options >= ADVICE_RANGES.keys():
            raise CommandError(SYNTAX_ERROR)
        highest, allowed = ADVICE_RANGES[option]
        if not 0 <= integer(operand) <= highest:
            raise CommandError(f"ERR Invalid {option.decode().upper()} value, must be {allowed}")
    return options


def _deadline(ttl: bytes, base_ms: int) -> int:
    """Zero means none."""
    ttl_ms = integer(ttl)
    if ttl_ms < 0:
        raise CommandError("ERR Invalid TTL value, must be >= 0")
    if base_ms + ttl_ms > INT64_MAX:
        raise CommandError("ERR invalid expire time in 'restore' command")
    return ttl_ms and base_ms + ttl_ms


def _value_of(payload: bytes) -> Value:
    try:
        return rdb.restore_value(payload)
    except (rdb.BadFooter, rdb.Unsupported) as error:
        raise CommandError(f"ERR {error}") from None
    except rdb.RdbError:
        raise CommandError("ERR Bad data format") from None
