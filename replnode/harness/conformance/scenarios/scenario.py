"""What a scenario is, and the moves that most of them share."""

from collections.abc import Callable
from dataclasses import dataclass

from replnode.harness.conformance.master.history import History
from replnode.harness.conformance.master.products import PRODUCTS, Product
from replnode.harness.conformance.stage import Stage

FULL_SYNC = "full-sync"


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    summary: str
    play: Callable[[Stage], None]
    masters: tuple[Product, ...] = tuple(PRODUCTS.values())  # those that can do what it shows
    needs_target: bool = False  # the wire can show a failure, but not a pass
    credentials: tuple[str, ...] = ()  # the placeholders that it fills
    builds_on: tuple[str, ...] = ()  # earlier scenarios, all of whose moves it repeats
    # After a failure these are played one at a time, to find which of them it lies in. The first is
    # what the others have in common.
    parts: tuple["Scenario", ...] = ()
    # For one that is passed by stopping: the same without the damage, which must not stop it.
    control: Callable[[Stage], None] | None = None

    @property
    def bases(self) -> tuple[str, ...]:
        return FULL_SYNC, *self.builds_on


def traffic(history: History) -> None:
    history.write(0, b"SET", b"text", b"\r\n*1\r\n\xff\xc3\xa9 at %d" % history.offset)
    history.emit(b"ping")
    history.write(0, b"incr", b"counter")
    history.write(0, b"RPUSH", b"log", b"%d" % history.offset)


def finish(stage: Stage) -> None:
    """Show that the link still works, and that the client has all that came before."""
    traffic(stage.history)
    stage.expect_caught_up()


def sync(stage: Stage, diskless: bool = False) -> None:
    stage.full_sync(diskless)
    finish(stage)
