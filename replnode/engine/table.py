"""Each command is declared once. Dispatch, COMMAND, ACL and the docs derive from that.

    @command("lmove", 5, "write denyoom", acl="list", keys=[key(1, "rw"), key(2, "w")])
    def lmove(session: Session, args: Args) -> Reply:
        '''Move an item from one list to another.'''

Arity counts the name; a negative one is a minimum. The categories that follow from flags (read,
write, admin, dangerous, pubsub, fast, slow, blocking) need not be given in `acl`.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any, TypeVar

from replnode.engine.arguments import wrong_arity
from replnode.imitation import REPLNODE, Server
from replnode.resp.numbers import parse_int
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args

FLAG_NAMES = (
    *("write", "readonly", "denyoom", "admin", "pubsub", "noscript", "blocking", "loading"),
    *("stale", "skip_monitor", "skip_slowlog", "asking", "fast", "no_auth", "no_mandatory_keys"),
    *("no_async_loading", "no_multi", "allow_busy"),
    # COMMAND does not show these.
    *("may_replicate", "protected", "touches_arbitrary_keys"),
)
FLAGS = {name: 1 << bit for bit, name in enumerate(FLAG_NAMES)}
WRITE, READONLY, DENYOOM, ADMIN, PUBSUB, NOSCRIPT, BLOCKING, LOADING = list(FLAGS.values())[:8]
STALE, SKIP_MONITOR, SKIP_SLOWLOG, ASKING, FAST, NO_AUTH = list(FLAGS.values())[8:14]
NO_MANDATORY_KEYS, NO_ASYNC_LOADING, NO_MULTI, ALLOW_BUSY = list(FLAGS.values())[14:18]
MAY_REPLICATE, PROTECTED, TOUCHES_ARBITRARY_KEYS = list(FLAGS.values())[18:]

MAX_COMMANDS = 1024

Access = str | Callable[[Args], str] | None
Handler = Callable[[Any, Args], Reply]
F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True, slots=True)
class Keys:
    """Where some of a command's keys are. Build it with the four functions below.

    `access` is what ACL demands for them: "r", "w", "rw", or "" when the command only looks at a
    key's metadata. None means "w" for a write command and "r" otherwise. A function decides
    by the arguments.
    """

    first: int = 0
    last: int = 0  # negative: counted from the end
    step: int = 1
    access: Access = None
    count_at: int = 0
    finder: Callable[[Args], Sequence[int]] | None = None

    def positions(self, args: Args) -> Sequence[int]:
        if self.finder is not None:
            return self.finder(args)
        if self.count_at:
            count = parse_int(args[self.count_at]) or 0
            end = self.count_at + 1 + count
            return range(self.count_at + 1, end) if end <= len(args) else ()
        last = self.last if self.last >= 0 else len(args) + self.last
        return range(self.first, min(last + 1, len(args)), self.step)


def key(position: int = 1, access: Access = None) -> Keys:
    return Keys(position, position, access=access)


def key_range(first: int, last: int = -1, step: int = 1, access: Access = None) -> Keys:
    return Keys(first, last, step, access)


def counted_keys(count_at: int, access: Access = None) -> Keys:
    """A count at `count_at`, and that many keys after it."""
    return Keys(access=access, count_at=count_at)


def found_keys(finder: Callable[[Args], Sequence[int]], access: Access = None) -> Keys:
    """Keys whose positions only a function can tell."""
    return Keys(access=access, finder=finder)


@dataclass(slots=True, eq=False)
class Command:
    """What `@command` declares."""

    name: str  # "config|get" for a subcommand
    arity: int
    flags: int
    categories: frozenset[str]  # without the @
    keys: tuple[Keys, ...]
    handler: Handler
    summary: str
    differs: str = ""  # a known difference from Redis
    # Keys that are channels, for ACL. `access` is "publish", "subscribe" or "pattern".
    channels: Keys | None = None
    # For scripts, whose flags depend on what they declare.
    flags_for: Callable[[Args], int] | None = None
    flags_method: str = ""  # the owner's method that becomes `flags_for`
    # The arguments as MONITOR and SLOWLOG may show them.
    redact: Callable[[Args], Args] | None = None
    subcommands: dict[bytes, "Command"] = field(default_factory=dict)
    index: int = 0  # its place in the statistics

    @property
    def crosses_databases(self) -> bool:
        """Whether it may write to its keys' names in a database that is not the selected one."""
        return self.name in ("move", "copy")

    def accepts(self, args: Args) -> bool:
        return len(args) == self.arity or 0 < -self.arity <= len(args)

    def key_accesses(self, args: Args) -> Iterator[tuple[int, str]]:
        """The position and access of each key, given arguments that fit the arity."""
        default = "w" if self.flags & WRITE else "r"
        for keys in self.keys:
            access = keys.access(args) if callable(keys.access) else keys.access
            for position in keys.positions(args):
                yield position, default if access is None else access


_fields_of = operator.attrgetter(*Command.__slots__)  # `copy.copy` would slow down a start


def command(
    name: str,
    arity: int,
    flags: str = "",
    *,
    acl: str = "",
    keys: Keys | Sequence[Keys] = (),
    channels: Keys | None = None,
    redact: Callable[[Args], Args] | None = None,
    flags_for: str = "",
    differs: str = "",
    summary: str = "",
) -> Callable[[F], F]:
    """Declare a function or a method as a command. Stack it to give one handler several names."""
    bits = sum(FLAGS[flag] for flag in set(flags.split()))
    specs = (keys,) if isinstance(keys, Keys) else tuple(keys)

    def declare(handler: F) -> F:
        line = summary or (handler.__doc__ or "").strip().partition("\n")[0]
        declared = Command(name, arity, bits, _categories(bits, acl), specs, handler, line, differs)
        declared.channels, declared.redact, declared.flags_method = channels, redact, flags_for
        vars(handler).setdefault("declarations", []).append(declared)
        return handler

    return declare


def debug_subcommand(name: str, arity: int) -> Callable[[F], F]:
    """Declare `DEBUG name`. The name may be two words; the arity counts DEBUG too."""
    return command(f"debug {name}", arity)


def redacted_from(position: int) -> Callable[[Args], Args]:
    return lambda args: args[:position] + [b"(redacted)"] * (len(args) - position)


@functools.cache
def _categories(flags: int, declared: str) -> frozenset[str]:
    names = set(declared.split())
    implied = {WRITE: "write", ADMIN: "admin dangerous", PUBSUB: "pubsub", BLOCKING: "blocking"}
    if "scripting" not in names:
        implied[READONLY] = "read"
    names.update(name for flag, words in implied.items() if flags & flag for name in words.split())
    if flags & FAST:
        names.add("fast")
    return frozenset(names if "fast" in names else names | {"slow"})


class CommandTable:
    def __init__(self, imitated: Server = REPLNODE) -> None:
        self._imitated = imitated
        self.commands: dict[bytes, Command] = {}  # by lower-case name, without subcommands
        self.debug_subcommands: dict[bytes, Command] = {}
        self.everything: list[Command] = []  # with subcommands, in `index` order
        # Data commands that need no more checks than their arity while the gate is open, under
        # both their usual spellings, in the form that the fast path reads.
        self.fast_path: dict[bytes, tuple[Handler, int, int, Command]] = {}
        self.fast_path_reads: dict[bytes, tuple[Handler, int, int, Command]] = {}

    def __getitem__(self, name: str) -> Command:
        parent, _, child = name.encode().partition(b"|")
        return self.commands[parent].subcommands[child] if child else self.commands[parent]

    def register(self, owner: object) -> None:
        """Add the commands declared in a module, or on an instance's class."""
        home = owner if isinstance(owner, ModuleType) else type(owner)
        for attribute, function in vars(home).items():
            if not isinstance(function, FunctionType):
                continue
            if home is owner and function.__module__ != home.__name__:  # only imported there
                continue
            for declared in getattr(function, "declarations", ()):
                bound = Command(*_fields_of(declared))
                bound.handler, bound.subcommands = getattr(owner, attribute), {}
                if declared.flags_method:
                    bound.flags_for = getattr(owner, declared.flags_method)
                self._add(bound)

    def lookup(self, args: Args) -> Command:
        """The command or subcommand that `args` names, whatever their number."""
        found = self.commands.get(args[0].lower())
        if found is None:
            raise _unknown_command(args, self._imitated)
        if found.subcommands and len(args) > 1:
            child = found.subcommands.get(args[1].lower())
            if child is None:
                raise CommandError(
                    f"ERR unknown subcommand '{text(args[1][:128])}'. "
                    f"Try {found.name.upper()} HELP."
                )
            return child
        return found

    def remove(self, name: str) -> None:
        """Make a command or a subcommand unknown."""
        gone = self[name]
        parent, _, child = name.encode().partition(b"|")
        del (self.commands[parent].subcommands if child else self.commands)[child or parent]
        with_it = [gone, *gone.subcommands.values()]
        self.everything = [each for each in self.everything if each not in with_it]
        self.set_fast_path(gone, False)

    def replace_handler(self, changed: Command, handler: Handler) -> None:
        """Also call this after changing a command's arity."""
        changed.handler = handler
        if changed.name.encode() in self.fast_path:
            self.set_fast_path(changed, True)

    def set_fast_path(self, data_command: Command, allowed: bool) -> None:
        """Let a command into the fast path, or keep it out."""
        entry = (data_command.handler, data_command.arity, data_command.index, data_command)
        only_reads = not data_command.flags & (WRITE | MAY_REPLICATE)
        name = data_command.name.encode()
        for spelling in (name, name.upper()):
            for entries in (
                (self.fast_path, self.fast_path_reads) if only_reads else (self.fast_path,)
            ):
                if allowed:
                    entries[spelling] = entry
                else:
                    entries.pop(spelling, None)

    def _add(self, new: Command) -> None:
        parent, _, child = new.name.encode().partition(b"|")
        if parent.startswith(b"debug "):
            self.debug_subcommands[parent.removeprefix(b"debug ")] = new
            return
        if child and parent not in self.commands:
            self._add_container(parent.decode())
        siblings = self.commands[parent].subcommands if child else self.commands
        old = siblings.get(child or parent)
        if old is None:
            new.index = self.everything[-1].index + 1 if self.everything else 0
            self.everything.append(new)
        else:  # a declaration replaces a generated container or HELP
            new.index, new.subcommands = old.index, old.subcommands
            self.everything[self.everything.index(old)] = new
        siblings[child or parent] = new
        if child and not self.commands[parent].subcommands.get(b"help"):
            self._add_help(self.commands[parent], new)
        special = ADMIN | NOSCRIPT | SKIP_MONITOR | TOUCHES_ARBITRARY_KEYS
        if not child and new.flags & (WRITE | READONLY | MAY_REPLICATE) and not new.flags & special:
            self.set_fast_path(new, True)

    def _add_container(self, name: str) -> None:
        def refuse(session: Any, args: Args) -> Reply:
            raise wrong_arity(name)

        self._add(Command(name, -2, 0, _categories(0, ""), (), refuse, "See its subcommands."))

    def _add_help(self, container: Command, sibling: Command) -> None:
        def show(session: Any, args: Args) -> Reply:
            return help_lines(container.name, container.subcommands)

        family = sibling.categories & {"keyspace", "stream", "scripting", "connection"}
        categories = _categories(0, " ".join(family))
        name = f"{container.name}|help"
        self._add(Command(name, 2, LOADING | STALE, categories, (), show, "List the subcommands."))


def help_lines(name: str, subcommands: dict[bytes, Command]) -> list[str]:
    lines = [f"{name.upper()} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"]
    for word, subcommand in sorted(subcommands.items()):
        lines += [word.decode().upper(), f"    {subcommand.summary}"]
    return lines


def _unknown_command(args: Args, server: Server) -> CommandError:
    shown = b""
    for arg in args[1:]:
        if len(shown) >= 128:
            break
        shown += b"'%b' " % arg[: 128 - len(shown)].partition(b"\0")[0]
    name = args[0][:128].partition(b"\0")[0]
    listed = shown or server.lists_empty_arguments
    details = f", with args beginning with: {text(shown)}" if listed else ""
    return CommandError(f"ERR unknown command '{text(name)}'{details}")
