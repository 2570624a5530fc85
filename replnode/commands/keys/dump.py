"""DUMP turns a value into a payload in the RDB format, and RESTORE makes a key from one."""

from replnode import rdb
from replnode.commands.common import announce_overwrite, deletes_at_once
from replnode.config import Config
from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.imitation import REPLNODE
from replnode.rdb.format import OLDEST_WRITTEN
from replnode.rdb.payload import payload_version
from replnode.rdb.restoring import field_deadline_commands, portable_payload
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.keyspace import Database
from replnode.store.values import Value, type_of

ADVICE_RANGES = {b"idletime": (INT64_MAX, ">= 0"), b"freq": (255, ">= 0 and <= 255")}


def payload_of(value: Value, config: Config) -> bytes:
    try:
        return rdb.dump_value(value, config.rdb_version, config.rdbcompression, config.imitated)
    except rdb.RdbError as error:
        raise CommandError(f"ERR {error}") from None


@command(
    "dump",
    2,
    "readonly",
    acl="keyspace",
    keys=key(1),
    differs="Unless `rdb-version` or `imitate` is set, the payload is version 10, which Redis 7.0 "
    "also reads; 12 for a hash with field deadlines, and up to 14 for a stream that needs it.",
)
def dump(session: Session, args: Args) -> Reply:
    """Serialise a value for RESTORE."""
    value = session.db.read(args[1])
    return None if value is None else payload_of(value, session.config)


@command("restore-asking", -4, "write denyoom asking", acl="keyspace dangerous", keys=key(1))
@command(
    "restore",
    -4,
    "write denyoom",
    acl="keyspace dangerous",
    keys=key(1),
    differs="Replicas get the payload in the oldest RDB version that holds the value, and field "
    "deadlines as HPEXPIREAT. A payload with an array or a module's value is refused.",
)
def restore(session: Session, args: Args) -> Reply:
    """Create a key from what DUMP gave."""
    db, name = session.db, args[1]
    options = _restore_options(args)
    if b"replace" not in options and db.find_stored(name) is not None:
        raise CommandError("BUSYKEY Target key name already exists.")
    deadline_ms = _deadline(args[2], 0 if b"absttl" in options else db.keyspace.now_ms)
    value = _value_of(args[3], session.config)

    old_type = None if db.find_stored(name) is None else type_of(db.remove(name))
    if deadline_ms and deletes_at_once(session, deadline_ms):
        if old_type is not None:
            db.changed(name, "g", "del")
            session.replicate(
                b"UNLINK" if session.config.lazyfree_lazy_server_del else b"DEL", name
            )
        return OK
    db.put(name, value)
    if deadline_ms:
        db.set_deadline(name, deadline_ms)
    _apply_advice(db, name, options)
    _replicate(session, args, value, deadline_ms, options)
    db.changed(name, "g", "restore")
    if old_type is not None:
        announce_overwrite(db, name, old_type, type(value))
    return OK


def _apply_advice(db: Database, name: bytes, options: dict[bytes, int]) -> None:
    usage = db.usage
    if name in usage.used_ms:
        usage.used_ms[name] = db.keyspace.now_ms
    usage.frequencies.pop(name, None)
    if b"idletime" in options:
        usage.told_idle_time = True
        usage.used_ms[name] = max(db.keyspace.now_ms - 1000 * options[b"idletime"], 0)
    elif b"freq" in options:
        usage.frequencies[name] = options[b"freq"]


def _replicate(
    session: Session, args: Args, value: Value, deadline_ms: int, options: dict[bytes, int]
) -> None:
    command_name, name, ttl, payload, *words = args
    # A real server passes the payload on as it is, whatever its replicas make of that.
    rewrite = payload_version(payload) > OLDEST_WRITTEN and session.config.imitated is REPLNODE
    if rewrite:
        payload = portable_payload(session.keyspace, value, session.config.rdb_version)
    if deadline_ms and b"absttl" not in options:
        ttl, words = b"%d" % deadline_ms, [*words, b"ABSTTL"]
    session.replicate(command_name, name, ttl, payload, *words)
    for effect in field_deadline_commands(name, value) if rewrite else ():
        session.replicate(*effect)


def _restore_options(args: Args) -> dict[bytes, int]:
    """Each option that is given, with its number if it takes one."""
    options: dict[bytes, int] = {}
    words = iter(args[4:])
    for word in words:
        options[option := word.lower()] = 0
        if option in (b"replace", b"absttl"):
            continue
        operand = next(words, None)
        if option not in ADVICE_RANGES or operand is None or options.keys() >= ADVICE_RANGES.keys():
            raise CommandError(SYNTAX_ERROR)
        highest, allowed = ADVICE_RANGES[option]
        options[option] = integer(operand)
        if not 0 <= options[option] <= highest:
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


def _value_of(payload: bytes, config: Config) -> Value:
    try:
        return rdb.restore_value(payload, config.imitated)
    except (rdb.BadFooter, rdb.Unsupported) as error:
        raise CommandError(f"ERR {error}") from None
    except rdb.RdbError:
        raise CommandError("ERR Bad data format") from None
