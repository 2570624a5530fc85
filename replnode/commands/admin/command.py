"""The COMMAND command, by which clients ask what the node's commands are and take."""

from replnode.commands.acl.selector import CATEGORIES
from replnode.commands.syntax import syntax_of
from replnode.commands.syntax.describing import describe_arguments
from replnode.engine.arguments import SYNTAX_ERROR
from replnode.engine.core import Engine
from replnode.engine.session import Session
from replnode.engine.table import (
    FLAG_NAMES,
    FLAGS,
    NO_MANDATORY_KEYS,
    Command,
    Keys,
    command,
    found_keys,
    key,
    key_range,
)
from replnode.resp.glob import matcher
from replnode.resp.replies import CommandError, Reply, SetReply, text
from replnode.resp.requests import Args

_FLAGS = "loading stale"
_SHOWN_FLAGS = FLAG_NAMES[: FLAG_NAMES.index("allow_busy")]
_KEY_FLAGS = {
    "": ("RO",),
    "r": ("RO", "access"),
    "w": ("RW", "update"),
    "rw": ("RW", "access", "update"),
    "variable": ("RW", "access", "update", "variable_flags"),
    "channel": ("not_key",),
}
_COARSE_KEY_FLAGS = "Key flags tell reading from writing; they never say OW, RM, insert or delete."
# What COMMAND says of these is not what ACL checks. Cluster clients route by shard channels, take
# MIGRATE's usual key from its fixed place, and learn that SORT_RO's patterns may name more keys.
_ADVERTISED_KEYS = {
    "migrate": (key(3, "rw"), found_keys(lambda args: (), "rw")),
    "sort_ro": (key(1), found_keys(lambda args: ())),
    "spublish": (key(1, "channel"),),
    "ssubscribe": (key_range(1, access="channel"),),
    "sunsubscribe": (key_range(1, access="channel"),),
}
# The first category that a command has gives its group.
_GROUPS = {
    **{name: name for name in ("string", "list", "set", "hash", "stream", "bitmap", "geo")},
    **{name: name for name in ("hyperloglog", "pubsub", "scripting", "connection")},
    "sortedset": "sorted-set",
    "transaction": "transactions",
    "keyspace": "generic",
}


def group_of(described: Command) -> str:
    """The family that COMMAND DOCS and the manual file a command under."""
    if described.subcommands and described.arity != -1:
        return group_of(next(iter(described.subcommands.values())))
    groups = [group for name, group in _GROUPS.items() if name in described.categories]
    if len(groups) > 1:
        return "generic"
    return groups[0] if groups else "server"


class CommandCommands:
    def __init__(self, engine: Engine) -> None:
        self._table = engine.table

    @command("command", -1, _FLAGS, acl="connection", summary="Describe every command.")
    @command("command|info", -2, _FLAGS, acl="connection", differs=f"No tips. {_COARSE_KEY_FLAGS}")
    def info(self, session: Session, args: Args) -> Reply:
        """Give the arity, flags, keys and categories of some commands, or of all."""
        return [_info(found) if found else None for found in self._named(args[2:])]

    @command("command|count", 2, _FLAGS, acl="connection")
    def count(self, session: Session, args: Args) -> Reply:
        """Count the commands, without subcommands."""
        return len(self._table.commands)

    @command(
        "command|docs",
        -2,
        _FLAGS,
        acl="connection",
        differs="The summaries and the names of arguments are our own. There is no complexity, "
        "history or reply schema.",
    )
    def docs(self, session: Session, args: Args) -> Reply:
        """Summarise some commands, or all, and give their arguments."""
        server, named = session.config.imitated.name, self._named(args[2:])
        return {found.name.encode(): _docs(found, server) for found in named if found}

    @command("command|list", -2, _FLAGS, acl="connection")
    def list_names(self, session: Session, args: Args) -> Reply:
        """Name the commands and subcommands, or those that FILTERBY picks."""
        listed = self._table.everything
        match [arg.lower() for arg in args[2:]]:
            case []:
                pass
            case [b"filterby", b"module", _]:
                listed = []
            case [b"filterby", b"aclcat", category]:
                listed = [each for each in listed if text(category) in each.categories]
            case [b"filterby", b"pattern", pattern]:
                matches = matcher(pattern, nocase=True)
                listed = [each for each in listed if matches(each.name.encode())]
            case _:
                raise CommandError(SYNTAX_ERROR)
        return [each.name.encode() for each in listed]

    @command("command|getkeys", -3, _FLAGS, acl="connection")
    def getkeys(self, session: Session, args: Args) -> Reply:
        """Pick out the keys of a request."""
        return [name for name, _ in self._keys(args[2:])]

    @command("command|getkeysandflags", -3, _FLAGS, acl="connection", differs=_COARSE_KEY_FLAGS)
    def getkeysandflags(self, session: Session, args: Args) -> Reply:
        """Pick out the keys of a request, and say how it uses each."""
        return [[name, SetReply(_KEY_FLAGS[access])] for name, access in self._keys(args[2:])]

    def _named(self, names: Args) -> list[Command | None]:
        if not names:
            return list(self._table.commands.values())
        by_name = {each.name.encode(): each for each in self._table.everything}
        return [by_name.get(name.lower()) for name in names]

    def _keys(self, request: Args) -> list[tuple[bytes, str]]:
        try:
            asked = self._table.lookup(request)
        except CommandError:
            raise CommandError("ERR Invalid command specified") from None
        if not asked.keys:
            raise CommandError("ERR The command has no key arguments")
        if not asked.accepts(request):
            raise CommandError("ERR Invalid number of arguments specified for command")
        keys = [(request[position], access) for position, access in asked.key_accesses(request)]
        if not keys and not asked.flags & NO_MANDATORY_KEYS:
            raise CommandError("ERR Invalid arguments specified for command")
        return keys


def _info(described: Command) -> Reply:
    specs = _ADVERTISED_KEYS.get(described.name, described.keys)
    fixed = [keys for keys in specs if keys.first]
    flags = [name for name in _SHOWN_FLAGS if described.flags & FLAGS[name]]
    flags += ["movablekeys"] * (len(fixed) < len(specs))
    flags += ["allow_busy"] * bool(described.flags & FLAGS["allow_busy"])
    default_access = "w" if "write" in flags else "r"
    subcommands = [_info(each) for each in described.subcommands.values()]
    return [
        described.name.encode(),
        described.arity,
        SetReply(flags),
        *((fixed[0].first, fixed[-1].last, fixed[0].step) if fixed else (0, 0, 0)),
        SetReply(f"@{name}" for name in CATEGORIES if name in described.categories),
        SetReply(),
        SetReply(_key_spec(keys, default_access) for keys in specs),
        subcommands or SetReply(),
    ]


def _key_spec(keys: Keys, default_access: str) -> Reply:
    begin = _search(b"index", index=keys.count_at or keys.first)
    if keys.finder:
        begin = find = _search(b"unknown")
    elif keys.count_at:
        find = _search(b"keynum", keynumidx=0, firstkey=1, keystep=1)
    else:
        last = keys.last if keys.last < 0 else keys.last - keys.first
        find = _search(b"range", lastkey=last, keystep=keys.step, limit=0)
    access = default_access if keys.access is None else keys.access
    flags = _KEY_FLAGS[access if isinstance(access, str) else "variable"]
    return {b"flags": SetReply(flags), b"begin_search": begin, b"find_keys": find}


def _search(method: bytes, **spec: int) -> Reply:
    return {b"type": method, b"spec": {name.encode(): value for name, value in spec.items()}}


def _docs(described: Command, server: str) -> Reply:
    docs: dict[bytes, Reply] = {
        b"summary": described.summary.encode(),
        b"group": group_of(described).encode(),
    }
    if (syntax := syntax_of(described.name, server)) and syntax.parts:
        docs[b"arguments"] = describe_arguments(syntax.parts)
    if described.subcommands:
        docs[b"subcommands"] = {
            each.name.encode(): _docs(each, server) for each in described.subcommands.values()
        }
    return docs
