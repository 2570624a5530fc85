"""Lets synchronous code, such as a command handler, wake a Trio task."""

import math

import trio


class Wakeup:
    """Wakes whoever waits now. A waiter checks its condition first, and again afterwards."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    @property
    def waiting(self) -> bool:
        return bool(self._lot)

    def ring(self) -> None:
        if self._lot:
            self._lot.unpark_all()

    async def wait(self, timeout_s: float = math.inf) -> None:
        with trio.move_on_after(max(timeout_s, 0)):
            await self._lot.park()
        await trio.lowlevel.checkpoint_if_cancelled()  # woken first, and cancelled after that
