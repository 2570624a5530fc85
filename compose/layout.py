"""Holds the demo's addresses, which compose.yaml repeats, and asks the Sentinels for the master."""

import contextlib

from replnode.dashboard.demo.cast import DIRECTIVES
from replnode.dashboard.watch.connection import ask, text_pairs
from replnode.dashboard.watch.target import Address
from replnode.harness import ReplyError

HOST = "127.0.0.1"
MASTER_NAME = "mymaster"
NODES = {name: (HOST, port) for port, name in enumerate(DIRECTIVES, 7001)}
SENTINELS = {f"sentinel-{number}": (HOST, 27000 + number) for number in (1, 2, 3)}
PAGE_PORT = 8379
WRITER = HOST, 17000  # not published

_QUORUM = 2


def supervisor_of(node: Address) -> Address:
    """These ports are not published."""
    return HOST, node[1] + 10000


async def find_master() -> Address:
    """The master that a majority of the Sentinels name, with none dissenting or failing over."""
    views = await _views_of_master()
    masters = {(view["ip"], int(view["port"])) for view in views}
    is_switching = any("failover_in_progress" in view["flags"] for view in views)
    if len(views) < _QUORUM or len(masters) > 1 or is_switching:
        raise ConnectionError("the Sentinels have not settled on a master")
    return masters.pop()


async def is_master_trusted() -> bool:
    """Whether no Sentinel has lost touch with the master, or is still electing its successor."""
    return all(view["flags"] == "master" for view in await _views_of_master())


async def _views_of_master() -> list[dict[str, str]]:
    views = []
    for sentinel in SENTINELS.values():
        with contextlib.suppress(OSError, ReplyError):
            views.append(text_pairs(await ask(sentinel, ("SENTINEL", "MASTER", MASTER_NAME))))
    return views
