"""Stages the full-sync loop, and then its cure.

A master holds the writes that arrive during a full sync until the snapshot is sent. If they pass
its `client-output-buffer-limit`, it drops the replica, whose next sync ends in the same way. With a
second channel the writes go out beside the snapshot, and the replica holds them instead.
"""

import contextlib
import random
from collections.abc import AsyncIterator, Callable

import trio

from replnode.dashboard.watch.connection import ask, connect, text_pairs
from replnode.dashboard.watch.monitor import Monitor
from replnode.dashboard.watch.probe import PERIOD_S, Probe
from replnode.dashboard.watch.target import Address
from replnode.dashboard.watch.words import size
from replnode.harness.errors import ReplyError

# The limit is passed about halfway through the throttled transfer.
_BURST_BYTES_PER_S = 250_000
_LIMIT_BYTES = 500_000
_BURST_KEY = "burst"
_BURST_PERIOD_S = 0.1
_DROPS_SHOWN = 2
_STEP_TIMEOUT_S = 45
_CURE = "repl-rdb-channel"
_LOOPING_MASTER = {
    "client-output-buffer-limit": f"replica {_LIMIT_BYTES} 0 0",
    "repl-diskless-sync": "yes",
    "repl-diskless-sync-delay": "2",
    _CURE: "no",
}


async def start_over(replica: Address, master: Address) -> None:
    """A moment as master gives a replica a history that the real one has never heard of."""
    await ask(replica, ("MULTI",), ("REPLICAOF", "NO", "ONE"), ("REPLICAOF", *master), ("EXEC",))


async def stage_and_cure(monitor: Monitor, master: Probe, replica: Probe) -> None:
    """Return once the cured sync is done. The nodes get their settings back in any case."""
    upstream, downstream = master.target.address, replica.target.address
    tell, overruns = monitor.timeline.add, master.now.overruns

    def is_cured() -> bool:
        sync = monitor.syncs.latest.get(replica.name)
        return bool(sync and sync.channel and sync.phase == "done")

    async def play() -> None:
        await start_over(downstream, upstream)
        await _until(lambda: master.now.overruns >= overruns + _DROPS_SHOWN, "the loop")
        await trio.sleep(2 * PERIOD_S)  # so that the last drop is told before the cure
        tell("action", f"This would go on for ever. The cure is {_CURE} yes at both ends")
        for node in (upstream, downstream):
            await ask(node, ("CONFIG", "SET", _CURE, "yes"))
        await start_over(downstream, upstream)  # the attempt under way has only one channel
        await _until(is_cured, "the cured sync")

    async with _settings(upstream, _LOOPING_MASTER), _settings(downstream, {_CURE: "no"}):
        load = f"{size(_BURST_BYTES_PER_S)} of writes a second"
        tell("action", f"{master.name} takes {load}, and holds {size(_LIMIT_BYTES)} for a replica")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_burst, master)
            try:
                await play()
                failure = None
            except (OSError, ReplyError) as error:
                failure = error  # raised outside the nursery, which would wrap it in a group
            nursery.cancel_scope.cancel()
    if failure:
        raise failure
    tell("action", "The heavy writes have ended, and the settings are as they were")


async def _burst(master: Probe) -> None:
    """Overwrite one key at a steady rate, which adds to the stream and hardly to the snapshot."""
    value = random.randbytes(round(_BURST_BYTES_PER_S * _BURST_PERIOD_S / 2)).hex()
    due_s = trio.current_time()
    with contextlib.suppress(OSError, ReplyError):
        async with connect(master.target) as connection:
            while True:
                await connection.execute("SET", _BURST_KEY, value, "EX", 1)
                due_s += _BURST_PERIOD_S
                await trio.sleep_until(due_s)


@contextlib.asynccontextmanager
async def _settings(node: Address, values: dict[str, str]) -> AsyncIterator[None]:
    before = text_pairs(await ask(node, ("CONFIG", "GET", *values)))
    try:
        await ask(node, *(("CONFIG", "SET", *pair) for pair in values.items()))
        yield
    finally:
        with trio.CancelScope(shield=True), contextlib.suppress(OSError, ReplyError):
            await ask(node, *(("CONFIG", "SET", *pair) for pair in before.items()))


async def _until(condition: Callable[[], bool], what: str) -> None:
    with trio.move_on_after(_STEP_TIMEOUT_S):
        while not condition():
            await trio.sleep(PERIOD_S / 2)
        return
    raise TimeoutError(f"{what} did not come within {_STEP_TIMEOUT_S} s")
