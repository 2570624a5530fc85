"""These commands of Redis and Valkey are out of scope. Each says so, rather than being unknown."""

from collections.abc import Callable

from replnode.engine.session import Session
from replnode.engine.table import F, command
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args

NO_CLUSTER = "ERR This instance has cluster support disabled"
_CLUSTER = "There is no cluster mode."
_TRACKING = "There is no client-side tracking."
_ALLOCATOR = "Redis's allocator has no counterpart here; use INFO memory."
_ARRAYS = "There is no array type."
_VECTORS = "There are no vector sets."
_CONNECTION = "noscript loading stale"


@command("cluster", -2, "noscript", differs=_CLUSTER)
@command("clusterscan", -2, "readonly", acl="keyspace", differs=_CLUSTER)
@command("trimslots", -5, "write", acl="keyspace dangerous", differs=_CLUSTER)
@command("asking", 1, "fast", acl="connection", differs=_CLUSTER)
def cluster(session: Session, args: Args) -> Reply:
    """Refused, as by a Redis that is not in cluster mode."""
    raise CommandError(NO_CLUSTER)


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


@command("commandlog", -2, differs="There is no command log; use SLOWLOG.")
@command("hotkeys", -2, differs="Keys are not sampled; use `redis-cli --hotkeys`.")
@command("lolwut", -1, "readonly fast", differs="There is no art.")
def diagnostics(session: Session, args: Args) -> Reply:
    """Refused."""
    raise CommandError(f"ERR replnode does not support {args[0].decode().upper()}")


def _declare_all(arities: str, flags: str, differs: str) -> Callable[[F], F]:
    """`arities` holds pairs such as `arget:3`."""

    def declare(handler: F) -> F:
        for name, arity in (pair.split(":") for pair in arities.split()):
            command(name, int(arity), flags, differs=differs)(handler)
        return handler

    return declare


@_declare_all(
    "arcount:2 arget:3 argetrange:4 argrep:-6 arinfo:-2 arlastitems:-3 arlen:2 armget:-3 arnext:2 "
    "arop:-5 arscan:-4",
    "readonly",
    _ARRAYS,
)
@_declare_all(
    "ardel:-3 ardelrange:-4 arinsert:-3 armset:-4 arring:-4 arseek:3 arset:-4", "write", _ARRAYS
)
def arrays(session: Session, args: Args) -> Reply:
    """Refused."""
    raise CommandError("ERR replnode does not support Redis 8's arrays")


@_declare_all(
    "vcard:2 vdim:2 vemb:-3 vgetattr:3 vinfo:2 vismember:3 vlinks:-3 vrandmember:-2 vrange:-4 "
    "vsim:-4",
    "readonly",
    _VECTORS,
)
@_declare_all("vadd:-5 vrem:3 vsetattr:4", "write", _VECTORS)
def vector_sets(session: Session, args: Args) -> Reply:
    """Refused."""
    raise CommandError("ERR replnode does not support vector sets, or any other module")


@command(
    "client|import-source", 3, _CONNECTION, acl="connection", differs="There is no import mode."
)
def import_source(session: Session, args: Args) -> Reply:
    """Refused."""
    raise CommandError("ERR replnode does not support Valkey's import mode")
