"""Writes the demos' data, which is a fixed set of keys and a steady trickle of changes to them."""

import contextlib
import random
from collections.abc import Awaitable, Callable

import trio

from replnode.dashboard.demo.ledger import Ledger
from replnode.dashboard.watch.connection import Command, ask, connect
from replnode.dashboard.watch.target import Address, Target
from replnode.harness.errors import ReplyError

KEY_COUNT = 20_000
COUNTER = "visits"

_VALUE_BYTES = 50
_FILL_BATCH = 1000
_KEYS_PER_WRITE = 4
_ROUND_S = 0.1
_ENTRY_OVERHEAD_BYTES = 4  # an RDB entry's type and two lengths


async def fill(master: Address) -> None:
    """Write the keys, unless an earlier run has."""
    if await ask(master, ("EXISTS", _key(KEY_COUNT - 1))):
        return
    for start in range(0, KEY_COUNT, _FILL_BATCH):
        await ask(master, *map(_write, range(start, start + _FILL_BATCH)))


async def keep_writing(find_master: Callable[[], Awaitable[Address]], ledger: Ledger) -> None:
    """Write about 7 kB a second to whichever node is master, through any outage."""
    while True:
        with contextlib.suppress(OSError, ReplyError):
            master = await find_master()
            await fill(master)
            async with connect(Target(master)) as connection:
                while await find_master() == master:
                    numbers = random.sample(range(KEY_COUNT), _KEYS_PER_WRITE)
                    await ledger.write(connection, [("INCR", COUNTER), *map(_write, numbers)])
                    await trio.sleep(_ROUND_S)
        await trio.sleep(_ROUND_S)


def snapshot_bytes() -> int:
    """About how large an RDB of these keys is. Random values hardly compress."""
    return KEY_COUNT * (len(_key(KEY_COUNT - 1)) + 2 * _VALUE_BYTES + _ENTRY_OVERHEAD_BYTES)


def _key(number: int) -> str:
    return f"session:{number}"


def _write(number: int) -> Command:
    return "SET", _key(number), random.randbytes(_VALUE_BYTES).hex()
