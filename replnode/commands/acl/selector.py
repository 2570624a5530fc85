"""A selector is one set of commands, keys, channels and databases that a user is allowed.

A user has one or more, and a request must fit wholly inside one of them.
"""

import enum
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from replnode.commands.acl.databases import databases_used
from replnode.commands.syntax.notation import has
from replnode.engine.table import NO_AUTH, Command, CommandTable
from replnode.resp.glob import matcher
from replnode.resp.numbers import parse_int
from replnode.resp.replies import text
from replnode.resp.requests import Args

CATEGORIES = (
    *("keyspace", "read", "write", "set", "sortedset", "list", "hash", "string", "bitmap"),
    *("hyperloglog", "geo", "stream", "pubsub", "admin", "fast", "slow", "blocking", "dangerous"),
    *("connection", "transaction", "scripting"),
)
# Newer servers' files name these, and no command of ours is in them.
_EMPTY_CATEGORIES = ("array",)
SEPARATOR = re.compile(rb"[\s\0]")

_KEY_RULE = re.compile(rb"(?:%(RW|WR|R|W))?~(.*)", re.IGNORECASE | re.DOTALL)
_SYNONYMS = {
    b"allkeys": b"~*",
    b"allchannels": b"&*",
    b"allcommands": b"+@all",
    b"nocommands": b"-@all",
}
_READ_WRITE = frozenset("rw")
_SYNTAX_ERROR = "Syntax error"
_UNKNOWN_NAME = "Unknown command or category name in ACL"
_AFTER_STAR = (
    "Adding a pattern after the * pattern (or the 'all{0}' flag) is not valid and does not have "
    "any effect. Try 'reset{0}' to start with an empty list of {1}"
)


class RuleError(Exception):
    """The message never quotes the rule, which may hold a password."""

    rule = b""

    @property
    def names_unknown_command(self) -> bool:
        return str(self) == _UNKNOWN_NAME


class Reason(enum.IntEnum):
    """When no selector fits, the highest reason is the one reported."""

    DATABASE = 0
    COMMAND = 1
    KEY = 2
    AUTH = 3
    CHANNEL = 4


class Denial(NamedTuple):
    reason: Reason
    position: int = 0  # of the key or channel among the arguments


@dataclass(slots=True)
class Selector:
    all_keys: bool = False
    all_channels: bool = False
    all_commands: bool = False  # the verdict on a command that no rule names
    keys: dict[bytes, frozenset[str]] = field(default_factory=dict)
    channels: dict[bytes, None] = field(default_factory=dict)
    # By `get`, `config|get`, `select|0` or `@read`. The last rule that covers a command decides.
    command_rules: dict[bytes, bool] = field(default_factory=dict)
    databases: frozenset[int] | None = None  # None: all of them

    @property
    def unrestricted(self) -> bool:
        has_rules = self.command_rules or self.databases is not None
        return self.all_keys and self.all_channels and self.all_commands and not has_rules

    def copy(self) -> Self:
        return type(self)(
            self.all_keys,
            self.all_channels,
            self.all_commands,
            dict(self.keys),
            dict(self.channels),
            dict(self.command_rules),
            self.databases,
        )

    def apply(self, rule: bytes, table: CommandTable, server: str) -> None:
        """`server` is the one that the node imitates, if any."""
        if SEPARATOR.search(rule):
            raise RuleError(_SYNTAX_ERROR)
        word = _SYNONYMS.get(rule.lower(), rule.lower())
        if word in (b"~*", b"resetkeys"):
            self.all_keys, self.keys = word == b"~*", {}
        elif word in (b"&*", b"resetchannels"):
            self.all_channels, self.channels = word == b"&*", {}
        elif word in (b"+@all", b"-@all"):
            self.all_commands, self.command_rules = word == b"+@all", {}
        elif word[1:] == b"@array" and not has(server, "8.8"):
            raise RuleError(_UNKNOWN_NAME)
        elif word in (b"alldbs", b"resetdbs") and has(server, "valkey"):
            self.databases = None if word == b"alldbs" else frozenset()
        elif word.startswith(b"db=") and has(server, "valkey"):
            self.databases = frozenset(map(_database_index, word[3:].split(b",")))
        elif word.startswith((b"~", b"%")):
            self._add_key_pattern(rule)
        elif word.startswith(b"&"):
            if self.all_channels:
                raise RuleError(_AFTER_STAR.format("channels", "channels"))
            self.channels[rule[1:]] = None
        elif word.startswith((b"+", b"-")):
            self._add_command_rule(word[1:], word.startswith(b"+"), table)
        else:
            raise RuleError(_SYNTAX_ERROR)

    def denial(self, command: Command, args: Args, db: int | None) -> Denial | None:
        """`db` is the selected database, or None to leave that question out."""
        if self.databases is not None:
            for position, index in databases_used(command, args, db):
                if index not in self.databases:
                    return Denial(Reason.DATABASE, position)
        if not self._allows_command(command, args):
            return Denial(Reason.COMMAND)
        if not self.all_keys:
            for position, access in command.key_accesses(args):
                if not self._allows_key(args[position], access):
                    return Denial(Reason.KEY, position)
        if command.channels is not None:
            for position in command.channels.positions(args):
                if not self.allows_channel(args[position], command.channels.access == "pattern"):
                    return Denial(Reason.CHANNEL, position)
        return None

    def allows_channel(self, name: bytes, is_pattern: bool) -> bool:
        """A pattern must be listed letter for letter: a narrower-looking one can match more."""
        if self.all_channels:
            return True
        if is_pattern:
            return name in self.channels
        return any(matcher(pattern)(name) for pattern in self.channels)

    def reads_every_key(self) -> bool:
        return self.all_keys or "r" in self.keys.get(b"*", ())

    def describe_keys(self) -> list[bytes]:
        if self.all_keys:
            return [b"~*"]
        return [
            (b"~" if access == _READ_WRITE else b"%R~" if "r" in access else b"%W~") + pattern
            for pattern, access in self.keys.items()
        ]

    def describe_channels(self) -> list[bytes]:
        return [b"&*"] if self.all_channels else [b"&" + pattern for pattern in self.channels]

    def describe_databases(self) -> list[bytes]:
        """Nothing for all of them, so that Redis can read the rules of a user who has all."""
        if self.databases is None:
            return []
        listed = b",".join(b"%d" % index for index in sorted(self.databases))
        return [b"db=" + listed if listed else b"resetdbs"]

    def describe_commands(self) -> list[bytes]:
        rules = {b"@all": self.all_commands, **self.command_rules}
        return [(b"+" if allowed else b"-") + name for name, allowed in rules.items()]

    def describe(self) -> Iterator[bytes]:
        """Rules that rebuild this selector from a new one."""
        yield from self.describe_keys()
        if not self.all_channels:
            yield b"resetchannels"
        yield from self.describe_channels()
        yield from self.describe_databases()
        yield from self.describe_commands()

    def _add_key_pattern(self, rule: bytes) -> None:
        if self.all_keys:
            raise RuleError(_AFTER_STAR.format("keys", "patterns"))
        found = _KEY_RULE.fullmatch(rule)
        if found is None:
            raise RuleError(_SYNTAX_ERROR)
        letters, pattern = found.groups(b"rw")
        self.keys[pattern] = frozenset(letters.decode().lower()).union(self.keys.get(pattern, ()))
        if self.keys.get(b"*") == _READ_WRITE:
            self.all_keys, self.keys = True, {}

    def _add_command_rule(self, name: bytes, allowed: bool, table: CommandTable) -> None:
        _check_name(name, allowed, table)
        self.command_rules = {
            earlier: verdict
            for earlier, verdict in self.command_rules.items()
            if name not in (earlier, earlier.partition(b"|")[0])
        }
        self.command_rules[name] = allowed

    def _allows_command(self, command: Command, args: Args) -> bool:
        if command.flags & NO_AUTH:
            return True
        name = command.name.encode()
        names = [name, name.partition(b"|")[0], *(b"%b|%b" % (name, a.lower()) for a in args[1:2])]
        for rule, allowed in reversed(self.command_rules.items()):
            if text(rule[1:]) in command.categories if rule[:1] == b"@" else rule in names:
                return allowed
        return self.all_commands

    def _allows_key(self, key: bytes, needed: str) -> bool:
        return any(
            access.issuperset(needed) and matcher(pattern)(key)
            for pattern, access in self.keys.items()
        )


def _database_index(word: bytes) -> int:
    index = parse_int(word)
    if index is None:
        raise RuleError(_SYNTAX_ERROR)
    if not 0 <= index < 2**31:
        raise RuleError("The provided database ID is out of range")
    return index


def _check_name(name: bytes, allowed: bool, table: CommandTable) -> None:
    """After `|` comes a subcommand or, to allow it alone, a plain command's first argument."""
    if name.startswith(b"@"):
        if text(name[1:]) not in (*CATEGORIES, *_EMPTY_CATEGORIES):
            raise RuleError(_UNKNOWN_NAME)
        return
    parent, *rest = name.split(b"|")
    command = table.commands.get(parent)
    if command is None:
        raise RuleError(_UNKNOWN_NAME)
    if not rest or (len(rest) == 1 and rest[0] in command.subcommands):
        return
    if allowed and len(rest) == 2 and rest[0] in command.subcommands:
        raise RuleError("Allowing first-arg of a subcommand is not supported")
    if allowed and rest == [b""]:
        raise RuleError(_SYNTAX_ERROR)
    if not allowed or command.subcommands or len(rest) > 1:
        raise RuleError(_UNKNOWN_NAME)
