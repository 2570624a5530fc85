"""What a directive is, and the functions that declare one as a dataclass field."""

import dataclasses
import enum
from collections.abc import Iterator, Sequence
from typing import Any, TypedDict, Unpack, cast

from replnode.config import kinds
from replnode.config.compound import WRONG_COUNT
from replnode.config.errors import ConfigError
from replnode.output import keep_secret


class Trait(enum.Flag):
    NONE = 0
    FIXED = enum.auto()  # set at start only
    PROTECTED = enum.auto()  # CONFIG SET needs enable-protected-configs
    SENSITIVE = enum.auto()  # kept out of logs, MONITOR and SLOWLOG
    HIDDEN = enum.auto()  # CONFIG GET gives it by name, never for a pattern
    NOT_WHILE_LOADING = enum.auto()
    REREAD = enum.auto()  # names a file, so setting the same value again counts as a change
    EXTENSION = enum.auto()  # Redis does not know it


FIXED, HIDDEN, REREAD, SENSITIVE = Trait.FIXED, Trait.HIDDEN, Trait.REREAD, Trait.SENSITIVE
MIB = 2**20
# What Valkey, or Redis since 7.4, calls a directive of Redis 7.2. CONFIG REWRITE writes the older
# name, which every server reads.
_NEWER_NAMES = {
    "masterauth": "primaryauth",
    "masteruser": "primaryuser",
    "slowlog-log-slower-than": "commandlog-execution-slower-than",
    "slowlog-max-len": "commandlog-slow-execution-max-len",
    "lua-enable-deprecated-api": "lua-enable-insecure-api",
    "server_cpulist": "server-cpulist",
    "bio_cpulist": "bio-cpulist",
    "aof_rewrite_cpulist": "aof-rewrite-cpulist",
    "bgsave_cpulist": "bgsave-cpulist",
}


@dataclasses.dataclass(frozen=True, slots=True, eq=False)
class Directive:
    name: str
    attribute: str
    kind: kinds.Kind
    default_text: str
    summary: str
    traits: Trait
    alias: str | None
    topic: str
    has_effect: bool

    @property
    def aliases(self) -> tuple[str, ...]:
        """Its other names, in older or newer servers."""
        return tuple(filter(None, [self.alias, _NEWER_NAMES.get(self.name)]))

    def parse(self, words: Sequence[str], current: Any) -> Any:
        if Trait.SENSITIVE in self.traits and not self.name.endswith("user"):
            keep_secret(" ".join(words))
        if len(words) != 1 and not self.kind.many_words:
            raise ConfigError(WRONG_COUNT)
        return self.kind.parse(words, current)

    def default(self) -> Any:
        return _parse_default(self.kind, self.default_text)


class Options(TypedDict, total=False):
    traits: Trait
    alias: str
    underscored: bool  # the directive is spelt like its attribute


def setting(kind: kinds.Kind, default: str, summary: str, **options: Unpack[Options]) -> Any:
    """Declare a directive, with its default as a file would give it."""
    return dataclasses.field(
        default_factory=lambda: _parse_default(kind, default),
        metadata={"kind": kind, "default": default, "summary": summary, **options},
    )


def flag(default: str, summary: str = "", **options: Unpack[Options]) -> bool:
    return cast(bool, setting(kinds.Flag(), default, summary, **options))


def integer(
    default: int,
    summary: str = "",
    low: int = 0,
    high: int = kinds.INT_MAX,
    **options: Unpack[Options],
) -> int:
    return cast(int, setting(kinds.Integer(low, high), str(default), summary, **options))


def long(default: int, summary: str = "", low: int = 0, **options: Unpack[Options]) -> int:
    return integer(default, summary, low, kinds.LONG_MAX, **options)


def port_number(default: int, summary: str = "", **options: Unpack[Options]) -> int:
    return integer(default, summary, 0, 65535, **options)


def size(default: str, summary: str = "", low: int = 0, **options: Unpack[Options]) -> int:
    return cast(int, setting(kinds.Size(low, kinds.LONG_MAX), default, summary, **options))


def choice(default: str, names: str, summary: str = "", **options: Unpack[Options]) -> str:
    return cast(str, setting(kinds.Choice(names.split()), default, summary, **options))


def string(default: str, summary: str = "", **options: Unpack[Options]) -> str:
    return cast(str, setting(kinds.Text(), default, summary, **options))


def declared_in(group: type[Any], has_effect: bool) -> Iterator[Directive]:
    """The directives of a dataclass, whose docstring is their topic."""
    for field in dataclasses.fields(group):
        facts = field.metadata
        yield Directive(
            name=field.name if facts.get("underscored") else field.name.replace("_", "-"),
            attribute=field.name,
            kind=facts["kind"],
            default_text=facts["default"],
            summary=facts["summary"],
            traits=facts.get("traits", Trait.NONE),
            alias=facts.get("alias"),
            topic=group.__doc__ or "",
            has_effect=has_effect,
        )


def _parse_default(kind: kinds.Kind, text: str) -> Any:
    return kind.parse(text.split(" ") if kind.many_words else [text], None)
