"""The tight loop for plain data commands, which the compiled module can replace.

It covers the common outcome only: a reply, and at most the command itself as its effect. Any other
outcome goes to `Executor.conclude`, so the rules are written once.
"""

import time
from collections.abc import Callable
from typing import Any

from replnode.engine.session import Session
from replnode.native import loops
from replnode.resp.encoder import encode_command, encode_reply
from replnode.resp.requests import Args

OUTPUT_STEP_BYTES = 256 * 1024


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
    slow_ns = executor.slow_ns
    recording = journal.sinks and session.targets
    enough_bytes = len(out or b"") + OUTPUT_STEP_BYTES
    started_ns = time.monotonic_ns()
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
        dirty = keyspace.dirty
        try:
            reply = handler(session, args)
        except Exception as error:
            reply = error
        ended_ns = time.monotonic_ns()
        elapsed_ns, started_ns = ended_ns - started_ns, ended_ns
        changed = recording and keyspace.dirty != dirty
        if (
            isinstance(reply, (Exception, block_type))
            or session.effects is not None
            or journal.pending
            or ready
            or elapsed_ns >= slow_ns
            or (changed and (journal.db != session.db.index or journal.targets != session.targets))
        ):
            executor.conclude(session, command, args, reply, dirty, elapsed_ns)
            break
        stats.calls[index] += 1
        stats.nanoseconds[index] += elapsed_ns
        if changed:
            try:
                journal.buffer += encode_command(args)
            except MemoryError:
                journal.give_up()
        if out is not None:
            encode_reply(out, reply, session.protocol)
            if len(out) > enough_bytes:
                break
    return position


run_fast_path: Callable[..., int] = loops.run_fast_path if loops else run_fast_path_in_python
