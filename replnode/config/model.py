"""Holds a node's settings, and changes them at run time: all that are asked for, or none."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from replnode.config import inert, rewrite, settings
from replnode.config.directive import Directive, Trait
from replnode.config.errors import ConfigError
from replnode.config.syntax import Line
from replnode.config.table import BY_NAME, DIRECTIVES
from replnode.imitation import REPLNODE, SERVERS, Server

Watcher = Callable[[], object]


class RejectedChange(ConfigError):
    """A change at run time that was undone because of `directive`."""

    def __init__(self, directive: Directive, reason: str) -> None:
        super().__init__(reason)
        self.directive = directive


class Config(settings.Settings, inert.Inert):
    """One plain attribute for each directive, starting at its default.

    Assigning to an attribute runs no check and no watcher; CONFIG GET and REWRITE see it.
    """

    __slots__ = tuple(directive.attribute for directive in DIRECTIVES)

    def __init__(self) -> None:
        for directive in DIRECTIVES:
            setattr(self, directive.attribute, directive.default())
        self.file: str | None = None
        self.ignored: list[str] = []
        """The directives given at start that have no effect."""
        self.included: set[Directive] = set()
        """The directives that an included file sets."""
        self.user_lines: list[Line] = []
        self._watchers: list[tuple[frozenset[Directive], Watcher]] = []
        self._commit_watchers: list[tuple[frozenset[Directive], Watcher]] = []

    @property
    def imitated(self) -> Server:
        """The server that `imitate` names, or replnode itself."""
        return SERVERS.get(self.imitate, REPLNODE)

    def default(self, directive: Directive) -> Any:
        """What a directive is when nobody sets it, which depends on the imitated server."""
        text = self.imitated.defaults.get(directive.name)
        return directive.default() if text is None else self._parse(directive, text)

    def value(self, directive: Directive) -> Any:
        return getattr(self, directive.attribute)

    def watch(self, names: Iterable[str], callback: Watcher) -> None:
        """Call `callback()` once after each CONFIG SET that changes any of these directives.

        If it raises `ConfigError`, the old values come back and it is called again.
        """
        self._watchers.append((frozenset(BY_NAME[name] for name in names), callback))

    def on_commit(self, names: Iterable[str], callback: Watcher) -> None:
        """Like `watch`, for a step that cannot be undone and cannot refuse.

        It is called only once every watcher has accepted the change.
        """
        self._commit_watchers.append((frozenset(BY_NAME[name] for name in names), callback))

    def change(self, texts: Mapping[Directive, str]) -> None:
        """Set all of these directives or, raising `RejectedChange`, none."""
        before = {directive: self.value(directive) for directive in texts}
        changes = {}
        for directive, text in texts.items():
            value = self._parse(directive, text)
            if value != before[directive] or Trait.REREAD in directive.traits:
                changes[directive] = value
        self._assign(changes)
        called: list[Watcher] = []
        for watched, callback in self._watchers:
            cause = next((directive for directive in changes if directive in watched), None)
            if cause is None or callback in called:
                continue
            called.append(callback)
            try:
                callback()
            except ConfigError as error:
                self._roll_back(before, called)
                raise RejectedChange(cause, str(error)) from None
        for watched, callback in self._commit_watchers:
            if not watched.isdisjoint(changes):
                callback()

    def rewrite(self, users: list[list[str]] | None = None) -> None:
        """Make the config file say what is in force. Raises `ConfigError` if it cannot.

        `users` are the words of the `user` lines. Without them, the file's own lines are kept.
        """
        if self.file is None:
            raise ConfigError("The server is running without a config file")
        values = {directive: self.value(directive) for directive in DIRECTIVES}
        defaults = {directive: self.default(directive) for directive in DIRECTIVES}
        rewrite.rewrite_file(self.file, values, defaults, self.included, users)

    def _parse(self, directive: Directive, text: str) -> Any:
        words = [word for word in text.split(" ") if word] if directive.kind.many_words else [text]
        try:
            return directive.parse(words, self.value(directive))
        except ConfigError as error:
            raise RejectedChange(directive, str(error)) from None

    def _assign(self, values: Mapping[Directive, Any]) -> None:
        for directive, value in values.items():
            setattr(self, directive.attribute, value)

    def _roll_back(self, before: Mapping[Directive, Any], called: list[Watcher]) -> None:
        self._assign(before)
        for callback in called:
            # The first failure is the one to report, and the other watchers still need their turn.
            with contextlib.suppress(ConfigError):
                callback()
