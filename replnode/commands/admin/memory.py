"""The commands that report on memory and on the use of keys, and the fault that fills memory."""

import sys

from replnode.engine.arguments import SYNTAX_ERROR, integer
from replnode.engine.core import Engine
from replnode.engine.session import Session
from replnode.engine.table import command, debug_subcommand, key
from replnode.resp.replies import OK, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.memory.sizes import DEFAULT_SAMPLES, key_bytes

_KEY = key(2, "")
_SWITCHING = (
    "Please note that when switching between policies at runtime LRU and LFU data will take some "
    "time to adjust."
)


class KeyUsageCommands:
    def __init__(self, engine: Engine) -> None:
        self._limit, self._ledger = engine.memory, engine.memory.ledger

    @command(
        "object|idletime",
        3,
        "readonly",
        acl="keyspace",
        keys=_KEY,
        differs="Without `maxmemory` or an LRU policy, times are kept only from the first call "
        "until FLUSHALL. A key not used since that call counts as idle since the last use of any "
        "key before it.",
    )
    def idle_time(self, session: Session, args: Args) -> Reply:
        """Return the seconds since a key was last used."""
        if session.db.read_stored(args[2]) is None:
            return None
        if session.config.maxmemory_policy.endswith("lfu"):
            raise CommandError(
                f"ERR An LFU maxmemory policy is selected, idle time not tracked. {_SWITCHING}"
            )
        self._limit.track_idle_times()
        return self._ledger.idle_ms(session.db, args[2]) // 1000

    @command("object|freq", 3, "readonly", acl="keyspace", keys=_KEY)
    def frequency(self, session: Session, args: Args) -> Reply:
        """Return the logarithmic count of a key's uses, under an LFU policy."""
        if session.db.read_stored(args[2]) is None:
            return None
        if not session.config.maxmemory_policy.endswith("lfu"):
            raise CommandError(
                "ERR An LFU maxmemory policy is not selected, access frequency not tracked. "
                + _SWITCHING
            )
        return self._ledger.frequency(session.db, args[2])

    @command(
        "memory|usage",
        -3,
        "readonly",
        keys=_KEY,
        differs="An estimate of what Redis would take, as `maxmemory` counts it.",
    )
    def usage(self, session: Session, args: Args) -> Reply:
        """Estimate the bytes that a key and its value take."""
        samples, remaining = DEFAULT_SAMPLES, iter(args[3:])
        for word in remaining:
            operand = next(remaining, None)
            if word.lower() != b"samples" or operand is None or (samples := integer(operand)) < 0:
                raise CommandError(SYNTAX_ERROR)
        value = session.db.peek(args[2])
        if value is None:
            return None
        return key_bytes(args[2], value, session.config, samples or sys.maxsize)


class MemoryFault:
    def __init__(self, engine: Engine) -> None:
        self._limit = engine.memory

    @debug_subcommand("fault memory", 4)
    def fault_memory(self, session: Session, args: Args) -> Reply:
        """FULL refuses what Redis refuses at `maxmemory`, with no eviction, until HEAL."""
        if args[3].lower() not in (b"full", b"heal"):
            raise CommandError("ERR usage: DEBUG FAULT MEMORY FULL | HEAL")
        self._limit.set_fault(args[3].lower() == b"full")
        return OK

    def heal(self) -> None:
        self._limit.set_fault(False)

    def faults(self) -> dict[str, str]:
        return {"memory": "FULL"} if self._limit.faulted else {}
