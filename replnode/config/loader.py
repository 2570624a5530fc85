"""Reads the configuration at start: redis-server's command line, and the files that it leads to.

The file is read first, then standard input, then the options. The last word on a directive wins,
except that `save` lines add up.
"""

import glob
import os
import re
import sys
from collections.abc import Iterable, Iterator

from replnode.config.compound import WRONG_COUNT
from replnode.config.directive import Directive, Trait
from replnode.config.errors import ConfigError
from replnode.config.model import Config
from replnode.config.syntax import Line, join_words, parse_lines, read_path, read_text, unquote
from replnode.config.table import BY_NAME, OBSOLETE, REFUSED
from replnode.output import redacted, without_secrets

_COMMAND_LINE = "command line"
_MAX_INCLUDE_DEPTH = 32
_MAX_FILES = 10_000
_MAX_SHOWN_CHARS = 120
_NAME = re.compile(r"^(?:[\w-]*?(?:pass(?:word)?|auth(?!-))|[\w-]*)", re.IGNORECASE)


def load_config(arguments: list[str]) -> Config:
    """Read `[file] [-] [--directive value ...] [-]`. A `ConfigError` names the file and line."""
    loader = _Loader()
    options = list(arguments)
    if options and not options[0].startswith("-"):
        loader.config.file = os.path.abspath(options.pop(0))
        loader.read_file(loader.config.file)
    if options[:1] == ["-"] or options[-1:] == ["-"]:
        options.pop(0 if options[0] == "-" else -1)
        loader.apply(parse_lines(read_text(sys.stdin.buffer, "stdin"), "stdin"))
    loader.apply(_option_lines(options))
    loader.apply_imitated_defaults()
    return loader.config


def _option_lines(options: list[str]) -> Iterator[Line]:
    words: list[str] = []
    for option in options:
        # A value may start with dashes too, so the word after a bare name is never a name.
        # `--save` is the exception: with no value it turns saving off.
        wants_value = len(words) == 1 and words[0].lower() not in ("save", "sentinel")
        if option.startswith("--") and not wants_value:
            if words:
                yield Line(_COMMAND_LINE, words)
            words = _option_words(option)
        elif words or option.lower() in BY_NAME:  # as in Redis, the first name may lack its dashes
            words.append(option)
        else:
            raise ConfigError(
                f"{_COMMAND_LINE}: unexpected {_shown([option])}: "
                "the config file comes first, then --directive value"
            )
    if words:
        yield Line(_COMMAND_LINE, words)


def _option_words(option: str) -> list[str]:
    """A name and its values may share one argument: `"--port 6380"`."""
    try:
        return unquote(option[2:]) or [option]
    except ConfigError as error:
        raise ConfigError(f"{_COMMAND_LINE}: {error}") from None


class _Loader:
    def __init__(self) -> None:
        self.config = Config()
        self._open_files: list[str] = []
        self._files_read = 0
        self._given: set[Directive] = set()

    def read_file(self, path: str, included_at: str = "") -> None:
        prefix = f"{included_at}: " if included_at else ""
        real_path = os.path.realpath(path)
        self._files_read += 1
        if real_path in self._open_files:
            raise ConfigError(f"{prefix}{_shown([path])} includes itself")
        if len(self._open_files) > _MAX_INCLUDE_DEPTH or self._files_read > _MAX_FILES:
            raise ConfigError(f"{prefix}too many includes")
        try:
            content = read_path(path)
        except OSError as error:
            raise ConfigError(
                f"{prefix}Fatal error, can't open config file {path!r}: {error.strerror}"
            ) from None
        self._open_files.append(real_path)
        self.apply(parse_lines(content, path), included=bool(included_at))
        self._open_files.pop()

    def apply(self, lines: Iterable[Line], included: bool = False) -> None:
        for line in lines:
            if directive := BY_NAME.get(line.name):
                self._set(directive, line)
                if included:
                    self.config.included.add(directive)
            elif line.name == "include":
                self._include(line)
            elif line.name == "user":
                self.config.user_lines.append(line)
            elif line.name in OBSOLETE:
                self._ignore(line.name)
            else:
                reason = REFUSED.get(line.name) or _unknown(line.name)
                raise _error(line, reason, show_values=False)

    def apply_imitated_defaults(self) -> None:
        for name in self.config.imitated.defaults:
            if (directive := BY_NAME.get(name)) and directive not in self._given:
                setattr(self.config, directive.attribute, self.config.default(directive))

    def _set(self, directive: Directive, line: Line) -> None:
        words = line.words[1:]
        try:
            if directive.kind.many_words and len(words) == 1 and words[0]:
                words = unquote(words[0])
            value = directive.parse(words, self.config.value(directive))
        except ConfigError as error:
            has_comment = any(word.startswith("#") for word in words[1:])
            reason = f"{error}; a comment needs a line of its own" if has_comment else str(error)
            raise _error(line, reason, Trait.SENSITIVE not in directive.traits) from None
        if directive.name == "save" and value and directive in self._given:
            value = self.config.save + value
        self._given.add(directive)
        setattr(self.config, directive.attribute, value)
        if not directive.has_effect:
            self._ignore(directive.name)

    def _ignore(self, name: str) -> None:
        if name not in self.config.ignored:
            self.config.ignored.append(name)

    def _include(self, line: Line) -> None:
        if len(line.words) != 2:
            raise _error(line, WRONG_COUNT)
        pattern = line.words[1]
        if "\0" in pattern:
            raise _error(line, "a path can't contain a NUL byte")
        is_pattern = any(character in pattern for character in "*?[")
        names = sorted(glob.glob(pattern, root_dir=self.config.dir)) if is_pattern else [pattern]
        for path in [os.path.join(self.config.dir, name) for name in names]:
            self.read_file(path, line.place)


def _unknown(name: str) -> str:
    import difflib  # here, since every start would pay for it

    reason = "Bad directive or wrong number of arguments"
    known = [*BY_NAME, "include", "user"]
    nearest = difflib.get_close_matches(_NAME.findall(name)[0][:_MAX_SHOWN_CHARS], known, 1)
    return f"{reason}; did you mean '{nearest[0]}'?" if nearest else reason


def _error(line: Line, reason: str, show_values: bool = True) -> ConfigError:
    """The values of a misspelt directive stay out of the message: they may be a password."""
    words = line.words if show_values else [_name_alone(line.words[0])]
    return ConfigError(f"{line.place}: {_shown(words)}: {reason}")


def _name_alone(word: str) -> str:
    """Whatever is glued to a name may be its value: `requirepass:PW`, or `requirepassPW`."""
    name: str = _NAME.findall(word)[0]
    rest = word[len(name) :]
    return name + (rest[0] if rest[:1] in ("=", ":") else "") + ("..." if rest else "")


def _shown(words: list[str]) -> str:
    line = without_secrets(join_words(redacted(words)))
    return f"'{line[:_MAX_SHOWN_CHARS]}{'...' if len(line) > _MAX_SHOWN_CHARS else ''}'"
