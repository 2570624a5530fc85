"""The fast path runs data commands that need no admission checks, in one tight loop.

It covers the common outcome only: a reply, and at most one effect. Any other outcome goes to
`Executor.conclude`, so the rules are written once. The compiled module has a twin of this loop.
"""

import time
from collections.abc import Callable
from typing import Any

from replnode.engine.journal import Journal
from replnode.engine.session import Session
from replnode.native import loops
from replnode.resp.encoder import encode_reply
from replnode.resp.requests import Args

OUTPUT_STEP_BYTES = 256 * 1024
_TICK_NS = 250_000  # a command sees a clock that is at most this old


def run_fast_path_in_python(
    executor: Any,
    session: Session,
    allowed: dict[bytes, Any],
    commands: list[Args],
    position: int,
    out: bytearray | None,
    block_type: type,
) -> int:
    """Run commands from `position` while they are in `allowed`. Returns the next position."""
    keyspace, journal, ready = session.keyspace, executor.journal, executor.blocking.ready
    stats = executor.stats_for(session)
    slow_ns = executor.slowlog.threshold_ns
    enough_bytes = len(out or b"") + OUTPUT_STEP_BYTES
    ticked_ns = 0
    while position < len(commands):
        args = commands[position]
        entry = allowed.get(args[0]) if args else None
        if entry is None:
            break
        handler, arity, index, command = entry
        if len(args) != arity and not 0 < -arity <= len(args):
            break
        position += 1
        session.last_command = command
        dirty, started_ns = keyspace.dirty, time.monotonic_ns()
        if started_ns - ticked_ns > _TICK_NS and not executor.depth:
            ticked_ns = started_ns
            keyspace.tick()
        try:
            reply = handler(session, args)
        except Exception as error:
            reply = error
        elapsed_ns = time.monotonic_ns() - started_ns
        if (
            isinstance(reply, (Exception, block_type))
            or ready
            or elapsed_ns >= slow_ns
            or not _journal_lone_effect(journal, session, args, keyspace.dirty != dirty)
        ):
            executor.conclude(session, command, args, reply, dirty, elapsed_ns)
            break
        stats.count_call(index, elapsed_ns)
        if out is not None:
            encode_reply(out, reply, session.protocol)
            if len(out) > enough_bytes:
                break
    return position


def _journal_lone_effect(journal: Journal, session: Session, args: Args, changed: bool) -> bool:
    """False, with nothing done, unless the effects can simply follow those in the buffer."""
    own = [args] * changed if session.effects is None else session.effects
    effects = journal.pending + [(session.db.index, effect, session.targets) for effect in own]
    if len(effects) > 1:
        return False
    for db, effect, targets in effects:
        if targets & journal.attached:
            if not journal.continues_buffer(db, targets):
                return False
            journal.encode(effect)
    session.effects = None
    journal.pending.clear()
    return True


run_fast_path: Callable[..., int] = loops.run_fast_path if loops else run_fast_path_in_python
