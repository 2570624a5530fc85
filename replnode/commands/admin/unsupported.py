"""Redis commands that are out of scope. Each says so, rather than being unknown."""

from replnode.engine.session import Session
from replnode.engine.table import command
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args

_CLUSTER = "There is no cluster mode."
_TRACKING = "There is no client-side tracking."
_ALLOCATOR = "Redis's allocator has no counterpart here; use INFO memory."
_CONNECTION = "noscript loading stale"


@command("cluster", -2, "noscript", differs=_CLUSTER)
@command("asking", 1, "fast", acl="connection", differs=_CLUSTER)
@command("readonly", 1, "loading stale fast", acl="connection", differs=_CLUSTER)
@command("readwrite", 1, "loading stale fast", acl="connection", differs=_CLUSTER)
def cluster(session: Session, args: Args) -> Reply:
    """Refused, as by a Redis that is not in cluster mode."""
    raise CommandError("ERR This instance has cluster support disabled")


@command("module|list", 2, "admin noscript")
def module_list(session: Session, args: Args) -> Reply:
    """List the loaded modules, of which there are never any."""
    return []


@command("module|load", -3, "admin noscript no_async_loading", differs="There are no modules.")
@command("module|loadex", -3, "admin noscript no_async_loading", differs="There are no modules.")
@command("module|unload", 3, "admin noscript no_async_loading", differs="There are no modules.")
def module_change(session: Session, args: Args) -> Reply:
    """Refused."""
    raise CommandError("ERR replnode does not support modules")


@command("client|tracking", -3, _CONNECTION, acl="connection", differs=_TRACKING)
@command("client|caching", 3, _CONNECTION, acl="connection", differs=_TRACKING)
@command("client|getredir", 2, _CONNECTION, acl="connection", differs=_TRACKING)
@command("client|trackinginfo", 2, _CONNECTION, acl="connection", differs=_TRACKING)
def tracking(session: Session, args: Args) -> Reply:
    """Refused."""
    raise CommandError("ERR replnode does not support client-side tracking")


@command("memory|malloc-stats", 2, differs=_ALLOCATOR)
def allocator(session: Session, args: Args) -> Reply:
    """Refused."""
    name = args[1].decode().upper()
    raise CommandError(f"ERR replnode does not support MEMORY {name}; see INFO memory")


@command("lolwut", -1, "readonly fast", differs="There is no art.")
def diagnostics(session: Session, args: Args) -> Reply:
    """Refused."""
    raise CommandError(f"ERR replnode does not support {args[0].decode().upper()}")
